"""One period's traffic, routed by the planner and drawn towards the drivers' own routes.

The drivers minimise Beckmann's objective B. So at their equilibrium B is at most its value at any other flow, and for
each multiplier λ >= 0 a measure is at least the least of measure + λ (B − that value) over all flows.

Let f be a link's convex share of that sum, and π any prices. Then f(x) >= π x − f*(π), where f* is the conjugate. So
every flow costs at least the trips' shortest paths at π, less f*(π) of each link, however roughly π was found.
"""

import numpy as np

from roadopt.solvers.assignment.network import KernelNetwork
from roadopt.solvers.bounds.measures import PeriodMeasure
from roadopt.solvers.equilibrium.by_source import SourceKernel
from roadopt.solvers.equilibrium.curves import POWER, power_integrals
from roadopt.solvers.equilibrium.kernel import BoundingKernel
from roadopt.solvers.equilibrium.method import Method
from roadopt.solvers.run import Run, out_of_time

LEAST_GAP, _ROUGHEST_GAP, _MOST_WEIGHT = 1e-14, 1e-3, 1e6
# A solve goes on to this gap after the time limit, since a rougher one can give a bound below zero.
_USEFUL_GAP = 0.05


class Beckmann:
    """What a network's drivers minimise, at a kernel's flows."""

    def __init__(self, network: KernelNetwork) -> None:
        self._network, self._records = network, network.records()
        self.of_powers = bool((self._records["kind"] == POWER).all())
        self._tolls = np.nan_to_num(network.surcharge, posinf=0.0).ravel()

    def terms(self, flow: np.ndarray) -> np.ndarray:
        """By link, and without tolls."""
        return power_integrals(self._records, flow) if self.of_powers else self._network.integrals(flow)

    def tolls(self, kernel: Method) -> float:
        return float(self._tolls @ kernel.class_flow.ravel())

    def __call__(self, kernel: Method) -> float:
        return float(self.terms(kernel.links["flow"]).sum()) + self.tolls(kernel)


class RelaxedPeriod:
    """Terms of the measure that are concave, or that reward flow, are taken at their worst: with all trips on them."""

    def __init__(self, network: KernelNetwork, measure: PeriodMeasure) -> None:
        self.network, self.kernel, self._multiplier = network, bounding_kernel(network), np.nan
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
        # The records are linear in the multiplier.
        self._records = network.records(self.by_delay + self._by_benefit, self.by_delay, self._offset)
        self._growth = network.records()
        network.apply(self.kernel, self._records.copy())
        self.beckmann = Beckmann(network)

    def price(self, multiplier: float) -> None:
        """Give the kernel the marginal costs of the measure plus a multiple of Beckmann's objective."""
        if multiplier != self._multiplier:
            self._multiplier, self._by_integral = multiplier, self._by_benefit + multiplier
            for name in ("base", "delay"):
                self.kernel.links[name] = self._records[name] + multiplier * self._growth[name]
            self._surcharge = self._closed + self._by_class + multiplier * self._tolls
        self.kernel.surcharge[:] = self._surcharge

    def costs(self, flow: np.ndarray) -> np.ndarray:
        """f of each link, without the kernel's surcharges. Beyond a curve's pole it is not known."""
        network = self.network
        if self.beckmann.of_powers:
            return power_integrals(self.kernel.links, flow)
        if network.overloaded(flow):
            return flow + np.nan
        costs = flow * (self._offset + self.by_delay * network.times(flow) if self.by_delay.any() else self._offset)
        return costs + self._by_integral * network.integrals(flow) if self._by_integral.any() else costs

    def conjugates(self) -> np.ndarray:
        """f* of each link at the kernel's prices."""
        flow = self.kernel.links["flow"]
        return flow * self.kernel.links["time"] - self.costs(flow)


def bounding_kernel(network: KernelNetwork) -> Method:
    """For a relaxation, which is solved many times and needs no paths."""
    return network.start(SourceKernel if SourceKernel.suits(network.roads()) else BoundingKernel, 1)


def solve_within(kernel: Method, error: float, run: Run) -> float:
    """Solve until the cost incurred is within about `error` of that on shortest paths. Return the relative gap."""
    gap = error / kernel.least_total if 0 < kernel.least_total < np.inf else _ROUGHEST_GAP
    return kernel.solve(min(max(gap, LEAST_GAP), _ROUGHEST_GAP), lambda reached: gives_up(reached, run))


def gives_up(gap: float, run: Run) -> bool:
    return run.stopped and (gap < _USEFUL_GAP or out_of_time())


def next_weight(weight: float, detour: float, slack: float, pace: float = 0.3, most: float = 1.6) -> float:
    """A better multiplier, of at least 1. The bound's derivative by it is `detour − slack`.

    The planner's flows are above the drivers' in Beckmann's objective by `detour`, which falls with the square of the
    multiplier. The cap is too high by `slack`.
    """
    ratio = max(detour, 0.0) / slack if slack > 0 else np.inf if detour >= 0 else 0.0
    return min(max(weight * min(max(ratio**pace, 1 / most), most), 1.0), _MOST_WEIGHT)
