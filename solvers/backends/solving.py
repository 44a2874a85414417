"""Solve a Pyomo model with the run's solver, and check the answer before it is believed."""

import dataclasses
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import SumExpression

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
from roadopt.solvers.backends.conditioning import lifted
from roadopt.solvers.backends.conflict import infeasibility
from roadopt.solvers.backends.highs import solve_matrix
from roadopt.solvers.backends.matrix import (
    Matrix,
    NonlinearError,
    active_objective,
    bounds_of,
    integer_among,
    set_values,
)
from roadopt.solvers.backends.named import solve_curved, solve_named
from roadopt.solvers.run import Run, Status

NONLINEAR_SOLVERS = ("ipopt", "cyipopt", "bonmin")
_STRICT = {"mip_feasibility_tolerance": 1e-9}
# An incumbent that needs mending is worth this much time past the limit.
_MENDING_SECONDS = 1.0
_CURVED_TOLERANCE = 1e-5


def check_solver(run: Run) -> None:
    """Refuse an unusable solver or option now, rather than after a search."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 2))
    model.row, model.cost = pyo.Constraint(expr=model.x >= 1), pyo.Objective(expr=model.x)
    with suppress(NoSolutionError):  # The options may allow no iteration.
        solve_model(model, Run(solver=run.solver, solver_options=run.solver_options, threads=1))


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
        with _turn_at_casadi(run):
            return _solve_smooth(model, run, effort)
    try:
        matrix = Matrix.of(model)
    except NonlinearError:
        if run.solver == "highs":
            raise
        return _solve_curved(model, run, effort)
    return _solve_linear(model, matrix, run, effort)


_casadi_in_use = threading.RLock()


@contextmanager
def _turn_at_casadi(run: Run) -> Iterator[None]:
    """CasADi's expressions share nodes without a lock, so two threads that build them can crash the process."""
    while not _casadi_in_use.acquire(timeout=0.05):
        if run.stopped:
            raise NoSolutionError(f"{run.solver} stopped while it waited for another thread's solve")
    try:
        yield
    finally:
        _casadi_in_use.release()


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


def _duals(matrix: Matrix, answer: Answer, scale: np.ndarray | float = 1.0) -> pyo.ComponentMap:
    if answer.duals is None:
        return pyo.ComponentMap()
    return pyo.ComponentMap(zip(matrix.constraints, (scale * answer.duals).tolist(), strict=True))


def _solve_linear(model: pyo.Block, matrix: Matrix, run: Run, effort: Effort) -> Solution:
    values, (scaled, scale) = matrix.values(), lifted(matrix)
    whole = effort.solved and not (np.isnan(values).any() or matrix.violations(values).any())
    start = values if whole else _completed(scaled, values, run)
    gap, limits = effort.gap, {"mip_max_nodes": effort.node_limit} if effort.node_limit else {}
    options = {"mip_rel_gap": gap, **limits, **effort.highs, **run.solver_options}
    if run.stopped:
        answer = Answer(Verdict.STOPPED)
    elif run.solver == "highs" or not matrix.variables:
        answer = solve_matrix(scaled, run, options, start)
    else:
        answer = solve_named(model, scaled, run, effort, start)
    if answer.verdict is Verdict.UNBOUNDED:
        answer = _unless_unbounded(scaled, run)
    x = _mended(scaled, answer, run)
    if run.solver == "highs" and not run.stopped and answer.x is not None and not _keeps(matrix, answer, x, gap):
        start = _best(matrix, start, x)
        answer = solve_matrix(scaled, run, {**options, **_STRICT}, start)
        x = _mended(scaled, answer, run)
    best = _best(matrix, x, start)
    if best is None:
        if answer.verdict is Verdict.INFEASIBLE:
            raise infeasibility(scaled, run) if effort.explain else InfeasibleError("the model is infeasible")
        raise _no_solution(run, answer)
    matrix.load(best)
    proven = answer.verdict is Verdict.OPTIMAL and _keeps(matrix, answer, best, gap)
    objective = matrix.objective(best)
    bound = objective if proven and answer.bound is None else answer.bound
    status = Status.OPTIMAL if proven else run.status()
    return Solution(status, objective, bound, duals=_duals(matrix, answer, scale), **_search(answer))


