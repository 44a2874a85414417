"""The splits of an equilibrium's link flows between classes.

Link totals are unique at equilibrium, but classes can trade places on routes of equal cost. For one source,
each such link outside its shortest path tree closes one cycle, and pushing flow around those cycles reaches
every split. That makes a small LP, with a column per cycle.
"""

from collections.abc import Callable
from typing import NamedTuple

import highspy
import numpy as np
from scipy.sparse import csc_array, vstack

from roadopt.solvers.backends.background import in_background
from roadopt.solvers.backends.highs import new_highs
from roadopt.solvers.equilibrium.compiled import compiled, nested
from roadopt.solvers.equilibrium.cycles import depths, trace
from roadopt.solvers.equilibrium.kernel import Kernel
from roadopt.solvers.equilibrium.paths import Paths, Trips
from roadopt.solvers.equilibrium.trees import NONE, Graph, companion_of, update_tree
from roadopt.solvers.run import CURRENT_RUN

# A link counts as tight within this share of the distance. A needless column does no harm: with the totals
# held, no flow can move onto a dearer route.
_TIGHT = 1e-4
# For the entries of the LP, by source and node.
_FIRST_ROOM = 4
# At the usual tolerance the totals could move by more than the equilibrium's own error.
_OPTIONS = {"presolve": "off", "primal_feasibility_tolerance": 1e-10}
# The derivative of `sum(weight * class_flow)` by the links' totals, along changes between equilibria.
ByTotals = Callable[[np.ndarray], np.ndarray]


class Columns(NamedTuple):
    """The LP's columns. The first rows are the links' totals, and the others keep tree flows above `floor`."""

    vehicle_class: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    first: np.ndarray
    row: np.ndarray
    sign: np.ndarray
    floor: np.ndarray


