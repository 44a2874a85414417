"""Annealing as one compiled loop around the kernel, so that threads do not wait for Python's lock."""

from typing import NamedTuple

import numpy as np

from roadopt.solvers.equilibrium.by_source import Settling, settle_sources
from roadopt.solvers.equilibrium.compiled import internal, uncounted
from roadopt.solvers.pricing.proposals import Memory, Options, building_cost, propose, remember


class Tariff(NamedTuple):
    """What turns a design into costs. `untolled` is by class and tollable link, and the next two by class and link.

    A design is estimated to `gap`. If it is then accepted and has moved the cost `notably`, it is to `closer_gap`.
    The last two are scratch, for a design and for the surcharges with the `liking`.
    """

    links: np.ndarray
    factors: np.ndarray
    untolled: np.ndarray
    risk: np.ndarray
    liking: np.ndarray
    weight: float
    gap: float
    closer_gap: float
    notably: float
    new: np.ndarray
    guide: np.ndarray


@uncounted
def stride(
    kernel: Settling, tariff: Tariff, options: Options, memory: Memory, chance: np.random.Generator,
    design: np.ndarray, routes: np.ndarray, best: np.ndarray, cost: float, least: float, temperatures: np.ndarray,
    toll_steps: float,
) -> tuple[float, float]:  # fmt: skip
    """Move `design` and its `routes` on, a step at each temperature, and keep the `best`. Return the two costs."""
    new, guide = tariff.new, tariff.guide
    for temperature in temperatures:
        accepted = cost + propose(options, memory, chance, design, new, temperature, toll_steps)
        if not _charge(kernel, tariff, options, design, new, guide):
            continue
        start, gap, found = routes, tariff.gap, np.inf
        while True:
            settle_sources(kernel, start, gap, gap < 0.0, guide)  # A literal would compile the callee again.
            found = _cost(kernel, tariff, options, new)
            if found >= accepted or gap <= tariff.closer_gap or abs(found - cost) <= tariff.notably:
                break
            start, gap = kernel.flows.flow, tariff.closer_gap
        remember(memory, found - cost)
        if found < accepted:
            for source in range(len(routes)):
                _copy(kernel.flows.flow[source], routes[source])
            _copy(new, design)
            if (cost := found) < least:
                _copy(new, best)
                least = cost
    return cost, least


@internal
def _charge(
    kernel: Settling, tariff: Tariff, options: Options, before: np.ndarray, design: np.ndarray, guide: np.ndarray
) -> bool:
    """Give the kernel a design's tolls and closures. Return whether it differs from the one before."""
    for vehicle_class in range(len(guide)):
        surcharge, own = kernel.surcharge[vehicle_class], vehicle_class % options.toll.shape[1]
        for link in range(len(tariff.links)):
            toll = tariff.factors[vehicle_class] * design[options.toll[link, own]]
            is_open = design[options.open[link, vehicle_class]] > 0.5
            surcharge[tariff.links[link]] = tariff.untolled[vehicle_class, link] + toll if is_open else np.inf
        for link in range(len(surcharge)):
            guide[vehicle_class, link] = surcharge[link] + tariff.liking[vehicle_class, link]
    differs = False
    for column in range(len(design)):
        differs |= design[column] != before[column]
    return differs


@internal
def _cost(kernel: Settling, tariff: Tariff, options: Options, design: np.ndarray) -> float:
    running = 0.0
    for vehicle_class in range(len(tariff.risk)):
        flow, own = kernel.class_flow[vehicle_class], vehicle_class % options.toll.shape[1]
        for link in range(len(flow)):
            running += tariff.risk[vehicle_class, link] * flow[link]
        for link in range(len(tariff.links)):
            running -= design[options.toll[link, own]] * flow[tariff.links[link]]
    return building_cost(options, design) + tariff.weight * running


@internal
def _copy(values: np.ndarray, into: np.ndarray) -> None:
    """Assigning a slice takes far longer to compile."""
    for index in range(len(values)):
        into[index] = values[index]
