"""Shortest path trees that start from the previous tree."""

from typing import NamedTuple

import numpy as np

from roadopt.solvers.equilibrium.compiled import compiled, inlined

NONE = -1


class Graph(NamedTuple):
    """The links that leave node i are `leaving[first_leaving[i]:first_leaving[i + 1]]`.

    `gate[i]` is the one origin whose trips may leave node i, or NONE if all may. A route that uses a link also uses
    its `companion[link]`, if that is not NONE, and may so use it more than once. The array is empty if no link has one.
    """

    tail: np.ndarray
    head: np.ndarray
    first_leaving: np.ndarray
    leaving: np.ndarray
    gate: np.ndarray
    companion: np.ndarray


def make_graph(tail: np.ndarray, head: np.ndarray, gate: np.ndarray, companion: np.ndarray | None = None) -> Graph:
    leaving = np.argsort(tail, kind="stable")
    first_leaving = np.searchsorted(tail[leaving], np.arange(len(gate) + 1))
    unsigned = (array.astype(np.uint32) for array in (tail, head, first_leaving, leaving))
    companion = np.zeros(0) if companion is None else companion
    return Graph(*unsigned, gate.astype(np.int32), companion.astype(np.int32))  # type: ignore[call-arg]


@compiled
def update_tree(graph: Graph, cost: np.ndarray, origin: int, parent: np.ndarray) -> np.ndarray:
    """Turn `parent`, each node's link in any tree or NONE, into a shortest path tree. Return the distances.

    One scan finds the links that beat the old tree, and Dijkstra's method spreads the gains from there. Near
    equilibrium few links do, so the heap is hardly used.
    """
    tail, head, first_leaving, leaving, gate, _ = graph
    cost = _with_companions(graph, cost)
    distance = _distances_along(tail, cost, origin, parent)
    heap = np.empty(len(parent), dtype=np.uint32)
    place = np.full(len(parent), NONE, dtype=np.int32)
    size = 0
    for link in range(len(tail)):
        start, end = tail[link], head[link]
        if distance[start] + cost[link] < distance[end] and gate[start] in (NONE, origin):
            distance[end], parent[end] = distance[start] + cost[link], link
            size = lift(heap, place, size, distance, end)
    while size:
        start = heap[0]
        size = drop_first(heap, place, size, distance)
        if gate[start] in (NONE, origin):
            for position in range(first_leaving[start], first_leaving[start + 1]):
                link = leaving[position]
                end = head[link]
                if distance[start] + cost[link] < distance[end]:
                    distance[end], parent[end] = distance[start] + cost[link], link
                    size = lift(heap, place, size, distance, end)
    return distance


@compiled
def sums_along(graph: Graph, amount: np.ndarray, origin: int, parent: np.ndarray) -> np.ndarray:
    """The sum of an amount, which is not negative, over the tree's route to each node."""
    return _distances_along(graph.tail, _with_companions(graph, amount), origin, parent)


@inlined
def companion_of(graph: Graph, link: int) -> int:
    return graph.companion[link] if len(graph.companion) else NONE


@compiled
def _with_companions(graph: Graph, cost: np.ndarray) -> np.ndarray:
    if not len(graph.companion):
        return cost
    total = cost.copy()
    for link, companion in enumerate(graph.companion):
        if companion != NONE:
            total[link] += cost[companion]
    return total


@compiled
def _distances_along(tail: np.ndarray, cost: np.ndarray, origin: int, parent: np.ndarray) -> np.ndarray:
    """Each node's distance along the tree, infinite for nodes outside it."""
    unknown = -1.0
    distance = np.empty(len(parent))
    for index in range(len(parent)):
        distance[index] = np.inf if parent[index] == NONE else unknown
    distance[origin] = 0.0
    waiting = np.empty(len(parent), dtype=np.uint32)
    for first in np.arange(len(parent), dtype=np.uint32):
        node, depth = first, 0
        while distance[node] == unknown:
            waiting[depth] = node
            node, depth = tail[parent[node]], depth + 1
        total = distance[node]
        for level in range(depth - 1, -1, -1):
            total += cost[parent[waiting[level]]]
            distance[waiting[level]] = total
    return distance


@inlined
def lift(heap: np.ndarray, place: np.ndarray, size: int, key: np.ndarray, node: int) -> int:
    """Put a node whose key fell into a binary heap, or move it up. Return the heap's size."""
    position = place[node]
    if position == NONE:
        position, size = size, size + 1
    while position > 0:
        above = (position - 1) >> 1
        if key[heap[above]] <= key[node]:
            break
        heap[position], place[heap[above]] = heap[above], position
        position = above
    heap[position], place[node] = node, position
    return size


@inlined
def drop_first(heap: np.ndarray, place: np.ndarray, size: int, key: np.ndarray) -> int:
    first, last = heap[0], heap[size - 1]
    size -= 1
    position, below = 0, 1
    while below < size:
        below += below + 1 < size and key[heap[below + 1]] < key[heap[below]]
        if key[last] <= key[heap[below]]:
            break
        heap[position], place[heap[below]] = heap[below], position
        position, below = below, 2 * below + 1
    heap[position], place[last] = last, position
    place[first] = NONE
    return size
