"""Any other solver that Pyomo knows, by name."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError
from pyomo.common.log import LoggingIntercept
from pyomo.opt import TerminationCondition

from roadopt.instances.errors import InputError, SolverError, suggestion
from roadopt.solvers.backends.answer import Answer, Effort, Verdict
from roadopt.solvers.backends.matrix import active_objective
from roadopt.solvers.backends.reports import read_report
from roadopt.solvers.run import Run

# Each solver's own names for the time limit, the relative gap, the threads and the node limit.
_OPTION_NAMES = {
    "cbc": ("sec", "ratio", None, "maxNodes"),
    "glpk": ("tmlim", "mipgap", None, None),
    "gurobi": ("TimeLimit", "MIPGap", "Threads", "NodeLimit"),
    "cplex": ("timelimit", "mip_tolerances_mipgap", "threads", "mip_limits_nodes"),
    "scip": ("limits/time", "limits/gap", None, "limits/nodes"),
    "xpress": ("maxtime", "miprelstop", "threads", "maxnode"),
    "highs": ("time_limit", "mip_rel_gap", "threads", "mip_max_nodes"),
}
_VERDICTS = {
    TerminationCondition.optimal: Verdict.OPTIMAL,
    TerminationCondition.globallyOptimal: Verdict.OPTIMAL,
    TerminationCondition.infeasible: Verdict.INFEASIBLE,
    TerminationCondition.infeasibleOrUnbounded: Verdict.INFEASIBLE,
    TerminationCondition.unbounded: Verdict.UNBOUNDED,
}


def open_solver(name: str) -> Any:
    with LoggingIntercept(module="pyomo"):
        solver = pyo.SolverFactory(name)
        if solver.available(exception_flag=False):
            return solver
    if name in pyo.SolverFactory:
        raise InputError(f"the solver {name!r} is not installed")
    raise InputError(f"unknown solver {name!r}{suggestion(name, pyo.SolverFactory)}")


def solve_named(model: pyo.Block, variables: Sequence[Any], run: Run, effort: Effort, warm: bool) -> Answer:
    """Solve, starting from the variables' values if `warm` and the solver takes a start."""
    solver = open_solver(run.solver)
    seconds = None if run.time_limit is None else max(math.ceil(run.remaining), 1)
    family = next((family for family in _OPTION_NAMES if family in run.solver), None)
    arguments: dict[str, Any] = {"timelimit": seconds} if seconds and not family else {}
    if family:
        settings = zip(_OPTION_NAMES[family], (seconds, effort.gap, run.threads, effort.node_limit), strict=True)
        solver.options.update({name: value for name, value in settings if name and value is not None})
    if run.solver == "cbc":
        solver.options["timeMode"] = "elapsed"  # Or it counts processor time, and overruns on a busy machine.
    solver.options.update(run.solver_options)
    if warm and getattr(solver, "warm_start_capable", bool)():
        arguments["warmstart"] = True
    with LoggingIntercept(module="pyomo") as log:
        try:
            results = solver.solve(model, load_solutions=False, **arguments)
        except ApplicationError as error:
            if run.stopped:
                return Answer(Verdict.STOPPED)
            raise SolverError(f"{run.solver} failed: {error} {log.getvalue()[-500:]}") from error
        verdict = _VERDICTS.get(results.solver.termination_condition, Verdict.STOPPED)
        if verdict in (Verdict.INFEASIBLE, Verdict.UNBOUNDED):
            return Answer(verdict)
        objective = active_objective(model)
        report = read_report(family, solver, results, 1 if objective is None else int(objective.sense))
        if not len(results.solution):
            return Answer(Verdict.STOPPED, None, report.bound, None, report.nodes)
        model.solutions.load_from(results)
    x = np.array([variable.value or 0.0 for variable in variables], dtype=float)
    verdict = Verdict.OPTIMAL if report.within_gap else verdict
    return Answer(verdict, x, report.bound, None, report.nodes, report.first_solution_seconds)
