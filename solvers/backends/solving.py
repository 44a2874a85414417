"""Solve a Pyomo model with the run's solver, and check the answer before it is believed."""

import dataclasses
from typing import Any

import numpy as np
import pyomo.environ as pyo

from roadopt.instances.errors import InfeasibleError, InputError
from roadopt.solvers.backends.answer import (
    DEFAULT_GAP,
    Answer,
    Effort,
    NoSolutionError,
    Solution,
    Verdict,
    relative_gap,
)
from roadopt.solvers.backends.conflict import infeasibility
from roadopt.solvers.backends.highs import solve_matrix
from roadopt.solvers.backends.matrix import Matrix, NonlinearError, active_objective
from roadopt.solvers.backends.named import open_solver, solve_named
from roadopt.solvers.run import Run, Status

NONLINEAR_SOLVERS = ("ipopt", "cyipopt", "bonmin")
_STRICT = {"mip_feasibility_tolerance": 1e-9}
# An incumbent that needs mending is worth this much time past the limit.
_MENDING_SECONDS = 5.0


def check_solver(run: Run) -> None:
    """Refuse an unusable solver or option now, rather than after a search."""
    if run.solver == "highs":
        model = pyo.ConcreteModel()
        model.x = pyo.Var()
        solve_matrix(Matrix.of_parts([], None, [model.x]), Run(threads=1), run.solver_options)
    elif run.solver not in NONLINEAR_SOLVERS:
        open_solver(run.solver)


def check_milp_solver(run: Run, user: str) -> None:
    if run.solver in NONLINEAR_SOLVERS:
        raise InputError(f"{user} needs a MILP solver such as highs, not {run.solver}")
    check_solver(run)


def solve_model(model: pyo.Block, run: Run, effort: Effort | None = None) -> Solution:
    """Solve a model and put the answer in its variables. The integer variables' values are the start.

    Raises `InfeasibleError` with the conflict, or `SolverError` if the run stops before there is any answer.
    """
    started = run.seconds
    solution = _dispatch(model, run, effort or Effort())
    suffix = model.component("dual")
    if isinstance(suffix, pyo.Suffix) and suffix.import_enabled():
        suffix.update(solution.duals)
    for variable in model.component_data_objects(pyo.Var):
        if variable.value is None:  # It is in no constraint, so any value within its bounds will do.
            lower, upper = variable.bounds
            variable.set_value(min(max(0, lower or 0), np.inf if upper is None else upper), skip_validation=True)
    return dataclasses.replace(solution, seconds=run.seconds - started)


def _dispatch(model: pyo.Block, run: Run, effort: Effort) -> Solution:
    if run.solver in NONLINEAR_SOLVERS:
        return _solve_smooth(model, run, effort)
    try:
        matrix = Matrix.of(model)
    except NonlinearError:
        if run.solver == "highs":
            raise
        return _solve_unchecked(model, run, effort)
    return _solve_linear(model, matrix, run, effort)


def _solve_smooth(model: pyo.Block, run: Run, effort: Effort) -> Solution:
    from roadopt.solvers.backends.derivatives import Smooth
    from roadopt.solvers.backends.ipopt import solve_smooth

    problem = Smooth(model)
    answer = solve_smooth(problem, run, effort)
    x = None if answer.x is None else problem.matrix.rounded(answer.x)
    broken = [] if x is None else problem.broken(x)
    if answer.verdict is Verdict.INFEASIBLE:
        linear = problem.linear_part()
        if effort.explain and solve_matrix(linear, run).verdict is Verdict.INFEASIBLE:
            raise infeasibility(linear, run)
        raise InfeasibleError(f"{run.solver} found no feasible point; at the nearest it breaks", broken)
    if answer.verdict is Verdict.UNBOUNDED:
        raise InputError("the model is unbounded")
    if x is None or broken:
        raise NoSolutionError(f"{run.solver} stopped before it found a solution", answer)
    problem.matrix.load(x)
    status = Status.LOCALLY_OPTIMAL if answer.verdict is Verdict.OPTIMAL else run.status()
    return Solution(status, problem.objective(x), None, duals=_duals(problem.matrix, answer))


