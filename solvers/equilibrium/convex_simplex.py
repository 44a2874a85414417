"""The convex simplex method, origin by origin, and Convex-GUB.

Sections 2.3.2, 2.3.3 and 3.3.2 of Dantzig, Maier and Lansdowne (1976). An origin's basis is a spanning tree
of its largest flows. Every other link closes one cycle with that tree, and a pivot is a push around it.
"""

import numpy as np
from scipy.linalg import qr
from scipy.sparse import csc_array, hstack

from roadopt.instances.errors import InputError
from roadopt.solvers.equilibrium.compiled import compiled
from roadopt.solvers.equilibrium.cycles import Cycles, cost_and_slope, depths, push, trace
from roadopt.solvers.equilibrium.heap import drop_first, lift
from roadopt.solvers.equilibrium.link_method import LinkMethod
from roadopt.solvers.equilibrium.method import Roads
from roadopt.solvers.equilibrium.newton import line_search
from roadopt.solvers.equilibrium.trees import NONE, Graph, update_tree
from roadopt.solvers.run import CURRENT_RUN

# How often an origin's basis is renewed before the next origin's turn.
_BASES_PER_VISIT = 2
# The most rows of Convex-GUB's working basis, and the most cycles from which its columns are picked.
_WORKING_LINKS, _WORKING_CYCLES = 200, 2000


class ConvexSimplex(LinkMethod):
    """`source_flow[source, link]` is the report's flow by origin."""

    def __init__(self, roads: Roads, threads: int = 1) -> None:
        if len(roads.graph.companion):
            raise InputError("the convex simplex methods take no turns at a node with a passing time; use paths")
        super().__init__(roads, threads)
        self.source_flow = np.zeros((len(self.trips.origin), len(self.links)))
        elastic = self.trips.bypass != NONE
        self._ceiling = np.full(len(self.links), np.inf)
        self._ceiling[self.trips.bypass[elastic]] = self.trips.load[elastic]

    def _halt(self) -> bool:
        """A pass over a large network takes many seconds."""
        return not self.small and (run := CURRENT_RUN.get()) is not None and run.stopped

    def _add_up(self) -> None:
        for vehicle_class, flow in enumerate(self.class_flow):
            flow[:] = self.source_flow[self.trips.vehicle_class == vehicle_class].sum(axis=0)

    def _find_routes(self, class_cost: np.ndarray) -> None:
        self.source_flow = self._all_or_nothing(np.arange(len(self.source_flow)), len(self.source_flow))

    def _improve(self, class_cost: np.ndarray, excess: float, goal: float) -> None:
        for source, flow in enumerate(self.source_flow):
            for _ in range(0 if self._halt() else _BASES_PER_VISIT):
                _pivot(self._cycles(source), flow, self._ceiling, self.links, self.kinks)

    def _cycles(self, source: int) -> Cycles:
        trips, pairs = self.trips, slice(*self.trips.first_pair[source : source + 2])
        surcharge = self.surcharge[trips.vehicle_class[source]]
        return _basis_cycles(
            self.graph, trips.origin[source], trips.destination[pairs], trips.bypass[pairs], self.source_flow[source],
            self.links["time"] + surcharge, surcharge,
        )  # fmt: skip


class ConvexGub(ConvexSimplex):
    """After each pass, a working basis lets the origins exchange flow on the most congested links all at once.

    The report gives only the idea. Here the basis is an independent set of the cycles that carry flow, picked
    for their room to move, and the exchange is a Newton step over them.
    """

    def _improve(self, class_cost: np.ndarray, excess: float, goal: float) -> None:
        super()._improve(class_cost, excess, goal)
        if self._halt():
            return
        incidence, source, surcharge, room = self._carrying_cycles()
        slope = self.links["slope"]
        congested = np.argsort(-slope * (abs(incidence).sum(axis=1) > 0))[:_WORKING_LINKS]
        roomy = np.argsort(-room)[:_WORKING_CYCLES]
        if not len(roomy):
            return
        _, triangle, order = qr(incidence[congested][:, roomy].toarray() * room[roomy], mode="economic", pivoting=True)
        pivots = np.abs(np.diag(triangle))
        basis = roomy[order[: (pivots > 1e-9 * pivots[0]).sum()]]
        working = incidence[:, basis]
        hessian = (working.T @ (working * slope[:, None])).toarray()
        step = -np.linalg.lstsq(hessian, working.T @ self.links["time"] + surcharge[basis])[0]

        change = np.zeros_like(self.source_flow)
        np.add.at(change, source[basis], (working * step).T.toarray())
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = np.where(change < 0, self.source_flow, self._ceiling - self.source_flow) / np.abs(change)
        length = min(reach[change != 0].min(initial=1.0), 1.0)
        length *= line_search(self.links, self.kinks, length * change.sum(axis=0), length * surcharge[basis] @ step)
        self.source_flow = np.maximum(self.source_flow + length * change, 0.0)

    def _carrying_cycles(self) -> tuple[csc_array, np.ndarray, np.ndarray, np.ndarray]:
        """All origins' cycles with room both ways: the link-by-cycle matrix, origin, surcharge and room of each."""
        blocks, sources, surcharges, rooms = [], [], [], []
        for source, flow in enumerate(self.source_flow):
            first, middle, links, surcharge = self._cycles(source)
            sign = np.where(np.arange(len(links)) < np.repeat(middle, np.diff(first)), 1.0, -1.0)
            room = np.minimum.reduceat(np.minimum(flow, self._ceiling - flow)[links], first[:-1])
            kept = np.flatnonzero(room > 0)
            blocks.append(csc_array((sign, links.astype(int), first), shape=(len(flow), len(middle)))[:, kept])
            sources.append(np.full(len(kept), source))
            surcharges.append(surcharge[kept])
            rooms.append(room[kept])
        return (csc_array(hstack(blocks)), np.concatenate(sources), np.concatenate(surcharges), np.concatenate(rooms))


