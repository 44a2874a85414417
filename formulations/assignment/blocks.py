"""The blocks of one period's assignment. `cost` terms are in vehicles times time."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.assignment.curves import Curve, Piecewise, Power, Queue
from roadopt.formulations.assignment.setting import Elastic, Setting, refuse_impassable_nodes
from roadopt.instances import Instance


def add_elastic_demand(block: pyo.Block, instance: Instance) -> None:
    """(5) of Section 3.2: `served[k, destination]` is an elastic pair's load, and `benefit` what that is worth."""
    elastic, pairs, unit = Elastic.of(instance), instance.network.pairs, pyo.value(block.model().flow_unit)
    nodes = instance.nodes["node"].tolist()
    commodity_of = {(trips.vehicle_class, trips.origin): k for k, trips in enumerate(block.commodity)}
    keys = [
        (
            commodity_of[instance.classes[pairs.vehicle_class[p]].name, nodes[pairs.origin[p]]],
            nodes[pairs.destination[p]],
        )
        for p in elastic.pairs
    ]
    most = dict(zip(keys, (elastic.most / unit).tolist(), strict=True))
    block.elastic_pairs = pyo.Set(dimen=2, initialize=keys)
    block.served = pyo.Var(
        block.elastic_pairs, bounds=lambda _, *key: (0.0, most[key]), initialize=lambda _, *key: most[key] / 2
    )
    block.benefit = pyo.Expression(
        expr=sum(elastic.benefit(i, unit * block.served[key], pyo.log) for i, key in enumerate(keys))
    )


def add_link_terms(block: pyo.Block, instance: Instance, setting: Setting) -> None:
    """`link_term[a]` is T of (1) in Section 2.2: the integral of the link's time, or its total time."""
    curves, root = setting.link_curves(instance), block.model()
    if isinstance(curves, Piecewise):
        _add_segments(block, curves, setting.objective)
    else:
        block.link_term = pyo.Expression(root.links, rule=lambda b, a: _term(setting, curves[a], b.flow[a]))
        for a in np.flatnonzero(np.isfinite(curves.limit)).tolist():
            block.link_load[a].setub(float(curves.limit[a]) / pyo.value(root.flow_unit))


def smooth_flow(curve: Curve, flow: Any) -> Any:
    """A fractional power has no second derivative at zero flow, so it is taken a hair's breadth away."""
    return flow + 1e-10 * curve.capacity if isinstance(curve, Power | Queue) and curve.power % 1 else flow


def _term(setting: Setting, curve: Curve, flow: Any) -> Any:
    return setting.term(curve, smooth_flow(curve, flow))


def _add_segments(block: pyo.Block, curves: Piecewise, objective: str) -> None:
    """(3') and (3''): a link's load fills segments of rising cost."""
    root, unit = block.model(), pyo.value(block.model().flow_unit)
    start = np.pad(curves.kink, ((0, 0), (1, 0)))
    length = np.diff(start, append=np.inf).tolist()
    slope = curves.slopes.tolist()
    # On a segment the average time is its slope less this amount divided by the flow.
    rebate = np.pad((curves.rise * curves.kink).cumsum(axis=1), ((0, 0), (1, 0))).tolist()
    block.segments = pyo.Set(initialize=range(start.shape[1]))
    block.segment_load = pyo.Var(root.links, block.segments, bounds=lambda _, a, m: (0.0, length[a][m] / unit))
    block.segment_sum = pyo.Constraint(
        root.links, rule=lambda b, a: b.link_load[a] == sum(b.segment_load[a, m] for m in b.segments)
    )

    def term(a: int, m: int) -> Any:
        flow = unit * block.segment_load[a, m]
        if objective == "system" or m == 0:
            return slope[a][m] * flow
        return slope[a][m] * flow - rebate[a][m] * pyo.log(1 + flow / float(start[a, m]))

    block.link_term = pyo.Expression(root.links, rule=lambda b, a: sum(term(a, m) for m in b.segments))


def add_node_loads(block: pyo.Block, nodes: Sequence[Hashable], served: Mapping[Any, Any] | None = None) -> None:
    """Sasaki's (2.d). A node's load counts the trips that start or end there."""
    root, unit = block.model(), pyo.value(block.model().flow_unit)
    passing = defaultdict(list)
    for a in root.links:
        passing[root.head[a]].append(block.link_load[a])
    for k, trips in enumerate(block.commodity):
        for node, load in trips.demand.items():
            passing[trips.origin].append(served[k, node] if served and (k, node) in served else load / unit)
    block.slow_nodes = pyo.Set(initialize=nodes)
    block.node_load = pyo.Var(block.slow_nodes, within=pyo.NonNegativeReals)
    block.node_load_sum = pyo.Constraint(block.slow_nodes, rule=lambda b, n: b.node_load[n] == sum(passing[n]))
    block.node_flow = pyo.Expression(block.slow_nodes, rule=lambda b, n: unit * b.node_load[n])


def add_node_terms(block: pyo.Block, instance: Instance, setting: Setting) -> None:
    """The node term of Sasaki's (2.a)."""
    refuse_impassable_nodes(instance)
    positions, curves = setting.node_curves(instance)
    curve = {node: curves[i] for i, node in enumerate(instance.nodes["node"].iloc[positions].tolist())}
    add_node_loads(block, list(curve), block.served)
    for node, own in curve.items():
        if isinstance(own, Queue):
            block.node_load[node].setub(own.capacity / pyo.value(block.model().flow_unit))
    block.node_term = pyo.Expression(block.slow_nodes, rule=lambda b, n: _term(setting, curve[n], b.node_flow[n]))


def add_cost(block: pyo.Block, surcharge: np.ndarray) -> None:
    """`cost` is the objective (1) of one period: links, nodes, turns, tolls and distance, less the trips' benefit."""
    root = block.model()
    per_load = dict(zip(root.classes, (pyo.value(root.flow_unit) * surcharge).tolist(), strict=True))
    charges = (per_load[v][a] * load for (a, v), load in block.class_load.items() if 0 < per_load[v][a] < np.inf)
    block.surcharges = pyo.Expression(expr=sum(charges))
    times = sum(block.link_term.values()) + sum(block.node_term.values()) + getattr(block, "turn_time", 0.0)
    block.cost = pyo.Expression(expr=times + block.surcharges - block.benefit)
