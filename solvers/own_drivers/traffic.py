"""One period's equilibrium as the optimum of an edited model, with its exact sensitivities."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from roadopt.solvers.design.effects import Effects
from roadopt.solvers.design.traffic import Traffic, Weights
from roadopt.solvers.own_drivers.costs import Costs, Values
from roadopt.solvers.own_drivers.period import Period
from roadopt.solvers.parametric.conditions import Conditions
from roadopt.solvers.parametric.programme import Point


@dataclass
class OwnWeights(Weights):
    """`trip` is on the costs of the pairs that are priced."""

    trip: np.ndarray


@dataclass(eq=False, kw_only=True)
class OwnTraffic(Traffic):
    """Here `by_totals` gives the derivative by the model's parameters, at the split that the planner chose."""

    period: Period
    costs: Costs
    optimum: Point

    @cached_property
    def time(self) -> np.ndarray:
        time = self.network.times(np.nan_to_num(self.flow))
        if len(self.costs.own_sites):
            time[self.costs.own_sites] = self._values.time
        return time + 0 * self.flow

    @cached_property
    def integrals(self) -> np.ndarray:
        integrals = self.network.integrals(np.nan_to_num(self.flow))
        if self.network.setting.objective == "user":
            integrals[self.costs.own_sites] = self.costs.terms(self.optimum)
        return integrals + 0 * self.flow

    @property
    def cost(self) -> np.ndarray:
        """With the prices of the user's rows, though never below 0. A link that those bar to a class is closed."""
        cost, network = super().cost, self.network
        barred = np.isinf(cost)
        barred[:, network.on_links] |= self.optimum.bounds.upper[self.period.class_columns] <= 0
        cost[:, network.on_sites] = np.maximum(self._values.cost, 0.0)
        return np.where(barred, np.inf, cost)

    @cached_property
    def distances(self) -> np.ndarray:
        """A trip that is made costs the price of its row, which also holds where an edit tells origins apart."""
        distances, priced = super().distances.copy(), self._priced >= 0
        distances[priced] = self._values.trip[self._priced[priced]]
        return distances + 0 * self.flow[0]

    def weights(self) -> OwnWeights:
        return OwnWeights(**vars(super().weights()), trip=np.zeros(len(self.costs.priced)))

    def weigh_distances(self, weights: Weights, source: np.ndarray, node: np.ndarray, amount: np.ndarray) -> None:
        assert isinstance(weights, OwnWeights)
        pair = self._priced[source, node]
        np.add.at(weights.trip, pair[pair >= 0], amount[pair >= 0])
        super().weigh_distances(weights, source, node, np.where(pair < 0, amount, 0.0))

    def gradient(self, weights: Weights) -> Effects:
        assert isinstance(weights, OwnWeights)
        network, own, flow = self.network, self.costs.own_sites, np.nan_to_num(self.flow)
        on_values = Values(weights.time[own], weights.cost[:, network.on_sites], weights.trip)
        by_x, by_multipliers, by_p = self.costs.pulled(self.optimum, on_values)
        on_curves = weights.time.copy()
        on_curves[own] = 0.0
        by_flows = weights.class_flow + weights.flow + on_curves * network.slopes(flow)
        if self.by_totals is None:
            by_x += by_flows.ravel() @ self.period.flows
        else:
            by_p += self.by_totals(by_flows)
        if by_x.any() or by_multipliers.any():
            by_p += Conditions(self.optimum).pulled(by_x, by_multipliers)
        found, direct = self.period.by_effects(by_p), weights.direct
        capacity = direct.capacity + found.capacity + (on_curves * network.by_capacity(flow))[network.on_sites]
        return direct._replace(toll=direct.toll + found.toll, capacity=capacity)

    @cached_property
    def _values(self) -> Values:
        return self.costs.at(self.optimum)

    @cached_property
    def _priced(self) -> np.ndarray:
        """By source and node, the place among the priced pairs of one whose trips end there, or -1."""
        trips, pairs = self.trips, self.costs.priced
        made = np.flatnonzero(self.network.served(self.flow)[pairs] > 1e-9 * trips.load[pairs])
        source = np.searchsorted(trips.first_pair, pairs[made], side="right") - 1
        place = np.full((len(trips.origin), len(self.graph.gate)), -1)
        place[source, trips.destination[pairs[made]]] = made
        return place
