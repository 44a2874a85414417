"""Link capacity for unblocked reliability, after Hou, Maruyama, Hirota and Kato."""

from collections.abc import Callable

import pyomo.environ as pyo

from roadopt.formulations.logit.blocks import add_logit_conditions, add_path_shares
from roadopt.formulations.network import network_model, scaled_units
from roadopt.formulations.reliability.blocks import (
    add_expansions,
    add_link_saturation,
    add_reliability,
    maximize_surplus,
)
from roadopt.formulations.reliability.problem import Problem

Builder = Callable[[Problem], pyo.ConcreteModel]


def build(problem: Problem) -> pyo.ConcreteModel:
    """The bi-level program (8) and (14) on one level. Logit flows are unique and smooth, so this is exact."""
    choice = problem.choice
    model = network_model(choice.instance, scaled_units(choice.instance))
    add_expansions(model, problem)  # (9)
    add_path_shares(model, choice, start=choice.shares(choice.curves.base)[0])  # (12), (13)
    add_link_saturation(model, problem)  # (1), (2)
    add_logit_conditions(model, choice, model.saturation)  # (10), (11)
    problem.saturation.add_to(model)  # V/C of (3)
    add_reliability(model, problem)  # (3)-(7)
    maximize_surplus(model, problem)  # (8)
    return model
