"""What a solver says."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from roadopt.solvers.run import Status


class Verdict(Enum):
    OPTIMAL = auto()
    STOPPED = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()


@dataclass(frozen=True)
class Answer:
    """A back end's raw answer, not yet checked. `bound` is in the model's own sense."""

    verdict: Verdict
    x: np.ndarray | None = None
    bound: float | None = None


@dataclass(frozen=True)
class Solution:
    """How the solve of one model ended. The values are in the model's variables."""

    status: Status
    objective: float
    bound: float | None
    seconds: float

    @property
    def gap(self) -> float | None:
        return relative_gap(self.objective, self.bound)


def relative_gap(objective: float, bound: float | None) -> float | None:
    if bound is None or not np.isfinite(bound):
        return None
    return abs(bound - objective) / max(abs(objective), 1e-9)
