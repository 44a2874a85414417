"""Travel time curves. A curve holds arrays for many links or nodes, and `curve[i]` is that of one.

`time`, `integral` and `total` take an array of flows, or for one link a Pyomo expression. A curve's `preload` is
traffic that is there anyway: it slows the link, and is no part of the flow.
"""

import dataclasses
from collections.abc import Sequence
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
# A power below 1 is infinitely steep at zero flow, so slopes are taken no closer to it than this.
_TINY_RATIO = 1e-12
# A flow may come this close to a pole. Methods go on from there along the tangent, and such flows do not fit.
LAST_RATIO = 1 - 1e-6


@dataclass(frozen=True, eq=False)
class Curve:
    """`limit` is the most flow that fits before a pole, and `constant` marks the times that do not depend on flow."""

    def __getitem__(self, index: int) -> Self:
        values = (getattr(self, field.name) for field in dataclasses.fields(self))
        return type(self)(*(value[index].tolist() if np.ndim(value) else value for value in values))

    @property
    def limit(self) -> Any:
        return np.inf

    @property
    def constant(self) -> Any:
        return False

    @property
    def convex(self) -> bool:
        """Whether flow times time is convex everywhere."""
        return True

    def time(self, flow: Any) -> Any:
        raise NotImplementedError

    def integral(self, flow: Any) -> Any:
        """The term of the user equilibrium's objective."""
        return flow * sum(weight * self.time(share * flow) for share, weight in _QUADRATURE)

    def total(self, flow: Any) -> Any:
        """The term of the system optimum's objective."""
        return flow * self.time(flow)

    def widened(self, added: Any) -> "Curve":
        """The curve with more capacity. For one link that may be a Pyomo expression."""
        raise NotImplementedError

    def slope(self, flow: np.ndarray) -> np.ndarray:
        """The derivative of the time by the flow."""
        raise NotImplementedError

    def by_capacity(self, flow: np.ndarray) -> np.ndarray:
        """The derivative of the time by the capacity."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Power(Curve):
    """The BPR or FHWA curve, and Sasaki's (1.a)."""

    base: Any
    delay: Any
    capacity: Any
    power: Any
    preload: Any = 0.0

    @property
    def constant(self) -> Any:
        return self.delay == 0

    def time(self, flow: Any) -> Any:
        return self.base + self.delay * ((flow + self.preload) / self.capacity) ** self.power

    def integral(self, flow: Any) -> Any:
        delay = self._total_delay(flow + self.preload)
        if np.any(self.preload):
            delay = delay - self._total_delay(self.preload)
        return self.base * flow + delay / (self.power + 1)

    def total(self, flow: Any) -> Any:
        return flow * self.time(flow) if np.any(self.preload) else self.base * flow + self._total_delay(flow)

    def widened(self, added: Any) -> "Power":
        return Power(self.base, self.delay, self.capacity + added, self.power, self.preload)

    def slope(self, flow: np.ndarray) -> np.ndarray:
        ratio = np.maximum((flow + self.preload) / self.capacity, _TINY_RATIO)
        return self.delay * self.power * ratio ** (self.power - 1) / self.capacity

    def by_capacity(self, flow: np.ndarray) -> np.ndarray:
        return -self.slope(flow) * (flow + self.preload) / self.capacity

    def _total_delay(self, load: Any) -> Any:
        return self.delay * self.capacity * (load / self.capacity) ** (self.power + 1)


@dataclass(frozen=True, eq=False)
class Queue(Curve):
    """Sasaki's (1.b), which is infinite at capacity."""

    base: Any
    capacity: Any
    power: Any

    @property
    def limit(self) -> Any:
        return LAST_RATIO * self.capacity

    def time(self, flow: Any) -> Any:
        return self.base / (1 - (flow / self.capacity) ** self.power)

    def widened(self, added: Any) -> "Queue":
        return Queue(self.base, self.capacity + added, self.power)

    def slope(self, flow: np.ndarray) -> np.ndarray:
        ratio = np.maximum(flow / self.capacity, _TINY_RATIO)
        return self.time(flow) ** 2 / self.base * self.power * ratio ** (self.power - 1) / self.capacity

    def by_capacity(self, flow: np.ndarray) -> np.ndarray:
        return -self.slope(flow) * flow / self.capacity


@dataclass(frozen=True, eq=False)
class Piecewise(Curve):
    """A piecewise-linear total time, (3.1) in Section 4.2.2. Its slope is `base` and grows by `rise` at each `kink`.

    A model states it through variables, so the methods here take arrays only.
    """

    base: Any
    kink: Any
    rise: Any

    @property
    def slopes(self) -> np.ndarray:
        return self.base[:, None] + np.pad(self.rise.cumsum(axis=1), ((0, 0), (1, 0)))

    def time(self, flow: Any) -> Any:
        return self.base + (self.rise * (1 - self.kink / np.maximum(flow[:, None], self.kink))).sum(axis=1)

    def integral(self, flow: Any) -> Any:
        past = np.maximum(flow[:, None] / self.kink, 1.0)
        return self.base * flow + (self.rise * self.kink * (past - 1 - np.log(past))).sum(axis=1)

    def slope(self, flow: np.ndarray) -> np.ndarray:
        past = flow[:, None] > self.kink
        return (past * self.rise * self.kink / np.maximum(flow[:, None], self.kink) ** 2).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Chords(Piecewise):
    """The chords of a `smooth` curve's total time between multiples of capacity. The last one has no end."""

    smooth: Power
    breakpoints: Sequence[float]

    @classmethod
    def of(cls, smooth: Power, breakpoints: Sequence[float]) -> "Chords":
        flows = np.outer([0.0, *breakpoints], smooth.capacity)
        slopes = np.diff(smooth.total(flows), axis=0) / np.diff(flows, axis=0)
        return cls(slopes[0], flows[1:-1].T, np.maximum(np.diff(slopes, axis=0), 0.0).T, smooth, breakpoints)

    @property
    def capacity(self) -> np.ndarray:
        return self.smooth.capacity

    @property
    def constant(self) -> Any:
        return self.smooth.constant

    def widened(self, added: Any) -> "Chords":
        return Chords.of(self.smooth.widened(added), self.breakpoints)

    def by_capacity(self, flow: np.ndarray) -> np.ndarray:
        step = 1e-6 * self.capacity
        return (self.widened(step).time(flow) - self.widened(-step).time(flow)) / (2 * step)
