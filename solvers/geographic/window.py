"""Sub-area focusing, Section 6.4: after a change in a window, only the trips that pass it are assigned again.

The report's master chooses where those trips cross the window's edge, at the outside's old times. Here they choose
whole paths instead, on top of the other trips' old flows, so that a detour fills up as they take it. A last look at
the shortest paths of all pairs admits any other trips that the change draws in, and measures the true gap.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from roadopt.instances import Instance
from roadopt.instances.areas import Outline
from roadopt.instances.stranded import refuse_stranded
from roadopt.solvers.assignment.loading import Loading
from roadopt.solvers.assignment.network import KernelNetwork
from roadopt.solvers.equilibrium.compiled import compiled
from roadopt.solvers.equilibrium.curves import POWER, integrals, make_links, set_flows
from roadopt.solvers.equilibrium.kernel import Kernel, load_kernel
from roadopt.solvers.equilibrium.method import Roads, paid
from roadopt.solvers.equilibrium.paths import Paths, Survey, Trips, joined_paths, make_trips, paths_of, trips_of
from roadopt.solvers.equilibrium.trees import NONE, Graph, make_graph
from roadopt.solvers.run import Run


@dataclass(frozen=True, eq=False)
class Shift:
    """The whole network's flows after a change, with new links last. `excess` is their cost above shortest paths."""

    class_flow: np.ndarray
    time: np.ndarray
    objective: float
    incurred: float
    excess: float
    pairs: int


class _Part(Kernel):
    """Some of the pairs, on top of the others' flows."""

    background: np.ndarray | float = 0.0

    def _add_up(self) -> None:
        super()._add_up()
        self.class_flow += self.background

    def check(self, class_flow: np.ndarray) -> tuple[float, float]:
        """The cost incurred at these flows, and its excess over the shortest paths."""
        set_flows(self.links, self.kinks, class_flow)
        class_cost, used = self.links["time"] + self.surcharge, class_flow > 0
        incurred = float(class_flow[used] @ class_cost[used])
        return incurred, max(incurred - self.survey(class_cost), 0.0)

    def gains_through(self, inside: np.ndarray) -> np.ndarray:
        """What each pair would save on its shortest path, if that touches the marked nodes."""
        return _gains_through(self.graph, self.trips, self._survey, inside)


