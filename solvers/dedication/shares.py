"""The share of each road that the relaxation dedicates, and the prices that follow from it.

A road of which the share x is dedicated is two roads, with x and 1 − x of its capacity. That is the convex hull of its
two states. Arcs and slots are numbered as in `prices`.
"""

from typing import NamedTuple

import numpy as np

from roadopt.solvers.dedication.pairs import Routes
from roadopt.solvers.equilibrium.compiled import uncounted
from roadopt.solvers.equilibrium.curves import time_at

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_MOST_STEPS, _CLOSE = 30, 1e-7


class Loads(NamedTuple):
    """By period and arc: an arc with the share x of its link and a load of x * `level` has the delay of `level` on the
    whole link. That delay is also `asked − steepness * x * level`. No level is above `most[period, link]`.
    """

    links: np.ndarray
    kinks: np.ndarray
    empty: np.ndarray
    steepness: np.ndarray
    most: np.ndarray
    period_weight: np.ndarray
    asked: np.ndarray
    level: np.ndarray


class Roads(NamedTuple):
    """Road r has the `links` from `first_link[r]`. The rules are `rows @ share <= limit`.

    Their multipliers are max(`excess`, 0), which grows by `firmness` for each unit on a row.
    """

    first_link: np.ndarray
    links: np.ndarray
    cost: np.ndarray
    stiffness: np.ndarray
    share: np.ndarray
    rows: np.ndarray
    firmness: np.ndarray
    excess: np.ndarray


class Bids(NamedTuple):
    """From `first[slot]` on, each pair's weighted load and what it would pay if it had no room on the slot."""

    first: np.ndarray
    load: np.ndarray
    price: np.ndarray


@uncounted
def collect_bids(routes: Routes, load: np.ndarray, stiffness: np.ndarray, bids: Bids, filled: np.ndarray) -> None:
    """`filled` is where each slot's next bid goes."""
    for pair in range(len(load)):
        for entry in range(routes.first_slot[pair], routes.first_slot[pair + 1]):
            slot = routes.slot[entry]
            bids.load[filled[slot]] = load[pair]
            bids.price[filled[slot]] = routes.price[entry] + stiffness[slot >> 1] * routes.used[entry]
            filled[slot] += 1


@uncounted
def renew_prices(routes: Routes, stiffness: np.ndarray, rest: np.ndarray) -> None:
    """The step of the method of multipliers. A decided road keeps its prices."""
    for entry in range(len(routes.slot)):
        slot = routes.slot[entry]
        if -np.inf < rest[slot] <= 0.0:
            excess = stiffness[slot >> 1] * routes.used[entry] + rest[slot]
            routes.price[entry] = max(routes.price[entry] + excess, 0.0)


@uncounted
def choose_shares(roads: Roads, lower: np.ndarray, upper: np.ndarray, loads: Loads, bids: Bids) -> None:
    """Each road in turn gets its best share, by the Illinois method, and its arcs get their levels."""
    for road in range(len(lower)):
        low, high = lower[road], upper[road]
        share, at_low = low, _slope(roads, road, low, loads, bids)
        if low < high and at_low < 0.0:
            share, at_high, last = high, _slope(roads, road, high, loads, bids), 0.0
            for _ in range(_MOST_STEPS if at_high > 0.0 else 0):
                before, share = share, (low * at_high - high * at_low) / (at_high - at_low)
                slope = _slope(roads, road, share, loads, bids)
                if slope == 0.0 or abs(share - before) < _CLOSE:
                    break
                halved = 0.5 if slope * last > 0.0 else 1.0
                if slope < 0.0:
                    low, at_low, at_high = share, slope, halved * at_high
                else:
                    high, at_high, at_low = share, slope, halved * at_low
                last = slope
        for row in range(len(roads.rows)):
            roads.excess[row] += roads.firmness[row] * roads.rows[row, road] * (share - roads.share[road])
        roads.share[road] = share


@uncounted
def _slope(roads: Roads, road: int, share: float, loads: Loads, bids: Bids) -> float:
    """The derivative of the augmented Lagrangian by a road's share."""
    slope = roads.cost[road]
    for row in range(len(roads.rows)):
        factor = roads.rows[row, road]
        slope += factor * max(roads.excess[row] + roads.firmness[row] * factor * (share - roads.share[road]), 0.0)
    for mode in range(2):
        room, worth = share if mode else 1.0 - share, 0.0
        relief = roads.stiffness[road] * room
        for bid in range(bids.first[2 * road + mode], bids.first[2 * road + mode + 1]):
            worth += bids.load[bid] * max(bids.price[bid] - relief, 0.0)
        for period in range(len(loads.asked)):
            for position in range(roads.first_link[road], roads.first_link[road + 1]):
                worth += loads.period_weight[period] * _settle(loads, period, roads.links[position], mode, room)
        slope += -worth if mode else worth
    return slope


@uncounted
def _settle(loads: Loads, period: int, link: int, mode: int, room: float) -> float:
    """Set an arc's level, by Newton's method. Return about its conjugate there, which is what more room is worth."""
    arc, record = 2 * link + mode, loads.links[link]
    asked, relief = loads.asked[period, arc], loads.steepness[period, link] * room
    level = loads.level[period, arc] if asked > 0.0 else 0.0
    low, high = 0.0, loads.most[period, link]
    for _ in range(_MOST_STEPS if asked > 0.0 else 0):
        excess = time_at(loads.links, loads.kinks, link, level) - loads.empty[link] + relief * level - asked
        if abs(excess) <= _CLOSE * record.time:
            break
        low, high = (low, level) if excess > 0.0 else (level, high)
        step = level - excess / (record.slope + relief)
        level = step if low < step < high else (low + high) / 2
    loads.level[period, arc], conjugate = level, level * (asked - relief * level + loads.empty[link])
    for node in range(len(_NODES) if level > 0.0 else 0):
        time = time_at(loads.links, loads.kinks, link, level * (_NODES[node] + 1) / 2)
        conjugate -= level * _WEIGHTS[node] / 2 * time
    return conjugate
