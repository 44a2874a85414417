"""Roads for automated vehicles, after Conceição, Correia, van Arem and Tavares (2024)."""

from collections.abc import Callable, Iterator

import pyomo.environ as pyo

from roadopt.formulations.dedication.blocks import (
    add_dedicated_loads,
    add_link_costs,
    add_penalised_loads,
    add_road_choices,
    add_road_limits,
    add_weighted_loads,
    minimize_cost,
)
from roadopt.formulations.dedication.fleet import Fleet
from roadopt.formulations.dedication.outcomes import add_open_outcomes, add_outcomes
from roadopt.formulations.flows import add_commodities, add_flows, by_pair
from roadopt.formulations.network import Units, network_model
from roadopt.formulations.outcomes import add_periods, add_totals, period_weights
from roadopt.instances import Instance

Builder = Callable[[Instance, Fleet], pyo.ConcreteModel]


def build(instance: Instance, stage: Fleet) -> pyo.ConcreteModel:
    """The convex MINLP in its tight form, whose relaxation is nearly integral."""
    model = _start(instance, stage)
    for block, trips in _periods(model, instance, stage):
        add_commodities(block, by_pair(trips))
        add_dedicated_loads(block)
        add_flows(block, trips, beside=block.dedicated_load)  # (4)-(6)
        add_road_limits(block)  # in place of (8)-(13)
        add_weighted_loads(block, stage)  # (7)
        add_link_costs(block, instance, stage)
        add_outcomes(block, trips, stage)
    add_totals(model, instance)
    minimize_cost(model, period_weights(instance))  # (3)
    return model


def build_paper(instance: Instance, stage: Fleet) -> pyo.ConcreteModel:
    """The MINLP (3)-(17) as printed, with only its errors corrected."""
    model = _start(instance, stage)
    for block, trips in _periods(model, instance, stage):
        add_commodities(block, by_pair(trips))
        add_dedicated_loads(block)
        add_flows(block, trips)  # (4)-(6)
        add_penalised_loads(block, instance, stage)  # (7)-(13)
        add_link_costs(block, instance, stage)
        add_outcomes(block, trips, stage)
    add_totals(model, instance)
    minimize_cost(model, period_weights(instance))  # (3)
    return model


FORMULATIONS: dict[str, Builder] = {"tight": build, "paper": build_paper}


def build_planner(instance: Instance, stage: Fleet, outcomes: bool = False) -> pyo.ConcreteModel:
    """The choice of roads alone. `travel_cost`, and any other `outcomes`, are to be filled in from an equilibrium."""
    model = _start(instance, stage)
    if outcomes:
        for block, trips in _periods(model, instance, stage):
            add_open_outcomes(block, trips)
        add_totals(model, instance)
    else:
        model.period = pyo.Block([])
    minimize_cost(model)
    return model


def _start(instance: Instance, stage: Fleet) -> pyo.ConcreteModel:
    trips = instance.demand["trips"]
    model = network_model(stage.split(instance), Units(flow=float(trips[trips > 0].mean())))
    add_road_choices(model, instance, stage)  # (14), (16)
    return model


def _periods(model: pyo.ConcreteModel, instance: Instance, stage: Fleet) -> Iterator[tuple[pyo.Block, Instance]]:
    return add_periods(model, stage.split(instance))
