"""Lower bounds from the system optimum: the planner, and not the drivers, chooses the routes.

A link that is not built carries nothing and has no conjugate to subtract, so the bound of `bounds.periods` is linear in
the design.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from roadopt.solvers.bounds.cuts import Cut
from roadopt.solvers.bounds.measures import Measure
from roadopt.solvers.bounds.periods import LEAST_GAP, Beckmann, RelaxedPeriod, bounding_kernel, gives_up
from roadopt.solvers.run import Run
from roadopt.solvers.selection.problem import Selection

_GAPS = (5e-3, 1e-3, 2e-4, 4e-5, 1e-5, 1e-6, 1e-7, 1e-9)
_VISIT_GAP = 1e-4


class Routing(NamedTuple):
    """The planner's routes over the links in `allowed`, with a `multiplier` on Beckmann's objective.

    An exact solve could raise `cut` by about `error`. `flow` is what the planner sends over each candidate, and
    `beckmann` is Beckmann's objective at all its flows. That caps it for the design that builds all that is allowed.
    """

    allowed: np.ndarray
    multiplier: float
    cut: Cut
    error: float
    flow: np.ndarray
    beckmann: float = np.inf

    def capped(self, most: float) -> Cut:
        """It holds for the designs within `allowed` at whose equilibrium Beckmann's objective is at most `most`."""
        return Cut(self.cut.constant - self.multiplier * most, self.cut.slope) if self.multiplier else self.cut

    @property
    def value(self) -> float:
        """The bound if all that is allowed is built."""
        return self.cut.constant + float(self.cut.slope @ self.allowed)


class Relaxation:
    """The periods are independent once the design is given, so their cuts add up."""

    def __init__(self, problem: Selection, measure: Measure, run: Run) -> None:
        drivers, self._candidates, self._run = problem.drivers, problem.candidates, run
        self._periods = list(map(RelaxedPeriod, drivers.networks, measure.periods))
        self._constant = measure.constant + sum(period.constant for period in self._periods)
        self._by_build, self._weights, self.solves = measure.by_decision, drivers.weights, 0
        self.scale = max(
            each.by_delay.max() / weight for each, weight in zip(self._periods, self._weights, strict=True)
        )
        self.usual_price = max(period.usual_price for period in self._periods)

    def routings(self, allowed: np.ndarray, weight: float = 0.0) -> Iterator[Routing]:
        """Ever more exact ones, with the multiplier `weight * scale`. The cut is infinite if trips are stranded."""
        multiplier, candidates = weight * self.scale, self._candidates
        for period, share in zip(self._periods, self._weights, strict=True):
            period.price(multiplier * share)
            period.kernel.surcharge[:, candidates[~allowed]] = np.inf
        self.solves += 1
        for gap in _GAPS:
            constant, slope, error, own = self._constant, self._by_build, 0.0, 0.0
            flow = np.zeros(len(allowed))
            for period, share in zip(self._periods, self._weights, strict=True):
                kernel = period.kernel
                reached = kernel.solve(max(gap / (1 + weight), LEAST_GAP), lambda gap: gives_up(gap, self._run))
                if reached == np.inf:
                    yield Routing(allowed, 0.0, Cut(np.inf, self._by_build), 0.0, 0 * flow)
                    return
                conjugate = period.conjugates()
                slope, conjugate[candidates] = slope - conjugate[candidates], 0.0
                constant, error = (
                    constant + kernel.least_total - float(conjugate.sum()),
                    error + reached * kernel.least_total,
                )
                flow = flow + kernel.links["flow"][candidates]
                own += share * period.beckmann(kernel)
            if math.isfinite(constant + slope.sum()):
                yield Routing(allowed, multiplier, Cut(constant, slope), error, flow, own)
            else:
                yield Routing(allowed, 0.0, Cut(-np.inf, 0 * flow), 0.0, flow)


class Visit(NamedTuple):
    """About a design's measure, and at least its Beckmann's objective. Both are infinite if it strands trips."""

    value: float
    most: float
    gap: float


class Visits:
    """Rough equilibria, without the judge's overhead. A design is solved again only for a tighter gap."""

    def __init__(self, problem: Selection, measure: Measure, run: Run) -> None:
        self._drivers, self._candidates, self._measure, self._run = problem.drivers, problem.candidates, measure, run
        self._kernels = list(map(bounding_kernel, self._drivers.networks))
        self._objectives = list(map(Beckmann, self._drivers.networks))
        self.known: dict[bytes, Visit] = {}

    def __call__(self, built: np.ndarray, gap: float = _VISIT_GAP) -> Visit:
        if (key := np.packbits(built > 0).tobytes()) not in self.known or self.known[key].gap > gap:
            self.known[key] = self._solve(built, gap)
        return self.known[key]

    def _solve(self, built: np.ndarray, gap: float) -> Visit:
        drivers, measure, closed = self._drivers, self._measure, self._candidates[built == 0]
        value, most = measure.constant + measure.by_decision @ built, 0.0
        for network, weight, kernel, beckmann, part in zip(
            drivers.networks, drivers.weights, self._kernels, self._objectives, measure.periods, strict=True
        ):
            kernel.surcharge[:] = network.surcharge
            kernel.surcharge[:, closed] = np.inf
            reached = kernel.solve(max(gap, LEAST_GAP), lambda reached: gives_up(reached, self._run))
            if reached == np.inf or network.overloaded(kernel.links["flow"]):
                return Visit(np.inf, np.inf, 0.0)
            value, most = value + part.at(network, kernel), most + weight * beckmann(kernel)
        return Visit(value, most, gap)