class Splits:
    """The LP over the pushes around the cycles, which are in `unit`s. No push at all is the kernel's own split."""

    def __init__(self, kernel: Kernel, cycles: Columns, tied: np.ndarray) -> None:
        self.class_flow, self.unit = kernel.class_flow.copy(), float(kernel.trips.load.mean())
        self.size, self.ties, links = len(cycles.lower), bool(tied.any()), len(tied)
        on_link = cycles.row < links
        self._column = np.repeat(np.arange(self.size), np.diff(cycles.first))[on_link]
        self._cell = cycles.vehicle_class[self._column] * links + cycles.row[on_link]
        self._sign = cycles.sign[on_link]
        self.rows = csc_array((cycles.sign, cycles.row, cycles.first), shape=(len(cycles.floor), self.size))
        self.row_lower, self.row_upper = cycles.floor / self.unit, np.full(len(cycles.floor), np.inf)
        self.row_lower[:links], self.row_upper[:links] = np.where(tied, -np.inf, 0.0), np.where(tied, np.inf, 0.0)
        self.lower, self.upper = cycles.lower / self.unit, cycles.upper / self.unit
        # With the totals held, a push can be dearer only by its surcharges, or by the links whose totals are free.
        is_open = np.isfinite(kernel.surcharge)
        extra = np.where(is_open, kernel.surcharge - np.where(tied, -kernel.time, kernel.surcharge.min(axis=0)), 0.0)
        if extra.any():
            self.rows = csc_array(vstack([self.rows, self.costs(extra)[None] / np.abs(extra).max()]))
            self.row_lower, self.row_upper = np.append(self.row_lower, -np.inf), np.append(self.row_upper, 0.0)

    @classmethod
    def of(cls, kernel: Kernel, by_class: bool = True, constant: np.ndarray | None = None) -> "Splits | None":
        """None if there is no choice that matters, or if the network is large and the call is out of time.

        One between classes matters if `by_class`. Routes can also tie on links of `constant` time, whose totals then
        vary too, and `ties` is set.
        """
        one_class, may_tie = len(kernel.class_flow) == 1 or not by_class, constant is not None and constant.any()
        if one_class and not may_tie:
            return None
        if (cycles := _cycles_in_time(kernel)) is None:
            return None
        cycles = _with_companions(cycles, kernel.graph.companion) if len(kernel.graph.companion) else cycles
        tied = np.zeros(len(kernel.links), dtype=bool)
        if constant is not None and may_tie and len(cycles.lower):
            congestible = np.append(~constant, np.zeros(len(cycles.floor) - len(tied), dtype=bool))
            if not np.logical_or.reduceat(congestible[cycles.row], cycles.first[:-1]).all():
                tied = constant
        if not len(cycles.lower) or (one_class and not tied.any()):
            return None
        with np.errstate(invalid="ignore"):  # A link may be closed to all.
            return cls(kernel, cycles, tied)

    def costs(self, weight: np.ndarray) -> np.ndarray:
        """What a car unit pushed around each cycle adds to `sum(weight * class_flow)`."""
        return np.bincount(self._column, self._sign * weight.ravel()[self._cell], self.size)

    def pushed(self, push: np.ndarray) -> np.ndarray:
        """The flows by class and link."""
        change = np.bincount(self._cell, self._sign * self.unit * push[self._column], self.class_flow.size)
        flow = self.class_flow + change.reshape(self.class_flow.shape)
        return np.where(flow > 1e-12 * self.unit, flow, 0.0)

    def least(self, weight: np.ndarray) -> tuple[np.ndarray, ByTotals | None]:
        """The flows of least `weight[class, link]` per car unit, and their derivative."""
        cost, bounds = self.costs(weight), ((self.row_lower, self.row_upper), (self.lower, self.upper))
        highs = new_highs(self.rows, *bounds, cost / (np.abs(cost).max() or 1.0), _OPTIONS)
        highs.run()
        # Zero is feasible, so only rounding can make this fail, and the kernel's own split is then kept.
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return self.class_flow, None
        return self.pushed(np.array(highs.getSolution().col_value)), self.by_totals(highs)

    def by_totals(self, highs: highspy.Highs, first_row: int = 0, first_column: int = 0) -> ByTotals:
        """From the basis of a solved LP that holds these rows and columns."""

        def derivative(weight: np.ndarray) -> np.ndarray:
            basic = highs.getBasicVariables()[1] - first_column
            ours = (basic >= 0) & (basic < self.size)
            costs = np.where(ours, self.costs(weight)[np.where(ours, basic, 0)], 0.0)
            return highs.getBasisTransposeSolve(costs)[1][first_row : first_row + weight.shape[1]]

        return derivative


def _cycles_in_time(kernel: Kernel) -> Columns | None:
    halt, run = np.zeros(1, dtype=np.int64), CURRENT_RUN.get()

    def find() -> Columns:
        cost, room = kernel.time + kernel.surcharge, _FIRST_ROOM * kernel.trees.size + len(kernel.links)
        while True:  # Only the room that is written to takes memory, and lists would take far longer to compile.
            out = Columns(*(np.zeros(room, kind) for kind in (int, float, float, int, int, float, float)))
            count, rows = _tight_cycles(kernel.graph, kernel.trips, kernel.paths, cost, kernel.trees, halt, out)
            if count >= 0:
                lengths = count, count, count, count + 1, out.first[count], out.first[count], rows
                return Columns(*(part[:length] for part, length in zip(out, lengths, strict=True)))
            room *= 4

    if kernel.small or run is None:
        return find()
    cycles = in_background(find, run, None, lambda: halt.fill(run.overdue), grace=np.inf)
    return None if halt[0] else cycles


def _with_companions(cycles: Columns, companion: np.ndarray) -> Columns:
    """Flow on a link is flow on its companion too."""
    size, led = len(cycles.floor), np.flatnonzero(companion != NONE)
    rows = csc_array((cycles.sign, cycles.row, cycles.first), shape=(size, len(cycles.lower)))
    rows = csc_array(rows + csc_array((np.ones(len(led)), (companion[led], led)), shape=(size, size)) @ rows)
    return cycles._replace(first=rows.indptr, row=rows.indices, sign=rows.data)


