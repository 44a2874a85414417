"""Travel time curves. A curve holds arrays for many links or nodes, and `curve[i]` is that of one.

`time`, `integral` and `total` take an array of flows, or for one link a Pyomo expression.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

# Gauss-Legendre panels, finer at the ends, where a fractional power or a pole makes a curve hard to integrate.
_PANELS = np.array([0.0, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 1.0])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_QUADRATURE = [
    (float(low + (node + 1) / 2 * width), float(weight / 2 * width))
    for low, width in zip(_PANELS, np.diff(_PANELS), strict=False)
    for node, weight in zip(_NODES, _WEIGHTS, strict=True)
]


@dataclass(frozen=True, eq=False)
class Curve:
    def __getitem__(self, index: int) -> Self:
        return type(self)(*(getattr(self, field.name)[index].tolist() for field in dataclasses.fields(self)))

    def time(self, flow: Any) -> Any:
        raise NotImplementedError

    def integral(self, flow: Any) -> Any:
        """The term of the user equilibrium's objective."""
        return flow * sum(weight * self.time(share * flow) for share, weight in _QUADRATURE)

    def total(self, flow: Any) -> Any:
        """The term of the system optimum's objective."""
        return flow * self.time(flow)


@dataclass(frozen=True, eq=False)
class Power(Curve):
    """The BPR or FHWA curve, and Sasaki's (1.a)."""

    base: Any
    delay: Any
    capacity: Any
    power: Any

    def time(self, flow: Any) -> Any:
        return self.base + self.delay * (flow / self.capacity) ** self.power

    def integral(self, flow: Any) -> Any:
        return self.base * flow + self._total_delay(flow) / (self.power + 1)

    def total(self, flow: Any) -> Any:
        return self.base * flow + self._total_delay(flow)

    def _total_delay(self, flow: Any) -> Any:
        return self.delay * self.capacity * (flow / self.capacity) ** (self.power + 1)


@dataclass(frozen=True, eq=False)
class Queue(Curve):
    """Sasaki's (1.b), which is infinite at capacity."""

    base: Any
    capacity: Any
    power: Any

    def time(self, flow: Any) -> Any:
        return self.base / (1 - (flow / self.capacity) ** self.power)


@dataclass(frozen=True, eq=False)
class Piecewise(Curve):
    """A piecewise-linear total time, (3.1) in Section 4.2.2. Its slope is `base` and grows by `rise` at each `kink`.

    A model states it through variables, so the methods here take arrays only.
    """

    base: Any
    kink: Any
    rise: Any

    @classmethod
    def through(cls, curve: Power, breakpoints: Sequence[float]) -> "Piecewise":
        """The chords of a total time between multiples of capacity. The last one goes on without end."""
        flows = np.outer([0.0, *breakpoints], curve.capacity)
        slopes = np.diff(curve.total(flows), axis=0) / np.diff(flows, axis=0)
        return cls(slopes[0], flows[1:-1].T, np.maximum(np.diff(slopes, axis=0), 0.0).T)

    def time(self, flow: Any) -> Any:
        return self.base + (self.rise * (1 - self.kink / np.maximum(flow[:, None], self.kink))).sum(axis=1)

    def integral(self, flow: Any) -> Any:
        past = np.maximum(flow[:, None] / self.kink, 1.0)
        return self.base * flow + (self.rise * self.kink * (past - 1 - np.log(past))).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Custom(Curve):
    """The user's own `function(flow, link)`, where `link` is a row of the links table as a dictionary."""

    function: Callable[[Any, dict[str, Any]], Any]
    links: Any

    def __getitem__(self, index: int) -> Self:
        return type(self)(self.function, self.links[index])

    def time(self, flow: Any) -> Any:
        if isinstance(self.links, dict):
            return self.function(flow, self.links)
        from pyomo.environ import value

        return np.array([value(self.function(x, link)) for x, link in zip(flow.tolist(), self.links, strict=True)])
