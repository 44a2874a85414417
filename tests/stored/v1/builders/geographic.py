"""The master problem of geographic decomposition, after Section 6.3 of Dantzig, Maier and Lansdowne (1976)."""

from collections.abc import Callable

import pyomo.environ as pyo

from roadopt.formulations.geographic.blocks import add_crossings, add_estimated_cost, add_region_balance
from roadopt.formulations.geographic.border import Border
from roadopt.formulations.network import network_model

Builder = Callable[[Border], pyo.ConcreteModel]


def build(border: Border) -> pyo.ConcreteModel:
    """The master (17)-(22) before its first cut. With all sources but one held fixed, it is (31)-(36)."""
    model = network_model(border.instance, border.units)
    add_crossings(model, border)  # (21), (22)
    add_region_balance(model, border)  # (18)
    add_estimated_cost(model, border)  # (19), (20)
    model.objective = pyo.Objective(expr=model.cost)  # (17)
    return model
