"""The paths that each pair uses, and their renewal from shortest path trees."""

from typing import NamedTuple

import numpy as np

from roadopt.solvers.equilibrium.compiled import compiled, inlined
from roadopt.solvers.equilibrium.trees import NONE, Graph, companion_of, update_tree

# A tree's path is new only if it beats every known path by more than rounding can.
_ROUNDING = 1e-14
BYPASS = -1


class Trips(NamedTuple):
    """Pairs grouped by source, which is a class and an origin.

    Source s has the pairs from `first_pair[s]` up to `first_pair[s + 1]`. `load` is in car units.
    A pair with elastic demand has a `bypass`: a link outside the graph that carries the trips not made.
    """

    vehicle_class: np.ndarray
    origin: np.ndarray
    first_pair: np.ndarray
    destination: np.ndarray
    bypass: np.ndarray
    load: np.ndarray


class Paths(NamedTuple):
    """Pair k has the paths from `first_path[k]`, and path p the `links` from `first_link[p]`, last link first.

    Invariant: a pair's flows add up to its load, unless it has no path yet.
    """

    first_path: np.ndarray
    first_link: np.ndarray
    links: np.ndarray
    flow: np.ndarray


class Survey(NamedTuple):
    """What the shortest path trees say about the current paths, by pair.

    `excess` is the cost incurred above `least_cost`; it is infinite while any load has no open path.
    `new_length` counts the links of a cheaper path that the pair lacks, or is BYPASS if that is the one.
    `parent` has one tree per source.
    """

    parent: np.ndarray
    least_cost: np.ndarray
    excess: np.ndarray
    new_length: np.ndarray


def make_trips(
    vehicle_class: np.ndarray,
    origin: np.ndarray,
    destination: np.ndarray,
    load: np.ndarray,
    bypass: np.ndarray | None = None,
) -> Trips:
    """Trips from pairs that are sorted by class and origin."""
    first = np.flatnonzero(np.diff(vehicle_class, prepend=-1) | np.diff(origin, prepend=-1))
    bypass = np.full(len(load), NONE) if bypass is None else bypass
    indices = (vehicle_class[first], origin[first], np.append(first, len(load)), destination, bypass)
    return Trips(*(array.astype(np.int64) for array in indices), load.astype(float))  # type: ignore[call-arg]


def no_paths(pairs: int) -> Paths:
    return Paths(np.zeros(pairs + 1, np.int64), np.zeros(1, np.int64), np.zeros(0, np.uint32), np.zeros(0))


def trips_of(trips: Trips, pairs: np.ndarray) -> tuple[Trips, np.ndarray]:
    """The trips of some pairs, listed in rising order, and the sources that they come from."""
    source = np.searchsorted(trips.first_pair, pairs, side="right") - 1
    columns = (trips.destination[pairs], trips.load[pairs], trips.bypass[pairs])
    return make_trips(trips.vehicle_class[source], trips.origin[source], *columns), np.unique(source)


