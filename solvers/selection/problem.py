"""One choice of links as the user stated it, and what a method makes of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import pyomo.environ as pyo

from roadopt.formulations.tangents import Tangents
from roadopt.instances import Instance
from roadopt.models.selection import DECISIONS, OUTCOMES, Builder, build, build_planner
from roadopt.solvers.edits import Customize, customized
from roadopt.solvers.leader import BeyondKernelError, Leader
from roadopt.solvers.notes import model_alone
from roadopt.solvers.pricing.problem import reachable_tangents
from roadopt.solvers.run import Status
from roadopt.solvers.selection.judge import Traffic


class Outcome(NamedTuple):
    status: Status
    traffic: Traffic
    objective: float
    bound: float | None
    figures: Mapping[str, float | None]
    model: pyo.ConcreteModel | None = None


@dataclass
class Problem:
    instance: Instance
    lines: int
    builder: Builder = build
    customize: Customize | None = None
    notes: list[str] = field(default_factory=list)

    @cached_property
    def tangents(self) -> Tangents:
        return reachable_tangents(self.instance, self.lines)

    @cached_property
    def model(self) -> pyo.ConcreteModel:
        return customized(self.builder(self.instance, self.tangents), self.customize, "build", "flow")

    @cached_property
    def leader(self) -> Leader | None:
        """None if the edits put the follower beyond the kernel."""
        if self.builder is build and self.customize is None:
            return Leader(build_planner(self.instance), DECISIONS, OUTCOMES)
        try:
            return Leader(self.model, DECISIONS, OUTCOMES, build(self.instance, self.tangents))
        except BeyondKernelError as reason:
            self.notes.append(f"{model_alone(reason)} Its big-Ms still assume the unedited follower.")
            return None
