"""What the choice of links adds to the pricing model's blocks. Numbers refer to López-Ramos et al. (2019)."""

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.follower import fixed_costs, time_from_congestion
from roadopt.formulations.network import value_of_time
from roadopt.formulations.outcomes import add_travel_time
from roadopt.formulations.pricing.bounds import Bounds, derived_bounds
from roadopt.formulations.pricing.design import TollLevels
from roadopt.formulations.tangents import Tangents
from roadopt.instances import Instance


def big_ms(instance: Instance, lines: Tangents) -> Bounds:
    """Those of pricing at no toll. A trip may need a candidate here, and then costs at most all links together."""
    most = derived_bounds(instance, lines, TollLevels(np.zeros((len(instance.links), 1))))
    all_links = (fixed_costs(instance, lines) + value_of_time(instance) * lines.slope.max(axis=1)).sum()
    return most._replace(access_price=np.minimum(most.access_price, all_links))


def add_free_access(model: pyo.Block) -> None:
    """The follower's view of a candidate: once built it is open to all, and the planner charges nothing."""
    model.tollable = pyo.Set(initialize=list(model.candidates))
    model.toll = pyo.Param(model.tollable, initialize=0.0)
    model.open = pyo.Expression(model.tollable, model.classes, rule=lambda m, a, _: m.build[a])


def add_time_loads(block: pyo.Block) -> None:
    """`vehicle_time[a]` is a link's flow times its time, and `time_load[a]` the same in `flow_unit`s."""
    root = block.model()
    block.time_load = pyo.Var(root.links, within=pyo.NonNegativeReals)
    block.vehicle_time = pyo.Expression(root.links, rule=lambda b, a: pyo.value(root.flow_unit) * b.time_load[a])


def minimize_travel_time(model: pyo.Block) -> None:
    """Less what elastic trips are worth, since travel time alone is least when nobody travels."""
    if model.component("travel_time") is None:
        add_time_loads(model)
        add_travel_time(model)
    model.total_time = pyo.Objective(expr=model.travel_time - model.benefit)


def add_time_from_congestion(model: pyo.Block, instance: Instance, lines: Tangents | None = None) -> None:
    """`congestion` is held down by strong duality, so flow times time needs no tangents of its own."""
    time_load = time_from_congestion(model, instance, lines)
    model.time_load_sum = pyo.Constraint(model.links, rule=lambda m, a: m.time_load[a] == time_load(a))
