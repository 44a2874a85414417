"""SCIP, through PySCIPOpt."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from roadopt.solvers.backends.answer import Answer, Verdict
from roadopt.solvers.backends.interfaces.interface import Controls, Library, ModelFile, finite, picked

_VERDICTS = {
    **dict.fromkeys(("optimal", "gaplimit"), Verdict.OPTIMAL),
    **dict.fromkeys(("unbounded", "inforunbd"), Verdict.UNBOUNDED),
    "infeasible": Verdict.INFEASIBLE,
}
_SOLVING_STAGES = (5, 9)  # Presolving and solving.


class Scip(Library):
    name, package, curved = "scip", "pyscipopt", "nl"
    controls = Controls("limits/time", "limits/gap", None, "limits/nodes", "randomization/randomseedshift")
    _solving: Any = None

    def solve(self, file: ModelFile, options: Mapping[str, Any]) -> Answer:
        import pyscipopt

        model = pyscipopt.Model()
        model.hideOutput()
        # It has duals only for an LP that reaches its LP solver as it is.
        with_duals = bool(file.rows) and not file.integer
        if with_duals:
            model.setPresolve(pyscipopt.SCIP_PARAMSETTING.OFF)
            model.setHeuristics(pyscipopt.SCIP_PARAMSETTING.OFF)
            model.disablePropagation()
        for option, value in {"misc/catchctrlc": False, **options}.items():
            with self.setting(option, value):
                model.setParam(option, value)
        model.readProblem(str(file.path))
        variables, rows = {variable.name: variable for variable in model.getVars()}, model.getConss()
        if file.start is not None:
            start = model.createSol()
            for name, value in (*zip(file.columns, file.start.tolist(), strict=True), ("one", 1.0)):
                model.setSolVal(start, variables[name], value)
            model.addSol(start)
        self._solving = model
        model.optimizeNogil()
        self._solving = None

        verdict, solutions = _VERDICTS.get(model.getStatus(), Verdict.STOPPED), model.getSols()
        if verdict in (Verdict.INFEASIBLE, Verdict.UNBOUNDED):
            return Answer(verdict)
        x = (
            picked(file.columns, list(variables), [solutions[0][each] for each in variables.values()])
            if solutions
            else None
        )
        if (
            with_duals
            and verdict is Verdict.OPTIMAL
            and not any(name.startswith(("presol", "prop", "heur")) for name in options)
        ):
            return Answer(
                verdict, x, duals=picked(file.rows, [row.name for row in rows], map(model.getDualSolVal, rows))
            )
        first = min(map(model.getSolTime, solutions), default=None)
        return Answer(verdict, x, finite(model.getDualbound()), None, model.getNTotalNodes(), first)

    def stop(self, interrupted: bool) -> None:
        if (model := self._solving) is not None and model.getStage() in _SOLVING_STAGES:
            with suppress(Exception):  # The stage may have changed since.
                model.interruptSolve()
