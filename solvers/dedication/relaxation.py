"""The tight model's relaxation, solved pair by pair and road by road without being built.

The rows that tie a pair to a road get prices, as do the links' loads. At any such prices the pairs' cheapest routes
and each road's cheaper state give a bound. The alternating direction method of multipliers (Boyd et al., 2011) finds
good ones.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from roadopt.solvers.bounds.cuts import Cut
from roadopt.solvers.dedication.pairs import Routes, empty_routes, least_total, reroute
from roadopt.solvers.dedication.prices import Layout, Prices
from roadopt.solvers.dedication.problem import Dedication
from roadopt.solvers.dedication.shares import Bids, Loads, Roads, choose_shares, collect_bids, renew_prices
from roadopt.solvers.design.drivers import Day
from roadopt.solvers.design.rules import Box, Rules
from roadopt.solvers.equilibrium.paths import Trips, trips_of
from roadopt.solvers.equilibrium.threads import in_parts
from roadopt.solvers.equilibrium.trees import make_graph
from roadopt.solvers.run import Run

# The method's penalties, which decide only how fast it converges. A pair's is this share of a road's time, a link's
# this share of its curve's slope at `_USUAL_SATURATION` or more, and a rule's this share of its roads'.
_PAIR_PENALTY, _LINK_PENALTY, _RULE_PENALTY, _USUAL_SATURATION = 0.4, 0.2, 0.2, 0.5
# So many pairs are rerouted between two looks at the clock.
_BATCH = 5000


class _Batch(NamedTuple):
    """Some of a period's trips. Threads take one `lane` each, and see each other's moves only after a round."""

    period: int
    lane: int
    trips: Trips
    weighted_load: np.ndarray


class Relaxation:
    """It minimises the travel cost, in units of time, plus `cost @ decisions`. It starts from a day's traffic."""

    def __init__(self, problem: Dedication, rules: Rules, cost: np.ndarray, day: Day, run: Run) -> None:
        self._run, self._networks, self._links = run, problem.drivers.networks, len(cost)
        network, graph, weights = self._networks[0], day[0].graph, np.array(problem.drivers.weights, float)
        # A node with a passing time counts as a road that cannot be dedicated.
        tied = np.append(problem.tied_roads, np.arange(self._links, network.size))
        self._first_link, road_of = np.unique(tied, return_inverse=True)
        flow, times = np.array([each.load for each in day]), np.array([each.time for each in day])
        time = times.mean(axis=0)
        usual = float(time @ flow.sum(axis=0) / flow.sum()) or 1.0
        stiffness = _PAIR_PENALTY * (np.bincount(road_of, time) / np.bincount(road_of) + usual) / 2
        self._barred = 1e3 * (time.sum() + usual)
        self._loads = _loads(problem, day, flow)
        self._roads, self._limit = _roads(rules, cost, road_of, stiffness, float(np.mean(weights @ flow)))
        self._rule_prices, self._paid = np.zeros(len(self._limit)), np.zeros(2 * len(stiffness))

        # By period and arc: the pairs' load, what the roads have room for, and the price on the difference.
        self._load, self._allowed = np.zeros((2, len(day), 2 * network.size))
        self._allowed[:, ::2], self._delay = flow, np.repeat(times - self._loads.empty, 2, axis=1).clip(0.0)
        closed, empty = np.where(np.isinf(network.surcharge), np.inf, 0.0), self._loads.empty
        self._layout = Layout(graph, make_graph(graph.head, graph.tail, graph.gate), closed, 1 + problem.automated)
        self._prices = Prices(road_of, np.array([1.0, problem.fleet.discount]), empty, empty, empty, empty, stiffness)
        self._lanes = 1 if len(day) >= run.threads else run.threads
        self._batches = [
            _Batch(period, lane, trips, weights[period] * trips.load)
            for period, traffic in enumerate(day)
            for lane, trips in _batches(traffic.trips, self._lanes)
        ]
        self._routes = [empty_routes(len(batch.trips.load)) for batch in self._batches]
        self.rounds = 0

    @property
    def shares(self) -> np.ndarray:
        """By link."""
        return self._roads.share[self._prices.road_of[: self._links]]

    @property
    def stakes(self) -> np.ndarray:
        """By link, what the pairs paid for its road in the last cut. Deciding a dear road moves the bound most."""
        return self._paid.reshape(-1, 2).sum(axis=1)[self._prices.road_of[: self._links]]

    def improve(self, box: Box) -> bool:
        """One round: all pairs, then all roads, then the prices. Return False if the time ran out before its end."""
        roads, loads, (lower, upper) = self._roads, self._loads, self._by_road(box)
        steepness = np.repeat(loads.steepness, 2, axis=1)
        roads.share[:] = np.clip(roads.share, lower, upper)
        if not self._reroute(self._rest(box, roads.stiffness), self._delay + steepness * (self._load - self._allowed)):
            return False
        loads.asked[:] = self._delay + steepness * self._load
        roads.excess[:] = self._rule_prices + roads.firmness * (roads.rows @ roads.share - self._limit)
        choose_shares(roads, lower, upper, loads, self._bids())
        self._allowed = self._room()[:, self._prices.road_of].T.ravel() * loads.level
        self._delay = np.maximum(loads.asked - steepness * self._allowed, 0.0)
        self._rule_prices, rest = roads.excess.clip(0.0), self._rest(box, roads.stiffness)
        for routes in self._routes:
            renew_prices(routes, roads.stiffness, rest)
        self.rounds += 1
        return True

    def cut(self, box: Box) -> Cut | None:
        """The bound for a box at the present prices. None if the time runs out."""
        roads, loads, prices = self._roads, self._loads, self._prices
        delay, conjugate = np.zeros_like(loads.level), np.zeros_like(loads.level)
        for period, network in enumerate(self._networks):
            for mode in (np.s_[period, 0::2], np.s_[period, 1::2]):
                time = network.times(level := loads.level[mode])
                delay[mode], conjugate[mode] = time - prices.empty, level * time - network.integrals(level)
        rest, totals = self._rest(box, 0.0), np.full(len(self._batches), np.nan)

        def price(first: int, last: int) -> None:
            for i, (period, _, trips, _) in enumerate(self._batches[first:last], first):
                if not self._run.stopped:
                    priced = prices._replace(delay=delay[period], rest=rest)
                    totals[i] = loads.period_weight[period] * least_total(self._layout, priced, trips, self._routes[i])

        in_parts(price, len(totals), self._run.threads)
        self._paid[:] = 0.0
        for batch, routes in zip(self._batches, self._routes, strict=True):
            payments = np.repeat(batch.weighted_load, np.diff(routes.first_slot)) * routes.price
            self._paid += np.bincount(routes.slot, payments, len(rest)) * (rest == 0)
        by_link = (loads.period_weight @ conjugate).reshape(-1, 2).T
        mixed, dedicated = self._paid.reshape(-1, 2).T + [np.bincount(prices.road_of, each) for each in by_link]
        slope = np.zeros(len(prices.empty))
        slope[self._first_link] = roads.cost + mixed - dedicated + self._rule_prices @ roads.rows
        constant = totals.sum() - mixed.sum() - self._rule_prices @ self._limit
        return None if np.isnan(constant) else Cut(constant, slope[: self._links])

    def _reroute(self, rest: np.ndarray, delay: np.ndarray) -> bool:
        """A lane expects the others to move as it does."""
        lanes, done = self._lanes, list[Routes | None]([None] * len(self._batches))
        load = np.zeros((lanes, *self._load.shape))

        def work(first: int, last: int) -> None:
            for period, lane in (divmod(task, lanes) for task in range(first, last)):
                steepness = lanes * self._loads.steepness[period]
                prices = self._prices._replace(delay=delay[period].copy(), steepness=steepness, rest=rest)
                if not self.rounds:  # The first routes are those of the day that it starts from.
                    prices = prices._replace(delay=self._delay[period], steepness=0 * steepness)
                for i, batch in enumerate(self._batches):
                    if batch[:2] == (period, lane) and not self._run.stopped:
                        self._routes[i] = done[i] = reroute(
                            self._layout, prices, batch.trips, self._routes[i], load[lane, period]
                        )

        in_parts(work, lanes * len(delay), self._run.threads)
        self._load = load.sum(axis=0)
        return all(routes is not None for routes in done)

    def _bids(self) -> Bids:
        counts = sum(np.bincount(routes.slot, minlength=len(self._paid)) for routes in self._routes)
        first = np.append(0, np.cumsum(counts))
        bids, filled = Bids(first, *np.empty((2, first[-1]), np.float32)), first.copy()
        for batch, routes in zip(self._batches, self._routes, strict=True):
            collect_bids(routes, batch.weighted_load, self._roads.stiffness, bids, filled)
        return bids

    def _by_road(self, box: Box) -> Box:
        return Box(*(np.pad(side, (0, len(self._prices.empty) - self._links))[self._first_link] for side in box))

    def _room(self) -> np.ndarray:
        """By mode and road, the share of its trips that a pair may put there."""
        return np.array([1 - self._roads.share, self._roads.share])

    def _rest(self, box: Box, stiffness: np.ndarray | float) -> np.ndarray:
        """The `rest` of `Prices`. On a decided road one slot is free, and the other is barred."""
        lower, upper = self._by_road(box)
        decided = np.where([upper == 0, lower == 1], -np.inf, self._barred)
        return np.where(lower < upper, -stiffness * self._room(), decided).T.ravel()


