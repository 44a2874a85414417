"""The discrete network design problem, from the blocks of López-Ramos, Nasini and Guarnaschelli (2019)."""

from collections.abc import Callable

import pyomo.environ as pyo

from roadopt.formulations.flows import add_commodities, add_flows, by_origin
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
from roadopt.formulations.pricing.operator import add_building
from roadopt.formulations.selection import (
    add_free_access,
    add_time_from_congestion,
    add_time_loads,
    big_ms,
    minimize_travel_time,
)
from roadopt.formulations.tangents import Tangents
from roadopt.instances import Instance

Builder = Callable[[Instance, Tangents], pyo.ConcreteModel]


def build(instance: Instance, lines: Tangents) -> pyo.ConcreteModel:
    """The single-level MILP: the least travel time at the piecewise-linear equilibrium."""
    most = big_ms(instance, lines)
    model = network_model(instance, scaled_units(instance))
    add_building(model, instance)  # (2a)
    add_free_access(model)
    add_link_costs(model, instance, lines)  # (5)
    add_commodities(model, by_origin(instance))
    add_flows(model, instance)  # (9h)
    add_access_limits(model, most.class_flow)  # (9i)
    add_congestion_tangents(model)  # (9j)
    add_follower_dual(model)  # (9e)-(9g)
    add_access_price_limits(model, most.access_price)  # (12e)
    add_strong_duality(model, tolls_paid=0.0)  # (12a)
    minimize_travel_time(model)
    add_time_from_congestion(model, instance, lines)
    add_outcomes(model, instance, lines)
    return model


def build_planner(instance: Instance, trip_costs: bool = True) -> pyo.ConcreteModel:
    """The upper level alone. Its outcomes are to be filled in from an equilibrium."""
    model = network_model(instance, scaled_units(instance))
    add_building(model, instance)  # (2a)
    add_open_outcomes(model, instance, trip_costs, own=add_time_loads)
    minimize_travel_time(model)
    return model
