"""CPLEX, through its Python package. An option is the path of a parameter, as in `mip_limits_nodes`."""

import functools
import re
from collections.abc import Mapping
from typing import Any

from roadopt.instances.errors import SolverError
from roadopt.solvers.backends.answer import Answer, Verdict
from roadopt.solvers.backends.interfaces.interface import Controls, Library, ModelFile, finite, picked

# Continuous and integer models have codes of their own.
_VERDICTS = {
    **dict.fromkeys((1, 5, 101, 102, 115), Verdict.OPTIMAL),
    **dict.fromkeys((3, 103), Verdict.INFEASIBLE),
    **dict.fromkeys((2, 4, 118, 119), Verdict.UNBOUNDED),
}
_FAILED_WITHOUT_SOLUTION = (110, 112, 117)


class Cplex(Library):
    name, package, curved = "cplex", "cplex", "lp"
    controls = Controls("timelimit", "mip_tolerances_mipgap", "threads", "mip_limits_nodes", "randomseed")
    _aborter: Any = None

    def solve(self, file: ModelFile, options: Mapping[str, Any]) -> Answer:
        import cplex

        with cplex.Cplex() as problem:
            for stream in ("log", "results", "warning", "error"):
                getattr(problem, f"set_{stream}_stream")(None)
            for option, value in options.items():
                with self.setting(option, value):
                    functools.reduce(getattr, re.split("[_. ]", option), problem.parameters).set(value)
            problem.read(str(file.path))
            if file.start is not None:
                problem.MIP_starts.add([file.columns, file.start.tolist()], problem.MIP_starts.effort_level.auto)
            self._aborter = problem.use_aborter(cplex.Aborter())
            problem.solve()
            return _answer(problem, file)

    def stop(self, interrupted: bool) -> None:
        if self._aborter is not None:
            self._aborter.abort()


def _answer(problem: Any, file: ModelFile) -> Answer:
    solution = problem.solution
    if solution.get_status() in _FAILED_WITHOUT_SOLUTION:
        raise SolverError(f"cplex failed: {solution.get_status_string()}")
    verdict = _VERDICTS.get(solution.get_status(), Verdict.STOPPED)
    if verdict in (Verdict.INFEASIBLE, Verdict.UNBOUNDED):
        return Answer(verdict)
    found = verdict is Verdict.OPTIMAL or solution.is_primal_feasible()
    x = picked(file.columns, problem.variables.get_names(), solution.get_values()) if found else None
    if problem.problem_type[problem.get_problem_type()].startswith("MI"):
        return Answer(
            verdict, x, finite(solution.MIP.get_best_objective()), nodes=solution.progress.get_num_nodes_processed()
        )
    if verdict is not Verdict.OPTIMAL or not file.rows:
        return Answer(verdict, x)
    return Answer(
        verdict, x, duals=picked(file.rows, problem.linear_constraints.get_names(), solution.get_dual_values())
    )
