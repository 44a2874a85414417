"""Generalised Benders decomposition over some sources, while the others stay where they are."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from roadopt.formulations.geographic.border import Border, Cut
from roadopt.solvers.equilibrium.curves import NO_KINKS, integrals, set_flows
from roadopt.solvers.equilibrium.method import Method, paid
from roadopt.solvers.equilibrium.trees import update_tree
from roadopt.solvers.geographic.master import Master
from roadopt.solvers.geographic.region import Movers, Region
from roadopt.solvers.run import Run

# The next trial must promise this share of the gap: the level method of Lemaréchal, Nemirovskii and Nesterov (1995).
_LEVEL = 0.4
_THREADED_SIZE = 5_000


class Benders:
    """`flow` holds the sources' best link flows so far, and `point` the master's variables there, at true costs.

    The bounds are in the master's units. The upper one is infinite until some flows suit an edited master.
    """

    def __init__(
        self, method: Method, border: Border, regions: Sequence[Region], master: Master, sources: np.ndarray,
        flow: np.ndarray, stabilised: bool, run: Run,
    ) -> None:  # fmt: skip
        self.master, self.flow, self.point = master, flow, np.zeros(len(master.matrix.cost))
        self.lower, self.upper = -np.inf, np.inf
        self._method, self._border, self._regions, self._sources = method, border, regions, sources
        self._movers, self._stabilised = Movers.of(method, sources, flow), stabilised
        self._run, self._threads = run, run.threads if flow.size >= _THREADED_SIZE else 1
        self._links, self._labels = method.links.copy(), np.zeros(self._movers.demand.shape)
        # Until there are bounds, the excess over the shortest paths says how well to balance the regions.
        distances = self._distances()
        incurred = paid(self._links["time"] + self._movers.extra, flow).sum()
        self._excess = max(incurred - (distances * self._movers.demand).sum(), 0.0) / self._scale
        if stabilised:
            self._labels = distances
            master.add_cuts([region.cut_from(self._movers, flow, distances) for region in regions])

    @property
    def _scale(self) -> float:
        return self._border.units.flow * self._border.units.cost

    def _crossings(self, flow: np.ndarray) -> np.ndarray:
        return flow[:, self._border.regions.cut].ravel() / self._border.units.flow

    def begin(self, flow: np.ndarray) -> None:
        """Step 0: try the crossings of some flows, or the nearest that the master allows."""
        if not self._run.stopped:
            self._try(self.master.nearest(self._crossings(flow), np.inf), flow)

    def step(self) -> None:
        """Step 2, and then Step 1 at the master's solution or, if stabilised, near the best flows."""
        point, bound = self.master.lowest()
        self.lower = max(self.lower, bound)
        if self._stabilised and point is not None:
            level = self.upper - _LEVEL * (self.upper - self.lower) if self.upper < np.inf else np.inf
            near = self.master.nearest(self._crossings(self.flow), level)
            point = point if near is None else near
        self._try(point, self.flow)

    def _try(self, point: np.ndarray | None, start: np.ndarray) -> None:
        if point is None or self._run.stopped:
            return
        columns, cut, flow = self.master.columns, self._border.regions.cut, start.copy()
        point = self.master.matrix.rounded(point)
        flow[:, cut] = crossing = self._border.units.flow * point[columns.crossing].reshape(len(flow), len(cut))
        gap = self._scale * np.clip(self.upper - self.lower, 0.0, self._excess)

        def solve(region: Region) -> tuple[float, list[Cut]]:
            return region.solve(self._movers, crossing, flow, self._labels, gap, self._run)

        if self._threads == 1:
            answers = list(map(solve, self._regions))
        else:
            with ThreadPoolExecutor(self._threads) as pool:
                answers = list(pool.map(solve, self._regions))
        self.master.add_cuts([each for _, cuts in answers for each in cuts])
        point[columns.region_cost] = [cost / self._scale for cost, _ in answers]
        point[columns.link_cost] = self._add_tangents(flow)
        point = self.master.completed(point) if np.isfinite(point).all() else None
        if point is not None and (value := self.master.matrix.objective(point)) < self.upper:
            self.flow, self.point, self.upper = flow, point, value
            if self._stabilised:
                self._labels = self._distances()

    def _add_tangents(self, flow: np.ndarray) -> np.ndarray:
        """Return the cut links' true costs."""
        cut, units = self._border.regions.cut, self._border.units
        links = self._links[cut]
        set_flows(links, NO_KINKS, (self._movers.other_flow[cut] + flow[:, cut].sum(axis=0))[None])
        cost = integrals(links) / self._scale
        self.master.add_tangents(links["flow"] / units.flow, cost, links["time"] / units.cost)
        return cost

    def _distances(self) -> np.ndarray:
        """From each source at the best flows. Nodes that it cannot reach get the largest, which is a valid dual."""
        method = self._method
        set_flows(self._links, NO_KINKS, (self._movers.other_flow + self.flow.sum(axis=0))[None])
        distances = np.array([
            update_tree(method.graph, self._links["time"] + extra, method.trips.origin[source], method.trees[source])
            for source, extra in zip(self._sources, self._movers.extra, strict=True)
        ])  # fmt: skip
        reached = np.isfinite(distances)
        return np.where(reached, distances, distances.max(axis=1, keepdims=True, where=reached, initial=0.0))
