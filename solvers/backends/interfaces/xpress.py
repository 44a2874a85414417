"""Xpress, through its Python package. `timelimit` is used, since `maxtime` waits for a first solution."""

from collections.abc import Mapping
from typing import Any

from roadopt.instances.errors import SolverError
from roadopt.solvers.backends.answer import Answer, Verdict
from roadopt.solvers.backends.interfaces.interface import Controls, Library, ModelFile, finite, picked

_ROWS, _COLUMNS = 1, 2


class Xpress(Library):
    name, package, curved = "xpress", "xpress", "lp"
    controls = Controls("timelimit", "miprelstop", "threads", "maxnode", "randomseed")
    _solving: Any = None

    def solve(self, file: ModelFile, options: Mapping[str, Any]) -> Answer:
        import xpress

        problem = xpress.problem()
        for option, value in {"outputlog": 0, **options}.items():
            with self.setting(option, value):
                problem.setControl(option.lower(), value)
        problem.readProb(str(file.path))
        # A solve that is stopped leaves the problem presolved, without its names.
        columns = problem.getNameList(_COLUMNS, 0, problem.attributes.cols - 1)
        rows = problem.getNameList(_ROWS, 0, problem.attributes.rows - 1) if file.rows else []
        if file.start is not None:
            problem.addMipSol(file.start.tolist(), list(range(len(file.start))))
        self._solving = problem
        ending, found = (status.name for status in problem.optimize())
        self._solving = None
        if found in ("INFEASIBLE", "UNBOUNDED"):
            return Answer(Verdict[found])
        if ending in ("FAILED", "UNSTARTED") and found == "NOTFOUND":
            raise SolverError(f"xpress failed: {problem.getLastError()}")
        verdict, attributes = Verdict.OPTIMAL if found == "OPTIMAL" else Verdict.STOPPED, problem.attributes
        x = None if found == "NOTFOUND" else picked(file.columns, columns, problem.getSolution())
        if file.integer:
            return Answer(verdict, x, finite(attributes.bestbound), nodes=attributes.nodes)
        if verdict is not Verdict.OPTIMAL or not file.rows:
            return Answer(verdict, x)
        return Answer(verdict, x, duals=picked(file.rows, rows, problem.getDuals()))

    def stop(self, interrupted: bool) -> None:
        if (problem := self._solving) is not None:
            problem.interrupt()
