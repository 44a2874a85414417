"""Edited drivers inside a planner's model, as the block `drivers`, with conditions that are derived from their problem.

A closure is a toll, `access_price`, that may be charged only where the link is closed, and that nobody pays.
"""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.expression import ExpressionData
from pyomo.core.expr.numvalue import is_potentially_variable
from pyomo.repn import generate_standard_repn

from roadopt.formulations.assignment.curves import LAST_RATIO, Queue
from roadopt.formulations.assignment.setting import Setting
from roadopt.formulations.declared import declared
from roadopt.formulations.drivers import Edited, effect, widened_node_curves, with_some_capacity
from roadopt.formulations.follower import add_congestion_tangents, add_link_costs, others_tolls
from roadopt.formulations.network import value_of_time
from roadopt.formulations.optimality import Lagrangian
from roadopt.formulations.outcomes import pair_names
from roadopt.formulations.tangents import Tangents
from roadopt.instances import Instance
from roadopt.instances.errors import InputError

_TRACE = 1e-9


def put_on_tangents(drivers: pyo.Block, instance: Instance, lines: Tangents) -> None:
    """Make an assignment the follower's LP (7) of López-Ramos et al. (2019), with the same `link_term` to edit."""
    add_link_costs(drivers, instance, lines)
    add_congestion_tangents(drivers)
    money, unit = value_of_time(instance), pyo.value(drivers.cost_unit)
    for a, toll in enumerate(others_tolls(instance).tolist()):
        empty = (unit * drivers.fixed_cost[a] - toll) * drivers.flow[a]
        drivers.link_term[a] = (empty + unit * pyo.value(drivers.flow_unit) * drivers.congestion[a]) / money


def add_drivers(
    block: pyo.Block, edited: Edited, instance: Instance, effects: Mapping[str, Mapping[Any, Any]]
) -> Lagrangian:
    """`effects` has the planner's expressions, by the name and index of the drivers'. The loads become the block's."""
    drivers = edited.model
    unit = pyo.value(drivers.flow_unit * drivers.cost_unit) / value_of_time(instance)
    block.drivers = drivers
    for name, amounts in effects.items():
        for index, amount in amounts.items():
            effect(drivers, name)[index] = amount
    sums = (load for name in ("link_load", "class_load", "node_load") for load in drivers.component(name).values())
    block.same_loads = pyo.ConstraintList()
    share = pyo.value(drivers.flow_unit / block.model().flow_unit)
    for name in ("link_load", "class_load"):
        for index, load in drivers.component(name).items():
            block.same_loads.add(block.component(name)[index] == share * load)
    return Lagrangian(drivers, unit, implied=sums)


def add_derived_duality(block: pyo.Block, lagrangian: Lagrangian, tolls_paid: Any) -> None:
    """(12a): the drivers' cost is at most `dual_value`. `tolls_paid` is the linear form of their added tolls."""
    drivers = block.drivers
    parts = [(side.row, side.room) for side in lagrangian.sides()]
    for source, expression in (*parts, (lagrangian.objective, lagrangian.objective.expr - drivers.added_tolls_paid)):
        terms = generate_standard_repn(expression)
        if terms.nonlinear_expr is not None or any(
            abs(each) > _TRACE * lagrangian.unit for each in terms.quadratic_coefs
        ):
            raise InputError(f"{source.local_name} is not linear")
        if outside := [each for each in terms.linear_vars if each not in lagrangian.variables]:
            raise InputError(f"{source.local_name} depends on the decision {outside[0].name}")
    cost = sum(size / lagrangian.unit * each for size, each in zip(terms.linear_coefs, terms.linear_vars, strict=True))
    constant = terms.constant / lagrangian.unit
    block.dual_value = pyo.Expression(expr=constant + lagrangian.worth())
    block.strong_duality = pyo.Constraint(expr=constant + cost + tolls_paid <= block.dual_value)


def add_barriers(block: pyo.Block, closed: Mapping[Any, Any], most: Any) -> None:
    """A link is closed to a class at a half or more. Written as products of at `most` a trace, that needs no big-M."""
    block.access_limit = pyo.Constraint(list(closed), rule=lambda b, *i: b.class_load[i] * (2 * closed[i] - 1) <= most)
    block.access_price_limit = pyo.Constraint(
        list(closed), rule=lambda b, *i: b.access_price[i] * (1 - 2 * closed[i]) <= most
    )


def add_poles(block: pyo.Block, instance: Instance, setting: Setting) -> None:
    """Flows stay below a curve's pole, which moves in proportion to the capacity. No driver feels these rows."""
    drivers, instance = block.drivers, with_some_capacity(instance)
    curves, added = setting.link_curves(instance), effect(drivers, "added_capacity")
    block.below_pole = pyo.ConstraintList()
    for a in np.flatnonzero(np.isfinite(curves.limit)).tolist():
        limit, preload = float(curves.limit[a]), float(instance.link_values("preload", 0.0)[a])
        block.below_pole.add(drivers.flow[a] <= limit + (limit + preload) / float(curves.capacity[a]) * added[a])
    for node, curve in widened_node_curves(drivers, instance, setting).items():
        if isinstance(curve, Queue):
            block.below_pole.add(drivers.node_flow[node] <= LAST_RATIO * curve.capacity)


