"""The blocks of capacity design. Numbers with a letter are Sasaki's, and the others Dantzig's."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.assignment.blocks import add_elastic_demand, add_node_loads, smooth_flow
from roadopt.formulations.assignment.curves import Curve
from roadopt.formulations.assignment.turns import add_turns
from roadopt.formulations.complementarity import relaxation
from roadopt.formulations.declared import add_budget, declare, declare_data
from roadopt.formulations.expansion.outcomes import MeanTripTimes, add_flows_at_nodes, add_times
from roadopt.formulations.expansion.sites import Sites
from roadopt.formulations.flows import add_commodities, add_flows, by_origin
from roadopt.formulations.outcomes import add_trip_costs
from roadopt.instances.errors import InputError
from roadopt.instances.support import found_among

# What the drivers' optimality conditions have no place for.
BEYOND_CONDITIONS = ("elastic demand", "turns")


def add_expansions(block: pyo.Block, sites: Sites) -> None:
    """(6.b)-(6.d), (27), (29): capacity within its bounds, and `spending` within the budget."""
    links, nodes = np.split(np.flatnonzero(sites.expandable), [sites.expandable[: sites.links].sum()])
    names = {sites.nodes[i - sites.links]: i for i in nodes.tolist()}

    def bounds(i: int) -> tuple[float, float]:
        return float(sites.least[i]), float(sites.most[i])

    block.expandable_links = pyo.Set(initialize=links.tolist())
    block.expandable_nodes = pyo.Set(initialize=list(names))
    block.expansion = pyo.Var(block.expandable_links, bounds=lambda _, a: bounds(a))
    block.node_expansion = pyo.Var(block.expandable_nodes, bounds=lambda _, n: bounds(names[n]))
    declare_data(block, "expand_cost", {a: float(sites.unit_cost[a]) for a in links.tolist()})
    declare_data(block, "node_expand_cost", {n: float(sites.unit_cost[i]) for n, i in names.items()})
    block.spending, block.total_time = (pyo.Var(within=pyo.NonNegativeReals), pyo.Var(within=pyo.NonNegativeReals))
    add_budget(block, block.spending, sites.budget)


def expansions_of(block: pyo.Block) -> list[Any]:
    """The expansion variables, in the order of the expandable sites. A period has those of its model."""
    owner = block.model() if block.component("expansion") is None else block
    return [*owner.expansion.values(), *owner.node_expansion.values()]


def add_spending(block: pyo.Block, sites: Sites) -> None:
    """(4.a), (4.b), with a power."""
    hair = 1e-10 * (sites.cost_power % 1 > 0)  # A fractional power has no second derivative at 0.
    unit_costs = [*block.expand_cost.values(), *block.node_expand_cost.values()]
    cost = sum(g * (y + hair) ** sites.cost_power for g, y in zip(unit_costs, expansions_of(block), strict=True))
    block.spending_sum = pyo.Constraint(expr=cost == block.spending)


def add_traffic(block: pyo.Block, sites: Sites) -> None:
    """(6.f)-(6.i), (25), (26), (28): one period's flows by origin, on links and through nodes."""
    instance = sites.instance
    if found_among(instance, ["periods"]):
        raise InputError("the demand has several periods, so the builder needs a block for each, as build_system has")
    add_commodities(block, by_origin(instance, np.isfinite(sites.setting.surcharge(instance))))
    if found_among(instance, ["elastic demand"]):
        add_elastic_demand(block, instance)
        declare(block, "benefit", pyo.Expression(expr=block.benefit.expr))
    add_flows(block, instance, block.component("served"))
    add_turns(block, instance)
    add_node_loads(block, sites.nodes, block.component("served"))
    add_flows_at_nodes(block, sites)


def add_total_time(block: pyo.Block, sites: Sites) -> None:
    """(6.a), (24): the time of all traffic on links, in nodes and on turns, at the expanded capacities."""
    if sites.segments is None:
        curves = list(_widened(block, sites))
        times, spent = [curve.time(flow) for curve, flow in curves], [curve.total(flow) for curve, flow in curves]
    else:
        times, spent = _add_segments(block, sites)
    turning = getattr(block, "turn_time", 0.0)
    add_times(block, times, spent, sum(spent[sites.links :]) + turning)
    block.total_time_sum = pyo.Constraint(expr=sum(spent) + turning == block.total_time)
    declare(
        block,
        "node_time",
        pyo.Expression(sites.nodes, initialize=dict(zip(sites.nodes, times[sites.links :], strict=True))),
    )
    block.trip_cost = MeanTripTimes(block, sites)
    if sites.by_function:
        _add_poles(block, sites)


