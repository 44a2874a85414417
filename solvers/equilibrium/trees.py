"""Shortest path trees that start from the previous tree."""

from typing import NamedTuple

import numpy as np

from roadopt.solvers.equilibrium.buckets import Buckets, counting, make_buckets, put, take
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


class Scratch(NamedTuple):
    """Room for making trees at one set of costs. On a small graph, getting it takes longer than a tree does.

    `cost` includes the companions, and `distance` is that of the last tree.
    """

    cost: np.ndarray
    distance: np.ndarray
    pending: np.ndarray
    queue: Buckets


@compiled
def make_scratch(graph: Graph, cost: np.ndarray) -> Scratch:
    nodes, total = len(graph.gate), np.empty(len(cost))
    for link in range(len(cost)):
        total[link] = cost[link]
    for link in range(len(graph.companion)):
        if graph.companion[link] != NONE:
            total[link] += cost[graph.companion[link]]
    return Scratch(total, np.empty(nodes), np.empty(2 * nodes, np.uint32), make_buckets(nodes, total))


@compiled
def update_tree(graph: Graph, cost: np.ndarray, origin: int, parent: np.ndarray) -> np.ndarray:
    """Turn `parent`, each node's link in any tree or NONE, into a shortest path tree. Return the distances."""
    scratch = make_scratch(graph, cost)
    update_ordered_tree(graph, scratch, origin, parent, counting(len(parent)))
    return scratch.distance


@uncounted
def update_ordered_tree(graph: Graph, scratch: Scratch, origin: int, parent: np.ndarray, order: np.ndarray) -> None:
    """The same, faster for a tree that is updated often. `order` lists the nodes, and is kept for the next time."""
    _distances_along(graph.tail, scratch, origin, parent, order)
    _shorten(graph, scratch.cost, origin, parent, scratch.distance, scratch.queue)


@inlined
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
    scratch = make_scratch(graph, amount)
    _distances_along(graph.tail, scratch, origin, parent, counting(len(parent)))
    return scratch.distance


@inlined
def companion_of(graph: Graph, link: int) -> int:
    return graph.companion[link] if len(graph.companion) else NONE


@inlined
def _distances_along(tail: np.ndarray, scratch: Scratch, origin: int, parent: np.ndarray, order: np.ndarray) -> None:
    """Each node's distance along the tree, infinite for nodes outside it.

    This sorts `order` so that parents come first. In that order no node has to wait for the ones above it.
    """
    cost, distance, unknown = scratch.cost, scratch.distance, -1.0
    listed, waiting = scratch.pending[: len(order)], scratch.pending[len(order) :]
    for place in range(len(order)):
        distance[place], listed[place] = unknown, order[place]
    done = np.uint32(0)
    for first in listed:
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
