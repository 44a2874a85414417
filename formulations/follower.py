"""The piecewise-linear equilibrium, its dual, and the equation that joins them.

Numbers refer to López-Ramos et al. (2019). The blocks expect the set `tollable`, and `toll[a]` and
`open[a, v]` on it as variables or as parameters. Costs are in `cost_unit`s and loads in `flow_unit`s.
"""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.network import value_of_time
from roadopt.formulations.outcomes import (
    add_link_times,
    add_node_flows,
    add_travel_time,
    add_trip_costs_from_potentials,
)
from roadopt.formulations.tangents import Tangents
from roadopt.instances import Instance


def others_tolls(instance: Instance) -> np.ndarray:
    """The instance's `toll` on links without `max_toll`. Drivers pay it, but not to the operator."""
    return np.where(np.isnan(instance.link_values("max_toll")), instance.link_values("toll", 0.0), 0.0)


def fixed_costs(instance: Instance, lines: Tangents) -> np.ndarray:
    """What a car pays on an empty link, in money, besides the operator's toll."""
    empty = instance.network.base_time if lines.empty is None else lines.empty
    return value_of_time(instance) * empty + others_tolls(instance)


def add_link_costs(model: pyo.Block, instance: Instance, lines: Tangents) -> None:
    """The data u⁰, d and e of (5), in the model's units. `pieces` pairs each congestible link with its lines."""
    time_unit = pyo.value(model.cost_unit) / value_of_time(instance)
    slope, intercept = lines.slope / time_unit, lines.intercept / (time_unit * pyo.value(model.flow_unit))
    fixed_cost = fixed_costs(instance, lines) / pyo.value(model.cost_unit)
    # A solver would drop a slope this small and keep its intercept, and the primal and dual would then differ.
    pieces = [(a, line) for a, line in np.argwhere((slope > 1e-8) & (intercept < -1e-8)).tolist()]
    model.pieces = pyo.Set(dimen=2, initialize=pieces)
    model.fixed_cost = pyo.Param(model.links, initialize=dict(enumerate(fixed_cost.tolist())))
    model.slope = pyo.Param(model.pieces, initialize={piece: float(slope[piece]) for piece in pieces})
    model.intercept = pyo.Param(model.pieces, initialize={piece: float(intercept[piece]) for piece in pieces})


def add_access_limits(model: pyo.Block, most_flow: np.ndarray) -> None:
    """(7c), (9i): a class uses a link only if it is open to it. `most_flow[class, link]` is the big-M."""
    most_load = dict(zip(model.classes, most_flow / pyo.value(model.flow_unit), strict=True))
    model.access_limit = pyo.Constraint(
        model.tollable, model.classes, rule=lambda m, a, v: m.class_load[a, v] <= float(most_load[v][a]) * m.open[a, v]
    )


def add_congestion_tangents(model: pyo.Block) -> None:
    """(7d), (9j): the congestion term lies above each of its tangents. `time_cost` is (7a) without the tolls."""
    model.congestion = pyo.Var(model.links, within=pyo.NonNegativeReals)
    model.tangent = pyo.Constraint(
        model.pieces, rule=lambda m, a, n: m.congestion[a] >= m.slope[a, n] * m.link_load[a] + m.intercept[a, n]
    )
    model.time_cost = pyo.Expression(
        expr=sum(model.fixed_cost[a] * model.link_load[a] + model.congestion[a] for a in model.links)
    )


