"""What each pair might choose where no link congests, after Bui, Gendron and Carvalho (2022).

A route is needless if another is no dearer and has no tollable link that it lacks, since then no tolls can make it the
cheaper. Most pairs are left with few routes. Costs are in money per car unit.
"""

import dataclasses
import heapq
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from roadopt.formulations.follower import others_tolls
from roadopt.formulations.network import value_of_time
from roadopt.formulations.pricing.design import controlled
from roadopt.instances import Instance

# A pair with more routes, or with more partial routes on the way to them, is described by its links instead.
MOST_ROUTES, _LABELS_PER_ROUTE = 300, 20
_TIE = 1e-10


class Route(NamedTuple):
    """`cost` is without the operator's tolls. `most_toll[a]` is the most that a tollable link on it can charge."""

    cost: float
    risk: float
    most_toll: dict[int, float]


class Options(NamedTuple):
    """One pair's `routes`, or if there are too many, the `links` that they can use. `ceiling` is the toll-free cost.

    `most_toll[a]` is the most that the pair would pay on a tollable link, and `surplus` on its whole trip.
    """

    ceiling: float
    surplus: float
    most_toll: dict[int, float]
    routes: list[Route]
    links: list[int]


def link_costs(instance: Instance) -> np.ndarray:
    return value_of_time(instance) * instance.network.base_time + others_tolls(instance)


def link_risks(instance: Instance) -> np.ndarray:
    """By class and link."""
    per_person = [vehicle.risk_cost / vehicle.pce for vehicle in instance.classes]
    return np.outer(per_person, instance.link_values("population", 0.0))


def pair_options(instance: Instance, most_routes: int = MOST_ROUTES) -> Iterator[Options]:
    network, pairs, tollable = instance.network, instance.network.pairs, controlled(instance)
    tail, head, cost, risks = network.tail, network.head, link_costs(instance), link_risks(instance)
    backwards = dataclasses.replace(network, tail=head, head=tail)
    free = np.where(tollable, np.inf, cost)
    detour = np.full(len(cost), np.inf)
    detour[tollable] = network.shortest_costs(free, tail[tollable])[np.arange(tollable.sum()), head[tollable]]
    (least_from, free_from), (least_to, free_to) = (
        [dict(zip(ends.tolist(), graph.shortest_costs(each, ends), strict=True)) for each in (cost, free)]
        for graph, ends in ((network, np.unique(pairs.origin)), (backwards, np.unique(pairs.destination)))
    )
    for v, o, d in zip(pairs.vehicle_class.tolist(), pairs.origin.tolist(), pairs.destination.tolist(), strict=True):
        before, after, ceiling = least_from[o][tail], least_to[d][head], float(free_from[o][d])
        on_a_way = np.isfinite(before + after) & (network.through[tail] | (tail == o)) & (head != o) & (tail != d)
        links = np.flatnonzero(on_a_way & (network.through[head] | (head == d)))
        # The four bounds of Dewez et al. (2008): no part of a route costs more than a toll-free way around it.
        before, after = before[links], after[links]
        ways = [ceiling - before - after, free_from[o][head[links]] - before, free_to[d][tail[links]] - after]
        worth = np.minimum.reduce([*ways, detour[links]]) - cost[links]
        links, worth = links[worth >= -_TIE * ceiling], worth[worth >= -_TIE * ceiling].clip(0.0)
        arcs = zip(
            *(array[links].tolist() for array in (tail, head, cost, risks[v], tollable)), links.tolist(), strict=True
        )
        routes = _routes(list(arcs), o, d, least_to[d].tolist(), free_to[d].tolist(), most_routes)
        most_toll = {a: most for a, most in zip(links.tolist(), worth.tolist(), strict=True) if tollable[a]}
        if routes:
            most_toll = {}
            for route in routes:
                most_toll |= {a: max(most, most_toll.get(a, 0.0)) for a, most in route.most_toll.items()}
        yield Options(ceiling, ceiling - float(least_from[o][d]), most_toll, routes, [] if routes else links.tolist())


def _routes(
    arcs: list[tuple[int, int, float, float, bool, int]], origin: int, end: int, least: list[float], free: list[float],
    most_routes: int,
) -> list[Route]:  # fmt: skip
    """Partial routes grow in the order of their least possible cost. A set of tollable links is a mask of bits."""
    leaving: dict[int, list[tuple[int, float, float, int]]] = {}
    for tail, head, cost, risk, is_tollable, link in arcs:
        leaving.setdefault(tail, []).append((head, cost, risk, is_tollable << link))
    tie, labels = _TIE * free[origin], 0
    kept: dict[int, list[tuple[int, float, float]]] = {end: []}
    waiting = [(least[origin], 0, 0.0, 0.0, origin, free[origin])]
    while waiting:
        _, tolled, risk, cost, node, ceiling = heapq.heappop(waiting)
        others, lacking = kept.setdefault(node, []), ~tolled
        if any(not mask & lacking and (c < cost - tie or (c <= cost + tie and r <= risk)) for mask, c, r in others):
            continue
        others.append((tolled, cost, risk))
        if len(kept[end]) > most_routes or (labels := labels + 1) > _LABELS_PER_ROUTE * most_routes:
            return []
        ceiling = min(ceiling, cost + free[node])
        for head, more, riskier, bit in leaving.get(node, ()):
            if (hope := cost + more + least[head]) <= ceiling + tie:
                heapq.heappush(waiting, (hope, tolled | bit, risk + riskier, cost + more, head, ceiling))
    bits = {link: 1 << link for *_, is_tollable, link in arcs if is_tollable}

    def most_toll(tolled: int, cost: float) -> dict[int, float]:
        simpler = [(mask, c) for mask, c, _ in kept[end] if not mask & ~tolled]
        own = ((link, bit) for link, bit in bits.items() if tolled & bit)
        return {link: max(min(c for mask, c in simpler if not mask & bit) - cost, 0.0) for link, bit in own}

    return [Route(cost, risk, most_toll(tolled, cost)) for tolled, cost, risk in kept[end]]