@compiled
def _tight_cycles(
    graph: Graph, trips: Trips, paths: Paths, class_cost: np.ndarray, trees: np.ndarray, halt: np.ndarray, out: Columns
) -> tuple[int, int]:
    """Return how many columns and rows were written, or -1 if there is too little room.

    Another thread may set `halt[0]`, and the columns are then not all there.
    """
    links = rows = class_cost.shape[1]
    count = entry = 0
    cycle, along = np.empty(len(graph.gate), dtype=np.int64), np.empty(len(graph.gate))
    for source in range(len(trips.origin)):
        if halt[0]:
            break
        origin, cost, parent = trips.origin[source], class_cost[trips.vehicle_class[source]], trees[source]
        flow, load = _source_flow(trips, paths, source, links)
        chords = _tight_chords(graph, cost, origin, parent, flow)
        depth = depths(graph, origin, parent)
        crossings, against, row_of = np.zeros(links, np.int64), np.zeros(links, np.int64), np.zeros(links, np.int64)
        for chord in chords:
            for step in range(trace(graph, parent, depth, graph.tail[chord], graph.head[chord], cycle, along)):
                crossings[cycle[step]] += 1
                against[cycle[step]] |= along[step] < 0
        for chord in chords:
            if max(entry, rows) + 2 * len(cycle) + 2 > len(out.row):
                return -1, -1
            out.row[entry], out.sign[entry], entry, most = chord, 1.0, entry + 1, load
            for step in range(trace(graph, parent, depth, graph.tail[chord], graph.head[chord], cycle, along)):
                link = cycle[step]
                out.row[entry], out.sign[entry], entry = link, along[step], entry + 1
                # Only a tree link that some cycle runs against can empty. If it is the only one, a bound will do.
                if against[link] and crossings[link] == 1:
                    most = min(most, flow[link])
                elif against[link]:
                    if not row_of[link]:
                        row_of[link], out.floor[rows], rows = rows, -flow[link], rows + 1
                    out.row[entry], out.sign[entry], entry = row_of[link], along[step], entry + 1
            out.vehicle_class[count], out.first[count + 1] = trips.vehicle_class[source], entry
            out.lower[count], out.upper[count], count = -flow[chord], most, count + 1
    return count, rows


@nested
def _source_flow(trips: Trips, paths: Paths, source: int, links: int) -> tuple[np.ndarray, float]:
    flow, load = np.zeros(links), 0.0
    for path in range(paths.first_path[trips.first_pair[source]], paths.first_path[trips.first_pair[source + 1]]):
        load += paths.flow[path]
        for position in range(paths.first_link[path], paths.first_link[path + 1]):
            flow[paths.links[position]] += paths.flow[path]
    return flow, load


@nested
def _tight_chords(graph: Graph, cost: np.ndarray, origin: int, parent: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """The links outside the tree that the source uses, or could use at no extra cost."""
    distance = update_tree(graph, cost, origin, parent)
    chords, count, entered = np.empty(len(cost), dtype=np.int64), 0, np.zeros(len(parent), np.int64)
    for link in range(len(graph.tail)):
        start, end = graph.tail[link], graph.head[link]
        also = companion_of(graph, link)
        tight = (
            distance[start] + cost[link] + (0.0 if also == NONE else cost[also])
            <= distance[end] * (1 + _TIGHT)
            < np.inf
        )
        usable = graph.gate[start] in (NONE, origin) and start != end
        if parent[end] != link and usable and (tight or flow[link] > 0.0):
            chords[count], count, entered[end] = link, count + 1, True
    # Turning back on the only way into a node ties if both links are free, as connectors are, but it is no route.
    kept = 0
    for link in chords[:count]:
        start = graph.tail[link]
        if entered[start] or flow[link] > 0.0 or parent[start] == NONE or graph.tail[parent[start]] != graph.head[link]:
            chords[kept], kept = link, kept + 1
    return chords[:kept]