def _duals(matrix: Matrix, answer: Answer) -> pyo.ComponentMap:
    return pyo.ComponentMap(() if answer.duals is None else zip(matrix.constraints, answer.duals.tolist(), strict=True))


def _solve_linear(model: pyo.Block, matrix: Matrix, run: Run, effort: Effort) -> Solution:
    values = matrix.values()
    whole = effort.solved and not (np.isnan(values).any() or matrix.violations(values).any())
    start = values if whole else _completed(matrix, values, run)
    gap, limits = effort.gap, {"mip_max_nodes": effort.node_limit} if effort.node_limit else {}
    options = {"mip_rel_gap": gap, **limits, **effort.highs, **run.solver_options}
    if run.stopped:
        answer = Answer(Verdict.STOPPED)
    elif run.solver == "highs":
        answer = solve_matrix(matrix, run, options, start)
    else:
        if start is not None:
            matrix.load(start)
        answer = solve_named(model, matrix.variables, run, effort, warm=start is not None)
    x = _mended(matrix, answer)
    if run.solver == "highs" and not run.stopped and answer.x is not None and not _keeps(matrix, answer, x, gap):
        start = _best(matrix, start, x)
        answer = solve_matrix(matrix, run, {**options, **_STRICT}, start)
        x = _mended(matrix, answer)
    if answer.verdict is Verdict.UNBOUNDED:
        raise InputError("the model is unbounded")
    best = _best(matrix, x, start)
    if best is None:
        if answer.verdict is Verdict.INFEASIBLE:
            raise infeasibility(matrix, run) if effort.explain else InfeasibleError("the model is infeasible")
        raise NoSolutionError(f"{run.solver} stopped before it found a solution", answer)
    matrix.load(best)
    proven = answer.verdict is Verdict.OPTIMAL and _keeps(matrix, answer, best, gap)
    objective = matrix.objective(best)
    bound = objective if proven and answer.bound is None else answer.bound
    status = Status.OPTIMAL if proven else run.status()
    return Solution(status, objective, bound, duals=_duals(matrix, answer), **_search(answer))


def _search(answer: Answer) -> dict[str, Any]:
    return {"nodes": answer.nodes, "first_solution_seconds": answer.first_solution_seconds}


def _solve_unchecked(model: pyo.Block, run: Run, effort: Effort) -> Solution:
    """A nonlinear model on another solver, whose optimum may be a local one."""
    answer = solve_named(model, [], run, effort, warm=False)
    if answer.verdict is Verdict.INFEASIBLE:
        raise InfeasibleError(f"{run.solver} found the model infeasible")
    if answer.x is None:
        raise NoSolutionError(f"{run.solver} stopped before it found a solution", answer)
    objective = active_objective(model)
    return Solution(run.status(), 0.0 if objective is None else pyo.value(objective), None, **_search(answer))


def _completed(matrix: Matrix, x: np.ndarray, run: Run) -> np.ndarray | None:
    """The best solution with those integer values that x has, if they are most and there is one."""
    given = matrix.integer & ~np.isnan(x)
    if run.stopped or 2 * given.sum() <= matrix.integer.sum():
        return None
    answer = solve_matrix(matrix.fixing(given, matrix.rounded(x)), run)
    return None if answer.x is None else matrix.rounded(answer.x)


def _mended(matrix: Matrix, answer: Answer) -> np.ndarray | None:
    """The answer with exact integers. A big-M lets flow leak through a binary that is almost 0."""
    if answer.x is None:
        return None
    x = matrix.rounded(answer.x)
    if not matrix.violations(x).any():
        return x
    return _completed(matrix, x, Run(time_limit=_MENDING_SECONDS))


def _keeps(matrix: Matrix, answer: Answer, x: np.ndarray | None, gap: float) -> bool:
    """Whether x is as good as the solver claimed its answer to be."""
    if x is None or answer.x is None:
        return False
    claimed, kept = matrix.objective(answer.x), matrix.objective(x)
    return abs(claimed - kept) <= 1e-6 or (relative_gap(kept, claimed) or 0.0) <= max(gap, DEFAULT_GAP)


def _best(matrix: Matrix, *solutions: np.ndarray | None) -> np.ndarray | None:
    return min((x for x in solutions if x is not None), key=lambda x: matrix.cost @ x, default=None)
