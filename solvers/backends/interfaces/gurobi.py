"""Gurobi, through gurobipy."""

import threading
from collections.abc import Mapping
from typing import Any

from roadopt.instances.errors import SolverError
from roadopt.solvers.backends.answer import Answer, Verdict
from roadopt.solvers.backends.interfaces.interface import Controls, Library, ModelFile, finite, picked

_VERDICTS = {2: Verdict.OPTIMAL, 3: Verdict.INFEASIBLE, 4: Verdict.UNBOUNDED, 5: Verdict.UNBOUNDED}
_NUMERICAL_TROUBLE, _SIZE_LIMIT = 12, 10010


class Gurobi(Library):
    name, package, curved = "gurobi", "gurobipy", "lp"
    controls = Controls("TimeLimit", "MIPGap", "Threads", "NodeLimit", "Seed")

    def __init__(self) -> None:
        self._solving: Any = None
        self._lock = threading.Lock()

    def solve(self, file: ModelFile, options: Mapping[str, Any]) -> Answer:
        import gurobipy

        # An environment serves one thread, and some options, such as a licence's, hold only before it starts.
        with gurobipy.Env(empty=True) as environment:
            for option, value in {"OutputFlag": 0, **options}.items():
                with self.setting(option, value):
                    environment.setParam(option, value)
            environment.start()
            with gurobipy.read(str(file.path), environment) as model:
                try:
                    return self._optimise(model, file)
                except gurobipy.GurobiError as error:
                    if error.errno == _SIZE_LIMIT:  # Its own message is only logged.
                        raise SolverError("gurobi failed: the model is too large for a size-limited licence") from error
                    raise SolverError(f"gurobi failed with the error {error.errno}: {error}") from error

    def stop(self, interrupted: bool) -> None:
        with self._lock:
            if self._solving is not None:
                self._solving.terminate()

    def _optimise(self, model: Any, file: ModelFile) -> Answer:
        if file.start is not None:
            model.setAttr("Start", [model.getVarByName(name) for name in file.columns], file.start.tolist())
        self._solving = model
        try:
            model.optimize()
        finally:
            with self._lock:
                self._solving = None
        if model.Status == _NUMERICAL_TROUBLE and not model.SolCount:
            raise SolverError("gurobi failed for numerical difficulties")
        verdict = _VERDICTS.get(model.Status, Verdict.STOPPED)
        x = picked(file.columns, model.getAttr("VarName"), model.getAttr("X")) if model.SolCount else None
        if model.IsMIP:
            return Answer(verdict, x, finite(getattr(model, "ObjBound", None)), nodes=int(model.NodeCount))
        if verdict is not Verdict.OPTIMAL or not file.rows:
            return Answer(verdict, x)
        return Answer(verdict, x, duals=picked(file.rows, model.getAttr("ConstrName"), model.getAttr("Pi")))
