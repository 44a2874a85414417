"""The operator's choices and profit. Numbers refer to López-Ramos et al. (2019)."""

from itertools import pairwise

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.declared import add_budget, declare_data
from roadopt.formulations.network import links_with
from roadopt.formulations.outcomes import period_blocks, period_weights
from roadopt.formulations.pricing.design import OperatorChoice, TollLevels, controlled
from roadopt.instances import Instance


def add_building(model: pyo.Block, instance: Instance) -> None:
    """(2a): what to build within the budget."""
    model.candidates = pyo.Set(initialize=links_with(instance, "build_cost"))
    model.build = pyo.Var(model.candidates, within=pyo.Binary)
    costs = instance.link_values("build_cost").tolist()
    build_cost = declare_data(model, "build_cost", {a: costs[a] for a in model.candidates})
    model.building_cost = pyo.Expression(expr=sum(build_cost[a] * model.build[a] for a in model.candidates))
    add_budget(model, model.building_cost, instance.budget)


def add_operator_choices(model: pyo.Block, instance: Instance, by_class: bool = False) -> None:
    """(2): what to build within the budget, whom to admit and what to charge, which may differ `by_class`."""
    add_building(model, instance)
    max_toll = instance.link_values("max_toll", 0.0).tolist()
    model.tollable = pyo.Set(initialize=np.flatnonzero(controlled(instance)).tolist())
    model.open = pyo.Var(model.tollable, model.classes, within=pyo.Binary)
    if by_class:
        model.class_toll = pyo.Var(model.tollable, model.classes, bounds=lambda _, a, __: (0.0, max_toll[a]))
    else:
        model.toll = pyo.Var(model.tollable, bounds=lambda _, a: (0.0, max_toll[a]))
    safer = {riskier: safer for safer, riskier in pairwise(model.classes)}
    model.class_order = pyo.Constraint(
        model.tollable, list(safer), rule=lambda m, a, v: m.open[a, v] <= m.open[a, safer[v]]
    )
    model.open_if_built = pyo.Constraint(
        model.candidates, model.classes, rule=lambda m, a, v: m.open[a, v] <= m.build[a]
    )


def add_given_design(model: pyo.Block, instance: Instance, design: OperatorChoice) -> None:
    """Tolls and access as parameters, for the follower's problem on its own."""
    is_open = dict(zip(model.classes, design.open.astype(int).tolist(), strict=True))
    model.tollable = pyo.Set(initialize=np.flatnonzero(controlled(instance)).tolist())
    model.toll = pyo.Param(model.tollable, initialize=lambda _, a: float(design.toll[a]), mutable=True)
    model.open = pyo.Param(model.tollable, model.classes, initialize=lambda _, a, v: is_open[v][a], mutable=True)


def add_toll_levels(model: pyo.Block, levels: TollLevels) -> None:
    """(11): each toll is one of its link's levels."""
    model.levels = pyo.Set(initialize=range(levels.prices.shape[1]))
    model.price = pyo.Param(model.tollable, model.levels, initialize=lambda _, a, s: float(levels.prices[a, s]))
    model.level = pyo.Var(model.tollable, model.levels, within=pyo.Binary)
    model.one_level = pyo.Constraint(model.tollable, rule=lambda m, a: sum(m.level[a, s] for s in m.levels) == 1)
    model.toll_at_level = pyo.Constraint(
        model.tollable, rule=lambda m, a: m.toll[a] == sum(m.price[a, s] * m.level[a, s] for s in m.levels)
    )


def maximize_profit(model: pyo.Block, instance: Instance) -> None:
    """(13): revenue less the costs of building and of risk, in money."""
    risk_cost = declare_data(model, "risk_cost", {vehicle.name: vehicle.risk_cost for vehicle in instance.classes})
    exposed = {a: people for a, people in enumerate(instance.link_values("population", 0.0).tolist()) if people}
    periods = zip(period_weights(instance), period_blocks(model), strict=True)
    income = sum(weight * sum(block.toll_income.values()) for weight, block in periods)
    model.revenue = pyo.Expression(expr=pyo.value(model.flow_unit * model.cost_unit) * income)
    model.risk = pyo.Expression(
        expr=sum(risk_cost[v] * sum(exposed[a] * model.class_flow[a, v] for a in exposed) for v in model.classes)
    )
    model.profit = pyo.Objective(expr=model.revenue - model.building_cost - model.risk, sense=pyo.maximize)
