"""Capacity design and staging, after Sasaki et al. (1986) and Dantzig, Maier and Lansdowne (1976)."""

from collections.abc import Callable, Sequence

import pyomo.environ as pyo

from roadopt.formulations.declared import Part
from roadopt.formulations.expansion.blocks import (
    add_equilibrium_conditions,
    add_expansions,
    add_spending,
    add_total_time,
    add_traffic,
    expansions_of,
    minimize_cost,
)
from roadopt.formulations.expansion.outcomes import add_day_totals, add_open_traffic, add_periods_of
from roadopt.formulations.expansion.sites import Sites
from roadopt.formulations.network import network_model, scaled_units

Builder = Callable[[Sites], pyo.ConcreteModel]
StagingBuilder = Callable[[Sequence[Sites], Sequence[float]], pyo.ConcreteModel]


def build_bilevel(sites: Sites) -> pyo.ConcreteModel:
    """Sasaki's (P2), with the drivers' optimality conditions in place of their problem (6.e)."""
    return _design(sites, add_traffic, add_total_time, add_equilibrium_conditions)


def build_system(sites: Sites) -> pyo.ConcreteModel:
    """Dantzig's (24)-(29) and (6), in which the planner also routes the traffic. It is convex."""
    return _design(sites, add_traffic, add_total_time)


def build_planner(sites: Sites, trip_costs: bool = True) -> pyo.ConcreteModel:
    """The upper level of (P2) alone. Its outcomes are to be filled in from an equilibrium."""
    return _design(sites, lambda block, period: add_open_traffic(block, period, trip_costs))


def build_staging(stages: Sequence[Sites], weights: Sequence[float]) -> pyo.ConcreteModel:
    """Section 5.3 with the weighted sum of 5.2.1. `model.stage[t]` holds the totals up to stage t, from 1."""
    model = network_model(stages[0].instance, scaled_units(stages[0].instance))
    model.stage = Part(range(1, len(stages) + 1))
    for block, sites in zip(model.stage.values(), stages, strict=True):
        add_expansions(block, sites)  # (27), (29)
        add_spending(block, sites)
        add_traffic(block, sites)  # (25), (26), (28)
        add_total_time(block, sites)  # (24)
    built = {t: expansions_of(block) for t, block in model.stage.items()}
    model.nothing_removed = pyo.Constraint(
        list(built)[1:], range(len(built[1])), rule=lambda _, t, i: built[t - 1][i] <= built[t][i]
    )
    costs = (block.total_time - block.benefit for block in model.stage.values())
    model.cost = pyo.Objective(expr=sum(w * cost for w, cost in zip(weights, costs, strict=True)))
    return model


def _design(sites: Sites, *traffic_blocks: Callable[[pyo.Block, Sites], None]) -> pyo.ConcreteModel:
    """One design, for the traffic of every period."""
    model = network_model(sites.instance, scaled_units(sites.instance))
    add_expansions(model, sites)  # (6.b)-(6.d), (27), (29)
    add_spending(model, sites)  # (4.a), (4.b)
    for block, period in add_periods_of(model, sites):
        for add in traffic_blocks:
            add(block, period)
    add_day_totals(model, sites)
    minimize_cost(model, sites)  # (6.a), (6)
    return model
