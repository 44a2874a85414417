"""Solve a model of one's own."""

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo

from roadopt.formulations.complementarity import relaxations
from roadopt.instances.instance import check_amount
from roadopt.solvers.backends.answer import DEFAULT_GAP, Effort, Solution
from roadopt.solvers.backends.complementarity import solve_tightly
from roadopt.solvers.backends.solving import NONLINEAR_SOLVERS, solve_model
from roadopt.solvers.run import Run


def solve(
    model: pyo.Block,
    *,
    solver: str = "highs",
    solver_options: Mapping[str, Any] | None = None,
    gap: float = DEFAULT_GAP,
    time_limit: float | None = None,
    threads: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Solution:
    """Solve any Pyomo model, and put the answer in its variables.

    Returns its `status`, `objective`, `bound`, `gap` and `seconds`, all of which speak of this model only.
    Equilibrium conditions, such as those of `expand_model`, are relaxed and then tightened step by step. HiGHS cannot
    take them, so such a model goes to Ipopt unless another solver is named.
    """
    check_amount("gap", gap)
    complementary = bool(relaxations(model))
    solver = "ipopt" if complementary and solver == "highs" else solver
    with Run.of(time_limit, solver, solver_options, threads, seed).watched(progress) as run:
        if complementary and solver in NONLINEAR_SOLVERS:
            return solve_tightly(model, run)[1]
        return solve_model(model, run, Effort(gap))
