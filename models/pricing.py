"""Pricing, regulation and expansion, after López-Ramos, Nasini and Guarnaschelli (2019)."""

from collections.abc import Callable, Sequence

import pyomo.environ as pyo

from roadopt.formulations.flows import add_commodities, add_flows, by_origin, by_pair
from roadopt.formulations.follower import (
    add_access_limits,
    add_access_price_limits,
    add_congestion_tangents,
    add_follower_dual,
    add_link_costs,
    add_outcomes,
    add_strong_duality,
)
from roadopt.formulations.network import network_model, scaled_units
from roadopt.formulations.outcomes import add_open_outcomes
from roadopt.formulations.pricing.bounds import demand_bounds, derived_bounds
from roadopt.formulations.pricing.design import OperatorChoice, TollLevels
from roadopt.formulations.pricing.operator import (
    add_given_design,
    add_operator_choices,
    add_toll_levels,
    maximize_profit,
)
from roadopt.formulations.pricing.revenue import add_income, add_income_by_big_m, add_income_by_level
from roadopt.formulations.pricing.routes import Options, pair_options
from roadopt.formulations.pricing.uncongested import add_trips, limit_tolls, maximize_trips_profit
from roadopt.formulations.tangents import Tangents
from roadopt.instances import Instance

Builder = Callable[[Instance, Tangents, TollLevels], pyo.ConcreteModel]


def build(instance: Instance, lines: Tangents, levels: TollLevels) -> pyo.ConcreteModel:
    """The single-level MILP (13), in its tight form."""
    most = derived_bounds(instance, lines, levels)
    model = network_model(instance, scaled_units(instance))
    add_operator_choices(model, instance)  # (2)
    add_toll_levels(model, levels)  # (11)
    add_link_costs(model, instance, lines)  # (5)
    add_commodities(model, by_origin(instance))
    add_flows(model, instance)  # (9h)
    add_access_limits(model, most.class_flow)  # (9i)
    add_congestion_tangents(model)  # (9j)
    add_follower_dual(model)  # (9e)-(9g)
    add_income_by_level(model, most.level_flow)  # in place of (12b)-(12d)
    add_access_price_limits(model, most.access_price)  # (12e)
    add_strong_duality(model, sum(model.toll_income.values()))  # (12a)
    add_outcomes(model, instance, lines)
    maximize_profit(model, instance)  # (13)
    return model


def build_paper(instance: Instance, lines: Tangents, levels: TollLevels) -> pyo.ConcreteModel:
    """The single-level MILP (13) as printed, with only its errors corrected."""
    most_flow = demand_bounds(instance)
    model = network_model(instance)
    add_operator_choices(model, instance)  # (2)
    add_toll_levels(model, levels)  # (11)
    add_link_costs(model, instance, lines)  # (5)
    add_commodities(model, by_pair(instance))
    add_flows(model, instance)  # (9h)
    add_access_limits(model, most_flow)  # (9i)
    add_congestion_tangents(model)  # (9j)
    add_follower_dual(model)  # (9e)-(9g)
    add_income_by_big_m(model, most_flow.sum(axis=0))  # (12b)-(12d)
    add_access_price_limits(model, derived_bounds(instance, lines, levels).access_price)  # (12e)
    add_strong_duality(model, sum(model.toll_income.values()))  # (12a)
    add_outcomes(model, instance, lines)
    maximize_profit(model, instance)  # (13)
    return model


FORMULATIONS: dict[str, Builder] = {"tight": build, "paper": build_paper}


def build_uncongested(instance: Instance, options: Sequence[Options] | None = None) -> pyo.ConcreteModel:
    """The exact MILP where no link congests, with continuous tolls (Labbé, Marcotte and Savard, 1998)."""
    options = list(pair_options(instance)) if options is None else options
    model = network_model(instance)
    add_operator_choices(model, instance)  # (2)
    limit_tolls(model, options)
    add_trips(model, instance, options)
    maximize_trips_profit(model, instance)
    return model


def build_operator(instance: Instance, by_class: bool = False, trip_costs: bool = True) -> pyo.ConcreteModel:
    """The upper level of (1) alone. Its outcomes are to be filled in from an equilibrium."""
    model = network_model(instance, scaled_units(instance))
    add_operator_choices(model, instance, by_class)  # (2)
    add_open_outcomes(model, instance, trip_costs, own=add_income)
    maximize_profit(model, instance)
    return model


def build_follower(instance: Instance, lines: Tangents, design: OperatorChoice) -> pyo.ConcreteModel:
    """The drivers' piecewise-linear problem (7) under a given design. Its objective is in money."""
    model = _given(instance, lines, design)
    add_flows(model, instance)  # (7b)
    add_access_limits(model, demand_bounds(instance))  # (7c)
    add_congestion_tangents(model)  # (7d)
    tolls_paid = sum(model.toll[a] * model.flow[a] for a in model.tollable)
    model.cost = pyo.Objective(expr=tolls_paid + model.flow_unit * model.cost_unit * model.time_cost)  # (7a)
    return model


def build_follower_dual(instance: Instance, lines: Tangents, design: OperatorChoice) -> pyo.ConcreteModel:
    """The dual (8) of the drivers' problem under a given design. Its objective is in money."""
    model = _given(instance, lines, design)
    add_follower_dual(model)  # (8b)-(8f)
    most_flow = dict(zip(model.classes, demand_bounds(instance).tolist(), strict=True))
    access = sum(most_flow[v][a] * model.open[a, v] * price for (a, v), price in model.access_price.items())
    value = model.cost_unit * (model.flow_unit * model.dual_value - access)
    model.cost = pyo.Objective(expr=value, sense=pyo.maximize)  # (8a)
    return model


def _given(instance: Instance, lines: Tangents, design: OperatorChoice) -> pyo.ConcreteModel:
    model = network_model(instance, scaled_units(instance))
    add_given_design(model, instance, design)
    add_link_costs(model, instance, lines)  # (5)
    add_commodities(model, by_origin(instance))
    return model