def _loads(problem: Dedication, day: Day, flow: np.ndarray) -> Loads:
    network, weights = problem.drivers.networks[0], np.array(problem.drivers.weights, float)
    poles = np.empty(network.size)
    poles[network.on_links], poles[network.on_links.stop :] = network.link_curves.limit, network.node_curves.limit
    most = np.minimum([[max(problem.fleet.discount, 1.0) * each.trips.load.sum()] for each in day], poles)
    usual = np.minimum(np.maximum(flow, _USUAL_SATURATION * np.nan_to_num(network.capacity, posinf=0.0)), 0.9 * most)
    steepness, level = _LINK_PENALTY * np.array([network.slopes(each) for each in usual]), np.repeat(flow, 2, axis=1)
    roads, empty = network.roads(), network.times(np.zeros(network.size))
    return Loads(roads.links, roads.kinks, empty, steepness, most, weights, 0 * level, level)


def _roads(
    rules: Rules, cost: np.ndarray, road_of: np.ndarray, stiffness: np.ndarray, usual_flow: float
) -> tuple[Roads, np.ndarray]:
    """With the rules that are more than ties between a road's links, and the limits of those."""
    links, count = np.arange(len(cost)), len(stiffness)
    by_road = csr_array((np.ones(len(links)), (links, road_of[links])), (len(links), count))
    all_rows = csr_array(rules.rows @ by_road)
    all_rows.eliminate_zeros()
    rows = all_rows[kept := np.flatnonzero(np.diff(all_rows.indptr))].toarray()
    firmness = _RULE_PENALTY * usual_flow / np.array([np.mean((row**2 / stiffness)[row != 0]) for row in rows])
    order = np.argsort(road_of, kind="stable")
    first_link = np.searchsorted(road_of[order], np.arange(count + 1))
    roads = Roads(first_link, order, cost @ by_road, stiffness, np.zeros(count), rows, firmness, np.zeros(len(rows)))
    return roads, rules.limit[kept]


def _batches(trips: Trips, lanes: int) -> list[tuple[int, Trips]]:
    """The sources are dealt to the lanes in turn."""
    source = np.repeat(np.arange(len(trips.origin)), np.diff(trips.first_pair))
    dealt = [np.flatnonzero(source % lanes == lane) for lane in range(lanes)]
    return [
        (lane, trips_of(trips, pairs[first : first + _BATCH])[0])
        for lane, pairs in enumerate(dealt)
        for first in range(0, len(pairs), _BATCH)
    ]
