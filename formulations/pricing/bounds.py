"""Big-Ms that hold at every equilibrium of the piecewise-linear follower, whatever the operator does.

All follow from two facts. No link costs less than when it is empty and at its lowest toll. And no trip costs
more than its toll-free route does with every link on its steepest tangent.
"""

from typing import NamedTuple

import numpy as np

from roadopt.formulations.follower import fixed_costs
from roadopt.formulations.network import value_of_time
from roadopt.formulations.pricing.design import TollLevels, controlled
from roadopt.formulations.tangents import Tangents
from roadopt.instances import Instance

_SLACK = 1 + 1e-9


class Bounds(NamedTuple):
    """The most flow by `[class, link]` and by `[link, level]`, and the most that closing each link can be worth."""

    class_flow: np.ndarray
    level_flow: np.ndarray
    access_price: np.ndarray


def demand_bounds(instance: Instance) -> np.ndarray:
    """Footnote 5: by class and link, all trips but those that start at the link's head or end at its tail."""
    network, pairs = instance.network, instance.network.pairs
    bounds = np.zeros((len(network.pce), len(network.tail)))
    for a in np.flatnonzero(controlled(instance)):
        may_use = (pairs.origin != network.head[a]) & (pairs.destination != network.tail[a])
        bounds[:, a] = np.bincount(pairs.vehicle_class, network.pair_load * may_use, minlength=len(bounds))
    return bounds


def derived_bounds(instance: Instance, lines: Tangents, levels: TollLevels) -> Bounds:
    """A pair counts towards a link's flow only if no part of its way over that link loses to a toll-free one.

    Closing a link is worth at most the toll-free detour around it. Where there is none, potentials can be
    cut off at the dearest trip's cost, which bounds it too.
    """
    network, pairs, tollable = instance.network, instance.network.pairs, controlled(instance)
    empty = fixed_costs(instance, lines)
    steepest = empty + value_of_time(instance) * lines.slope.max(axis=1)
    starts = np.unique(np.concatenate([pairs.origin, network.tail[tollable], network.head[tollable]]))
    least = dict(zip(starts, network.shortest_costs(empty + levels.prices.min(axis=1), starts), strict=True))
    most = dict(zip(starts, _SLACK * network.shortest_costs(np.where(tollable, np.inf, steepest), starts), strict=True))
    origins, origin_of = np.unique(pairs.origin, return_inverse=True)
    shape = (len(origins), len(network.through))
    least_from, most_from = (np.reshape([costs[o] for o in origins], shape) for costs in (least, most))
    most_trip = most_from[origin_of, pairs.destination]

    links = len(empty)
    bounds = Bounds(np.zeros((len(network.pce), links)), np.zeros(levels.prices.shape), np.zeros(links))
    for a in np.flatnonzero(tollable):
        tail, head = network.tail[a], network.head[a]
        before, after = least_from[origin_of, tail], least[head][pairs.destination]
        possible = np.isfinite(before + after) & (pairs.origin != head) & (pairs.destination != tail)
        before, after = before[possible], after[possible]
        worth = np.minimum.reduce([
            most_trip[possible] - before - after,
            most_from[origin_of[possible], head] - before,
            most[tail][pairs.destination[possible]] - after,
            np.full(len(before), most[tail][head]),
        ])  # fmt: skip
        load = network.pair_load[possible] * (empty[a] + levels.prices[a, :, None] <= worth)
        bounds.level_flow[a] = load.sum(axis=1)
        bounds.class_flow[:, a] = np.bincount(pairs.vehicle_class[possible], load.max(axis=0), len(network.pce))
        detour = min(most[tail][head], most_trip.max(initial=0.0))
        bounds.access_price[a] = max(detour - empty[a] - levels.prices[a].min(), 0.0)
    return bounds
