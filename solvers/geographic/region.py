"""Step 1: a region's subproblem, and the cuts that it sends to the master."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import takewhile

import numpy as np
from scipy.sparse import csr_array

from roadopt.formulations.geographic.border import Border, Cut
from roadopt.solvers.equilibrium.curves import NO_KINKS, integrals, set_flows
from roadopt.solvers.equilibrium.method import Method, paid
from roadopt.solvers.equilibrium.trees import NONE
from roadopt.solvers.geographic.transshipment import Streets, improve, make_duals, serve
from roadopt.solvers.run import Run

_WORK_AT_ONCE = 5_000  # Sources times links.
# A shortage below this many of the master's units of flow is within its solver's tolerance.
_SHORTAGE = 1e-5
# Rough balancing may waste this share of the gap, and of what a trial adds to the region's cost.
_WASTE, _MOST_PASSES = 0.02, 200


@dataclass(frozen=True, eq=False)
class Movers:
    """The sources whose flows may change, by node or link, and what the others put on each link and pay there.

    `volume` is the sum of their own link flows.
    """

    demand: np.ndarray
    extra: np.ndarray
    other_flow: np.ndarray
    other_cost: np.ndarray
    volume: float

    @classmethod
    def of(cls, method: Method, sources: np.ndarray, flow: np.ndarray) -> "Movers":
        """`flow` is the sources' own share of the method's present flows."""
        trips, gate = method.trips, method.graph.gate[method.graph.tail]
        demand = np.zeros((len(sources), len(method.graph.gate)))
        for row, source in zip(demand, sources, strict=True):
            pairs = slice(*trips.first_pair[source : source + 2])
            row[trips.destination[pairs]] = trips.load[pairs]
            row[trips.origin[source]] -= trips.load[pairs].sum()
        may_leave = (gate == NONE) | (gate == trips.origin[sources, None])
        extra = np.where(may_leave, method.surcharge[trips.vehicle_class[sources]], np.inf)
        other_flow = np.maximum(method.class_flow.sum(axis=0) - flow.sum(axis=0), 0.0)
        return cls(demand, extra, other_flow, paid(method.surcharge, method.class_flow) - paid(extra, flow), flow.sum())


class Region:
    """`nodes` and `links` are its own, numbered as in the whole network. Arguments cover the whole network."""

    def __init__(self, number: int, method: Method, of_node: np.ndarray, border: Border) -> None:
        tail, head, cut = method.graph.tail, method.graph.head, border.regions.cut
        self._number, self._units, inside = number, border.units, of_node == number
        self.nodes, self.links = np.flatnonzero(inside), np.flatnonzero(inside[tail] & inside[head] & (tail != head))
        ends = (np.searchsorted(self.nodes, end[self.links]) for end in (tail, head))
        self._streets = Streets(next(ends), next(ends), method.links[self.links], NO_KINKS)
        # A crossing adds to the demand of the node that it leaves, and supplies the node that it enters.
        gates = (np.repeat([1.0, -1.0], len(cut)), (np.tile(np.arange(len(cut)), 2), np.append(tail[cut], head[cut])))
        self._gates = csr_array(gates, shape=(len(cut), len(inside)))[:, self.nodes]
        self._gates_of_nodes = self._gates.T

    def solve(
        self, movers: Movers, crossing: np.ndarray, flow: np.ndarray, labels: np.ndarray, gap: float, run: Run
    ) -> tuple[float, list[Cut]]:
        """Change the region's part of `flow` to suit the crossings. Return its cost, or infinity, and its cuts.

        Of the many duals of a degenerate subproblem, those just below the given labels are taken.
        """
        streets, own, extra = self._streets, flow.take(self.links, axis=1), movers.extra.take(self.links, axis=1)
        demand = movers.demand.take(self.nodes, axis=1) + (self._gates_of_nodes @ crossing.T).T
        demand = np.ascontiguousarray(demand)
        before = self._cost(movers, extra, own)
        tolerance = _SHORTAGE * self._units.flow
        rows = takewhile(lambda _: not run.stopped, zip(extra, demand, own, strict=True))
        if len(cut_off := [serve(streets, *each, tolerance) for each in rows]) < len(own):
            return np.inf, []
        if np.any(cut_off):
            return np.inf, [self._feasibility_cut(movers, s, nodes) for s, nodes in enumerate(cut_off) if nodes.any()]
        duals = labels.take(self.nodes, axis=1)
        drifting = duals.copy()
        for _ in range(_MOST_PASSES):
            rise = max(self._cost(movers, extra, own) - before, 0.0)
            slack = max(_WASTE * (gap + rise) / movers.volume, 1e-13 * self._units.cost)
            groups = self._groups(own, run)
            if not sum(improve(streets, extra[some], own[some], drifting[some], slack) for some in groups):
                break
        cost, flow[:, self.links] = self._cost(movers, extra, own), own
        for some in self._groups(own, run):
            make_duals(streets, extra[some], own[some], duals[some], slack)
        return cost, [] if run.stopped else [self._optimality_cut(movers, own, duals)]

    def _groups(self, flow: np.ndarray, run: Run) -> Iterator[slice]:
        """The sources, a few at a time and until the run stops."""
        size = max(_WORK_AT_ONCE // max(len(self.links), 1), 1)
        return (slice(first, first + size) for first in range(0, len(flow), size) if not run.stopped)

    def cut_from(self, movers: Movers, flow: np.ndarray, distances: np.ndarray) -> Cut:
        """The cut whose duals are the whole network's shortest distances at the given flows."""
        own = flow.take(self.links, axis=1)
        self._load(movers, own)
        return self._optimality_cut(movers, own, distances.take(self.nodes, axis=1))

    def _cost(self, movers: Movers, extra: np.ndarray, own: np.ndarray) -> float:
        self._load(movers, own)
        return float((integrals(self._streets.links) + movers.other_cost[self.links] + paid(extra, own)).sum())

    def _load(self, movers: Movers, own: np.ndarray) -> None:
        set_flows(self._streets.links, NO_KINKS, (movers.other_flow[self.links] + own.sum(axis=0))[None])

    def _optimality_cut(self, movers: Movers, own: np.ndarray, duals: np.ndarray) -> Cut:
        """(19). Its constant is the Lagrangian's, so the cut is valid however roughly the flows were balanced."""
        links, units = self._streets.links, self._units
        duals = duals - duals.mean(axis=1, keepdims=True)
        tangents = integrals(links) - links["time"] * own.sum(axis=0) + movers.other_cost[self.links]
        constant = tangents.sum() + (duals * movers.demand[:, self.nodes]).sum()
        slope = (self._gates @ duals.T).T.ravel() / units.cost
        columns = np.flatnonzero(slope)
        return Cut(self._number, True, float(constant / (units.flow * units.cost)), columns, slope[columns])

    def _feasibility_cut(self, movers: Movers, source: int, cut_off: np.ndarray) -> Cut:
        """(20′): nodes that the region's own links cannot reach must get their trips over cut links."""
        slope, demand = self._gates @ cut_off.astype(float), movers.demand[source, self.nodes] @ cut_off
        links = np.flatnonzero(slope)
        return Cut(self._number, False, float(demand / self._units.flow), source * len(slope) + links, slope[links])
