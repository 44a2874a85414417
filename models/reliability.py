"""Link capacity for unblocked reliability, after Hou, Maruyama, Hirota and Kato."""

from collections.abc import Callable, Sequence

import pyomo.environ as pyo

from roadopt.formulations.logit.blocks import add_logit_conditions, add_path_shares
from roadopt.formulations.network import network_model, scaled_units
from roadopt.formulations.outcomes import add_open_outcomes, period_blocks, period_weights
from roadopt.formulations.reliability.blocks import (
    add_average_over_periods,
    add_expansions,
    add_link_saturation,
    add_open_reliability,
    add_reliability,
    maximize_surplus,
)
from roadopt.formulations.reliability.problem import ReliabilityData
from roadopt.instances import Instance

Builder = Callable[[ReliabilityData], pyo.ConcreteModel]


def build(problem: ReliabilityData) -> pyo.ConcreteModel:
    """The bi-level program (8) and (14) on one level. Logit flows are unique and smooth, so this is exact."""
    choice = problem.choice
    model = network_model(choice.instance, scaled_units(choice.instance))
    add_expansions(model, problem)  # (9)
    add_path_shares(model, choice, start=choice.shares(choice.instance.network.base_time)[0])  # (12), (13)
    add_link_saturation(model, problem)  # (1), (2)
    add_logit_conditions(model, choice, model.saturation)  # (10), (11)
    problem.saturation.add_to(model)  # V/C of (3)
    add_reliability(model, problem)  # (3)-(7)
    maximize_surplus(model, problem)  # (8)
    return model


def build_planner(instance: Instance, periods: Sequence[ReliabilityData], for_edits: bool = True) -> pyo.ConcreteModel:
    """The upper level (8) alone, whose outcomes an equilibrium fills in."""
    model = network_model(instance, scaled_units(instance))
    add_expansions(model, periods[0])  # (9)
    add_open_outcomes(model, instance, trip_costs=for_edits)
    for block, problem in zip(period_blocks(model), periods, strict=True):
        add_open_reliability(block, problem, by_path=for_edits)  # (1)-(7)
    if period_weights(instance) != [1.0]:
        add_average_over_periods(model, period_weights(instance))
    maximize_surplus(model, periods[0])  # (8)
    return model
