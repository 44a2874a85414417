"""The best tolls for given routes, where link times are constant: an LP, whose rows are the routes met so far.

Its columns are the tolls and each pair's least cost. No route costs less than that, and the pair's own costs just that.
So other routes change only the bounds of rows, and HiGHS starts from its last basis. Costs are in money per car unit.
"""

from typing import NamedTuple

import highspy
import numpy as np
from scipy.sparse import csr_array

from roadopt.solvers.backends.highs import new_highs
from roadopt.solvers.equilibrium.kernel import Kernel
from roadopt.solvers.equilibrium.paths import Paths
from roadopt.solvers.pricing.problem import Pricing

# Drivers are routed as if they had this share of the profit, which breaks their ties for the operator.
FAVOUR = 1e-7
_ROUNDING = 1e-10
# Idle rows are dropped once there are this many for each pair.
_ROWS_PER_PAIR = 10


class Plan(NamedTuple):
    """Each pair's route, with the best `toll[link]` and `admits[class, link]` for them, on the tollable links."""

    routes: np.ndarray
    toll: np.ndarray
    admits: np.ndarray
    profit: float


class BestTolls:
    """Routes are numbered as they are met. `uses[route, link]` marks their tollable links. It serves one thread."""

    def __init__(self, problem: Pricing, times: np.ndarray) -> None:
        network, arrays = problem.drivers.networks[0], problem.instance.network
        self._kernel, self._factor = network.start(Kernel, 1), float(problem.drivers.toll_factors[0, 0])
        self._links, self._risk = problem.tollable, problem.risk
        self._cost = (times + network.surcharge[0]) / self._factor
        self._load, self.vehicle_class = arrays.pair_load, arrays.pairs.vehicle_class
        build = problem.columns.build
        self.build_cost = np.where(build >= 0, problem.build_costs[build], 0.0)
        self.max_toll = problem.bounds[1][problem.columns.toll[:, 0]]
        self._numbers: dict[tuple[int, bytes], int] = {}
        self.uses, self.pair = np.zeros((0, len(self._links)), dtype=bool), np.zeros(0, dtype=int)
        self.route_cost, self._route_risk = np.zeros(0), np.zeros(0)
        tolls, pairs = len(self._links), len(self._load)
        toll_free = self.routes_under(np.zeros(tolls), np.zeros((len(self._risk), tolls), dtype=bool), favour=0.0)
        self.ceiling = self.route_cost[toll_free]
        self._unit = float(self.ceiling.mean()) or 1.0
        upper = np.append(np.minimum(self.max_toll, self.ceiling.max()), self.ceiling) / self._unit
        none = np.zeros(0)
        options = {"presolve": "off", "primal_feasibility_tolerance": 1e-9, "simplex_scale_strategy": 0}
        self._highs = new_highs(csr_array((0, tolls + pairs)), (none, none), (0 * upper, upper), 0 * upper, options)
        self._rows, self._last_tight, self._solves = np.zeros(0, dtype=int), np.zeros(0, dtype=int), 0
        self._bounds = np.zeros((2, 0))

    def routes_under(
        self, toll: np.ndarray, admits: np.ndarray, pair: int | None = None, favour: float = FAVOUR
    ) -> np.ndarray:
        """The cheapest route of each pair, or of one, if drivers had the share `favour` of the operator's profit."""
        self._survey((1 - favour) * toll, admits, favour * self._risk)
        return self._numbered(
            self._kernel.tree_paths(), np.arange(len(self._load)) if pair is None else np.array([pair])
        )

    def admits(self, routes: np.ndarray) -> np.ndarray:
        """Each link admits the classes that use it and the safer ones. Admitting more could only hold tolls down."""
        riskiest = ((self.vehicle_class[:, None] + 1) * self.uses[routes]).max(axis=0)
        return np.arange(len(self._risk))[:, None] < riskiest

    def plan(self, routes: np.ndarray, floor: float = -np.inf) -> Plan | None:
        """None if no tolls make these routes the cheapest, or if their profit is below `floor`."""
        admits = self.admits(routes)
        spent = self._load @ (self.route_cost[routes] + self._route_risk[routes]) + self.build_cost @ admits[0]
        found = self._solve(routes, admits, np.zeros(len(self._links)), self._load, floor + spent, held=True)
        return None if found is None else Plan(routes, found[0] * admits[0], admits, found[1] - float(spent))

    def relaxed(self, routes: np.ndarray, admits: np.ndarray, penalty: float, weight: np.ndarray) -> np.ndarray | None:
        """The best tolls if a route may be dearer than the cheapest, at `penalty` times the difference."""
        load = weight * self._load
        found = self._solve(routes, admits, (1 / penalty - 1) * load @ self.uses[routes], load, -np.inf, held=False)
        return None if found is None else found[0]

    def _solve(
        self, routes: np.ndarray, admits: np.ndarray, by_toll: np.ndarray, by_cost: np.ndarray, floor: float, held: bool
    ) -> tuple[np.ndarray, float] | None:
        """The tolls that maximise a weighted sum of themselves and the pairs' least costs, and that sum."""
        highs, worth, tolls = self._highs, np.append(by_toll, by_cost), len(by_toll)
        highs.changeColsCost(len(worth), np.arange(len(worth)), -worth / by_cost.mean())
        self._drop_idle_rows()
        wanted = routes
        while len(new := wanted[~np.isin(wanted, self._rows, kind="table")]) or wanted is routes:
            self._add_rows(new)
            self._set_bounds(held & (routes[self.pair[self._rows]] == self._rows), admits)
            highs.run()
            if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                return None
            solution = highs.getSolution()
            values = self._unit * np.array(solution.col_value)
            self._last_tight[np.array(solution.row_dual) != 0] = self._solves
            if worth @ values < floor:
                return None
            self._survey(toll := values[:tolls].clip(0.0, self.max_toll), admits, 0 * self._risk)
            undercut = np.flatnonzero(self._kernel.least_costs < values[tolls:] - _ROUNDING * self._unit)
            wanted = self._numbered(self._kernel.tree_paths(), undercut) if len(undercut) else undercut
        return toll, float(worth @ values)

    def _survey(self, toll: np.ndarray, admits: np.ndarray, extra: np.ndarray) -> None:
        cost = self._cost + extra
        cost[:, self._links] += np.where(admits, toll, np.inf)
        self._kernel.survey(cost)

    def _numbered(self, paths: Paths, pairs: np.ndarray) -> np.ndarray:
        first, numbers = paths.first_link.tolist(), []
        for pair in pairs.tolist():
            links, count = paths.links[first[pair] : first[pair + 1]], len(self._numbers)
            numbers.append(number := self._numbers.setdefault((pair, links.tobytes()), count))
            if number == count:
                self._keep(number, pair, links)
        return np.array(numbers, dtype=int)

    def _keep(self, number: int, pair: int, links: np.ndarray) -> None:
        if number == len(self.pair):
            arrays = self.uses, self.pair, self.route_cost, self._route_risk
            grown = (np.resize(array, (2 * number + 1, *array.shape[1:])) for array in arrays)
            self.uses, self.pair, self.route_cost, self._route_risk = grown
        on_route = np.zeros(len(self._cost), dtype=bool)
        on_route[links] = True
        self.uses[number], self.pair[number], self.route_cost[number] = (
            on_route[self._links],
            pair,
            self._cost[links].sum(),
        )
        self._route_risk[number] = self._risk[self.vehicle_class[pair], links].sum()

    def _add_rows(self, routes: np.ndarray) -> None:
        if not len(routes):
            return
        tolls, count = len(self._links), len(routes)
        row, column = np.nonzero(np.column_stack([self.uses[routes], np.ones(count, dtype=bool)]))
        is_cost, free = column == tolls, np.full(count, np.inf)
        column[is_cost] += self.pair[routes]
        starts = np.searchsorted(row, np.arange(count))
        self._highs.addRows(count, -free, free, len(column), starts, column, np.where(is_cost, 1.0, -1.0))
        self._rows, self._bounds = np.append(self._rows, routes), np.hstack([self._bounds, [-free, free]])
        self._last_tight = np.append(self._last_tight, np.full(count, self._solves))

    def _set_bounds(self, taken: np.ndarray, admits: np.ndarray) -> None:
        pair, cost = self.pair[self._rows], self.route_cost[self._rows] / self._unit
        closed = (self.uses[self._rows] > admits[self.vehicle_class[pair]]).any(axis=1)
        bounds = np.array([np.where(taken, cost, -np.inf), np.where(closed, np.inf, cost)])
        changed = np.flatnonzero((bounds != self._bounds).any(axis=0))
        self._highs.changeRowsBounds(len(changed), changed, *bounds[:, changed])
        self._bounds = bounds

    def _drop_idle_rows(self) -> None:
        self._solves += 1
        if len(self._rows) > _ROWS_PER_PAIR * len(self._load):
            kept = self._last_tight > np.quantile(self._last_tight, 0.3)
            self._highs.deleteRows(int((~kept).sum()), np.flatnonzero(~kept))
            self._rows, self._last_tight, self._bounds = self._rows[kept], self._last_tight[kept], self._bounds[:, kept]
