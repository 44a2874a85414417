"""The paths that each pair uses, and their renewal from shortest path trees."""

from functools import partial
from typing import NamedTuple

import numpy as np

from roadopt.solvers.equilibrium.compiled import compiled, inlined, uncounted
from roadopt.solvers.equilibrium.threads import in_parts
from roadopt.solvers.equilibrium.trees import NONE, Graph, companion_of, make_scratch, update_ordered_tree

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
    By source, `parent` and `order` hold a tree, and `room` counts the paths and their links after the next renewal.
    """

    parent: np.ndarray
    least_cost: np.ndarray
    excess: np.ndarray
    new_length: np.ndarray
    order: np.ndarray
    room: np.ndarray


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


def no_survey(trips: Trips, nodes: int) -> Survey:
    pairs, sources = len(trips.load), len(trips.origin)
    trees, order = np.full((sources, nodes), NONE, np.int32), np.tile(np.arange(nodes, dtype=np.uint32), (sources, 1))
    by_pair = np.zeros(pairs), np.zeros(pairs), np.zeros(pairs, np.int64)
    return Survey(trees, *by_pair, order, np.zeros((sources, 2), np.int64))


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
            for position in range(np.uint64(first_link[path]), np.uint64(first_link[path + 1])):
                total[path_links[position]] += amount


@compiled
def survey_sources(
    graph: Graph, trips: Trips, paths: Paths, class_cost: np.ndarray, survey: Survey, first: int, last: int
) -> None:
    """Fill in the survey for a range of sources. Ranges share no output, so threads can take one each."""
    first_path, first_link, _, flow = paths
    tail, scratch = graph.tail, make_scratch(graph, class_cost[0])
    for source in range(first, last):
        origin, cost, parent = trips.origin[source], class_cost[trips.vehicle_class[source]], survey.parent[source]
        if trips.vehicle_class[source] != (trips.vehicle_class[source - 1] if source > first else 0):
            scratch = make_scratch(graph, cost)
        update_ordered_tree(graph, scratch, origin, parent, survey.order[source])
        distance, path_count, link_count = scratch.distance, 0, 0
        for pair in range(trips.first_pair[source], trips.first_pair[source + 1]):
            node = trips.destination[pair]
            bypass = np.inf if trips.bypass[pair] == NONE else cost[trips.bypass[pair]]
            least, best_known, excess = min(distance[node], bypass), np.inf, 0.0
            for path in range(first_path[pair], first_path[pair + 1]):
                if flow[path] > 0.0:
                    path_cost = _path_cost(paths, path, cost)
                    if path_cost < np.inf:
                        path_count, link_count = path_count + 1, link_count + first_link[path + 1] - first_link[path]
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
            path_count, link_count = path_count + (length != 0), link_count + abs(length)
        survey.room[source, 0], survey.room[source, 1] = path_count, link_count


def renew_paths(graph: Graph, trips: Trips, old: Paths, class_cost: np.ndarray, survey: Survey, threads: int) -> Paths:
    """Drop the empty and closed paths, and add the survey's. Load without an open path goes to the cheapest."""
    ends = survey.room.cumsum(axis=0)
    paths, links = ends[-1].tolist() if len(ends) else (0, 0)
    starts = np.zeros(len(trips.load) + 1, np.int64), np.zeros(paths + 1, np.int64)
    new = Paths(*starts, np.empty(links, np.uint32), np.empty(paths))
    in_parts(partial(renew_sources, graph, trips, old, new, class_cost, survey, ends), len(ends), threads)
    return new


@uncounted
def renew_sources(
    graph: Graph, trips: Trips, old: Paths, new: Paths, class_cost: np.ndarray, survey: Survey, ends: np.ndarray,
    first: int, last: int,
) -> None:  # fmt: skip
    """The paths of source s and their links end at `ends[s]` in the new arrays."""
    first_path, first_link, links, flow = new
    for source in range(first, last):
        cost, parent = class_cost[trips.vehicle_class[source]], survey.parent[source]
        count, end = ends[source, 0] - survey.room[source, 0], ends[source, 1] - survey.room[source, 1]
        for pair in range(trips.first_pair[source], trips.first_pair[source + 1]):
            stranded, carried = not survey.excess[pair] < np.inf, 0.0
            for path in range(old.first_path[pair], old.first_path[pair + 1]):
                if old.flow[path] > 0.0 and (not stranded or _path_cost(old, path, cost) < np.inf):
                    start, length = old.first_link[path], old.first_link[path + 1] - old.first_link[path]
                    for step in range(length):
                        links[np.uint64(end + step)] = old.links[np.uint64(start + step)]
                    end += length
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
                    node = graph.tail[parent[node]]
                flow[count], first_link[count + 1] = 0.0, end
                count += 1
            if stranded:
                flow[count - 1] += max(trips.load[pair] - carried, 0.0)
            first_path[pair + 1] = count


@inlined
def _path_cost(paths: Paths, path: int, cost: np.ndarray) -> float:
    """Summed from the origin on, as in a tree, so that both round alike. Unsigned positions need no sign check."""
    total = 0.0
    for position in range(paths.first_link[path + 1] - 1, paths.first_link[path] - 1, -1):
        total += cost[paths.links[np.uint64(position)]]
    return total