def add_follower_dual(model: pyo.Block) -> None:
    """(8b)-(8f), (9e)-(9g): no link is a short cut between potentials. `dual_value` is (8a) without its β term."""
    model.potential = pyo.Var(model.commodities, model.nodes)
    model.access_price = pyo.Var(model.tollable, model.classes, within=pyo.NonNegativeReals)
    model.tangent_weight = pyo.Var(model.pieces, within=pyo.NonNegativeReals)
    model.link_cost = pyo.Var(model.links)
    for k, trips in enumerate(model.commodity):
        model.potential[k, trips.origin].bounds = (0.0, 0.0)
    pieces: dict[int, list[tuple[int, int]]] = {a: [] for a in model.links}
    for piece in model.pieces:
        pieces[piece[0]].append(piece)
    tail, head, tollable = model.tail.extract_values(), model.head.extract_values(), set(model.tollable)

    @model.Constraint(model.links)
    def link_cost_sum(model: pyo.Block, a: int) -> Any:
        toll = model.toll[a] / pyo.value(model.cost_unit) if a in tollable else 0.0
        delay = sum(model.slope[piece] * model.tangent_weight[piece] for piece in pieces[a])
        return model.link_cost[a] == model.fixed_cost[a] + toll + delay

    @model.Constraint(model.arcs)
    def no_short_cut(model: pyo.Block, k: int, a: int) -> Any:
        barrier = model.access_price[a, model.commodity[k].vehicle_class] if a in tollable else 0.0
        return model.potential[k, head[a]] - model.potential[k, tail[a]] - barrier - model.link_cost[a] <= 0

    @model.Constraint(model.links)
    def weight_limit(model: pyo.Block, a: int) -> Any:
        return sum(model.tangent_weight[piece] for piece in pieces[a]) <= 1 if pieces[a] else pyo.Constraint.Skip

    def trips_value(k: int, demand: dict[Hashable, float]) -> Any:
        return sum(load / pyo.value(model.flow_unit) * model.potential[k, i] for i, load in demand.items())

    model.dual_value = pyo.Expression(
        expr=sum(trips_value(k, trips.demand) for k, trips in enumerate(model.commodity))
        + sum(model.intercept[piece] * model.tangent_weight[piece] for piece in model.pieces)
    )


def add_access_price_limits(model: pyo.Block, most_price: np.ndarray) -> None:
    """(12e): only a closed link has a price for access. `most_price[link]`, in money, is the big-M."""
    big_m = (most_price / pyo.value(model.cost_unit)).tolist()
    model.access_price_limit = pyo.Constraint(
        model.tollable, model.classes, rule=lambda m, a, v: m.access_price[a, v] <= big_m[a] * (1 - m.open[a, v])
    )


def add_strong_duality(model: pyo.Block, tolls_paid: Any) -> None:
    """(12a): the drivers' cost equals its dual. It can never be below, so one inequality says that."""
    model.strong_duality = pyo.Constraint(expr=tolls_paid + model.time_cost <= model.dual_value)


def time_from_congestion(model: pyo.Block, instance: Instance, lines: Tangents | None) -> Callable[[int], Any]:
    """A link's load times its time, in linear terms.

    On a BPR curve, flow times delay is power + 1 times the delay's integral, `congestion`. On any curve it is that
    integral less the intercept of the tangent there, which the dual's `tangent_weight` picks.
    """
    network, time_unit = instance.network, pyo.value(model.cost_unit) / value_of_time(instance)
    if lines is None or lines.empty is None:
        empty, factor = network.base_time.tolist(), (time_unit * (network.power + 1)).tolist()
        return lambda a: empty[a] * model.link_load[a] + factor[a] * model.congestion[a]
    empty, intercept = lines.empty.tolist(), dict.fromkeys(model.links, 0.0)
    for a, line in model.pieces:
        intercept[a] += model.intercept[a, line] * model.tangent_weight[a, line]
    return lambda a: empty[a] * model.link_load[a] + time_unit * (model.congestion[a] - intercept[a])


def add_outcomes(model: pyo.Block, instance: Instance, lines: Tangents) -> None:
    """The outcomes at the piecewise-linear equilibrium, all of them linear."""
    money, unit, tolls = value_of_time(instance), pyo.value(model.cost_unit), others_tolls(instance).tolist()
    tollable, time_load = set(model.tollable), time_from_congestion(model, instance, lines)

    def time(a: int) -> Any:
        return (unit * model.link_cost[a] - tolls[a] - (model.toll[a] if a in tollable else 0.0)) / money

    add_link_times(model, time, lambda a: pyo.value(model.flow_unit) * time_load(a))
    add_travel_time(model)
    add_node_flows(model, instance)
    add_trip_costs_from_potentials(model, instance, unit / money)
