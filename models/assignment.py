"""Traffic assignment, after Dantzig, Maier and Lansdowne (1976), with the node times of Sasaki et al. (1986)."""

from collections.abc import Callable

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.assignment.blocks import add_cost, add_elastic_demand, add_link_terms, add_node_terms
from roadopt.formulations.assignment.setting import Setting
from roadopt.formulations.assignment.turns import add_turns
from roadopt.formulations.flows import add_commodities, add_flows, by_origin
from roadopt.formulations.network import network_model, scaled_units
from roadopt.instances import Instance

Builder = Callable[[Instance, Setting], pyo.ConcreteModel]


def build(instance: Instance, setting: Setting) -> pyo.ConcreteModel:
    """The assignment of one period: (1)-(4) of Section 2.2, or (1)-(5) of Section 3.2 for elastic demand."""
    surcharge = setting.surcharge(instance)
    model = network_model(instance, scaled_units(instance))
    add_commodities(model, by_origin(instance, np.isfinite(surcharge)))
    add_elastic_demand(model, instance)  # (5)
    add_flows(model, instance, model.served)  # (2)-(4)
    add_turns(model, instance)
    add_link_terms(model, instance, setting)
    add_node_terms(model, instance, setting)  # Sasaki's (2.d)
    add_cost(model, surcharge)
    model.objective = pyo.Objective(expr=model.cost)  # (1)
    return model
