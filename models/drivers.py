"""The drivers' own problem under a design, which is what `drivers=` edits."""

import pyomo.environ as pyo

from roadopt.formulations.assignment.setting import Setting
from roadopt.formulations.drivers import (
    charge_added_tolls,
    declare_effects,
    widen_links,
    widen_nodes,
    with_some_capacity,
)
from roadopt.instances import Instance
from roadopt.models import assignment


def build(instance: Instance, setting: Setting) -> pyo.ConcreteModel:
    """The assignment of one period, with expressions for a design's tolls, capacities and weights."""
    instance = with_some_capacity(instance)
    model = assignment.build(instance, setting)
    declare_effects(model)
    charge_added_tolls(model, instance)
    widen_links(model, instance, setting)
    widen_nodes(model, instance, setting)
    return model
