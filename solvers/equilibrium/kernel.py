"""The equilibrium of several classes of traffic, by balancing the flows of each pair's paths.

Each round finds shortest path trees, which measure the gap and supply new paths, and then balances the flows
over the known paths. The kernel keeps its paths and trees, so it starts warm after a change.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from roadopt.instances.network import Network
from roadopt.solvers.equilibrium.curves import power_curves
from roadopt.solvers.equilibrium.newton import balance, flow_response
from roadopt.solvers.equilibrium.paths import (
    Survey,
    Trips,
    load_links,
    make_trips,
    no_paths,
    renew_paths,
    survey_sources,
)
from roadopt.solvers.equilibrium.swaps import find_swaps
from roadopt.solvers.equilibrium.trees import NONE, Graph, make_graph

# Balancing further than this share of the present gap is wasted while paths are still missing.
_BALANCE_SHARE = 0.02
# Rounds without a new best gap before giving up: rounding errors set a floor near 1e-15.
_PATIENCE = 30
# Sources times links below which threads cost more than they save.
_THREADED_SIZE = 50_000


class Kernel:
    """A class pays a link's time plus its `surcharge[class, link]`, in units of time. Infinity closes the link.

    Change `surcharge` or the curves in `links`, and call `solve` again. `paths` is never changed once `solve`
    has returned, so keeping it and assigning it back restores that solution as the next start.
    The result does not depend on the number of threads.
    """

    def __init__(self, graph: Graph, links: np.ndarray, trips: Trips, classes: int, threads: int = 1) -> None:
        self.graph, self.links, self.trips = graph, links, trips
        self.surcharge = np.zeros((classes, len(links)))
        self.class_flow = np.zeros((classes, len(links)))
        pairs, sources = len(trips.load), len(trips.origin)
        self.paths = no_paths(pairs)
        self.trees = np.full((sources, len(graph.gate)), NONE, dtype=np.int32)
        self._survey = Survey(self.trees, np.zeros(pairs), np.zeros(pairs), np.zeros(pairs, dtype=np.int64))
        self._threads = threads if sources * len(links) >= _THREADED_SIZE else 1

    @classmethod
    def of(cls, network: Network, threads: int = 1) -> "Kernel":
        pairs = network.pairs
        gate = np.where(network.through, NONE, np.arange(len(network.through)))
        return cls(
            make_graph(network.tail, network.head, gate),
            power_curves(network.base_time, network.delay, network.capacity, network.power),
            make_trips(pairs.vehicle_class, pairs.origin, pairs.destination, network.pair_load),
            len(network.pce),
            threads,
        )

    @property
    def flow(self) -> np.ndarray:
        """Each link's flow in car units, like `class_flow`."""
        return self.links["flow"].copy()

    @property
    def time(self) -> np.ndarray:
        return self.links["time"].copy()

    @property
    def least_cost(self) -> np.ndarray:
        """Each pair's least cost, infinite if it has no open route."""
        return self._survey.least_cost.copy()

    def solve(self, gap: float = 1e-10, stop: Callable[[float], bool] | None = None) -> float:
        """Return the relative gap reached: 1 − shortest-path cost / incurred cost.

        `stop` is told the gap of each round and may end the solve. The gap is infinite if a pair has no route.
        """
        best, rounds_since_best = np.inf, 0
        while True:
            load_links(self.trips, self.paths, self.links, self.class_flow)
            class_cost = self.links["time"] + self.surcharge
            self._take_survey(class_cost)
            least = float(np.sum(self._survey.least_cost * self.trips.load))
            if not least < np.inf:
                return np.inf
            excess = float(self._survey.excess.sum())
            if excess == np.inf:
                self.paths = renew_paths(self.graph, self.trips, self.paths, class_cost, self._survey)
                continue
            reached = excess / (least + excess) if excess > 0 else 0.0
            best, rounds_since_best = min(best, reached), 0 if reached < best else rounds_since_best + 1
            if (stop and stop(reached)) or reached <= gap or rounds_since_best > _PATIENCE:
                return reached
            self.paths = renew_paths(self.graph, self.trips, self.paths, class_cost, self._survey)
            swaps = find_swaps(self.trips, self.paths, self.surcharge)
            share = _BALANCE_SHARE if self._survey.new_length.any() else 0.0
            balance(swaps, self.paths.flow, self.links, max(share * excess, 0.3 * gap * least))

    def response(self, weight: np.ndarray) -> np.ndarray:
        """The derivative of `weight @ flow` at equilibrium by a cost added to each link for all classes."""
        swaps = find_swaps(self.trips, self.paths, self.surcharge)
        return flow_response(swaps, self.paths.flow, self.links, np.ascontiguousarray(weight, dtype=float))

    def _take_survey(self, class_cost: np.ndarray) -> None:
        def survey(first: int, last: int) -> None:
            survey_sources(self.graph, self.trips, self.paths, class_cost, self._survey, first, last)

        sources = len(self.trips.origin)
        if self._threads == 1:
            return survey(0, sources)
        cuts = np.linspace(0, sources, 4 * self._threads + 1).astype(int).tolist()
        with ThreadPoolExecutor(self._threads) as pool:
            list(pool.map(survey, cuts, cuts[1:]))
        return None
