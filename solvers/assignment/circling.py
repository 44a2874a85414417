"""Flow that circles on links that take no time. It costs nothing, so a solver may return any amount of it."""

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from scipy.optimize import linprog
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from roadopt.instances.network import Network
from roadopt.solvers.backends.matrix import active_objective

_TOLERANCE, _HALVINGS = 1e-7, 50


class _Arc(NamedTuple):
    """A commodity's `load` between two nodes, and the variables that are `sums` of it. A move has none."""

    tail: Hashable
    head: Hashable
    load: Any
    sums: list[Any]


def stop_circling(model: pyo.Block, network: Network, edited: bool = True) -> None:
    """Take it out of a solved model's variables, as far as an `edited` one's constraints and objective allow."""
    removed = ComponentMap()
    blocks = [block for block in model.block_data_objects() if block.component("commodity_load") is not None]
    for block in blocks:
        arcs = list(_timeless_arcs(block, network))
        for arc, amount in zip(arcs, _circulation(arcs), strict=True):
            for variable in (arc.load, *arc.sums) if amount else ():
                removed[variable] = removed.get(variable, 0.0) + amount
        _add_segments(block, removed)
    if not removed:
        return
    found = [(variable, variable.value, amount) for variable, amount in removed.items()]

    def remove(share: float) -> None:
        for variable, value, amount in found:
            variable.set_value(max(value - share * amount, 0.0), skip_validation=True)

    rules = list(_rules(model, [variable for variable, _, _ in found])) if edited else []
    allowed = [max(_excess(*rule), 0.0) + _TOLERANCE for rule in rules]
    remove(1.0)
    if broken := [(rule, most) for rule, most in zip(rules, allowed, strict=True) if _excess(*rule) > most]:
        low, high = 0.0, 1.0
        for _ in range(_HALVINGS):
            remove(middle := (low + high) / 2)
            low, high = (middle, high) if all(_excess(*rule) <= most for rule, most in broken) else (low, middle)
        remove(low)


def _timeless_arcs(block: pyo.Block, network: Network) -> Iterator[_Arc]:
    """On the links that lie on a cycle of no time, and on the free moves across their junctions."""
    free, moves, nodes = network.base_time + network.delay == 0, network.moves, len(network.through)
    graph = csr_array((np.ones(free.sum()), (network.tail[free], network.head[free])), shape=(nodes, nodes))
    part = connected_components(graph, connection="strong")[1]
    on_cycle = free & (part[network.tail] == part[network.head])
    if not on_cycle.any():
        return
    chosen = np.append(on_cycle, (moves.penalty == 0) & np.isin(moves.via, network.tail[on_cycle])).tolist()
    tail, head = (ends.tolist() for ends in moves.unfold(network.tail, network.head, nodes)[:2])
    for (k, a), load in block.commodity_load.items():
        if chosen[a]:
            sums = [block.link_load[a], block.class_load[a, block.commodity[k].vehicle_class]]
            yield _Arc((k, tail[a]), (k, head[a]), load, sums)
    if block.component("move_load") is not None:
        position = {move: len(free) + m for m, move in enumerate(block.moves)}
        for (k, *move), load in block.move_load.items():
            if chosen[a := position[tuple(move)]]:
                yield _Arc((k, tail[a]), (k, head[a]), load, [])


def _circulation(arcs: list[_Arc]) -> list[float]:
    """The most that can be taken off the links with every node in balance. A move may gain what a detour loses."""
    if not arcs:
        return []
    nodes: dict[Hashable, int] = {}
    ends = [nodes.setdefault(node, len(nodes)) for arc in arcs for node in (arc.tail, arc.head)]
    balance: Any = csr_array((np.tile([1.0, -1.0], len(arcs)), (ends, np.repeat(np.arange(len(arcs)), 2))))
    is_link, load = np.array([(bool(arc.sums), max(arc.load.value or 0.0, 0.0)) for arc in arcs]).T
    bounds: Any = np.column_stack([np.where(is_link, 0.0, -np.inf), load])
    found = linprog(-is_link, A_eq=balance, b_eq=np.zeros(len(nodes)), bounds=bounds)
    return [0.0] * len(arcs) if found.x is None else found.x.tolist()


def _add_segments(block: pyo.Block, removed: ComponentMap) -> None:
    """A link's segments are emptied from the last."""
    if block.component("segment_load") is None:
        return
    for a, load in block.link_load.items():
        rest = removed.get(load, 0.0)
        for segment in reversed(list(block.segment_load[a, :])) if rest else ():
            removed[segment] = min(rest, segment.value)
            rest -= removed[segment]


def _rules(model: pyo.Block, variables: list[Any]) -> Iterator[tuple[Any, float | None, float | None]]:
    """Each expression that must stay within limits, and those."""
    yield from ((row.body, row.lb, row.ub) for row in model.component_data_objects(pyo.Constraint, active=True))
    yield from ((each, each.value if each.fixed else each.lb, None) for each in variables if each.fixed or each.lb)
    if (objective := active_objective(model)) is not None:
        relative = int(objective.sense) * objective.expr / (abs(pyo.value(objective)) or 1.0)
        yield relative, None, pyo.value(relative)


def _excess(body: Any, lower: float | None, upper: float | None) -> float:
    value = pyo.value(body, exception=False)
    if value is None:
        return np.inf
    return max(-np.inf if lower is None else lower - value, -np.inf if upper is None else value - upper)
