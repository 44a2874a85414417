"""Each pair's routes in the relaxation, and how its trips are shared between them at the `prices`."""

from typing import NamedTuple

import numpy as np

from roadopt.solvers.dedication.prices import Labels, Layout, Prices, cost_of, estimates, no_labels, search, slot_of
from roadopt.solvers.equilibrium.compiled import compiled, uncounted
from roadopt.solvers.equilibrium.paths import Trips

_PASSES, _MOST_STEPS = 2, 12


class Routes(NamedTuple):
    """Pair k has the routes from `first_route[k]`. From `first_slot[k]` come slots, its use of them, and prices."""

    first_route: np.ndarray
    first_arc: np.ndarray
    arcs: np.ndarray
    share: np.ndarray
    first_slot: np.ndarray
    slot: np.ndarray
    used: np.ndarray
    price: np.ndarray


class _Tallies(NamedTuple):
    """One pair's work. `penalty` is what it pays by slot, and the rest is zero between two pairs."""

    penalty: np.ndarray
    used: np.ndarray
    price: np.ndarray
    surplus: np.ndarray
    terms: np.ndarray


def empty_routes(pairs: int, routes: int = 0, arcs: int = 0, slots: int = 0) -> Routes:
    """With room for so many."""
    first_route, first_arc, first_slot = (np.zeros(count + 1, np.int64) for count in (pairs, routes, pairs))
    used, price = np.empty((2, slots), np.float32)
    arc, slot = np.empty(arcs, np.int32), np.empty(slots, np.int32)
    return Routes(first_route, first_arc, arc, np.empty(routes), first_slot, slot, used, price)


def least_total(layout: Layout, prices: Prices, trips: Trips, routes: Routes) -> float:
    """The cost of all trips on their cheapest routes, at prices that do not depend on their shares."""
    return _least_total(layout, prices, trips, routes, prices.rest.copy(), no_labels(len(layout.graph.gate)))


def reroute(layout: Layout, prices: Prices, trips: Trips, old: Routes, load: np.ndarray) -> Routes:
    """Give each pair its cheapest route, and balance its routes. This moves `prices.delay` and adds to `load`."""
    nodes, pairs, slots = len(layout.graph.gate), len(trips.load), len(prices.rest)
    new = empty_routes(pairs, len(old.share) + pairs, len(old.arcs) + pairs * nodes, len(old.slot) + pairs * nodes)
    surplus, terms = np.zeros(len(load) + slots, np.int32), np.empty((4 * nodes, 3))
    tallies = _Tallies(prices.rest.copy(), np.zeros(slots), np.zeros(slots), surplus, terms)
    _reroute(layout, prices, trips, old, new, load, tallies, no_labels(nodes))
    routes, entries = new.first_route[-1], new.first_slot[-1]
    sizes = pairs + 1, routes + 1, new.first_arc[routes], routes, pairs + 1, entries, entries, entries
    return Routes(*(array[:size].copy() for array, size in zip(new, sizes, strict=True)))


@compiled
def _least_total(
    layout: Layout, prices: Prices, trips: Trips, routes: Routes, penalty: np.ndarray, labels: Labels
) -> float:
    total = 0.0
    for source in range(len(trips.origin)):
        vehicle_class, origin = trips.vehicle_class[source], trips.origin[source]
        estimate = estimates(layout, prices, vehicle_class, origin)
        for pair in range(trips.first_pair[source], trips.first_pair[source + 1]):
            for entry in range(routes.first_slot[pair], routes.first_slot[pair + 1]):
                penalty[routes.slot[entry]] += routes.price[entry]
            least = search(layout, prices, vehicle_class, origin, trips.destination[pair], estimate, penalty, labels)
            total += trips.load[pair] * least
            for entry in range(routes.first_slot[pair], routes.first_slot[pair + 1]):
                penalty[routes.slot[entry]] = prices.rest[routes.slot[entry]]
    return total


