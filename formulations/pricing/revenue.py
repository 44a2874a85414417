"""Two ways to make `toll_income[a]`, the product of a toll and a load, linear."""

import numpy as np
import pyomo.environ as pyo


def add_income(block: pyo.Block, lowest_toll: float = -1.0) -> None:
    """Income is negative only where an edit allows a subsidy."""
    block.toll_income = pyo.Var(block.model().tollable, within=pyo.Reals if lowest_toll < 0 else pyo.NonNegativeReals)


def add_income_by_big_m(model: pyo.Block, most_flow: np.ndarray) -> None:
    """(12b)-(12d), with the big-Ms of (14). `most_flow[link]` is G."""
    unit, most_load = pyo.value(model.cost_unit), (most_flow / pyo.value(model.flow_unit)).tolist()
    price = {index: value / unit for index, value in model.price.items()}
    highest = {a: max(price[a, s] for s in model.levels) for a in model.tollable}
    lowest = {a: min(0.0, *(price[a, s] for s in model.levels)) for a in model.tollable}
    add_income(model, min(model.price.values(), default=0.0))
    model.income_at_most = pyo.Constraint(
        model.tollable,
        model.levels,
        rule=lambda m, a, s: (
            m.toll_income[a]
            <= price[a, s] * m.link_load[a] + (highest[a] - price[a, s]) * most_load[a] * (1 - m.level[a, s])
        ),
    )
    model.income_at_least = pyo.Constraint(
        model.tollable,
        model.levels,
        rule=lambda m, a, s: (
            m.toll_income[a]
            >= price[a, s] * m.link_load[a] - (price[a, s] - lowest[a]) * most_load[a] * (1 - m.level[a, s])
        ),
    )


def add_income_by_level(model: pyo.Block, most_flow: np.ndarray) -> None:
    """The convex hull of (12b)-(12d): a link's load is split by toll level. `most_flow[link, level]` bounds it."""
    unit, most_load = pyo.value(model.cost_unit), (most_flow / pyo.value(model.flow_unit)).tolist()
    add_income(model, min(model.price.values(), default=0.0))
    model.level_load = pyo.Var(model.tollable, model.levels, within=pyo.NonNegativeReals)
    model.level_load_sum = pyo.Constraint(
        model.tollable, rule=lambda m, a: m.link_load[a] == sum(m.level_load[a, s] for s in m.levels)
    )
    model.level_load_limit = pyo.Constraint(
        model.tollable, model.levels, rule=lambda m, a, s: m.level_load[a, s] <= most_load[a][s] * m.level[a, s]
    )
    model.income_sum = pyo.Constraint(
        model.tollable,
        rule=lambda m, a: m.toll_income[a] == sum(m.price[a, s] / unit * m.level_load[a, s] for s in m.levels),
    )
