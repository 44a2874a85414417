"""Forks: two ways from one node to another, which are the paired alternative segments of Bar-Gera (2010).

A fork is kept as a cycle. Every source with flow all along one of its ways can move that flow to the other.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from roadopt.solvers.equilibrium.compiled import inlined, internal
from roadopt.solvers.equilibrium.cycles import Cycles, cost_and_slope, push
from roadopt.solvers.equilibrium.trees import Graph

MOST_SOURCES = 64  # Of one class, as a word has bits.
# What is left of a flow after a move is only rounding if it is below this share of the move.
_ROUNDING = 1e-12
# What a closed way costs. Unlike infinity it gives a Newton step, which empties that way.
_CLOSED = 1e100
Way = tuple[int, int]


class SourceFlows(NamedTuple):
    """`flow[source, link]`, where class v has the sources from `first_source[v]`. `room` is scratch, by source.

    `users[class, link]` has a bit for each of the class's sources, which is set at least where that has flow.
    """

    flow: np.ndarray
    first_source: np.ndarray
    users: np.ndarray
    room: np.ndarray


@inlined
def trace_fork(
    graph: Graph, backwards: Graph, origin: int, parent: np.ndarray, flow: np.ndarray, last: int, marks: np.ndarray,
    forks: Cycles, fork: int,
) -> bool:  # fmt: skip
    """Write the fork of the tree's way to the end of the link `last`, and of the busiest way back from that link.

    If there is none, what is in the way is removed: flow that goes round in a circle, or that rounding has left behind.
    """
    # A node's mark is 1 more than the number of links written when it was reached. On the way back it is negative.
    for node in range(len(marks)):
        marks[node] = 0
    node, out, start = graph.head[last], forks.links, forks.first[fork]
    back = start
    while node != origin:
        out[back], back = parent[node], back + 1
        node = graph.tail[np.uint32(parent[node])]
        marks[node] = back - start + 1
    marks[graph.head[last]], out[back], end, node = -1, last, back + 1, graph.tail[last]
    while not marks[node]:
        marks[node], most = back - end - 1, 0.0
        for position in range(backwards.first_leaving[node], backwards.first_leaving[node + np.uint32(1)]):
            if flow[backwards.leaving[position]] > most:
                out[end] = backwards.leaving[position]
                most = flow[out[end]]
        if most == 0.0:
            flow[out[end - 1]] = 0.0
            return False
        node, end = graph.tail[out[end]], end + 1
    if marks[node] < 0:
        circle, least = range(back - marks[node] - 1, end), np.inf
        for position in circle:
            least = min(least, flow[out[position]])
        for position in circle:
            flow[out[position]] -= least
        return False
    forks.middle[fork] = middle = start + marks[node] - 1
    for step in range(end - back):
        out[middle + step] = out[back + step]
    forks.first[fork + 1] = middle + end - back
    return True


@internal
def balance_forks(
    forks: Cycles, first: int, last: int, flows: SourceFlows, links: np.ndarray, kinks: np.ndarray,
    surcharge: np.ndarray, negligible: float,
) -> float:  # fmt: skip
    """Balance each fork for each class, unless its excess cost is `negligible`. Return the excess met on the way."""
    total = 0.0
    for fork in range(first, last):
        one, other = (forks.first[fork], forks.middle[fork]), (forks.middle[fork], forks.first[fork + 1])
        size = links[forks.links[one[0]]].flow + links[forks.links[other[0]]].flow
        for own in range(len(surcharge)):
            forks.surcharge[fork] = extra = _surcharge(forks, one, other, surcharge[own])
            for rival in range(own):
                more = extra - _surcharge(forks, one, other, surcharge[rival])
                if abs(more) * size > negligible:
                    dear, cheap = (one, other) if more > 0.0 else (other, one)
                    total += abs(more) * _trade(forks, dear, cheap, flows, own, rival)
            cost, slope = cost_and_slope(forks, fork, links)
            dear, cheap = (one, other) if cost > 0.0 else (other, one)
            most = _movable(forks, dear, flows, own) if abs(cost) * size > negligible else 0.0
            total += most * abs(cost)
            if most * abs(cost) > negligible:
                _move(forks, dear, cheap, flows, own, abs(push(forks, fork, links, kinks, cost, slope, most)))
    return total


@inlined
def _trade(forks: Cycles, dear: Way, cheap: Way, flows: SourceFlows, own: int, rival: int) -> float:
    """Two classes change places, which leaves the times as they are. Steps of one class at a time would crawl."""
    if not (_users(forks, dear, flows.users[own]) and _users(forks, cheap, flows.users[rival])):
        return 0.0
    amount = min(_movable(forks, dear, flows, own), _movable(forks, cheap, flows, rival))
    if amount > 0.0:
        _move(forks, dear, cheap, flows, own, amount)
        _move(forks, cheap, dear, flows, rival, amount)
    return amount


@inlined
def _surcharge(forks: Cycles, one: Way, other: Way, surcharge: np.ndarray) -> float:
    """How much more is paid on one way than on the other."""
    first = second = 0.0
    for position in range(one[0], one[1]):
        first += surcharge[forks.links[np.uint64(position)]]
    for position in range(other[0], other[1]):
        second += surcharge[forks.links[np.uint64(position)]]
    return min(first, _CLOSED) - min(second, _CLOSED)


@inlined
def _users(forks: Cycles, way: Way, users: np.ndarray) -> np.uint64:
    common = ~np.uint64(0)
    for position in range(way[0], way[1]):
        common &= users[forks.links[np.uint64(position)]]
    return common


@inlined
def _movable(forks: Cycles, way: Way, flows: SourceFlows, vehicle_class: int) -> float:
    """A class's flow all along a way. Each source's part is left in `room`."""
    total, left = 0.0, _users(forks, way, flows.users[vehicle_class])
    while left:
        source, least = flows.first_source[vehicle_class] + trailing_zeros(left), np.inf
        for position in range(way[0], way[1]):
            least = min(least, flows.flow[source, forks.links[np.uint64(position)]])
        flows.room[source], total, left = least, total + least, left & (left - np.uint64(1))
    return total


@inlined
def _move(forks: Cycles, off: Way, onto: Way, flows: SourceFlows, vehicle_class: int, amount: float) -> None:
    """The sources move one after the other, so that few of them are left on both ways."""
    users, rounding = flows.users[vehicle_class], _ROUNDING * amount
    left = _users(forks, off, users)
    while left and amount > rounding:
        source, bit = flows.first_source[vehicle_class] + trailing_zeros(left), left & ~(left - np.uint64(1))
        flow, step = flows.flow[source], min(flows.room[source], amount)
        for position in range(off[0], off[1]):
            link = forks.links[np.uint64(position)]
            stays = flow[link] - step > rounding
            flow[link], users[link] = (flow[link] - step) * stays, users[link] & ~(bit * np.uint64(not stays))
        for position in range(onto[0], onto[1]):
            link = forks.links[np.uint64(position)]
            flow[link], users[link] = flow[link] + step, users[link] | bit
        left, amount = left ^ bit, amount - step
