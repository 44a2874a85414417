"""The equilibrium from each source's link flows, for searches that solve a small network many thousands of times.

It keeps no paths, and one fork moves the flow of all pairs. So it reaches a rough gap sooner than the default kernel,
which is the quicker at tight gaps and on large networks. All its rounds are one compiled call, during which other
threads can run.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from roadopt.solvers.equilibrium.compiled import internal, uncounted
from roadopt.solvers.equilibrium.curves import set_flows
from roadopt.solvers.equilibrium.cycles import Cycles
from roadopt.solvers.equilibrium.forks import MOST_SOURCES, SourceFlows, balance_forks, trace_fork
from roadopt.solvers.equilibrium.link_method import LinkMethod
from roadopt.solvers.equilibrium.method import SMALL_WORK, Roads
from roadopt.solvers.equilibrium.paths import Paths, Trips, renew_paths
from roadopt.solvers.equilibrium.trees import NONE, Graph, Scratch, make_graph, make_scratch, update_ordered_tree

_MOST_ROUNDS, _MOST_SWEEPS, _FORKS_PER_LINK = 30, 12, 4
# As multiples of the excess cost that is aimed at. A round that meets no more than the first mostly leaves less than
# the aim, sweeps end at the second, and the third is shared out among the things that are too small to look at.
_LAST_ROUND, _LAST_SWEEP, _PASSED_OVER = 8.0, 0.3, 0.1
# A `liking` is followed up where it comes to this share of all costs.
_NOTABLE_LIKING = 1e-7
_NO_GUIDE = np.zeros((0, 0))


class Trees(NamedTuple):
    """Each source's last tree. `backwards` is the graph with its links reversed, and `marks` is scratch, by node."""

    parent: np.ndarray
    order: np.ndarray
    backwards: Graph
    marks: np.ndarray


class Settling(NamedTuple):
    """All of a kernel that `settle_sources` reads and writes."""

    graph: Graph
    trips: Trips
    flows: SourceFlows
    trees: Trees
    forks: Cycles
    scratch: Scratch
    links: np.ndarray
    kinks: np.ndarray
    surcharge: np.ndarray
    class_flow: np.ndarray


class SourceKernel(LinkMethod):
    """It goes on from `source_flow[source, link]`."""

    patience = 1

    def __init__(self, roads: Roads, threads: int = 1) -> None:
        super().__init__(roads, threads)
        graph, classes, links, nodes = self.graph, roads.classes, len(self.links), len(self.graph.gate)
        self.source_flow, self._loaded = np.zeros((len(self.trips.origin), links)), False
        first_source = np.searchsorted(self.trips.vehicle_class, np.arange(classes + 1))
        self._by_source = first_source, np.zeros((classes, links), np.uint64), np.zeros(len(self.source_flow))
        backwards = make_graph(graph.head, graph.tail, graph.gate)
        self._trees = Trees(self._survey.parent, self._survey.order, backwards, np.zeros(nodes, np.int64))
        count = _FORKS_PER_LINK * links
        starts = np.zeros(count + 1, np.int64), np.zeros(count, np.int64)
        self._forks = Cycles(*starts, np.zeros(2 * nodes * count, np.uint32), np.zeros(count))
        self._scratch = make_scratch(graph, self.links["base"].copy())

    @staticmethod
    def suits(roads: Roads) -> bool:
        """Whether the network is small, and has neither elastic trips nor nodes with a passing time."""
        trips = roads.trips
        plain = not len(roads.graph.companion) and (trips.bypass == NONE).all()
        few = np.bincount(trips.vehicle_class, minlength=1).max() <= MOST_SOURCES
        return bool(plain and few and len(trips.origin) * len(roads.links) < SMALL_WORK)

    def flows_on(self, paths: Paths) -> np.ndarray:
        """The `source_flow` of another kernel's paths."""
        (sources, links), lengths = self.source_flow.shape, np.diff(paths.first_link)
        source = np.repeat(np.arange(sources), np.diff(paths.first_path[self.trips.first_pair]))
        cell = np.repeat(links * source, lengths) + paths.links
        flow = np.bincount(cell, np.repeat(paths.flow, lengths), sources * links)
        return flow.reshape(sources, links).astype(float)

    def solve(self, gap: float = 1e-10, stop: Callable[[float], bool | None] | None = None) -> float:
        """`stop` is not told of the first rounds."""
        if self._loaded:
            excess, self.least_total = settle_sources(self.settling, self.source_flow, gap, True, _NO_GUIDE)
            if excess <= gap * self.least_total < np.inf:
                return excess / (self.least_total + excess) if excess > 0 else 0.0
        return super().solve(gap, stop)

    def settle(self, start: np.ndarray, gap: float, liking: np.ndarray) -> None:
        """Get a new `source_flow` at about a gap, which is not measured, from flows that serve all trips.

        Classes trade places only on the forks that are found. To find more of them, all but the first class also look
        for routes that would be shorter with `liking[class, link]` on top of their surcharge.
        """
        self.source_flow = np.empty_like(start)  # NumPy's copy would hand Python's lock to another thread, and wait.
        settle_sources(self.settling, start, gap, False, self.surcharge + liking)

    @property
    def settling(self) -> Settling:
        kept = SourceFlows(self.source_flow, *self._by_source), self._trees, self._forks, self._scratch
        return Settling(self.graph, self.trips, *kept, self.links, self.kinks, self.surcharge, self.class_flow)

    def _add_up(self) -> None:
        _add_up(SourceFlows(self.source_flow, *self._by_source), self.class_flow)

    def _find_routes(self, class_cost: np.ndarray) -> None:
        shortest = renew_paths(self.graph, self.trips, self.paths, class_cost, self._survey, 1)
        self.source_flow, self._loaded = self.flows_on(shortest), True

    def _improve(self, class_cost: np.ndarray, excess: float, goal: float) -> None:
        settle_sources(self.settling, self.source_flow, goal / (self.least_total or 1.0), True, _NO_GUIDE)


