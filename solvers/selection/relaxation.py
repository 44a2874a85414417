"""Lower bounds from the system optimum: the planner, and not the drivers, chooses the routes.

Let f be a link's convex share of a measure, and π any prices. Then f(x) >= π x − f*(π), and a link that is not built
gives 0 on both sides. So every flow on a design costs at least the trips' shortest paths at π, less f*(π) of each link
that is there. That holds however roughly π was found, and it is linear in the design.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from roadopt.solvers.assignment.network import KernelNetwork
from roadopt.solvers.equilibrium.kernel import Kernel
from roadopt.solvers.run import Run
from roadopt.solvers.selection.measures import Measure, PeriodMeasure
from roadopt.solvers.selection.problem import Selection

_GAPS = (1e-3, 1e-5, 1e-7, 1e-9)
_LEAST_GAP = 1e-14
# A solve goes on to this gap after the time limit, since a rougher one can give a bound below zero.
_USEFUL_GAP = 0.05


class Cut(NamedTuple):
    """The measure is at least `constant + slope @ built` for every design that builds only links in `allowed`.

    An exact solve could raise that by about `error`. `flow` is what the planner sends over each candidate.
    """

    allowed: np.ndarray
    constant: float
    slope: np.ndarray
    error: float
    flow: np.ndarray

    @property
    def value(self) -> float:
        """The bound if all that is allowed is built."""
        return self.constant + self.slope @ self.allowed


class Relaxation:
    """The periods are independent once the design is given, so their cuts add up."""

    def __init__(self, problem: Selection, measure: Measure, run: Run) -> None:
        drivers, self._candidates, self._run = problem.drivers, problem.candidates, run
        self._periods = [_Period(*each, run) for each in zip(drivers.networks, measure.periods, strict=True)]
        self._constant = measure.constant + sum(period.constant for period in self._periods)
        self._by_build, self._weights, self.solves = measure.by_build, drivers.weights, 0
        self._scale = max(
            each.by_delay.max() / weight for each, weight in zip(self._periods, self._weights, strict=True)
        )
        self.usual_price = max(period.usual_price for period in self._periods)

    def cuts(self, allowed: np.ndarray, weight: float = 0.0, most_beckmann: float = 0.0) -> Iterator[Cut]:
        """Ever more exact cuts. The constant is infinite if trips are stranded.

        A `weight` is the multiplier of Beckmann's objective <= `most_beckmann`, and the cuts then hold for
        equilibria that keep this. It draws the planner's flows towards the drivers' own.
        """
        multiplier, candidates = weight * self._scale, self._candidates
        for period, share in zip(self._periods, self._weights, strict=True):
            period.price(multiplier * share, candidates[~allowed])
        self.solves += 1
        for gap in _GAPS:
            constant, slope, error = self._constant - multiplier * most_beckmann, self._by_build, 0.0
            flow = np.zeros(len(allowed))
            for period in self._periods:
                kernel = period.kernel
                reached = kernel.solve(max(gap / (1 + weight), _LEAST_GAP), self._gives_up)
                if reached == np.inf:
                    yield Cut(allowed, np.inf, self._by_build, 0.0, 0 * flow)
                    return
                conjugate = period.conjugates()
                constant += kernel.least_total - conjugate.sum() + conjugate[candidates].sum()
                slope, error = slope - conjugate[candidates], error + reached * kernel.least_total
                flow = flow + kernel.links["flow"][candidates]
            known = np.isfinite(slope).all() and np.isfinite(constant)
            yield Cut(allowed, constant, slope, error, flow) if known else Cut(allowed, -np.inf, 0 * flow, 0.0, flow)

    def _gives_up(self, gap: float) -> bool:
        return gap < _USEFUL_GAP and self._run.stopped


class _Period:
    """Terms of the measure that are concave, or that reward flow, are taken at their worst: with all trips on them."""

    def __init__(self, network: KernelNetwork, measure: PeriodMeasure, run: Run) -> None:
        self._network, self.kernel, self._multiplier = network, network.start(Kernel, run.threads), np.nan
        trips, zeros = network.instance.network.pair_load.sum(), np.zeros(network.size)
        empty, shared = network.times(zeros), measure.by_class.min(axis=0)
        linear, self._by_class = measure.by_flow + shared + measure.by_time * empty, measure.by_class - shared
        self.by_delay, rewarded = np.maximum(measure.by_time, 0.0) * network.convex, measure.by_time < 0
        self.constant = trips * np.minimum(linear, 0.0).sum() - max(measure.by_benefit, 0.0) * network.benefit(zeros)
        if rewarded.any():
            full = zeros + trips
            most_delay = np.inf if network.overloaded(full) else (network.times(full) - empty)[rewarded]
            self.constant += trips * (measure.by_time[rewarded] * most_delay).sum()
        self._offset, self.usual_price = np.maximum(linear, 0.0) - self.by_delay * empty, np.maximum(linear, 0.0).mean()
        self._by_benefit = zeros.copy()
        self._by_benefit[network.on_bypasses] = max(measure.by_benefit, 0.0)
        self._closed = np.where(np.isinf(network.surcharge), np.inf, 0.0)
        self._tolls = np.nan_to_num(network.surcharge, posinf=0.0)

    def price(self, multiplier: float, closed: np.ndarray) -> None:
        """Give the kernel the marginal costs of the measure plus a multiple of Beckmann's objective."""
        if multiplier != self._multiplier:
            self._multiplier, self._by_integral = multiplier, self._by_benefit + multiplier
            records = self._network.records(self.by_delay + self._by_integral, self.by_delay, self._offset)
            self._network.apply(self.kernel, records)
            self._surcharge = self._closed + self._by_class + multiplier * self._tolls
        self.kernel.surcharge[:] = self._surcharge
        self.kernel.surcharge[:, closed] = np.inf

    def conjugates(self) -> np.ndarray:
        """f* of each link at the kernel's prices. Beyond a curve's pole it is not known."""
        flow, network = self.kernel.links["flow"], self._network
        if network.overloaded(flow):
            return flow + np.nan
        conjugate = flow * (self.kernel.links["time"] - self._offset - self.by_delay * network.times(flow))
        return conjugate - self._by_integral * network.integrals(flow) if self._by_integral.any() else conjugate