def _unless_unbounded(matrix: Matrix, run: Run) -> Answer:
    """A model that is unbounded or infeasible is the first if any point keeps its rows."""
    if not matrix.may_be_unbounded():
        return Answer(Verdict.INFEASIBLE)
    answer = solve_matrix(matrix.replace(cost=np.zeros_like(matrix.cost)), run)
    if answer.x is not None:
        raise InputError("the model is unbounded")
    return Answer(answer.verdict)


def _no_solution(run: Run, answer: Answer) -> NoSolutionError:
    if answer.verdict is Verdict.OPTIMAL:
        return NoSolutionError(f"{run.solver} returned a point that breaks the constraints", answer)
    return NoSolutionError(f"{run.solver} stopped before it found a solution", answer)


def _search(answer: Answer) -> dict[str, Any]:
    return {"nodes": answer.nodes, "first_solution_seconds": answer.first_solution_seconds}


def _solve_curved(model: pyo.Block, run: Run, effort: Effort) -> Solution:
    """A model that is not linear, on another solver than Ipopt. Pyomo checks the point."""
    integer_among(list(model.component_data_objects(pyo.Var)))
    objective, (answer, variables) = active_objective(model), solve_curved(model, run, effort)
    if answer.verdict is Verdict.INFEASIBLE:
        raise InfeasibleError(f"{run.solver} found the model infeasible")
    if answer.verdict is Verdict.UNBOUNDED:
        raise InputError(f"the model is unbounded, or else infeasible; {run.solver} does not tell which")
    if answer.x is None:
        raise _no_solution(run, answer)
    before, x = (
        [variable.value for variable in variables],
        np.where(integer_among(variables), answer.x.round(), answer.x),
    )
    set_values(variables, np.clip(x, *bounds_of(variables)).tolist())
    if not all(map(_holds, model.component_data_objects(pyo.Constraint, active=True))):
        set_values(variables, before)
        raise _no_solution(run, answer)
    value, proven = 0.0 if objective is None else pyo.value(objective), answer.verdict is Verdict.OPTIMAL
    bound = value if proven and answer.bound is None else answer.bound
    return Solution(Status.OPTIMAL if proven else run.status(), value, bound, **_search(answer))


def _holds(constraint: Any) -> bool:
    """To within a share of its largest term."""
    body = constraint.body
    terms = [pyo.value(term, exception=False) for term in (body.args if isinstance(body, SumExpression) else [body])]
    if not all(isinstance(term, Real) for term in terms):
        return False
    slack, (lower, upper) = _CURVED_TOLERANCE * max(1.0, *map(abs, terms)), (constraint.lb, constraint.ub)
    return (lower is None or sum(terms) >= lower - slack) and (upper is None or sum(terms) <= upper + slack)


def _completed(matrix: Matrix, x: np.ndarray, run: Run) -> np.ndarray | None:
    """The best solution with those integer values that x has, if they are most and there is one."""
    given = matrix.integer & ~np.isnan(x)
    if run.stopped or 2 * given.sum() <= matrix.integer.sum():
        return None
    answer = solve_matrix(matrix.fixing(given, matrix.rounded(x)), run)
    return None if answer.x is None else matrix.rounded(answer.x)


def _mended(matrix: Matrix, answer: Answer, run: Run) -> np.ndarray | None:
    """The answer with exact integers. A big-M lets flow leak through a binary that is almost 0."""
    if answer.x is None:
        return None
    x = matrix.rounded(answer.x)
    if not matrix.violations(x).any():
        return x
    return _completed(matrix, x, Run(time_limit=_MENDING_SECONDS + min(run.remaining, 60.0)))


def _keeps(matrix: Matrix, answer: Answer, x: np.ndarray | None, gap: float) -> bool:
    """Whether x is as good as the solver claimed its answer to be."""
    if x is None or answer.x is None:
        return False
    claimed, kept = matrix.objective(answer.x), matrix.objective(x)
    return abs(claimed - kept) <= 1e-6 or (relative_gap(kept, claimed) or 0.0) <= max(gap, DEFAULT_GAP)


def _best(matrix: Matrix, *solutions: np.ndarray | None) -> np.ndarray | None:
    return min((x for x in solutions if x is not None), key=lambda x: matrix.cost @ x, default=None)
