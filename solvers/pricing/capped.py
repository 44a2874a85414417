"""One period of the pricing problem's relaxation: a flow that caps Beckmann's objective, and the planner's flow.

The capping flow keeps off all that may be closed, and the planner's may use all that may be open. Arrays run over the
classes and the tollable links.
"""

from typing import NamedTuple

import numpy as np

from roadopt.solvers.bounds.measures import PeriodMeasure
from roadopt.solvers.bounds.periods import RelaxedPeriod, bounding_kernel, solve_within
from roadopt.solvers.equilibrium.curves import POWER, PRELOADED
from roadopt.solvers.equilibrium.method import Method
from roadopt.solvers.pricing.plateaus import find_plateaus, flows_at
from roadopt.solvers.pricing.problem import Pricing
from roadopt.solvers.run import Run


class Flow(NamedTuple):
    """At some tolls its Beckmann's objective is `untolled + sum(by_toll * tolls)`, weighted as the period is."""

    untolled: float
    by_toll: np.ndarray

    def at(self, tolls: np.ndarray) -> float:
        return self.untolled + float(np.vdot(self.by_toll, tolls))


class CappedPeriod:
    def __init__(self, problem: Pricing, period: int, measure: PeriodMeasure, run: Run) -> None:
        drivers, self._links, self._run = problem.drivers, problem.tollable, run
        network = self._network = drivers.networks[period]
        self._share, self._factors = drivers.weights[period], drivers.toll_factors
        self._planner, self._drivers = RelaxedPeriod(network, measure), bounding_kernel(network)
        self._by_income, self._untolled = measure.by_income, network.surcharge[:, self._links]
        self._most = float(network.instance.network.pair_load.sum())
        self._empty = network.times(np.zeros(network.size))[self._links]
        kinds = self._planner.kernel.links["kind"]
        kinds[self._links] = np.where(kinds[self._links] == POWER, PRELOADED, kinds[self._links])

    def cap(self, tolls: np.ndarray, is_open: np.ndarray, error: float) -> Flow | None:
        """The drivers' own flow under a design, or None if they have none."""
        charged = np.maximum(self._untolled + self._factors * tolls, -self._empty)
        self._drivers.surcharge[:, self._links] = np.where(is_open, charged, np.inf)
        return self._flow(self._drivers) if solve_within(self._drivers, error, self._run) < np.inf else None

    def weigh(self, multiplier: float) -> None:
        """Set the multiplier for the planner's next flows."""
        self._multiplier, kernel = multiplier * self._share, self._planner.kernel
        self._planner.price(self._multiplier)
        self._by_toll = self._multiplier * self._factors + self._by_income
        self._plain, kernel.links["height"] = kernel.surcharge[:, self._links], 0.0

    def route(self, tolls: np.ndarray, is_open: np.ndarray, error: float) -> Flow:
        """The planner's flow. A subsidy that would make a cost negative is cut short."""
        kernel, charged = self._planner.kernel, self._plain + self._by_toll * tolls
        self._cut_short = bool((charged < -self._multiplier * self._empty).any())
        kernel.surcharge[:, self._links] = np.where(
            is_open, np.maximum(charged, -self._multiplier * self._empty), np.inf
        )
        solve_within(kernel, error, self._run)
        return self._flow(kernel)

    def value(self, tolls: np.ndarray, is_open: np.ndarray) -> float:
        """A bound on the measure plus the multiple of Beckmann's objective, at the tolls of the last route."""
        if self._cut_short:
            return self.without_tollable() + float(self.on_tollable(tolls, is_open).sum())
        return self._planner.constant + self._planner.kernel.least_total - float(self._planner.conjugates().sum())

    def without_tollable(self) -> float:
        """The part of that bound which, at the last route's prices, is the same for all tolls."""
        conjugates = self._planner.conjugates()
        conjugates[self._links] = 0.0
        return self._planner.constant + self._planner.kernel.least_total - float(conjugates.sum())

    def on_tollable(self, tolls: np.ndarray, is_open: np.ndarray) -> np.ndarray:
        """The rest, by link and for any tolls."""
        links, kernel = self._links, self._planner.kernel
        price = kernel.links["time"][links] + kernel.surcharge[:, links] - self._plain - self._by_toll * tolls
        price, flow = np.where(is_open & np.isfinite(price), price, 0.0).max(axis=0), np.zeros(len(kernel.links))
        flow[links], lack = flows_at(self._records(), kernel.kinks, price, kernel.links["flow"][links], self._most)
        return self._planner.costs(flow)[links] - price * flow[links] - lack

    def level(self, width: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Let the next route add up to `width` to each toll, where that lowers the cap by `held`.

        Returns the plateaus' heights, and the flows at which they begin and end.
        """
        kernel, height = self._planner.kernel, (self._by_toll * width).max(axis=0)
        mean = np.minimum(np.divide(held, height, out=0 * held, where=height > 0), self._most)
        level, start, end = find_plateaus(self._records(), kernel.kinks, height, mean, self._most)
        kernel.links["level"][self._links], kernel.links["height"][self._links] = level, height
        return height, start, end

    @property
    def routed(self) -> np.ndarray:
        return self._planner.kernel.links["flow"][self._links]

    def _records(self) -> np.ndarray:
        records = self._planner.kernel.links[self._links]
        records["height"] = 0.0
        return records

    def _flow(self, kernel: Method) -> Flow:
        by_toll = self._factors * kernel.class_flow[:, self._links]
        return Flow(self._share * self._planner.beckmann(kernel), self._share * by_toll)
