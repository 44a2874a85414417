"""One pricing problem as the user stated it: the instance, the builder and the edits."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.network import Units, scaled_units
from roadopt.formulations.pricing.design import Design, TollLevels, controlled
from roadopt.formulations.tangents import Tangents
from roadopt.instances import Instance
from roadopt.models.pricing import DECISIONS, OUTCOMES, Builder, build_operator
from roadopt.solvers.edits import Customize, customized
from roadopt.solvers.leader import BeyondKernelError, Leader
from roadopt.solvers.notes import model_alone
from roadopt.solvers.pricing.evaluation import Drivers, Traffic
from roadopt.solvers.pricing.judge import Judge

_PROBE_GAP = 1e-6


@dataclass
class Problem:
    """`stock` is the formulation, and `builder` is the user's own, if it is another."""

    instance: Instance
    stock: Builder
    builder: Builder
    customize: Customize | None
    lines: int
    levels: int
    notes: list[str] = field(default_factory=list)

    @property
    def edited(self) -> bool:
        return self.builder is not self.stock or self.customize is not None

    @cached_property
    def tangents(self) -> Tangents:
        return reachable_tangents(self.instance, self.lines)

    @cached_property
    def judge(self) -> Judge | None:
        """None if the edits put the follower beyond the kernel."""
        if not self.edited:
            leader = Leader(build_operator(self.instance), DECISIONS, OUTCOMES)
            return Judge(self.instance, leader, scaled_units(self.instance))
        levels = TollLevels.uniform(self.instance, self.levels)
        stock = self.stock(self.instance, self.tangents, levels)
        try:
            leader = Leader(self.model(self.tangents, levels), DECISIONS, OUTCOMES, stock)
        except BeyondKernelError as reason:
            self.notes.append(f"{model_alone(reason)} Its big-Ms still assume the paper's follower.")
            return None
        return Judge(self.instance, leader, Units(pyo.value(stock.flow_unit), pyo.value(stock.cost_unit)))

    def model(self, lines: Tangents, levels: TollLevels) -> pyo.ConcreteModel:
        return customized(self.builder(self.instance, lines, levels), self.customize, *DECISIONS, "class_flow")

    def set_start(self, model: pyo.ConcreteModel, design: Design, levels: TollLevels) -> None:
        is_open, level = dict(zip(model.classes, design.open, strict=True)), levels.nearest(design.toll)
        starts: dict[str, Callable[..., Any]] = {
            "build": lambda a: design.built[a],
            "open": lambda index: is_open[index[1]][index[0]],
            "level": lambda index: level[index[0]] == index[1],
        }
        for name, start in starts.items():
            component = model.component(name)
            for index, variable in component.items() if isinstance(component, pyo.Var) else ():
                if not variable.fixed:
                    variable.set_value(int(start(index)))

    def traffic_in(self, model: pyo.ConcreteModel) -> Traffic:
        """The design and the flows of a solved model."""
        design, rank = Design.uniform(self.instance), {name: i for i, name in enumerate(model.classes)}
        class_flow = np.zeros(design.open.shape)
        for a, variable in model.build.items():
            design.built[a] = pyo.value(variable) > 0.5
        for a, variable in model.toll.items():
            design.toll[a] = pyo.value(variable)
        for (a, v), variable in model.open.items():
            design.open[rank[v], a] = pyo.value(variable) > 0.5
        for (a, v), flow in model.class_flow.items():
            class_flow[rank[v], a] = pyo.value(flow) * self.instance.network.pce[rank[v]]
        return Traffic(design, class_flow, None)


def reachable_tangents(instance: Instance, lines: int) -> Tangents:
    """Appendix B's lines, spread over the flows that each link has at the equilibria of some extreme designs."""
    drivers, tollable, highest = (Drivers(instance), controlled(instance), instance.link_values("max_toll", 0.0))
    existing = Design.uniform(instance)
    flows = []
    for is_open in (existing.open, existing.open | tollable, existing.open & ~tollable):
        for toll in (0 * highest, highest):
            drivers.settle(Design(toll, is_open, existing.built), _PROBE_GAP)
            flows.append(drivers.kernel.flow)
    return tangents_around(instance, lines, 0.8 * np.min(flows, axis=0), 1.2 * np.max(flows, axis=0))


def tangents_around(instance: Instance, lines: int, low: np.ndarray, high: np.ndarray) -> Tangents:
    """A link that is empty or nearly so gets lines up to its capacity, or to all the trips if those are fewer."""
    network = instance.network
    return Tangents.spread(
        instance, lines, low, np.maximum(high, np.minimum(network.capacity, network.pair_load.sum()))
    )
