"""The user's own definition of a path's V/C, with exact derivatives."""

from collections.abc import Mapping
from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.logit.choice import RouteChoice
from roadopt.formulations.reliability.saturation import Definition
from roadopt.instances.errors import InputError
from roadopt.solvers.backends.derivatives import Translator


class OwnSaturation:
    """The definition is written once, as a Pyomo expression, so the search and the model cannot differ."""

    def __init__(self, definition: Definition, choice: RouteChoice) -> None:
        self._definition, self._paths = definition, choice.paths
        self._rows: list[Any] = choice.instance.links.to_dict("records")
        variables = pyo.Var(range(len(self._rows)))
        variables.construct()
        ratio, weight = casadi.SX.sym("ratio", len(self._rows)), casadi.SX.sym("weight", len(choice.paths))
        translate = Translator(ratio, variables.values()).walk_expression
        values = casadi.vertcat(*(translate(self._of_path(p, variables)) for p in range(len(choice.paths))))
        self._values = casadi.Function("values", [ratio], [values])
        self._derivative = casadi.Function(
            "derivative", [ratio, weight], [casadi.gradient(casadi.dot(weight, values), ratio)]
        )

    def values(self, ratio: np.ndarray) -> np.ndarray:
        values = self._values(ratio).full().ravel()
        if not (values >= 0).all():
            raise InputError("the function saturation gives a path a value that is negative or no number")
        return values

    def derivative(self, ratio: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """A root has no derivative on an empty path, but nobody takes that path either."""
        return np.nan_to_num(self._derivative(ratio, weight).full().ravel(), posinf=0.0, neginf=0.0)

    def add_to(self, model: pyo.Block) -> None:
        model.path_saturation = pyo.Expression(model.paths, rule=lambda m, p: self._of_path(p, m.saturation))

    def variables(self, ratio: np.ndarray) -> dict[str, np.ndarray]:
        return {}

    def _of_path(self, path: int, ratio: Mapping[int, Any]) -> Any:
        links = self._paths.links[path]
        return self._definition([ratio[a] for a in links], [self._rows[a] for a in links])
