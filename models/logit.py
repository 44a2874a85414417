"""Logit stochastic user equilibrium, after Section 4 of Hou, Maruyama, Hirota and Kato."""

from collections.abc import Callable

import pyomo.environ as pyo

from roadopt.formulations.drivers import declare_effects, widen_links
from roadopt.formulations.logit.blocks import add_path_shares, minimize_fisk_objective
from roadopt.formulations.logit.choice import RouteChoice
from roadopt.formulations.network import network_model, scaled_units

Builder = Callable[[RouteChoice], pyo.ConcreteModel]


def build(choice: RouteChoice) -> pyo.ConcreteModel:
    """Fisk's program in path shares. It has the solution of (14), and unlike (14) it is convex."""
    model = network_model(choice.instance, scaled_units(choice.instance))
    add_path_shares(model, choice, start=1 / choice.paths.count[choice.paths.pair])  # (12), (13)
    minimize_fisk_objective(model, choice)  # (10), (11), (14)
    return model


def build_drivers(choice: RouteChoice) -> pyo.ConcreteModel:
    """The same with an expression for each link's `added_capacity`. This is what `drivers=` edits."""
    model = build(choice)
    declare_effects(model)
    widen_links(model, choice.instance, choice.setting)
    return model