def add_equilibrium_conditions(block: pyo.Block, sites: Sites) -> None:
    """(3.a), (3.b) by origin: no link is a short cut, and a link that costs more carries nothing.

    Complementarity has no interior, so the product is held below `relaxation`, which a solver lowers to almost 0.
    """
    if lacking := found_among(sites.instance, BEYOND_CONDITIONS):
        raise InputError(f"the drivers' optimality conditions have no place for {lacking}; use the method descent")
    root, links, unit = block.model(), range(sites.links), time_unit(sites)
    times = [curve.time(flow) / unit for curve, flow in _widened(block, sites)]
    node_time = dict(zip(sites.nodes, times[sites.links :], strict=True))
    tolls = dict(zip(root.classes, (sites.setting.surcharge(sites.instance) / unit).tolist(), strict=True))
    block.relaxation = relaxation()
    block.link_time = pyo.Var(links, initialize=1.0)
    block.link_time_sum = pyo.Constraint(
        links, rule=lambda b, a: b.link_time[a] == times[a] + node_time.get(root.head[a], 0.0)
    )
    block.potential = pyo.Var(block.commodities, root.nodes, within=pyo.NonNegativeReals)
    for k, trips in enumerate(block.commodity):
        block.potential[k, trips.origin].fix(0.0)
    block.detour = pyo.Var(block.arcs, within=pyo.NonNegativeReals)

    @block.Constraint(block.arcs)
    def detour_sum(b: pyo.Block, k: int, a: int) -> Any:
        cost = b.link_time[a] + tolls[b.commodity[k].vehicle_class][a]
        return b.detour[k, a] == b.potential[k, root.tail[a]] + cost - b.potential[k, root.head[a]]

    block.complementarity = pyo.Constraint(
        block.arcs, rule=lambda b, k, a: b.commodity_load[k, a] * b.detour[k, a] <= b.relaxation
    )
    # The outcomes follow `link_time`, and so they follow an edit of its curve too.
    own = [unit * (block.link_time[a] - node_time.get(root.head[a], 0.0)) for a in links]
    add_times(block, own, [block.flow[a] * own[a] for a in links])
    vars(block).pop("trip_cost", None)  # That of the planner's routes.
    source = {(trips.origin, trips.vehicle_class): k for k, trips in enumerate(block.commodity)}
    add_trip_costs(
        block, sites.instance, lambda o, d, v: unit * (node_time.get(o, 0.0) + block.potential[source[o, v], d])
    )


def time_unit(sites: Sites) -> float:
    """That of `link_time`, `potential` and `detour`."""
    return float(sites.curves.base.mean()) or 1.0


def minimize_cost(model: pyo.Block, sites: Sites) -> None:
    """(9), (6): total time, less what elastic trips are worth, plus the spending at its weight."""
    weight = declare_data(model, "cost_weight", sites.cost_weight)
    model.cost = pyo.Objective(expr=model.total_time - getattr(model, "benefit", 0.0) + weight * model.spending)


def _flows_and_expansions(block: pyo.Block, sites: Sites) -> Iterator[tuple[Any, Any]]:
    variables = iter(expansions_of(block))
    flows = [*block.flow.values(), *(block.node_flow[node] for node in sites.nodes)]
    return ((flow, next(variables) if can else 0.0) for flow, can in zip(flows, sites.expandable, strict=True))


def _widened(block: pyo.Block, sites: Sites) -> Iterator[tuple[Curve, Any]]:
    """(5.a), (5.b): each site's curve at its expanded capacity, with its flow."""
    of_links = sites.setting.link_curves(sites.instance)
    for i, (flow, added) in enumerate(_flows_and_expansions(block, sites)):
        curve = of_links[i] if i < sites.links else sites.curves[i]
        yield curve.widened(added), smooth_flow(curve, flow)


def _add_poles(block: pyo.Block, sites: Sites) -> None:
    """Flows stay below a curve's pole, which moves in proportion to the capacity."""
    curves, parts = sites.setting.link_curves(sites.instance), list(_flows_and_expansions(block, sites))
    limit, growth = curves.limit.tolist(), ((curves.limit + sites.curves.preload[: sites.links]) / curves.capacity)
    block.below_pole = pyo.Constraint(
        np.flatnonzero(np.isfinite(limit)).tolist(),
        rule=lambda _, a: parts[a][0] <= limit[a] + float(growth[a]) * parts[a][1],
    )


def _add_segments(block: pyo.Block, sites: Sites) -> tuple[list[Any], list[Any]]:
    """(4.1)-(4.3). Returns each site's time, and its flow times that."""
    segments, unit = sites.segments, pyo.value(block.model().flow_unit)
    assert segments is not None
    flows, added = zip(*_flows_and_expansions(block, sites), strict=True)
    slope = np.column_stack([segments.slope, segments.last_slope]).tolist()
    length, stretch = (segments.length / unit).tolist(), (segments.stretch / unit).tolist()
    places, bounded, every = range(len(flows)), range(len(length[0])), range(len(slope[0]))
    block.segment_load = pyo.Var(places, every, within=pyo.NonNegativeReals)
    block.segment_sum = pyo.Constraint(
        places, rule=lambda b, i: flows[i] / unit == sum(b.segment_load[i, m] for m in every)
    )
    block.segment_limit = pyo.Constraint(
        places, bounded, rule=lambda b, i, m: b.segment_load[i, m] <= length[i][m] + stretch[i][m] * added[i]
    )
    spent, trace = [sum(unit * slope[i][m] * block.segment_load[i, m] for m in every) for i in places], 1e-9 * unit
    return [(spent[i] + trace * float(sites.curves.base[i])) / (flows[i] + trace) for i in places], spent
