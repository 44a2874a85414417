"""Capacity design and staging, after Sasaki et al. (1986) and Dantzig, Maier and Lansdowne (1976)."""

from collections.abc import Callable, Sequence

import pyomo.environ as pyo

from roadopt.formulations.expansion.blocks import (
    add_equilibrium_conditions,
    add_expansions,
    add_spending,
    add_total_time,
    add_traffic,
    expansions_of,
    minimize_cost,
)
from roadopt.formulations.expansion.sites import Sites
from roadopt.formulations.flows import add_loads
from roadopt.formulations.network import network_model, scaled_units

Builder = Callable[[Sites], pyo.ConcreteModel]
StagingBuilder = Callable[[Sequence[Sites], Sequence[float]], pyo.ConcreteModel]

# The variables that a design sets, those that its equilibrium then sets, and the planner's rule on those.
DECISIONS, OUTCOMES, RULES = (("expansion", "node_expansion"), ("link_load", "total_time", "spending"), ("budget",))


def build_bilevel(sites: Sites) -> pyo.ConcreteModel:
    """Sasaki's (P2), with the drivers' optimality conditions in place of their problem."""
    model = build_system(sites)
    add_equilibrium_conditions(model, sites)  # for (6.e)
    return model


def build_system(sites: Sites) -> pyo.ConcreteModel:
    """Dantzig's (24)-(29) and (6), in which the planner also routes the traffic. It is convex."""
    model = network_model(sites.instance, scaled_units(sites.instance))
    _add_design(model, sites)
    minimize_cost(model, sites)
    return model


def build_staging(stages: Sequence[Sites], weights: Sequence[float]) -> pyo.ConcreteModel:
    """Section 5.3 with the weighted sum of 5.2.1. `model.stage[t]` holds the totals up to stage t, from 1."""
    model = network_model(stages[0].instance, scaled_units(stages[0].instance))
    model.stage = pyo.Block(range(1, len(stages) + 1))
    for block, sites in zip(model.stage.values(), stages, strict=True):
        _add_design(block, sites)
    built = {t: expansions_of(block) for t, block in model.stage.items()}
    model.nothing_removed = pyo.Constraint(
        list(built)[1:], range(len(built[1])), rule=lambda _, t, i: built[t - 1][i] <= built[t][i]
    )
    model.cost = pyo.Objective(
        expr=sum(w * block.total_time for w, block in zip(weights, model.stage.values(), strict=True))
    )
    return model


def build_planner(sites: Sites) -> pyo.ConcreteModel:
    """The upper level of (P2) alone. Its `OUTCOMES` are free, to be filled in from an equilibrium."""
    model = network_model(sites.instance, scaled_units(sites.instance))
    add_expansions(model, sites)
    add_loads(model, sites.instance)
    minimize_cost(model, sites)
    return model


def _add_design(block: pyo.Block, sites: Sites) -> None:
    add_expansions(block, sites)  # (27), (29)
    add_spending(block, sites)
    add_traffic(block, sites)  # (25), (26), (28)
    add_total_time(block, sites)  # (24)