@compiled
def _reroute(
    layout: Layout,
    prices: Prices,
    trips: Trips,
    old: Routes,
    new: Routes,
    load: np.ndarray,
    tallies: _Tallies,
    labels: Labels,
) -> None:
    for source in range(len(trips.origin)):
        vehicle_class, origin = trips.vehicle_class[source], trips.origin[source]
        estimate = estimates(layout, prices, vehicle_class, origin)
        for pair in range(trips.first_pair[source], trips.first_pair[source + 1]):
            _take_up(prices, old, new, pair, tallies)
            search(layout, prices, vehicle_class, origin, trips.destination[pair], estimate, tallies.penalty, labels)
            _add_route(layout.graph.head, new, pair, labels.arc, origin, trips.destination[pair])
            _balance(prices, new, pair, trips.load[pair], tallies)
            _put_down(prices, old, new, pair, trips.load[pair], load, tallies)


@uncounted
def _take_up(prices: Prices, old: Routes, new: Routes, pair: int, tallies: _Tallies) -> None:
    """Copy a pair's routes, and charge it its own prices."""
    for entry in range(old.first_slot[pair], old.first_slot[pair + 1]):
        slot = old.slot[entry]
        tallies.price[slot] = old.price[entry]
        tallies.penalty[slot] += old.price[entry] + prices.stiffness[slot >> 1] * old.used[entry]
    count = new.first_route[pair]
    for route in range(old.first_route[pair], old.first_route[pair + 1]):
        end = new.first_arc[count]
        for position in range(old.first_arc[route], old.first_arc[route + 1]):
            new.arcs[end], end = old.arcs[position], end + 1
        new.first_arc[count + 1], new.share[count], count = end, old.share[route], count + 1
    new.first_route[pair + 1] = count


@uncounted
def _add_route(head: np.ndarray, routes: Routes, pair: int, next_arc: np.ndarray, node: int, destination: int) -> None:
    count = routes.first_route[pair + 1]
    end = routes.first_arc[count]
    while node != destination:
        routes.arcs[end], end = next_arc[node], end + 1
        node = head[next_arc[node] >> 1]
    routes.first_arc[count + 1], routes.share[count], routes.first_route[pair + 1] = end, 0.0, count + 1


@uncounted
def _put_down(
    prices: Prices, old: Routes, new: Routes, pair: int, trips: float, load: np.ndarray, tallies: _Tallies
) -> None:
    """Close up the routes that have a share, list the slots that the pair uses or has a price for, and clear up."""
    count, entries = new.first_route[pair], new.first_slot[pair]
    start = new.first_arc[count]
    for route in range(new.first_route[pair], new.first_route[pair + 1]):
        share, end = new.share[route], new.first_arc[route + 1]
        for position in range(start, end):
            arc = new.arcs[position]
            slot = slot_of(prices, arc)
            tallies.penalty[slot] = prices.rest[slot]
            if share > 0.0:
                if tallies.used[slot] == 0.0 and tallies.price[slot] == 0.0:
                    new.slot[entries], entries = slot, entries + 1
                new.arcs[new.first_arc[count] + position - start] = arc
                load[arc] += trips * share * prices.weight[arc & 1]
                tallies.used[slot] += share
        if share > 0.0:
            new.first_arc[count + 1], new.share[count], count = new.first_arc[count] + end - start, share, count + 1
        start = end
    for entry in range(old.first_slot[pair], old.first_slot[pair + 1]):
        tallies.penalty[old.slot[entry]] = prices.rest[old.slot[entry]]
        if old.price[entry] > 0.0:
            new.slot[entries], entries = old.slot[entry], entries + 1
    for entry in range(new.first_slot[pair], entries):
        new.used[entry], new.price[entry] = tallies.used[new.slot[entry]], tallies.price[new.slot[entry]]
        tallies.used[new.slot[entry]] = tallies.price[new.slot[entry]] = 0.0
    new.first_route[pair + 1], new.first_slot[pair + 1] = count, entries


