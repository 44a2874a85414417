"""A path's V/C in (3), which the paper leaves undefined, as a function of its links' V/C."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
from scipy.sparse import csr_array, diags_array

from roadopt.formulations.logit.choice import Choice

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

    def expression(self, path: int, ratio: Mapping[int, Any]) -> Any:
        """One path's V/C in a model."""


class PowerMean:
    """A weighted power mean over a path's links. A path with no weight is never saturated."""

    def __init__(self, choice: Choice, weight: np.ndarray, power: np.ndarray) -> None:
        uses, total = choice.paths.uses, choice.paths.uses @ weight
        scale = diags_array(1 / np.where(total > 0, total, 1.0))
        self._weights, self._power = csr_array(scale @ uses @ diags_array(weight)), power
        self._root = 1 / np.where(total > 0, self._weights @ power, 1.0)

    @classmethod
    def named(cls, name: str, choice: Choice) -> "PowerMean":
        """`delay` is the V/C at which one link would have the path's delay. `length` is a plain average."""
        if name == "delay":
            return cls(choice, choice.curves.delay, choice.curves.power)
        length = choice.instance.link_values("length")
        return cls(choice, length, np.ones_like(length))

    def values(self, ratio: np.ndarray) -> np.ndarray:
        return self._mean(ratio) ** self._root

    def derivative(self, ratio: np.ndarray, weight: np.ndarray) -> np.ndarray:
        outer = weight * self._root * self._mean(ratio) ** (self._root - 1)
        return (outer @ self._weights) * self._power * (ratio + _TINY) ** (self._power - 1)

    def expression(self, path: int, ratio: Mapping[int, Any]) -> Any:
        row = slice(*self._weights.indptr[path : path + 2])
        terms = zip(self._weights.indices[row].tolist(), self._weights.data[row].tolist(), strict=True)
        mean = sum(weight * ratio[a] ** float(self._power[a]) for a, weight in terms)
        return (mean + _TINY) ** float(self._root[path])

    def _mean(self, ratio: np.ndarray) -> np.ndarray:
        return self._weights @ ratio**self._power + _TINY