@uncounted
def settle_sources(
    kernel: Settling, start: np.ndarray, gap: float, measured: bool, guide: np.ndarray
) -> tuple[float, float]:
    """Return the excess cost and the least cost, which is infinite if a pair has no route.

    Times change during a round, so these two are right only if they are `measured` by one that moves nothing.
    With a `guide`, one more round follows that for all classes but the first.
    """
    _, trips, flows, _, forks, _, links, kinks, surcharge, class_flow = kernel
    for source in range(len(start)):
        for link in range(len(links)):
            flows.flow[source, link] = start[source, link]
    _add_up(flows, class_flow)
    set_flows(links, kinks, class_flow)
    excess, least, sources = np.inf, 0.0, len(trips.origin)
    for link in range(len(links)):
        least += links[link].flow * links[link].time
    first = 0 * sources  # A literal would compile the callees again.
    for _ in range(_MOST_ROUNDS):
        notable, negligible = _PASSED_OVER * gap * least / sources, _PASSED_OVER * gap * least / len(links)
        met, least, count = _round(kernel, surcharge, first, notable, negligible)
        for _ in range(_MOST_SWEEPS):
            left = balance_forks(forks, first, count, flows, links, kinks, surcharge, negligible)
            if left <= _LAST_SWEEP * gap * least:
                break
        _add_up(flows, class_flow)
        set_flows(links, kinks, class_flow)
        if met <= _LAST_ROUND * gap * least:
            if measured:
                excess, least, count = _round(kernel, surcharge, first, np.inf, negligible)
            if not measured or excess <= gap * least:
                break
    if len(guide):
        _round(kernel, guide, flows.first_source[1], _NOTABLE_LIKING * least, 0.0)
        _add_up(flows, class_flow)
    return excess, least


@uncounted
def _add_up(flows: SourceFlows, class_flow: np.ndarray) -> None:
    for vehicle_class in range(len(class_flow)):
        total, users, bit = class_flow[vehicle_class], flows.users[vehicle_class], np.uint64(1)
        for link in range(len(total)):
            total[link], users[link] = 0.0, 0
        for source in range(flows.first_source[vehicle_class], flows.first_source[vehicle_class + 1]):
            flow = flows.flow[source]
            for link in range(len(total)):
                total[link] += flow[link]
                users[link] |= bit if flow[link] > 0.0 else np.uint64(0)
            bit += bit


@internal
def _round(
    kernel: Settling, guide: np.ndarray, first_source: int, notable: float, negligible: float
) -> tuple[float, float, int]:
    """Source by source, make the tree at the times plus `guide`, and balance a fork wherever the excess is `notable`.

    Returns the excess cost and the least cost that were met, and how many forks were worth keeping.
    """
    graph, trips, flows, trees, forks, scratch, links, kinks, surcharge, _ = kernel
    cost, distance, met, least = scratch.cost, scratch.distance, 0.0, 0.0
    count = 0 * first_source  # As above.
    for source in range(first_source, len(trips.origin)):
        origin, parent, flow = trips.origin[source], trees.parent[source], flows.flow[source]
        extra = guide[trips.vehicle_class[source]]
        for link in range(len(links)):
            cost[link] = links[link].time + extra[link]
        update_ordered_tree(graph, scratch, origin, parent, trees.order[source])
        for pair in range(trips.first_pair[source], trips.first_pair[source + 1]):
            least += trips.load[pair] * distance[np.uint64(trips.destination[pair])]
        for link in range(len(links)):
            # This is not a number if nothing flows on a closed link, or if the link leads where no route does.
            excess = flow[link] * (distance[graph.tail[link]] + cost[link] - distance[graph.head[link]])
            met += excess if excess > 0.0 else 0.0
            tries = len(links) if excess > notable else 0
            while tries and flow[link] > 0.0:
                tries -= 1
                if trace_fork(graph, trees.backwards, origin, parent, flow, link, trees.marks, forks, count):
                    found = balance_forks(forks, count, count + 1, flows, links, kinks, surcharge, negligible)
                    emptied = False
                    for position in range(forks.middle[count], forks.first[count + 1]):
                        emptied |= flow[forks.links[np.uint64(position)]] == 0.0
                    tries *= emptied  # The link's other flow comes by another way.
                    count += found > negligible and count + 1 < len(forks.middle)
    return met, least, count