class Window:
    """One period's equilibrium, and an area in it. Links and nodes are those of the kernel's network."""

    def __init__(self, base: Loading, outline: Outline) -> None:
        self.base, self._outline, graph, paths = base, outline, base.method.graph, base.method.paths
        self._inside = outline.inside[base.network.node_of]
        self.within = self._inside[graph.tail] & self._inside[graph.head]
        touching = (self._inside[graph.tail] | self._inside[graph.head])[paths.links]
        self._passing = np.flatnonzero(np.logical_or.reduceat(touching, paths.first_link[paths.first_path[:-1]]))
        self._passing_paths = paths_of(paths, self._passing)
        time = base.method.time + np.where(base.class_flow > 0, base.network.surcharge, 0.0)
        self.area_cost = float((base.class_flow * time)[:, self.within].sum()) or base.incurred
        self.total_time = float(base.flow @ base.network.times(base.flow))

    def focus(self, area: Instance, closed: np.ndarray, gap: float, run: Run) -> Shift:
        whole, allowed = self._changed(area, closed, run), gap * self.area_cost
        pairs, paths, class_flow = self._passing, self._passing_paths, self._base_flow(whole)
        while True:
            if len(pairs):
                class_flow, paths = self._assign(whole, pairs, paths, class_flow, allowed, run)
            incurred, excess = whole.check(class_flow)
            gains = whole.gains_through(self._inside)
            gains[pairs] = 0.0
            if gains.sum() <= allowed or run.stopped:
                return self._shift(whole, class_flow, incurred, excess, len(pairs))
            everyone = np.arange(len(gains)) + len(pairs)
            everyone[pairs] = np.arange(len(pairs))
            pairs = np.union1d(pairs, np.flatnonzero(gains))
            paths = paths_of(joined_paths(paths, whole.paths), everyone[pairs])

    def whole(self, area: Instance, closed: np.ndarray, gap: float, run: Run) -> Shift:
        """Solve everything again, from the old paths."""
        whole, pairs = self._changed(area, closed, run), len(self.base.method.trips.load)
        reached = self._solve(whole, np.arange(pairs), gap * self.area_cost / self.base.incurred, run)
        incurred = whole.least_total / (1 - reached)
        return self._shift(whole, whole.class_flow, incurred, reached * incurred, pairs)

    def patched(self, area: Instance, closed: np.ndarray, alone: Loading, run: Run) -> Shift:
        """The old flows outside, and inside those of the area solved alone, whose links are the open ones."""
        whole = self._changed(area, closed, run)
        class_flow, places = self._base_flow(whole), self._places(area)
        class_flow[:, np.flatnonzero(self.within)] = 0.0
        class_flow[:, places[~closed]] = alone.class_flow[:, : (~closed).sum()]
        on_nodes = np.flatnonzero(self.within)[len(self._outline.links) :]
        class_flow[:, on_nodes] = alone.class_flow[:, alone.network.on_nodes]
        return self._shift(whole, class_flow, *whole.check(class_flow), len(alone.method.trips.load))

    def crossing_trips(self) -> pd.DataFrame:
        """A trip for each stretch of a path within the area, from where it comes in to where it goes out."""
        method, paths, city = self.base.method, self._passing_paths, self.base.network.instance
        path = np.repeat(np.arange(len(paths.flow)), np.diff(paths.first_link))
        within = self.within[paths.links]
        goes_on = within[:-1] & within[1:] & (path[:-1] == path[1:])
        # Paths list their last link first.
        last, first = within & ~np.append(False, goes_on), within & ~np.append(goes_on, False)
        classes = np.repeat(city.network.pairs.vehicle_class[self._passing], np.diff(paths.first_path))[path[first]]
        names = city.nodes["node"].to_numpy()[self.base.network.node_of]
        trips = pd.DataFrame({
            "origin": names[method.graph.tail[paths.links[first]]],
            "destination": names[method.graph.head[paths.links[last]]],
            "class": np.array([vehicle.name for vehicle in city.classes], dtype=object)[classes],
            "trips": paths.flow[path[first]] / city.network.pce[classes],
        })  # fmt: skip
        return trips[trips["trips"] > 0].groupby(["origin", "destination", "class"], as_index=False).sum()

    def _changed(self, area: Instance, closed: np.ndarray, run: Run) -> _Part:
        """All pairs on their old paths, in the changed network."""
        base, network, small = self.base.method, self.base.network, KernelNetwork(area, self.base.network.setting)
        places, new = self._places(area), slice(len(self._outline.links), None)
        nodes, roads = np.flatnonzero(self._outline.inside), area.network
        tail = np.append(base.graph.tail, network.arrival_node(nodes[roads.tail[new]]))
        graph = make_graph(tail, np.append(base.graph.head, nodes[roads.head[new]]), base.graph.gate)
        links = np.resize(base.links, len(tail))
        links[places] = small.roads().links[small.on_links]
        whole = _Part(Roads(graph, links, base.trips, len(base.surcharge)), run.threads)
        whole.paths, whole.trees[:], whole.surcharge[:, : len(base.links)] = base.paths, base.trees, base.surcharge
        whole.surcharge[:, places] = np.where(closed, np.inf, small.surcharge[:, small.on_links])
        return whole

    def _shift(self, whole: _Part, class_flow: np.ndarray, incurred: float, excess: float, pairs: int) -> Shift:
        links, time = whole.links, whole.time
        if self.base.network.setting.objective == "system":  # The links hold marginal costs.
            flow = np.maximum(links["flow"], 0.0)
            time = np.divide(integrals(links), flow, out=time, where=flow > 1e-9 * links["capacity"])
        objective = float(integrals(links).sum() + paid(whole.surcharge, class_flow).sum())
        return Shift(class_flow, time, objective, incurred, excess, pairs)

    def _places(self, area: Instance) -> np.ndarray:
        old = self._outline.links
        return np.append(old, len(self.within) + np.arange(len(area.links) - len(old)))

    def _base_flow(self, whole: _Part) -> np.ndarray:
        return np.pad(self.base.class_flow, ((0, 0), (0, len(whole.links) - len(self.within))))

    def _assign(
        self, whole: _Part, pairs: np.ndarray, paths: Paths, class_flow: np.ndarray, allowed: float, run: Run
    ) -> tuple[np.ndarray, Paths]:
        trips, sources = trips_of(whole.trips, pairs)
        part = _Part(Roads(whole.graph, whole.links, trips, len(whole.surcharge)), run.threads)
        part.paths, part.trees[:], part.surcharge = paths, whole.trees[sources], whole.surcharge
        part._add_up()
        others = class_flow - part.class_flow
        part.background = np.where(others > 1e-9 * class_flow, others, 0.0)
        own_cost = float(part.class_flow[:, : len(self.within)].sum(axis=0) @ self.base.method.time)
        self._solve(part, pairs, allowed / (own_cost or self.area_cost), run)
        whole.trees[sources] = part.trees
        return part.class_flow, part.paths

    def _solve(self, part: _Part, pairs: np.ndarray, gap: float, run: Run) -> float:
        reached = part.solve(gap, lambda _: run.stopped)
        if reached == np.inf:
            stranded = np.zeros(len(self.base.method.trips.load), dtype=bool)
            stranded[pairs] = np.isinf(part.least_costs)
            refuse_stranded(self.base.network.instance, stranded, "route is left after the changes")
        return reached


def load_window() -> None:
    """Compile what a window needs, or load it from disk."""
    load_kernel()
    zero, one = np.zeros(1, dtype=int), np.ones(1, dtype=int)
    graph, links = make_graph(zero, one, np.full(2, NONE)), make_links(POWER, one, one, one, one)
    _Part(Roads(graph, links, make_trips(zero, zero, one, one), 1)).gains_through(np.zeros(2, dtype=bool))
    integrals(links)


@compiled
def _gains_through(graph: Graph, trips: Trips, survey: Survey, inside: np.ndarray) -> np.ndarray:
    gains = np.zeros(len(trips.load))
    for source in range(len(trips.origin)):
        parent = survey.parent[source]
        for pair in range(trips.first_pair[source], trips.first_pair[source + 1]):
            node = trips.destination[pair]
            while survey.new_length[pair] and not inside[node] and parent[node] != NONE:
                node = graph.tail[parent[node]]
            if survey.new_length[pair] and inside[node]:
                gains[pair] = survey.excess[pair]
    return gains
