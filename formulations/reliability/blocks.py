"""The planner's side of the single-level model."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.reliability.problem import Problem

# What a search on the equilibrium knows of a plan. Edits that are linear in these can judge it.
DECISIONS = ("expansion",)
OUTCOMES = ("link_load", "time", "saturation", "share", "pair_reliability", "reliability")

# The corner of (3) is rounded over this width, which adds at most half of it to a path's reliability.
_CORNER = 1e-6


def add_expansions(model: pyo.Block, problem: Problem) -> None:
    """`expansion[a]` is y of (8), in the instance's unit of capacity."""
    lower, upper = problem.bounds
    model.expansion = pyo.Var(
        model.links,
        bounds=lambda _, a: (float(lower[a]), float(upper[a]) if np.isfinite(upper[a]) else None),
        initialize=dict(enumerate(lower.tolist())),
    )
    model.expansion_ratio = pyo.Expression(
        expr=sum(price * model.expansion[a] for a, price in enumerate(problem.price.tolist()))
    )


def add_link_saturation(model: pyo.Block, problem: Problem) -> None:
    """`saturation[a]` is x/C of (1). `link_reliability` is (2), but goes on below 0 so as to be linear."""
    capacity, unit = problem.capacity.tolist(), pyo.value(model.flow_unit)
    model.saturation = pyo.Var(model.links, initialize=lambda m, a: pyo.value(m.flow[a]) / capacity[a])
    model.volume_over_capacity = pyo.Constraint(
        model.links, rule=lambda m, a: m.saturation[a] * (capacity[a] + m.expansion[a]) / unit == m.link_load[a]
    )
    model.link_reliability = pyo.Expression(model.links, rule=lambda m, a: 1 - m.saturation[a])
    for a in model.links:
        if problem.choice.curves.power[a] % 1:  # A fractional power of a negative ratio is not a number.
            model.saturation[a].setlb(0.0)


def add_reliability(model: pyo.Block, problem: Problem) -> None:
    """(3)-(7)"""
    paths, importance = problem.choice.paths, problem.importance.tolist()

    def path_reliability(m: pyo.Block, p: int) -> Any:
        room = 1 - m.path_saturation[p]
        return (room + pyo.sqrt(room**2 + _CORNER**2)) / 2

    def pair_average(m: pyo.Block, k: int) -> Any:
        return m.pair_reliability[k] == sum(m.share[p] * m.path_reliability[p] for p in paths.of_pair(k))

    model.path_reliability = pyo.Expression(model.paths, rule=path_reliability)
    model.pair_reliability = pyo.Var(model.pairs, initialize=0.0)
    model.pair_average = pyo.Constraint(model.pairs, rule=pair_average)
    model.reliability = pyo.Var(initialize=0.0)
    model.network_average = pyo.Constraint(
        expr=model.reliability == sum(importance[k] * model.pair_reliability[k] for k in model.pairs)
    )


def maximize_surplus(model: pyo.Block, problem: Problem) -> None:
    """(8)"""
    model.objective = pyo.Objective(
        expr=model.reliability - problem.control * model.expansion_ratio, sense=pyo.maximize
    )