@uncounted
def _balance(prices: Prices, routes: Routes, pair: int, trips: float, tallies: _Tallies) -> None:
    """Shift a pair's trips from each of its routes to the cheapest, for as long as that pays."""
    first, last = routes.first_route[pair], routes.first_route[pair + 1]
    if last == first + 1:
        _add(prices, routes, first, trips, np.float64(1), tallies.penalty)
        return
    for _ in range(_PASSES):
        best, least = first, np.inf
        for route in range(first, last):
            cost = 0.0
            for position in range(routes.first_arc[route], routes.first_arc[route + 1]):
                cost += cost_of(prices, routes.arcs[position], tallies.penalty)
            if cost < least:
                best, least = route, cost
        for route in range(first, last):
            if route != best and routes.share[route] > 0.0:
                constant, count = _marginal_cost(prices, routes, best, route, trips, tallies)
                step = _root(constant, tallies.terms, count, routes.share[route])
                if step > 0.0:
                    _add(prices, routes, best, trips, step, tallies.penalty)
                    _add(prices, routes, route, trips, -step, tallies.penalty)


@uncounted
def _marginal_cost(
    prices: Prices, routes: Routes, to: int, off: int, trips: float, tallies: _Tallies
) -> tuple[float, int]:
    """Of shifting a share between two routes: a constant, and the count of the terms that it writes down.

    A term is a factor, a start and a rate, and stands for factor * max(start + rate * share, 0).
    """
    surplus, terms, constant, count, slots = tallies.surplus, tallies.terms, 0.0, 0, len(prices.delay)
    for route in (to, off):
        for position in range(routes.first_arc[route], routes.first_arc[route + 1]):
            surplus[routes.arcs[position]] += 1 if route == to else -1
            surplus[slots + slot_of(prices, routes.arcs[position])] += 1 if route == to else -1
    for route in (to, off):
        for position in range(routes.first_arc[route], routes.first_arc[route + 1]):
            arc = routes.arcs[position]
            slot, weight = slot_of(prices, arc), surplus[arc] * prices.weight[arc & 1]
            if weight:
                terms[count, 0], terms[count, 1] = weight, prices.delay[arc]
                terms[count, 2] = weight * trips * prices.steepness[arc >> 1]
                constant, count, surplus[arc] = constant + weight * prices.empty[arc >> 1], count + 1, 0
            if surplus[slots + slot]:
                terms[count, 0], terms[count, 1] = surplus[slots + slot], tallies.penalty[slot]
                terms[count, 2] = surplus[slots + slot] * prices.stiffness[slot >> 1]
                count, surplus[slots + slot] = count + 1, 0
    return constant, count


@uncounted
def _root(constant: float, terms: np.ndarray, count: int, most: float) -> float:
    """The share up to `most` at which such a marginal cost is about 0, by Newton's method within a bracket."""
    low, high, step, first_cost = 0.0, np.inf, 0.0, 0.0
    for _ in range(_MOST_STEPS):
        cost, slope = constant, 0.0
        for term in range(count):
            amount = terms[term, 1] + terms[term, 2] * step
            if amount > 0.0:
                cost, slope = cost + terms[term, 0] * amount, slope + terms[term, 0] * terms[term, 2]
        first_cost = min(first_cost, cost)
        if abs(cost) <= -1e-4 * first_cost or (step == most and cost < 0.0) or first_cost == 0.0:
            return step
        low, high = (step, high) if cost < 0.0 else (low, step)
        step = min(step - cost / slope, most)
        step = step if low < step < high else (low + high) / 2
    return low


@uncounted
def _add(prices: Prices, routes: Routes, route: int, trips: float, share: float, penalty: np.ndarray) -> None:
    routes.share[route] += share
    for position in range(routes.first_arc[route], routes.first_arc[route + 1]):
        arc = routes.arcs[position]
        prices.delay[arc] += share * trips * prices.weight[arc & 1] * prices.steepness[arc >> 1]
        penalty[slot_of(prices, arc)] += share * prices.stiffness[prices.road_of[arc >> 1]]
