"""Swaps: the ways to move flow between two paths of one pair."""

from typing import NamedTuple

import numpy as np

from roadopt.solvers.equilibrium.compiled import compiled, inlined, internal
from roadopt.solvers.equilibrium.cycles import Cycles, cost_and_slope, push
from roadopt.solvers.equilibrium.paths import Paths, Trips


class Swaps(NamedTuple):
    """Swap j moves flow from its pair's busiest path, `main[j]`, to the path `other[j]`, around cycle j.

    Links that the two paths share are not in the cycle.
    """

    main: np.ndarray
    other: np.ndarray
    cycles: Cycles


@compiled
def find_swaps(trips: Trips, paths: Paths, class_surcharge: np.ndarray) -> Swaps:
    first_path, first_link, path_links, flow = paths
    count, room = len(flow) - len(trips.load), 0
    for pair in range(len(trips.load)):
        choices = first_path[pair + 1] - first_path[pair]
        room += (choices - 1) * (first_link[first_path[pair + 1]] - first_link[first_path[pair]])
    main, other = np.empty(count, dtype=np.int64), np.empty(count, dtype=np.int64)
    first, middle = np.zeros(count + 1, dtype=np.int64), np.empty(count, dtype=np.int64)
    links, surcharge = np.empty(room, dtype=np.uint32), np.zeros(count)
    # How much more often the other path uses a link than the main one. It is 0 again after each swap.
    surplus = np.zeros(class_surcharge.shape[1], dtype=np.int32)
    swap = end = 0
    for source in range(len(trips.origin)):
        extra = class_surcharge[trips.vehicle_class[source]]
        for pair in range(trips.first_pair[source], trips.first_pair[source + 1]):
            if first_path[pair + 1] - first_path[pair] < 2:
                continue
            busiest = first_path[pair]
            for path in range(first_path[pair], first_path[pair + 1]):
                busiest = path if flow[path] > flow[busiest] else busiest
            for path in range(first_path[pair], first_path[pair + 1]):
                if path == busiest:
                    continue
                start, stop, main_start, main_stop = _differing(paths, path, busiest)
                for position in range(start, stop):
                    surplus[path_links[position]] += 1
                for position in range(main_start, main_stop):
                    surplus[path_links[position]] -= 1
                for position in range(start, stop):
                    link = path_links[position]
                    if surplus[link] > 0:
                        surplus[link] -= 1
                        links[end], end = link, end + 1
                        surcharge[swap] += extra[link]
                middle[swap] = end
                for position in range(main_start, main_stop):
                    link = path_links[position]
                    if surplus[link] < 0:
                        surplus[link] += 1
                        links[end], end = link, end + 1
                        surcharge[swap] -= extra[link]
                main[swap], other[swap], first[swap + 1] = busiest, path, end
                swap += 1
    return Swaps(main, other, Cycles(first, middle, links[:end], surcharge))


@inlined
def _differing(paths: Paths, one: int, other: int) -> tuple[int, int, int, int]:
    """The range of each of two paths' links, without the beginning and the end that they share."""
    start, stop = paths.first_link[one], paths.first_link[one + 1]
    other_start, other_stop = paths.first_link[other], paths.first_link[other + 1]
    while start < stop and other_start < other_stop and paths.links[start] == paths.links[other_start]:
        start, other_start = start + 1, other_start + 1
    while start < stop and other_start < other_stop and paths.links[stop - 1] == paths.links[other_stop - 1]:
        stop, other_stop = stop - 1, other_stop - 1
    return start, stop, other_start, other_stop


@internal
def sweep(swaps: Swaps, flow: np.ndarray, links: np.ndarray, kinks: np.ndarray, negligible: float) -> float:
    """Balance each swap in turn, unless its excess cost is `negligible`. Return the excess met on the way."""
    cycles, total = swaps.cycles, 0.0
    for swap in range(len(swaps.main)):
        main, other = swaps.main[swap], swaps.other[swap]
        cost, slope = cost_and_slope(cycles, swap, links)
        movable = flow[other] if cost > 0.0 else flow[main]
        total += movable * abs(cost)
        if movable * abs(cost) > negligible:
            step = push(cycles, swap, links, kinks, cost, slope, movable)
            flow[main] -= step
            flow[other] += step
    return total
