"""Scholtes's method for a model with complementarity conditions, whose feasible set has no interior."""

import dataclasses
from collections.abc import Iterator

import pyomo.environ as pyo

from roadopt.formulations.complementarity import relaxations
from roadopt.instances.errors import InfeasibleError, SolverError
from roadopt.solvers.backends.answer import Effort, Solution
from roadopt.solvers.backends.solving import solve_model
from roadopt.solvers.run import Run, Status

_LEVELS = [10.0**-power for power in range(8)]
_EFFORT = Effort(explain=False, ipopt={"max_iter": 500, "tol": 1e-7})
# A solution at this relaxation stands for the true one, even if the tighter solves fail.
_CLOSE_ENOUGH = 1e-6


def tightening(model: pyo.Block, run: Run) -> Iterator[tuple[float, Solution]]:
    """Solve with every relaxation at 1, at a tenth and so on down to its own value, each time from the last solution.

    Gives each level that is solved. Raises the solver's error if there is none, or if the last is found infeasible.
    """
    params = relaxations(model)
    targets = [float(param.value) for param in params]
    tightest, solved = min(targets, default=0.0), None
    try:
        for level in [*(level for level in _LEVELS if params and level > tightest), tightest]:
            for param, target in zip(params, targets, strict=True):
                param.value = max(level, target)
            try:
                solution = solve_model(model, run, _EFFORT)
            except (SolverError, InfeasibleError) as error:
                last = level == tightest or run.stopped
                infeasible = isinstance(error, InfeasibleError) and (solved is None or solved > _CLOSE_ENOUGH)
                if last and (solved is None or infeasible):
                    raise
            else:
                solved = level
                yield level, solution
            if run.stopped:
                return
    finally:
        for param, target in zip(params, targets, strict=True):
            param.value = target


def solve_tightly(model: pyo.Block, run: Run) -> tuple[float, Solution]:
    """The last level of `tightening`. If that is not the true problem yet, its status says so."""
    started, (*_, (level, solution)) = run.seconds, tightening(model, run)
    tight = level <= max([_CLOSE_ENOUGH, *(param.value for param in relaxations(model))])
    status = solution.status if tight else run.status(Status.STALLED)
    return level, dataclasses.replace(solution, status=status, seconds=run.seconds - started)
