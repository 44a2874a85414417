"""What a pair pays in the relaxation, with prices of its own for using more of a road than it may.

Arc 2a is link a in mixed traffic, and arc 2a + 1 the same link dedicated. Slots 2r and 2r + 1 are those of road r.
"""

from typing import NamedTuple

import numpy as np

from roadopt.solvers.equilibrium.compiled import compiled, inlined, uncounted
from roadopt.solvers.equilibrium.heap import drop_first, lift
from roadopt.solvers.equilibrium.trees import NONE, Graph, update_tree


class Layout(NamedTuple):
    """`backwards` is the graph reversed. By class, `closed` is infinite on its closed links and `modes` is 1 or 2."""

    graph: Graph
    backwards: Graph
    closed: np.ndarray
    modes: np.ndarray


class Prices(NamedTuple):
    """A car unit counts `weight[mode]`, and for that pays `empty[link] + max(delay[arc], 0)`.

    Each unit adds `steepness[link]` to the delay. A pair also pays the positive part of `rest[slot]` + its own price
    + `stiffness[road]` * its share.
    """

    road_of: np.ndarray
    weight: np.ndarray
    empty: np.ndarray
    delay: np.ndarray
    steepness: np.ndarray
    rest: np.ndarray
    stiffness: np.ndarray


class Labels(NamedTuple):
    """One search's work: by node, the cost to the destination, that plus the estimate, the next arc, and a heap."""

    cost: np.ndarray
    key: np.ndarray
    arc: np.ndarray
    heap: np.ndarray
    place: np.ndarray
    reached: np.ndarray


def no_labels(nodes: int) -> Labels:
    arc, heap, reached = np.zeros((3, nodes), np.int64)
    return Labels(np.full(nodes, np.inf), np.zeros(nodes), arc, heap, np.full(nodes, NONE, np.int64), reached)


@compiled
def estimates(layout: Layout, prices: Prices, vehicle_class: int, origin: int) -> np.ndarray:
    """The least costs from an origin without any pair's own prices."""
    cost = np.full(len(prices.empty), np.inf)
    for link in range(len(cost)):
        for arc in range(2 * link, 2 * link + layout.modes[vehicle_class]):
            cost[link] = min(cost[link], cost_of(prices, arc, prices.rest) + layout.closed[vehicle_class, link])
    return update_tree(layout.graph, cost, origin, np.full(len(layout.graph.gate), NONE, np.int32))


@uncounted
def search(
    layout: Layout, prices: Prices, vehicle_class: int, origin: int, destination: int, estimate: np.ndarray,
    penalty: np.ndarray, labels: Labels,
) -> float:  # fmt: skip
    """A* from the destination back to the origin. It leaves the route in `labels.arc`."""
    cost, key, next_arc, heap, place, reached = labels
    back = layout.backwards
    cost[destination], key[destination], reached[0], count = 0.0, 0.0, destination, 1
    size = lift(heap, place, 0 * origin, key, destination)
    while size and heap[0] != origin:
        node, size = heap[0], drop_first(heap, place, size, key)
        for position in range(back.first_leaving[node], back.first_leaving[node + 1]):
            link = np.int64(back.leaving[position])
            tail = np.int64(back.head[link])
            if back.gate[tail] in (NONE, origin) and estimate[tail] + layout.closed[vehicle_class, link] < np.inf:
                for arc in range(2 * link, 2 * link + layout.modes[vehicle_class]):
                    total = cost[node] + cost_of(prices, arc, penalty)
                    if total < cost[tail]:
                        if cost[tail] == np.inf:
                            reached[count], count = tail, count + 1
                        cost[tail], key[tail], next_arc[tail] = total, total + estimate[tail], arc
                        size = lift(heap, place, size, key, tail)  # type: ignore[arg-type]
    least = cost[origin]
    for position in range(count):
        cost[reached[position]], place[reached[position]] = np.inf, NONE
    return least


@inlined
def cost_of(prices: Prices, arc: int, penalty: np.ndarray) -> float:
    time = prices.empty[arc >> 1] + max(prices.delay[arc], 0.0)
    return prices.weight[arc & 1] * time + max(penalty[slot_of(prices, arc)], 0.0)


@inlined
def slot_of(prices: Prices, arc: int) -> int:
    return 2 * prices.road_of[arc >> 1] + (arc & 1)
