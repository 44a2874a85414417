"""Cycles, around which flow can be pushed without breaking its conservation."""

from typing import NamedTuple

import numpy as np

from roadopt.solvers.equilibrium.compiled import compiled, inlined
from roadopt.solvers.equilibrium.curves import add_flow
from roadopt.solvers.equilibrium.trees import NONE, Graph

_MOST_CORRECTIONS = 40


class Cycles(NamedTuple):
    """A push around cycle j adds flow to the `links` from `first[j]`, and takes it from those from `middle[j]`.

    `surcharge[j]` is what the push adds in tolls and the like.
    """

    first: np.ndarray
    middle: np.ndarray
    links: np.ndarray
    surcharge: np.ndarray


@inlined
def cost_and_slope(cycles: Cycles, cycle: int, links: np.ndarray) -> tuple[float, float]:
    """The cost of pushing one unit, and how fast that grows with the push."""
    cost, slope = cycles.surcharge[cycle], 0.0
    for position in range(cycles.first[cycle], cycles.middle[cycle]):
        link = links[cycles.links[np.uint64(position)]]
        cost, slope = cost + link.time, slope + link.slope
    for position in range(cycles.middle[cycle], cycles.first[cycle + 1]):
        link = links[cycles.links[np.uint64(position)]]
        cost, slope = cost - link.time, slope + link.slope
    return cost, slope


@inlined
def push(
    cycles: Cycles, cycle: int, links: np.ndarray, kinks: np.ndarray, cost: float, slope: float, most: float
) -> float:
    """Take a Newton step of at most `most` towards zero cost. Return the push, which may be negative."""
    step = change = -np.sign(cost) * min(abs(cost) / slope, most)
    for _ in range(_MOST_CORRECTIONS):
        after = _shift(cycles, cycle, links, kinks, change)
        if after / cost > -0.5:
            return step
        # Newton's step overshoots where a curve is flat and then steep. The secant takes it back.
        change = -step * min(after / (after - cost), 0.75)
        step += change
    return step - change


@inlined
def _shift(cycles: Cycles, cycle: int, links: np.ndarray, kinks: np.ndarray, step: float) -> float:
    """Apply a push to the links, and return the cycle's new cost."""
    cost = cycles.surcharge[cycle]
    for position in range(cycles.first[cycle], cycles.first[cycle + 1]):
        link, sign = cycles.links[np.uint64(position)], 1.0 if position < cycles.middle[cycle] else -1.0
        add_flow(links, kinks, link, sign * step)
        cost += sign * links[link].time
    return cost


@compiled
def depths(graph: Graph, origin: int, parent: np.ndarray) -> np.ndarray:
    """The number of links between each node of a tree and its origin."""
    depth = np.zeros(len(parent), dtype=np.int64)
    for first in range(len(parent)):
        node = first
        while node != origin and parent[node] != NONE:
            node = graph.tail[parent[node]]
            depth[first] += 1
    return depth


@inlined
def trace(
    graph: Graph, parent: np.ndarray, depth: np.ndarray, start: int, end: int, tree_links: np.ndarray, along: np.ndarray
) -> int:
    """Write the tree links that close a cycle with a link from `start` to `end`, and return their number.

    `along` is 1 for those that point the same way around as that link, and -1 for the others.
    """
    length = 0
    while start != end:
        if depth[start] >= depth[end]:
            tree_links[length], along[length] = parent[start], 1.0
            start = graph.tail[parent[start]]
        else:
            tree_links[length], along[length] = parent[end], -1.0
            end = graph.tail[parent[end]]
        length += 1
    return length
