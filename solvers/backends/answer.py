"""What a solver is asked, and what it says."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any

import numpy as np

from roadopt.instances.errors import SolverError
from roadopt.solvers.run import Status

DEFAULT_GAP = 1e-6


@dataclass(frozen=True)
class Effort:
    """How hard to try. A node limit, unlike a time limit, lets a run repeat exactly.

    `explain` looks for the conflict in an infeasible model. `highs` and `ipopt` are options for those solvers.
    With `solved`, the variables hold a whole solution, which is the start as it is.
    """

    gap: float = DEFAULT_GAP
    node_limit: int | None = None
    explain: bool = True
    highs: Mapping[str, Any] = field(default_factory=dict)
    ipopt: Mapping[str, Any] = field(default_factory=dict)
    solved: bool = False


class Verdict(Enum):
    """Solvers cannot always tell an unbounded model from an infeasible one, so `UNBOUNDED` may be either."""

    OPTIMAL = auto()
    STOPPED = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()


@dataclass(frozen=True)
class Answer:
    """A back end's raw answer, not yet checked. `bound` and the rows' `duals` are in the model's own sense."""

    verdict: Verdict
    x: np.ndarray | None = None
    bound: float | None = None
    duals: np.ndarray | None = None
    nodes: int | None = None
    first_solution_seconds: float | None = None


@dataclass(frozen=True)
class Solution:
    """How the solve of one model ended. The values are in the model's variables.

    `duals[constraint]` is the objective's derivative by the constraint's bound. Integer models have none, but
    they have `nodes` and `first_solution_seconds`, by the solver's own clock, if the solver tells them.
    """

    status: Status
    objective: float
    bound: float | None
    seconds: float = 0.0
    duals: Mapping[Any, float] = field(default_factory=dict, repr=False)
    nodes: int | None = None
    first_solution_seconds: float | None = None

    @property
    def gap(self) -> float | None:
        return relative_gap(self.objective, self.bound)


class NoSolutionError(SolverError):
    """A solver stopped before it had a solution. `answer` holds what it did find, such as a bound."""

    def __init__(self, message: str, answer: Answer | None = None) -> None:
        super().__init__(message)
        self.answer = answer or Answer(Verdict.STOPPED)


def relative_gap(objective: float, bound: float | None) -> float | None:
    if bound is None or not np.isfinite(bound):
        return None
    return abs(bound - objective) / max(abs(objective), 1e-9)
