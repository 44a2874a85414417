"""The blocks of capacity design. Numbers with a letter are Sasaki's, and the others Dantzig's."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.assignment.blocks import add_node_loads, smooth_flow
from roadopt.formulations.assignment.curves import Power
from roadopt.formulations.expansion.sites import Sites
from roadopt.formulations.flows import add_commodities, add_flows, by_origin


def add_expansions(block: pyo.Block, sites: Sites) -> None:
    """(6.b)-(6.d), (27), (29): capacity within its bounds, and `spending` within the budget."""
    links, nodes = np.split(np.flatnonzero(sites.expandable), [sites.expandable[: sites.links].sum()])
    names = {sites.nodes[i - sites.links]: i for i in nodes.tolist()}

    def bounds(i: int) -> tuple[float, float]:
        return float(sites.least[i]), float(sites.most[i])

    block.expandable_links, block.expandable_nodes = (
        pyo.Set(initialize=links.tolist()),
        pyo.Set(initialize=list(names)),
    )
    block.expansion = pyo.Var(block.expandable_links, bounds=lambda _, a: bounds(a))
    block.node_expansion = pyo.Var(block.expandable_nodes, bounds=lambda _, n: bounds(names[n]))
    block.spending, block.total_time = (pyo.Var(within=pyo.NonNegativeReals), pyo.Var(within=pyo.NonNegativeReals))
    block.budget = pyo.Constraint(expr=(None, block.spending, sites.budget))


def expansions_of(block: pyo.Block) -> list[Any]:
    """The expansion variables, in the order of the expandable sites."""
    return [*block.expansion.values(), *block.node_expansion.values()]


def add_spending(block: pyo.Block, sites: Sites) -> None:
    """(4.a), (4.b), with a power."""
    hair = 1e-10 * (sites.cost_power % 1 > 0)  # A fractional power has no second derivative at 0.
    unit_costs = sites.unit_cost[sites.expandable].tolist()
    cost = sum(g * (y + hair) ** sites.cost_power for g, y in zip(unit_costs, expansions_of(block), strict=True))
    block.spending_sum = pyo.Constraint(expr=cost == block.spending)


def add_traffic(block: pyo.Block, sites: Sites) -> None:
    """(6.f)-(6.i), (25), (26), (28): flows by origin, on links and through nodes."""
    add_commodities(block, by_origin(sites.instance, np.isfinite(sites.setting.surcharge(sites.instance))))
    add_flows(block, sites.instance)
    add_node_loads(block, sites.nodes)


def add_total_time(block: pyo.Block, sites: Sites) -> None:
    """(6.a), (24): the time of all traffic on links and in nodes, at the expanded capacities."""
    if sites.segments is None:
        total = sum(curve.total(flow) for curve, flow in _widened(block, sites))
    else:
        total = _add_segments(block, sites)
    block.total_time_sum = pyo.Constraint(expr=total == block.total_time)


def add_equilibrium_conditions(block: pyo.Block, sites: Sites) -> None:
    """(3.a), (3.b) by origin: no link is a short cut, and a link that costs more carries at most a little.

    Complementarity has no interior, so the product is only held below `relaxation`, which a solver lowers.
    """
    root, links = block.model(), range(sites.links)
    unit = float(sites.curves.base.mean()) or 1.0
    times = [curve.time(flow) / unit for curve, flow in _widened(block, sites)]
    node_time = dict(zip(sites.nodes, times[sites.links :], strict=True))
    block.relaxation = pyo.Param(initialize=1.0, mutable=True)
    block.link_time = pyo.Var(links, initialize=1.0)
    block.link_time_sum = pyo.Constraint(
        links, rule=lambda b, a: b.link_time[a] == times[a] + node_time.get(root.head[a], 0.0)
    )
    block.potential = pyo.Var(block.commodities, root.nodes, within=pyo.NonNegativeReals)
    for k, trips in enumerate(block.commodity):
        block.potential[k, trips.origin].fix(0.0)
    block.detour = pyo.Var(block.arcs, within=pyo.NonNegativeReals)
    block.detour_sum = pyo.Constraint(
        block.arcs,
        rule=lambda b, k, a: (
            b.detour[k, a] == b.potential[k, root.tail[a]] + b.link_time[a] - b.potential[k, root.head[a]]
        ),
    )
    block.complementarity = pyo.Constraint(
        block.arcs, rule=lambda b, k, a: b.commodity_load[k, a] * b.detour[k, a] <= b.relaxation
    )


def minimize_cost(model: pyo.Block, sites: Sites) -> None:
    """(9), (6): total time, plus the spending at its weight."""
    model.cost = pyo.Objective(expr=model.total_time + sites.cost_weight * model.spending)


def _flows_and_expansions(block: pyo.Block, sites: Sites) -> Iterator[tuple[Any, Any]]:
    variables = iter(expansions_of(block))
    flows = [*block.flow.values(), *block.node_flow.values()]
    return ((flow, next(variables) if can else 0.0) for flow, can in zip(flows, sites.expandable, strict=True))


def _widened(block: pyo.Block, sites: Sites) -> Iterator[tuple[Power, Any]]:
    """(5.a), (5.b): each site's curve at its expanded capacity, with its flow."""
    for i, (flow, added) in enumerate(_flows_and_expansions(block, sites)):
        curve = sites.curves[i]
        yield dataclasses.replace(curve, capacity=curve.capacity + added), smooth_flow(curve, flow)


def _add_segments(block: pyo.Block, sites: Sites) -> Any:
    """(4.1)-(4.3). Returns the total time."""
    segments, unit = sites.segments, pyo.value(block.model().flow_unit)
    assert segments is not None
    flows, added = zip(*_flows_and_expansions(block, sites), strict=True)
    slope = np.column_stack([segments.slope, segments.last_slope]).tolist()
    length, stretch = (segments.length / unit).tolist(), (segments.stretch / unit).tolist()
    places, bounded = range(len(flows)), range(len(length[0]))
    block.segment_load = pyo.Var(places, range(len(bounded) + 1), within=pyo.NonNegativeReals)
    block.segment_sum = pyo.Constraint(
        places, rule=lambda b, i: flows[i] / unit == sum(b.segment_load[i, m] for m in range(len(bounded) + 1))
    )
    block.segment_limit = pyo.Constraint(
        places, bounded, rule=lambda b, i, m: b.segment_load[i, m] <= length[i][m] + stretch[i][m] * added[i]
    )
    return sum(unit * slope[i][m] * load for (i, m), load in block.segment_load.items())