def paths_of(paths: Paths, pairs: np.ndarray) -> Paths:
    """The paths of some pairs."""

    def ranges(first: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sizes = first[chosen + 1] - first[chosen]
        starts = np.append(0, np.cumsum(sizes))
        return starts, np.arange(starts[-1]) + np.repeat(first[chosen] - starts[:-1], sizes)

    first_path, kept = ranges(paths.first_path, pairs)
    first_link, positions = ranges(paths.first_link, kept)
    return Paths(first_path, first_link, paths.links[positions], paths.flow[kept])


def joined_paths(one: Paths, other: Paths) -> Paths:
    """The paths of one set of pairs and then of another."""
    return Paths(
        np.append(one.first_path[:-1], other.first_path + len(one.flow)),
        np.append(one.first_link[:-1], other.first_link + len(one.links)),
        np.append(one.links, other.links),
        np.append(one.flow, other.flow),
    )


@compiled
def add_up(trips: Trips, paths: Paths, class_flow: np.ndarray) -> None:
    """Set each class's link flows from the path flows."""
    first_path, first_link, path_links, flow = paths
    class_flow[:] = 0.0
    for source in range(len(trips.origin)):
        total = class_flow[trips.vehicle_class[source]]
        for path in range(first_path[trips.first_pair[source]], first_path[trips.first_pair[source + 1]]):
            amount = flow[path]
            for position in range(first_link[path], first_link[path + 1]):
                total[path_links[position]] += amount


@compiled
def survey_sources(
    graph: Graph, trips: Trips, paths: Paths, class_cost: np.ndarray, survey: Survey, first: int, last: int
) -> None:
    """Fill in the survey for a range of sources. Ranges share no output, so threads can take one each."""
    first_path, first_link, path_links, flow = paths
    tail = graph.tail
    for source in range(first, last):
        origin, cost, parent = (trips.origin[source], class_cost[trips.vehicle_class[source]], survey.parent[source])
        distance = update_tree(graph, cost, origin, parent)
        for pair in range(trips.first_pair[source], trips.first_pair[source + 1]):
            node = trips.destination[pair]
            bypass = np.inf if trips.bypass[pair] == NONE else cost[trips.bypass[pair]]
            least, best_known, excess = min(distance[node], bypass), np.inf, 0.0
            for path in range(first_path[pair], first_path[pair + 1]):
                if flow[path] > 0.0:
                    path_cost = 0.0
                    for position in range(first_link[path + 1] - 1, first_link[path] - 1, -1):
                        path_cost += cost[path_links[position]]
                    best_known = min(best_known, path_cost)
                    excess += flow[path] * (path_cost - least)
            length = 0
            if least < best_known * (1.0 - _ROUNDING):
                length = BYPASS if least == bypass else 0
                while length != BYPASS and node != origin:
                    length += 1 + (companion_of(graph, parent[node]) != NONE)
                    node = tail[parent[node]]
            survey.least_cost[pair], survey.new_length[pair] = least, length
            survey.excess[pair] = excess if best_known < np.inf else np.inf


@compiled
def renew_paths(graph: Graph, trips: Trips, old: Paths, class_cost: np.ndarray, survey: Survey) -> Paths:
    """Drop the empty and closed paths, and add the survey's. Load without an open path goes to the cheapest."""
    pairs, tail = len(trips.load), graph.tail
    room = len(old.links)
    for pair in range(pairs):
        room += abs(survey.new_length[pair])
    first_path = np.zeros(pairs + 1, dtype=np.int64)
    first_link = np.zeros(len(old.flow) + pairs + 1, dtype=np.int64)
    links, flow = np.empty(room, dtype=np.uint32), np.empty(len(old.flow) + pairs)
    count = end = 0
    for source in range(len(trips.origin)):
        cost, parent = class_cost[trips.vehicle_class[source]], survey.parent[source]
        for pair in range(trips.first_pair[source], trips.first_pair[source + 1]):
            stranded, carried = survey.excess[pair] == np.inf, 0.0
            for path in range(old.first_path[pair], old.first_path[pair + 1]):
                if old.flow[path] > 0.0 and not (stranded and _is_closed(old, path, cost)):
                    for position in range(old.first_link[path], old.first_link[path + 1]):
                        links[end], end = old.links[position], end + 1
                    flow[count], first_link[count + 1] = old.flow[path], end
                    count, carried = count + 1, carried + old.flow[path]
            if survey.new_length[pair]:
                node = trips.destination[pair]
                if survey.new_length[pair] == BYPASS:
                    links[end], end = trips.bypass[pair], end + 1
                while survey.new_length[pair] != BYPASS and node != trips.origin[source]:
                    links[end], end = parent[node], end + 1
                    if companion_of(graph, parent[node]) != NONE:
                        links[end], end = graph.companion[parent[node]], end + 1
                    node = tail[parent[node]]
                flow[count], first_link[count + 1] = 0.0, end
                count += 1
            if stranded:
                flow[count - 1] += max(trips.load[pair] - carried, 0.0)
            first_path[pair + 1] = count
    return Paths(first_path, first_link[: count + 1], links[:end], flow[:count])


@inlined
def _is_closed(paths: Paths, path: int, cost: np.ndarray) -> bool:
    total = 0.0
    for position in range(paths.first_link[path], paths.first_link[path + 1]):
        total += cost[paths.links[position]]
    return total == np.inf