def fill_outcomes(block: pyo.Block, edited: Edited, instance: Instance, lagrangian: Lagrangian, terms: str) -> None:
    """Give the block's open outcomes their expressions in the drivers' variables and prices.

    The `terms` are those of the objective `user` or `system`, or the first on `tangents`, where all has to be linear.
    """
    drivers, unit = edited.model, pyo.value(edited.model.flow_unit)
    time, spent = _times(edited, lagrangian), dict[tuple[str, Hashable], Any]()
    for kind, site in time:
        term = drivers.component(f"{kind}_term")[site]
        flow = drivers.flow[site] if kind == "link" else drivers.node_flow[site]
        if terms == "tangents":  # By complementarity, flow times time is the term less what its rows are worth.
            worth = lagrangian.unit * lagrangian.worth([*edited.rows[kind, site], *lagrangian.bounds_in(term)])
            spent[kind, site] = term.expr - generate_standard_repn(term.expr).constant - worth
        elif terms == "system":  # An empty site's time is its marginal cost.
            spent[kind, site], trace = term.expr, _TRACE * unit
            time[kind, site] = (term.expr + trace * time[kind, site]) / (flow + trace)
        else:
            spent[kind, site] = flow * time[kind, site]

    passing = dict.fromkeys(drivers.nodes, 0.0)
    for a, head in drivers.head.items():
        passing[head] += drivers.flow[a]
    for k, trips in enumerate(drivers.commodity):
        for end, demand in trips.demand.items():
            passing[trips.origin] += unit * drivers.served[k, end] if (k, end) in drivers.served else demand

    outcomes = {
        "time": {a: time["link", a] for a in drivers.links},
        "vehicle_time": {a: spent["link", a] for a in drivers.links},
        "junction_time": {None: sum(spent["node", n] for n in drivers.slow_nodes) + getattr(drivers, "turn_time", 0.0)},
        "benefit": {None: drivers.benefit.expr},
        "flow_at_node" if "flow_at_node" in declared(block) else "node_flow": passing,
        "trip_cost": _trip_costs(drivers, instance, lagrangian),
    }
    block.outcome_sum = pyo.ConstraintList()
    for name, values in outcomes.items():
        component = declared(block)[name].component if name in declared(block) else block.component(name)
        for index, entry in component.items() if component is not None else ():
            if is_potentially_variable(entry.expr):  # The model has a variable of its own for this outcome.
                block.outcome_sum.add((entry.expr - values[index]) / lagrangian.unit == 0)
            else:
                entry.set_value(values[index])


def settle(effects: Iterable[pyo.Expression]) -> None:
    """The conditions hold for the planner's effects as they were, so a later change of those must be refused."""
    for entry in (each for component in effects for each in component.values()):
        entry.__class__ = _Settled


class _Settled(ExpressionData):
    __slots__ = ()

    def set_value(self, _: Any) -> None:
        raise InputError(f"the drivers' conditions are already derived, so set {self.name} in design_model's customize")


def _times(edited: Edited, lagrangian: Lagrangian) -> dict[tuple[str, Hashable], Any]:
    """The slope of the terms by each site's load, which for a term in other variables is the price of their rows."""
    drivers, times = edited.model, {}
    drivers.all_terms = pyo.Expression(expr=sum(drivers.link_term.values()) + sum(drivers.node_term.values()))
    slopes = lagrangian.slopes(drivers.all_terms)
    for (kind, site), rows in edited.rows.items():
        load = drivers.component(f"{kind}_load")[site]
        time = slopes.get(load, 0.0) + lagrangian.charged(load, rows)
        loads = list(drivers.class_load[site, :]) if kind == "link" else []
        own = [slopes.get(each, 0.0) + lagrangian.charged(each, rows) for each in loads]
        if any(is_potentially_variable(each) or pyo.value(each) for each in own):
            weights = [each + _TRACE for each in loads]
            time += own[0] if len(own) == 1 else sum(w * x for w, x in zip(weights, own, strict=True)) / sum(weights)
        times[kind, site] = time / pyo.value(drivers.flow_unit)
    return times


def _trip_costs(drivers: pyo.Block, instance: Instance, lagrangian: Lagrangian) -> dict[Any, Any]:
    """The price of a pair's row, and that of leaving its origin if this takes time."""
    source = {(trips.origin, trips.vehicle_class): k for k, trips in enumerate(drivers.commodity)}
    costs = {}
    for o, d, v in pair_names(instance):
        rows = [drivers.balance[source[o, v], d], *([drivers.node_load_sum[o]] if o in drivers.slow_nodes else [])]
        costs[o, d, v] = (
            sum(side.price for side in lagrangian.sides(rows)) * lagrangian.unit / pyo.value(drivers.flow_unit)
        )
    return costs
