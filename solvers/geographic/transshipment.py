"""A region's assignment, in which a source's trips enter at several nodes and leave at several.

The kernel's paths cannot hold that, since it is not known which entry serves which exit. So each source keeps link
flows, and they are improved around negative cycles. The labels that find the cycles are the duals of (14).
"""

from typing import NamedTuple

import numpy as np

from roadopt.solvers.equilibrium.compiled import compiled, inlined
from roadopt.solvers.equilibrium.curves import NO_KINKS, POWER, integrals, make_links, set_flow
from roadopt.solvers.equilibrium.cycles import Cycles, cost_and_slope, push
from roadopt.solvers.equilibrium.kernel import load_kernel

_NO_STEP = np.iinfo(np.int64).min


class Streets(NamedTuple):
    """A region's links, with their ends among its own nodes."""

    tail: np.ndarray
    head: np.ndarray
    links: np.ndarray
    kinks: np.ndarray


@compiled
def serve(streets: Streets, extra: np.ndarray, demand: np.ndarray, flow: np.ndarray, tolerance: float) -> np.ndarray:
    """Step 1A for one source: change `flow` until every node receives its net `demand`, by augmenting paths.

    If that is impossible, mark a set of nodes that no link enters and whose demand is positive. `extra` is what the
    source pays on each link on top of time.
    """
    tail, head, links, kinks = streets
    short = demand.copy()
    for link in range(len(tail)):
        short[head[link]] -= flow[link]
        short[tail[link]] += flow[link]
    trace, step = 1e-3 * tolerance / len(short), np.empty(len(short), dtype=np.int64)
    while True:
        label, step[:] = np.where(short < -trace, 0.0, np.inf), _NO_STEP
        while _relax(streets, extra, flow, label, step, 0.0, 0.0):
            pass
        moved = False
        for end in range(len(short)):
            if short[end] <= trace or label[end] == np.inf:
                continue
            amount, start = short[end], end
            while step[start] != _NO_STEP:
                amount = amount if step[start] >= 0 else min(amount, flow[~step[start]])
                start = _before(streets, step[start])
            amount, node = min(amount, -short[start]), end
            while amount > 0.0 and node != start:
                link, change = (step[node], amount) if step[node] >= 0 else (~step[node], -amount)
                flow[link] += change
                set_flow(links, kinks, link, links[link].flow + change)
                node, moved = _before(streets, step[node]), True
            short[end] -= amount
            short[start] += amount
        if not moved:
            cut_off = label == np.inf
            return cut_off & ((short * cut_off).sum() > tolerance)


@compiled
def improve(streets: Streets, extra: np.ndarray, flow: np.ndarray, label: np.ndarray, slack: float) -> int:
    """One pass of Step 1B: each source cancels cycles that gain more than `slack` a link. Return how many did."""
    pushes = 0
    for source in range(len(flow)):
        step = np.full(label.shape[1], _NO_STEP)
        for _ in range(len(step)):
            if not _relax(streets, extra[source], flow[source], label[source], step, 1.0, slack):
                break
            pushes += _cancel_cycles(streets, extra[source], flow[source], step)
    return pushes


@compiled
def make_duals(streets: Streets, extra: np.ndarray, flow: np.ndarray, label: np.ndarray, slack: float) -> None:
    """Lower each source's labels until they rise by a link's cost along its flow, and by no more along any link.

    The first holds as far as the flows are an equilibrium. The second holds exactly, which makes every cut valid.
    """
    step, nothing = np.empty(label.shape[1], dtype=np.int64), np.zeros(flow.shape[1])
    for source in range(len(flow)):
        for _ in range(len(step)):
            if not _relax(streets, extra[source], flow[source], label[source], step, 1.0, slack):
                break
        while _relax(streets, extra[source], nothing, label[source], step, 0.0, 0.0):
            pass


@compiled
def _relax(
    streets: Streets, extra: np.ndarray, flow: np.ndarray, label: np.ndarray, step: np.ndarray, refund: float,
    slack: float,
) -> bool:  # fmt: skip
    """One round of Bellman and Ford. A step is a link, or its complement if it takes flow back for a `refund`."""
    tail, head, links, _ = streets
    changed = False
    for link in range(len(tail)):
        start, end, cost = tail[link], head[link], links[link].time + extra[link]
        if label[start] + cost < label[end] - slack:
            label[end], step[end], changed = label[start] + cost, link, True
        elif flow[link] > 0.0 and label[end] - refund * cost < label[start] - slack:
            label[start], step[start], changed = label[end] - refund * cost, ~link, True
    return changed


@compiled
def _cancel_cycles(streets: Streets, extra: np.ndarray, flow: np.ndarray, step: np.ndarray) -> int:
    """Push flow around each cycle among the steps, and return how many gained."""
    visitor, pushes = np.full(len(step), -1), 0
    for first in range(len(step)):
        node = first
        while visitor[node] < 0 and step[node] != _NO_STEP:
            visitor[node], node = first, _before(streets, step[node])
        if visitor[node] != first:
            continue
        members, ahead, behind, surcharge, room = np.empty(len(step), np.uint32), 0, len(step), 0.0, np.inf
        while step[node] != _NO_STEP:
            taken, step[node] = step[node], _NO_STEP
            if taken >= 0:
                members[ahead], ahead, surcharge = taken, ahead + 1, surcharge + extra[taken]
            else:
                behind, surcharge, room = behind - 1, surcharge - extra[~taken], min(room, flow[~taken])
                members[behind] = ~taken
            node = _before(streets, taken)
        members = np.concatenate((members[:ahead], members[behind:]))
        cycle = Cycles(np.array([0, len(members)]), np.array([ahead]), members, np.array([surcharge]))
        cost, slope = cost_and_slope(cycle, 0, streets.links)
        if cost < 0.0 and 0.0 < room < np.inf:
            amount = push(cycle, 0, streets.links, streets.kinks, cost, slope, room)
            for position in range(len(members)):
                flow[members[position]] += amount if position < ahead else -amount
            pushes += 1
    return pushes


@inlined
def _before(streets: Streets, step: int) -> int:
    return streets.tail[step] if step >= 0 else streets.head[~step]


def load_transshipment() -> None:
    """Solve one link, which compiles this module or loads it from disk."""
    load_kernel()
    zero, one = np.zeros(1, dtype=np.int64), np.ones(1, dtype=np.int64)
    streets, flow = Streets(zero, one, make_links(POWER, one, one, one, one), NO_KINKS), np.zeros((1, 1))
    integrals(streets.links)
    serve(streets, np.zeros(1), np.zeros(2), flow[0], 1.0)
    for balance in (improve, make_duals):
        balance(streets, np.zeros((1, 1)), flow, np.zeros((1, 2)), 1.0)
