"""The operator's choices and profit. Numbers refer to López-Ramos et al. (2019)."""

from itertools import pairwise

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.network import links_with
from roadopt.formulations.pricing.design import Design, TollLevels, controlled, risk_costs
from roadopt.instances import Instance


def add_building(model: pyo.Block, instance: Instance) -> None:
    """(2a): what to build within the budget."""
    build_cost = instance.link_values("build_cost").tolist()
    model.candidates = pyo.Set(initialize=links_with(instance, "build_cost"))
    model.build = pyo.Var(model.candidates, within=pyo.Binary)
    model.building_cost = pyo.Expression(expr=sum(build_cost[a] * model.build[a] for a in model.candidates))
    limit = np.inf if instance.budget is None else instance.budget
    model.budget = pyo.Constraint(expr=(None, model.building_cost, limit))


def add_operator_choices(model: pyo.Block, instance: Instance) -> None:
    """(2): what to build within the budget, whom to admit and what to charge."""
    add_building(model, instance)
    max_toll = instance.link_values("max_toll", 0.0).tolist()
    model.tollable = pyo.Set(initialize=np.flatnonzero(controlled(instance)).tolist())
    model.open = pyo.Var(model.tollable, model.classes, within=pyo.Binary)
    model.toll = pyo.Var(model.tollable, bounds=lambda _, a: (0.0, max_toll[a]))
    safer = {riskier: safer for safer, riskier in pairwise(model.classes)}
    model.class_order = pyo.Constraint(
        model.tollable, list(safer), rule=lambda m, a, v: m.open[a, v] <= m.open[a, safer[v]]
    )
    model.open_if_built = pyo.Constraint(
        model.candidates, model.classes, rule=lambda m, a, v: m.open[a, v] <= m.build[a]
    )


def add_given_design(model: pyo.Block, instance: Instance, design: Design) -> None:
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
    risk = dict(zip(model.classes, risk_costs(instance).tolist(), strict=True))
    money = pyo.value(model.flow_unit * model.cost_unit)
    model.revenue = pyo.Expression(expr=money * sum(model.toll_income.values()))
    model.risk = pyo.Expression(expr=sum(risk[v][a] * flow for (a, v), flow in model.class_flow.items()))
    model.profit = pyo.Objective(expr=model.revenue - model.building_cost - model.risk, sense=pyo.maximize)