@compiled
def _pivot(cycles: Cycles, flow: np.ndarray, ceiling: np.ndarray, links: np.ndarray, kinks: np.ndarray) -> None:
    """Push around each cycle in turn, at its present cost, as far as the ratio test allows."""
    for cycle in range(len(cycles.middle)):
        cost, slope = cost_and_slope(cycles, cycle, links)
        most = np.inf
        for position in range(cycles.first[cycle], cycles.first[cycle + 1]):
            link, loses = cycles.links[position], (position < cycles.middle[cycle]) == (cost > 0.0)
            most = min(most, flow[link] if loses else ceiling[link] - flow[link])
        if cost != 0.0 and 0.0 < most < np.inf:
            step = push(cycles, cycle, links, kinks, cost, slope, most)
            for position in range(cycles.first[cycle], cycles.first[cycle + 1]):
                flow[cycles.links[position]] += step if position < cycles.middle[cycle] else -step


@compiled
def _basis_cycles(
    graph: Graph, origin: int, destination: np.ndarray, bypass: np.ndarray, flow: np.ndarray, cost: np.ndarray,
    surcharge: np.ndarray,
) -> Cycles:  # fmt: skip
    """The cycles of the nonbasic links that carry flow or have a negative reduced cost, and of all bypasses."""
    parent, potential = _basis(graph, origin, flow, cost)
    tail, head = graph.tail.astype(np.int64), graph.head.astype(np.int64)
    entering = [
        (bypass[k], origin, destination[k])
        for k in range(len(bypass))
        if bypass[k] != NONE and parent[destination[k]] != NONE
    ]
    for link in range(len(graph.tail)):
        start, end = tail[link], head[link]
        attractive = potential[start] + cost[link] < potential[end] and graph.gate[start] in (NONE, origin)
        if parent[end] != link and (attractive or flow[link] > 0.0):
            entering.append((link, start, end))
    depth = depths(graph, origin, parent)
    tree_links, along = np.empty(len(parent), dtype=np.int64), np.empty(len(parent))
    first, middle, links, total = [0], [0][:0], [0][:0], [0.0][:0]
    for link, start, end in entering:
        length = trace(graph, parent, depth, start, end, tree_links, along)
        links.append(link)
        total.append(surcharge[link])
        for sign in (1.0, -1.0):
            for step in range(length):
                if along[step] == sign:
                    links.append(tree_links[step])
                    total[-1] += sign * surcharge[tree_links[step]]
            (middle if sign > 0 else first).append(len(links))
    return Cycles(np.array(first), np.array(middle), np.array(links).astype(np.uint32), np.array(total))


@compiled
def _basis(graph: Graph, origin: int, flow: np.ndarray, cost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A tree grown from the origin by the largest flow each time, and each node's cost along it.

    Nodes without flow hang on by their cheapest way. Those links point away from the origin, so no pivot is
    blocked by an empty basic link.
    """
    nodes = len(graph.gate)
    parent, place = np.full(nodes, NONE, dtype=np.int32), np.full(nodes, NONE, dtype=np.int32)
    heap, key, reached = np.empty(nodes, dtype=np.uint32), np.zeros(nodes), np.zeros(nodes, dtype=np.bool_)
    heap[0], size = origin, 1
    while size:
        start = heap[0]
        size, reached[start] = drop_first(heap, place, size, key), True
        for position in range(graph.first_leaving[start], graph.first_leaving[start + 1]):
            link = graph.leaving[position]
            end = graph.head[link]
            if not reached[end] and -flow[link] < key[end]:
                key[end], parent[end] = -flow[link], link
                size = lift(heap, place, size, key, end)
    kept = cost.copy()
    for link in range(len(graph.tail)):
        if reached[graph.head[link]] and parent[graph.head[link]] != link:
            kept[link] = np.inf
    return parent, update_tree(graph, kept, origin, parent)
