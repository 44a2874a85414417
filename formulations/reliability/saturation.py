"""A path's V/C in (3), which the paper leaves undefined, as a function of its links' V/C."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import pyomo.environ as pyo
from scipy.sparse import csr_array, diags_array

from roadopt.formulations.assignment.curves import Power
from roadopt.formulations.logit.choice import RouteChoice

# The user's own definition takes the V/C of a path's links, as Pyomo variables, and those links' rows.
Definition = Callable[[list[Any], list[dict[str, Any]]], Any]
DEFINITIONS = ("delay", "length")

# Keeps a root differentiable on an empty path.
_TINY = 1e-16


class Saturation(Protocol):
    def values(self, ratio: np.ndarray) -> np.ndarray:
        """Every path's V/C, from every link's."""

    def derivative(self, ratio: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """The derivative of `weight @ values` by each link's V/C."""

    def add_to(self, model: Any) -> None:
        """Give a model the expression `path_saturation`, in terms of its links' `saturation`."""

    def variables(self, ratio: np.ndarray) -> dict[str, np.ndarray]:
        """The values of any variables that `add_to` adds, by name."""


class PowerMean:
    """A weighted power mean over a path's links. A path with no weight is never saturated."""

    def __init__(self, choice: RouteChoice, weight: np.ndarray, power: np.ndarray) -> None:
        uses, total = choice.paths.uses[:, : len(weight)], choice.paths.link_sums(weight)
        scale = diags_array(1 / np.where(total > 0, total, 1.0))
        self._weights, self._power = csr_array(scale @ uses @ diags_array(weight)), power
        self._by_link = self._weights.T.tocsr()
        self._root = 1 / np.where(total > 0, self._weights @ power, 1.0)

    @classmethod
    def named(cls, name: str, choice: RouteChoice) -> "PowerMean":
        """`delay` is the V/C at which one link would have the path's delay. `length` is a plain average."""
        curves, network = choice.curves, choice.instance.network
        if name == "length":
            length = choice.instance.link_values("length")
            return cls(choice, length, np.ones_like(length))
        if isinstance(curves, Power):
            return cls(choice, curves.delay, curves.power)
        # Whatever the curve, the links count as in the BPR curves of their columns.
        weight = np.where(network.delay > 0, network.delay, network.base_time)
        return cls(choice, ~curves.constant * weight, network.power)

    def values(self, ratio: np.ndarray) -> np.ndarray:
        return self.mean(ratio) ** self._root

    def derivative(self, ratio: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return self.mean_derivative(ratio, weight * self._root * self.mean(ratio) ** (self._root - 1))

    def mean(self, ratio: np.ndarray) -> np.ndarray:
        """Before the root is taken."""
        return self._weights @ ratio**self._power + _TINY

    def mean_derivative(self, ratio: np.ndarray, weight: np.ndarray) -> np.ndarray:
        return (self._by_link @ weight) * self._power * (ratio + _TINY) ** (self._power - 1)

    def add_to(self, model: Any) -> None:
        """The powers and their means are variables, which keeps the second derivatives sparse."""
        power, root, weights = self._power.tolist(), self._root.tolist(), self._weights.tolil()

        def mean(m: Any, p: int) -> Any:
            return sum(w * m.link_power[a] for a, w in zip(weights.rows[p], weights.data[p], strict=True))

        model.link_power = pyo.Var(model.links, initialize=lambda m, a: m.saturation[a].value ** power[a])
        model.path_mean = pyo.Var(model.paths, initialize=lambda m, p: pyo.value(mean(m, p)))
        model.link_powers = pyo.Constraint(
            model.links, rule=lambda m, a: m.link_power[a] == m.saturation[a] ** power[a]
        )
        model.path_means = pyo.Constraint(model.paths, rule=lambda m, p: m.path_mean[p] == mean(m, p))
        # The square keeps the root defined where a solver's step makes a mean negative.
        model.path_saturation = pyo.Expression(
            model.paths, rule=lambda m, p: (m.path_mean[p] ** 2 + _TINY**2) ** (root[p] / 2)
        )

    def variables(self, ratio: np.ndarray) -> dict[str, np.ndarray]:
        return {"link_power": ratio**self._power, "path_mean": self.mean(ratio)}
