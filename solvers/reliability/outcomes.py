"""The reliabilities (1)-(7) at an equilibrium, with their gradients."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from roadopt.formulations.reliability.problem import Reliability, ReliabilityData
from roadopt.formulations.reliability.saturation import PowerMean
from roadopt.solvers.design.outcomes import Outcome
from roadopt.solvers.design.traffic import Traffic
from roadopt.solvers.logit.drivers import LogitTraffic, PathWeights, logit_outcome


class Unblocked:
    """How free of congestion one period's traffic is. Each `weigh` method adds the derivative of its namesake."""

    def __init__(self, data: ReliabilityData, traffic: Traffic) -> None:
        assert isinstance(traffic, LogitTraffic)
        self.data, self.traffic, self._links = data, traffic, traffic.network.on_links
        self._capacity = data.capacity + traffic.effects.capacity[self._links]
        self.saturation = (traffic.flow[self._links] + data.preload) / self._capacity  # (1)

    @cached_property
    def reliability(self) -> Reliability:
        return self.data.reliability(self.saturation, self.traffic.flows.share, self.traffic.flows.trips)

    def weigh_saturation(self, amounts: np.ndarray, weights: PathWeights) -> None:
        weights.flow[self._links] += amounts / self._capacity
        weights.direct.capacity[self._links] -= amounts * self.saturation / self._capacity

    def weigh_path_saturation(self, amounts: np.ndarray, weights: PathWeights) -> None:
        self.weigh_saturation(self.data.saturation.derivative(self.saturation, amounts), weights)

    def weigh_path_mean(self, amounts: np.ndarray, weights: PathWeights) -> None:
        assert isinstance(self.data.saturation, PowerMean)
        self.weigh_saturation(self.data.saturation.mean_derivative(self.saturation, amounts), weights)

    def weigh_pair_reliability(self, amounts: np.ndarray, weights: PathWeights) -> None:
        by_path, of_paths = amounts[self.data.choice.paths.pair], self.reliability.paths
        weights.share += by_path * of_paths
        self.weigh_path_saturation(-by_path * self.traffic.flows.share * (of_paths > 0), weights)

    def weigh_reliability(self, amounts: np.ndarray, weights: PathWeights) -> None:
        trips = self.traffic.flows.trips
        per_trip = amounts / (trips.sum() or 1.0)
        self.weigh_pair_reliability(per_trip * trips, weights)
        self.weigh_trips(per_trip * (self.reliability.pairs - self.reliability.network), weights)

    def weigh_trips(self, amounts: np.ndarray, weights: PathWeights) -> None:
        network, choice = self.traffic.network, self.data.choice
        per_load = amounts * choice.instance.network.pairs.trips / choice.load
        weights.flow[network.on_bypasses] -= per_load[network.elastic.pairs]


def reliability_outcomes(periods: Sequence[ReliabilityData]) -> list[Outcome]:
    """The single-level model writes `path_saturation` in `path_mean`, and the planner's has it as it is."""
    of_choice = {data.choice: data for data in periods}

    def outcome(name: str, value: Callable[[Unblocked], np.ndarray], weigh: Callable[..., None]) -> Outcome:
        def at(traffic: LogitTraffic) -> Unblocked:
            return Unblocked(of_choice[traffic.flows.choice], traffic)

        return logit_outcome(name, lambda traffic: value(at(traffic)), lambda traffic, *rest: weigh(at(traffic), *rest))

    return [
        outcome("saturation", lambda at: at.saturation, Unblocked.weigh_saturation),
        outcome(
            "path_mean", lambda at: at.data.saturation.variables(at.saturation)["path_mean"], Unblocked.weigh_path_mean
        ),
        outcome(
            "path_saturation", lambda at: at.data.saturation.values(at.saturation), Unblocked.weigh_path_saturation
        ),
        outcome("trips", lambda at: at.traffic.flows.trips.sum(keepdims=True), Unblocked.weigh_trips),
        outcome("pair_reliability", lambda at: at.reliability.pairs, Unblocked.weigh_pair_reliability),
        outcome("reliability", lambda at: np.array([at.reliability.network]), Unblocked.weigh_reliability),
    ]
