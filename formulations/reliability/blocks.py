"""The planner's side of the single-level model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.declared import declare, declare_data
from roadopt.formulations.reliability.problem import ReliabilityData

# The corner of (3) is rounded over this width, which adds at most half of it to a path's reliability.
_CORNER = 1e-6


def add_expansions(model: pyo.Block, problem: ReliabilityData) -> None:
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


def add_link_saturation(model: pyo.Block, problem: ReliabilityData) -> None:
    """`saturation[a]` is x/C of (1). `link_reliability` is (2), but goes on below 0 so as to be linear."""
    capacity, unit, preload = problem.capacity.tolist(), pyo.value(model.flow_unit), problem.preload.tolist()
    model.saturation = pyo.Var(model.links, initialize=lambda m, a: pyo.value(m.flow[a] + preload[a]) / capacity[a])
    model.volume_over_capacity = pyo.Constraint(
        model.links,
        rule=lambda m, a: m.saturation[a] * (capacity[a] + m.expansion[a]) / unit == m.link_load[a] + preload[a] / unit,
    )
    model.link_reliability = pyo.Expression(model.links, rule=lambda m, a: 1 - m.saturation[a])
    for a in model.links:
        if model.link_load[a].has_lb():  # A fractional power of a negative ratio is not a number.
            model.saturation[a].setlb(0.0)


def add_reliability(model: pyo.Block, problem: ReliabilityData) -> None:
    """(3)-(7)"""
    paths, importance = problem.choice.paths, problem.importance.tolist()

    def pair_average(m: pyo.Block, k: int) -> Any:
        return m.pair_reliability[k] == sum(m.share[p] * m.path_reliability[p] for p in paths.of_pair(k))

    model.path_reliability = pyo.Expression(model.paths, rule=_path_reliability)
    model.pair_reliability = pyo.Var(model.pairs, initialize=0.0)
    model.pair_average = pyo.Constraint(model.pairs, rule=pair_average)
    model.reliability = pyo.Var(initialize=0.0)
    model.network_average = pyo.Constraint(
        expr=model.reliability == sum(importance[k] * model.pair_reliability[k] for k in model.pairs)
    )


def add_open_reliability(block: pyo.Block, problem: ReliabilityData, by_path: bool) -> None:
    """The same outcomes in a model without drivers. Those `by_path` or pair are many, and only edits read them."""
    links, paths = block.model().links, problem.choice.paths
    block.saturation, block.reliability = pyo.Var(links), pyo.Var()
    block.link_reliability = pyo.Expression(links, rule=lambda b, a: 1 - b.saturation[a])
    if by_path:
        block.pairs, block.paths = (pyo.Set(initialize=range(size)) for size in (len(paths.count), len(paths)))
        block.path_links = pyo.Param(block.paths, initialize=dict(enumerate(paths.links)), within=pyo.Any)
        block.share, block.pair_reliability = pyo.Var(block.paths), pyo.Var(block.pairs)
        declare(block, "path_saturation", pyo.Expression(block.paths, initialize=0.0))
        block.path_reliability = pyo.Expression(block.paths, rule=_path_reliability)


def add_average_over_periods(model: pyo.Block, weights: Sequence[float]) -> None:
    """(5)-(7) over all the day's trips. A period's `trips` are those that are made."""
    periods = list(zip(weights, model.period.values(), strict=True))
    for _, block in periods:
        declare(block, "trips", pyo.Expression(expr=1.0))
    unblocked = sum(weight * block.trips * block.reliability for weight, block in periods)
    model.reliability = pyo.Expression(expr=unblocked / sum(weight * block.trips for weight, block in periods))


def maximize_surplus(model: pyo.Block, problem: ReliabilityData) -> None:
    """(8)"""
    control = declare_data(model, "control", problem.control)
    model.objective = pyo.Objective(expr=model.reliability - control * model.expansion_ratio, sense=pyo.maximize)


def _path_reliability(block: pyo.Block, path: int) -> Any:
    room = 1 - block.path_saturation[path]
    return (room + pyo.sqrt(room**2 + _CORNER**2)) / 2
