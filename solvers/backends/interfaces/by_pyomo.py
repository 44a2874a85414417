"""Any other solver that Pyomo knows. It is given the limits, but cannot be interrupted."""

import math
import threading
from collections.abc import Sequence
from typing import Any

import highspy
import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.opt import TerminationCondition

from roadopt.instances.errors import InputError, SolverError, suggestion
from roadopt.solvers.backends.answer import Answer, Verdict
from roadopt.solvers.backends.interfaces.interface import finite
from roadopt.solvers.backends.matrix import active_objective, set_values
from roadopt.solvers.run import Run

_VERDICTS = {
    TerminationCondition.optimal: Verdict.OPTIMAL,
    TerminationCondition.globallyOptimal: Verdict.OPTIMAL,
    TerminationCondition.infeasible: Verdict.INFEASIBLE,
    TerminationCondition.infeasibleOrUnbounded: Verdict.UNBOUNDED,
    TerminationCondition.unbounded: Verdict.UNBOUNDED,
}
_FAILURES = (
    TerminationCondition.error, TerminationCondition.solverFailure, TerminationCondition.internalSolverError,
    TerminationCondition.licensingProblems, TerminationCondition.invalidProblem, TerminationCondition.unknown,
)  # fmt: skip
# Pyomo redirects the whole process's output and logging while it solves.
_one_at_a_time = threading.RLock()


def open_solver(name: str) -> Any:
    with _one_at_a_time, LoggingIntercept(module="pyomo"):
        solver = pyo.SolverFactory(name)
        if solver.available(exception_flag=False):
            return solver
    if name in pyo.SolverFactory:
        raise InputError(f"the solver {name!r} is not installed")
    raise InputError(f"unknown solver {name!r}{suggestion(name, pyo.SolverFactory)}")


def solve_by_pyomo(model: pyo.Block, variables: Sequence[Any], run: Run, options: dict[str, Any], warm: bool) -> Answer:
    """The variables keep their values."""
    solver, before = open_solver(run.solver), [variable.value for variable in variables]
    arguments: dict[str, Any] = {} if run.time_limit is None else {"timelimit": max(math.ceil(run.remaining), 1)}
    if "highs" in run.solver:  # It does not start if an earlier solve in this thread had another number of threads.
        highspy.Highs.resetGlobalScheduler(False)
    with _one_at_a_time, LoggingIntercept(module="pyomo") as log:
        try:
            solver.options.update(options)
            if warm and getattr(solver, "warm_start_capable", bool)():
                arguments["warmstart"] = True
            results = solver.solve(model, load_solutions=False, **arguments)
            ending = results.solver.termination_condition
            verdict = _VERDICTS.get(ending, Verdict.STOPPED)
            if verdict in (Verdict.INFEASIBLE, Verdict.UNBOUNDED):
                return Answer(verdict)
            found = len(results.solution) > 0 and len(results.solution[0].variable) > 0
            if found:
                results.solver.status = pyo.SolverStatus.ok  # Pyomo refuses some incumbents. They are checked later.
                model.solutions.load_from(results)
        except Exception as error:  # Each of Pyomo's interfaces passes on exceptions of its own.
            if run.stopped:
                return Answer(Verdict.STOPPED)
            raise SolverError(f"{run.solver} failed: {error} {log.getvalue()[-500:]}".strip()) from error
    if ending in _FAILURES and not found and not run.stopped:
        raise SolverError(f"{run.solver} failed: {results.solver.termination_message or ending}")
    x = np.array([variable.value or 0.0 for variable in variables], dtype=float) if found else None
    set_values(variables, before)
    maximises = (objective := active_objective(model)) is not None and not objective.is_minimizing()
    return Answer(verdict, x, finite(results.problem.upper_bound if maximises else results.problem.lower_bound))
