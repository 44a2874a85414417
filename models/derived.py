"""The single-level models for edited drivers, whose dual or optimality conditions are derived from their problem."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.assignment.setting import Setting
from roadopt.formulations.derived import (
    add_barriers,
    add_derived_duality,
    add_drivers,
    add_poles,
    fill_outcomes,
    put_on_tangents,
)
from roadopt.formulations.drivers import Edited
from roadopt.formulations.follower import add_access_limits, add_access_price_limits
from roadopt.formulations.network import network_model, scaled_units
from roadopt.formulations.outcomes import add_open_outcomes, period_blocks
from roadopt.formulations.pricing.bounds import demand_bounds
from roadopt.formulations.pricing.design import TollLevels
from roadopt.formulations.pricing.operator import add_operator_choices, add_toll_levels, maximize_profit
from roadopt.formulations.pricing.revenue import add_income_by_level
from roadopt.formulations.selection import add_free_access
from roadopt.formulations.tangents import Tangents
from roadopt.instances import Instance
from roadopt.models import drivers, selection

# Applies the user's edit to the drivers' model of a period, which is given by its name.
Edit = Callable[[pyo.ConcreteModel, Hashable], Edited]


def linear_drivers(instance: Instance, setting: Setting, lines: Tangents, edit: Edit) -> Edited:
    """The follower's LP (7) of López-Ramos et al. (2019), edited."""
    model = drivers.build(instance, dataclasses.replace(setting, curve="bpr"))  # The lines replace any curve.
    put_on_tangents(model, instance, lines)
    return edit(model, next(iter(instance.periods())))


def build_pricing(instance: Instance, follower: Edited, most_price: float, levels: TollLevels) -> pyo.ConcreteModel:
    """The MILP (13) for some `linear_drivers`. `most_price` is the big-M on what closing a link is worth, in money."""
    model = network_model(instance, scaled_units(instance))
    add_operator_choices(model, instance)  # (2)
    add_toll_levels(model, levels)  # (11)
    add_open_outcomes(model, instance)
    add_income_by_level(model, demand_bounds(instance).sum(axis=0)[:, None] + 0 * levels.prices)  # (12b)-(12d)
    _add_linear_drivers(model, instance, follower, most_price, sum(model.toll_income.values()))
    maximize_profit(model, instance)  # (13)
    return model


def build_selection(instance: Instance, follower: Edited, most_price: float) -> pyo.ConcreteModel:
    """The same for the choice of links."""
    model = selection.build_planner(instance)
    add_free_access(model)
    _add_linear_drivers(model, instance, follower, most_price, tolls_paid=0.0)
    return model


def add_equilibria(
    model: pyo.Block, instance: Instance, setting: Setting, edit: Edit, effects: Mapping[str, Mapping[Any, Any]]
) -> None:
    """Give each period of a planner's model its drivers, through their optimality conditions."""
    closed, money = effects.get("closed", {}), pyo.value(model.cost_unit)
    for block, (name, trips) in zip(period_blocks(model), instance.periods().items(), strict=True):
        block.access_price = pyo.Var(list(closed), within=pyo.NonNegativeReals)
        tolls = dict(effects.get("added_toll", {}))
        tolls |= {index: tolls.get(index, 0.0) + money * price for index, price in block.access_price.items()}
        follower = edit(drivers.build(trips, setting), name)
        lagrangian = add_drivers(block, follower, trips, {**effects, "added_toll": tolls})
        lagrangian.add_complementarity()
        add_barriers(block, closed, lagrangian.block.relaxation)
        add_poles(block, trips, setting)
        fill_outcomes(block, follower, trips, lagrangian, setting.objective)


def _add_linear_drivers(
    model: pyo.Block, instance: Instance, follower: Edited, most_price: float, tolls_paid: Any
) -> None:
    model.access_price = pyo.Var(model.tollable, model.classes, within=pyo.NonNegativeReals)
    money = pyo.value(model.cost_unit)
    effects = {
        "added_toll": {(a, v): model.toll[a] + money * price for (a, v), price in model.access_price.items()},
        "closed": {index: 1 - is_open for index, is_open in model.open.items()},
    }
    lagrangian = add_drivers(model, follower, instance, effects)  # (9e)-(9j)
    add_access_limits(model, demand_bounds(instance))  # (9i)
    add_access_price_limits(model, np.full(len(model.links), most_price))  # (12e)
    add_derived_duality(model, lagrangian, tolls_paid)  # (12a)
    fill_outcomes(model, follower, instance, lagrangian, "tangents")
