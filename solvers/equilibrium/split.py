"""The splits of an equilibrium's link flows between classes.

Link totals are unique at equilibrium, but classes can trade places on routes of equal cost. For one source,
each such link outside its shortest path tree closes one cycle, and pushing flow around those cycles reaches
every split. That makes a small LP, with a column per cycle.
"""

from typing import NamedTuple

import highspy
import numpy as np
from scipy.sparse import csc_array

from roadopt.solvers.backends.highs import new_highs
from roadopt.solvers.equilibrium.compiled import compiled
from roadopt.solvers.equilibrium.cycles import depths, trace
from roadopt.solvers.equilibrium.kernel import Kernel
from roadopt.solvers.equilibrium.paths import Paths, Trips
from roadopt.solvers.equilibrium.trees import NONE, Graph, update_tree

# A link counts as tight within this share of the distance. A needless column does no harm: with the totals
# held, no flow can move onto a dearer route.
_TIGHT = 1e-4


class Columns(NamedTuple):
    """The LP's columns. The first rows are the links' totals, and the others keep tree flows above `floor`."""

    vehicle_class: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    first: np.ndarray
    row: np.ndarray
    sign: np.ndarray
    floor: np.ndarray


class Split:
    """The split of least `weight[class, link]` per car unit, for classes that differ only in their closed links."""

    def __init__(self, kernel: Kernel, weight: np.ndarray) -> None:
        self.class_flow = kernel.class_flow.copy()
        self._highs = None
        if len(weight) == 1:
            return
        class_cost = kernel.time + kernel.surcharge
        cycles = _tight_cycles(kernel.graph, kernel.trips, kernel.paths, class_cost, kernel.trees)
        columns, self._links = len(cycles.lower), weight.shape[1]
        if columns == 0:
            return
        on_link = cycles.row < self._links
        self._column = np.repeat(np.arange(columns), np.diff(cycles.first))[on_link]
        self._cell = cycles.vehicle_class[self._column] * self._links + cycles.row[on_link]
        self._sign = cycles.sign[on_link]
        unit, cost = kernel.trips.load.mean(), self._cycle_costs(weight)
        rows = csc_array((cycles.sign, cycles.row, cycles.first), shape=(len(cycles.floor), columns))
        ceiling = np.where(np.arange(len(cycles.floor)) < self._links, 0.0, np.inf)
        bounds = (cycles.floor / unit, ceiling), (cycles.lower / unit, cycles.upper / unit)
        highs = new_highs(rows, *bounds, cost / (np.abs(cost).max() or 1.0), {"presolve": "off"})
        highs.run()
        # Zero is feasible, so only rounding can make this fail, and the kernel's own split is then kept.
        if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            self._highs = highs
            push = unit * np.array(highs.getSolution().col_value)
            change = np.bincount(self._cell, self._sign * push[self._column], minlength=weight.size)
            self.class_flow = np.maximum(self.class_flow + change.reshape(weight.shape), 0.0)

    def derivative(self, weight: np.ndarray) -> np.ndarray:
        """The derivative of `sum(weight * class_flow)` by the link totals, along changes between equilibria."""
        if self._highs is None:
            return np.average(weight, axis=0, weights=self.class_flow + 1e-300)
        basic = self._highs.getBasicVariables()[1]
        costs = np.where(basic >= 0, self._cycle_costs(weight)[np.maximum(basic, 0)], 0.0)
        return self._highs.getBasisTransposeSolve(costs)[1][: self._links]

    def _cycle_costs(self, weight: np.ndarray) -> np.ndarray:
        return np.bincount(self._column, self._sign * weight.ravel()[self._cell])


@compiled
def _tight_cycles(graph: Graph, trips: Trips, paths: Paths, class_cost: np.ndarray, trees: np.ndarray) -> Columns:
    links = len(graph.tail)
    vehicle_class, lower, upper = [0][:0], [0.0][:0], [0.0][:0]
    first, row, sign, floor = [0], [0][:0], [0.0][:0], [0.0] * links
    cycle, along = np.empty(len(graph.gate), dtype=np.int64), np.empty(len(graph.gate))
    for source in range(len(trips.origin)):
        origin, cost, parent = trips.origin[source], class_cost[trips.vehicle_class[source]], trees[source]
        flow, load = _source_flow(trips, paths, source, links)
        chords = _tight_chords(graph, cost, origin, parent, flow)
        depth = depths(graph, origin, parent)
        crossings, against, row_of = (
            np.zeros(links, np.int64),
            np.zeros(links, np.bool_),
            np.full(links, NONE),
        )
        for chord in chords:
            for step in range(trace(graph, parent, depth, graph.tail[chord], graph.head[chord], cycle, along)):
                crossings[cycle[step]] += 1
                against[cycle[step]] |= along[step] < 0
        for chord in chords:
            room = load
            row.append(chord)
            sign.append(1.0)
            for step in range(trace(graph, parent, depth, graph.tail[chord], graph.head[chord], cycle, along)):
                link = cycle[step]
                row.append(link)
                sign.append(along[step])
                # Only a tree link that some cycle runs against can empty. If it is the only one, a bound will do.
                if against[link] and crossings[link] == 1:
                    room = min(room, flow[link])
                elif against[link]:
                    if row_of[link] == NONE:
                        row_of[link] = len(floor)
                        floor.append(-flow[link])
                    row.append(row_of[link])
                    sign.append(along[step])
            vehicle_class.append(trips.vehicle_class[source])
            lower.append(-flow[chord])
            upper.append(room)
            first.append(len(row))
    return Columns(
        np.array(vehicle_class), np.array(lower), np.array(upper),
        np.array(first), np.array(row), np.array(sign), np.array(floor),
    )  # fmt: skip


@compiled
def _source_flow(trips: Trips, paths: Paths, source: int, links: int) -> tuple[np.ndarray, float]:
    flow, load = np.zeros(links), 0.0
    for path in range(paths.first_path[trips.first_pair[source]], paths.first_path[trips.first_pair[source + 1]]):
        load += paths.flow[path]
        for position in range(paths.first_link[path], paths.first_link[path + 1]):
            flow[paths.links[position]] += paths.flow[path]
    return flow, load


@compiled
def _tight_chords(graph: Graph, cost: np.ndarray, origin: int, parent: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """The links outside the tree that the source uses, or could use at no extra cost."""
    distance = update_tree(graph, cost, origin, parent)
    chords, count = np.empty(len(cost), dtype=np.int64), 0
    for link in range(len(cost)):
        start, end = graph.tail[link], graph.head[link]
        tight = distance[start] + cost[link] <= distance[end] * (1 + _TIGHT) < np.inf
        usable = graph.gate[start] in (NONE, origin) and start != end
        if parent[end] != link and usable and (tight or flow[link] > 0.0):
            chords[count], count = link, count + 1
    return chords[:count]
