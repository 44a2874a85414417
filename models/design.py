"""The start of a design problem of the user's own."""

import pyomo.environ as pyo

from roadopt.formulations.network import network_model, scaled_units
from roadopt.formulations.outcomes import add_effects, add_open_outcomes
from roadopt.instances import Instance


def build_planner(instance: Instance) -> pyo.ConcreteModel:
    """The outcomes, no decisions, and the least travel time as the goal, less what elastic trips are worth."""
    model = network_model(instance, scaled_units(instance))
    add_effects(model)
    add_open_outcomes(model, instance)
    model.goal = pyo.Objective(expr=model.travel_time - model.benefit)
    return model
