"""Shortest path trees that start from the previous tree."""

from typing import NamedTuple

import numpy as np

from roadopt.solvers.equilibrium.buckets import Buckets, make_buckets, put, take
from roadopt.solvers.equilibrium.compiled import compiled, inlined, uncounted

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
    """Turn `parent`, each node's link in any tree or NONE, into a shortest path tree. Return the distances."""
    return update_ordered_tree(graph, cost, origin, parent, np.arange(len(parent), dtype=np.uint32))


@compiled
def update_ordered_tree(
    graph: Graph, cost: np.ndarray, origin: int, parent: np.ndarray, order: np.ndarray
) -> np.ndarray:
    """The same, faster for a tree that is updated often. `order` lists the nodes, and is kept for the next time."""
    cost = _with_companions(graph, cost)
    distance = _distances_along(graph.tail, cost, origin, parent, order)
    _shorten(graph, cost, origin, parent, distance, make_buckets(len(parent), cost))
    return distance


@uncounted
def _shorten(
    graph: Graph, cost: np.ndarray, origin: int, parent: np.ndarray, distance: np.ndarray, queue: Buckets
) -> None:
    """One scan finds the links that beat the old tree, and the gains spread from there, the nearest first.

    Near equilibrium few links do, so the queue is hardly used.
    """
    tail, head, first_leaving, leaving, gate, _ = graph
    bucket, last_bucket = len(queue.after), 0
    for link in range(len(tail)):
        start, end = tail[link], head[link]
        if distance[start] + cost[link] < distance[end] and gate[start] in (NONE, origin):
            distance[end], parent[end] = distance[start] + cost[link], link
            own = put(queue, end, distance[end])
            bucket, last_bucket = min(bucket, own), max(last_bucket, own)
    while bucket <= last_bucket:
        if queue.after[bucket] == bucket:
            bucket += 1
            continue
        start = take(queue, bucket)
        if gate[start] in (NONE, origin):
            for position in range(first_leaving[start], first_leaving[start + 1]):
                link = leaving[position]
                end, reached = head[link], distance[start] + cost[link]
                if reached < distance[end]:
                    distance[end], parent[end] = reached, link
                    own = put(queue, end, reached)
                    bucket, last_bucket = min(bucket, own), max(last_bucket, own)


@compiled
def sums_along(graph: Graph, amount: np.ndarray, origin: int, parent: np.ndarray) -> np.ndarray:
    """The sum of an amount, which is not negative, over the tree's route to each node."""
    order = np.arange(len(parent), dtype=np.uint32)
    return _distances_along(graph.tail, _with_companions(graph, amount), origin, parent, order)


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
def _distances_along(
    tail: np.ndarray, cost: np.ndarray, origin: int, parent: np.ndarray, order: np.ndarray
) -> np.ndarray:
    """Each node's distance along the tree, infinite for nodes outside it.

    This sorts `order` so that parents come first. In that order no node has to wait for the ones above it.
    """
    unknown = -1.0
    distance, waiting = np.full(len(parent), unknown), np.empty(len(parent), dtype=np.uint32)
    done = np.uint32(0)
    for first in order.copy():
        if distance[first] != unknown:
            continue
        node, depth = first, 0
        while node != origin and parent[node] != NONE and distance[tail[np.uint32(parent[node])]] == unknown:
            waiting[depth] = node
            node, depth = tail[parent[node]], depth + 1
        while True:
            link = np.uint32(parent[node])
            if node == origin or parent[node] == NONE:
                distance[node] = 0.0 if node == origin else np.inf
            else:
                distance[node] = distance[tail[link]] + cost[link]
            order[done], done = node, np.uint32(done + 1)
            if depth == 0:
                break
            node, depth = waiting[depth - 1], depth - 1
    return distance
