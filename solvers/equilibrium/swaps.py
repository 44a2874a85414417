"""Swaps: the ways to move flow between two paths of one pair."""

from typing import NamedTuple

import numpy as np

from roadopt.solvers.equilibrium.compiled import compiled, inlined
from roadopt.solvers.equilibrium.curves import set_flow
from roadopt.solvers.equilibrium.paths import Paths, Trips

_MOST_CORRECTIONS = 8


class Swaps(NamedTuple):
    """Swap j moves flow from its pair's busiest path, `main[j]`, to the path `other[j]`.

    The `links` from `first[j]` gain that flow, and those from `middle[j]` up to `first[j + 1]` lose it. Links
    that the two paths share are left out. `surcharge[j]` is what the move adds in tolls and the like.
    """

    main: np.ndarray
    other: np.ndarray
    first: np.ndarray
    middle: np.ndarray
    links: np.ndarray
    surcharge: np.ndarray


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
    on_main, on_other = np.full(class_surcharge.shape[1], -1), np.full(class_surcharge.shape[1], -1)
    swap = end = 0
    for source in range(len(trips.origin)):
        extra = class_surcharge[trips.vehicle_class[source]]
        for pair in range(trips.first_pair[source], trips.first_pair[source + 1]):
            if first_path[pair + 1] - first_path[pair] < 2:
                continue
            busiest = first_path[pair]
            for path in range(first_path[pair], first_path[pair + 1]):
                busiest = path if flow[path] > flow[busiest] else busiest
            for position in range(first_link[busiest], first_link[busiest + 1]):
                on_main[path_links[position]] = busiest
            for path in range(first_path[pair], first_path[pair + 1]):
                if path == busiest:
                    continue
                for position in range(first_link[path], first_link[path + 1]):
                    link = path_links[position]
                    on_other[link] = path
                    if on_main[link] != busiest:
                        links[end], end = link, end + 1
                        surcharge[swap] += extra[link]
                middle[swap] = end
                for position in range(first_link[busiest], first_link[busiest + 1]):
                    link = path_links[position]
                    if on_other[link] != path:
                        links[end], end = link, end + 1
                        surcharge[swap] -= extra[link]
                main[swap], other[swap], first[swap + 1] = busiest, path, end
                swap += 1
    return Swaps(main, other, first, middle, links[:end], surcharge)


@compiled
def sweep(swaps: Swaps, flow: np.ndarray, links: np.ndarray, negligible: float) -> float:
    """Balance each swap in turn by a Newton step. Return the excess cost that was met on the way.

    A swap whose excess is `negligible` is left alone.
    """
    total = 0.0
    for swap in range(len(swaps.main)):
        main, other = swaps.main[swap], swaps.other[swap]
        difference, slope = cost_and_slope(swaps, swap, links)
        movable = flow[other] if difference > 0.0 else flow[main]
        total += movable * abs(difference)
        if movable * abs(difference) <= negligible:
            continue
        step = -np.sign(difference) * min(abs(difference) / slope, movable)
        after = _move(swaps, swap, links, step)
        # Newton's step overshoots where a curve is flat and then steep. The secant takes it back.
        for _ in range(_MOST_CORRECTIONS):
            if after / difference > -0.5:
                break
            back = -step * min(after / (after - difference), 0.75)
            step, after = step + back, _move(swaps, swap, links, back)
        flow[main] -= step
        flow[other] += step
    return total


@inlined
def cost_and_slope(swaps: Swaps, swap: int, links: np.ndarray) -> tuple[float, float]:
    """How much dearer the other path is than the main one, and how fast that grows with the swap."""
    difference, slope = swaps.surcharge[swap], 0.0
    for position in range(swaps.first[swap], swaps.middle[swap]):
        link = links[swaps.links[position]]
        difference, slope = difference + link.time, slope + link.slope
    for position in range(swaps.middle[swap], swaps.first[swap + 1]):
        link = links[swaps.links[position]]
        difference, slope = difference - link.time, slope + link.slope
    return difference, slope


@inlined
def _move(swaps: Swaps, swap: int, links: np.ndarray, step: float) -> float:
    """Apply a step to the links, and return the new difference in cost."""
    difference = swaps.surcharge[swap]
    for position in range(swaps.first[swap], swaps.middle[swap]):
        link = links[swaps.links[position]]
        set_flow(link, link.flow + step)
        difference += link.time
    for position in range(swaps.middle[swap], swaps.first[swap + 1]):
        link = links[swaps.links[position]]
        set_flow(link, link.flow - step)
        difference -= link.time
    return difference
