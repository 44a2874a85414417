"""Capacity for unblocked reliability as a design problem."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.reliability.problem import ReliabilityData
from roadopt.instances import Instance
from roadopt.models.reliability import build, build_planner
from roadopt.solvers.design.drivers import Day
from roadopt.solvers.design.effects import Effect, Effects, Kind
from roadopt.solvers.design.outcomes import Outcome
from roadopt.solvers.design.problem import Builder, DesignProblem
from roadopt.solvers.edits import Edits
from roadopt.solvers.logit.drivers import LogitDrivers, logit_outcomes
from roadopt.solvers.logit.equilibrium import GAP
from roadopt.solvers.reliability.outcomes import reliability_outcomes


class Widening(DesignProblem):
    """`periods` has the data of each period, and `data` the first of them, for what they share."""

    decisions, lacks = ("expansion",), ("periods", "elastic demand", "node times", "turns")
    default_method, equilibrium_gap = "gradient", GAP

    def __init__(self, instance: Instance, periods: Sequence[ReliabilityData], edits: Edits) -> None:
        super().__init__(instance, periods[0].choice.setting, build, edits)
        self.periods, self.data = periods, periods[0]

    def planner_model(self) -> pyo.ConcreteModel:
        return build_planner(self.instance, self.periods, for_edits=self.edited)

    def formulate(self, builder: Builder) -> pyo.ConcreteModel:
        return builder(self.data)

    def effects(self, model: pyo.ConcreteModel) -> Iterator[Effect]:
        return (Effect(Kind.CAPACITY, a, added) for a, added in model.expansion.items())

    def outcomes(self, stock: pyo.ConcreteModel) -> list[Outcome]:
        return [*logit_outcomes(pyo.value(stock.flow_unit)), *reliability_outcomes(self.periods)]

    def unformulated(self) -> str:
        return super().unformulated() or ("" if self.setting.curve in ("bpr", "quadratic") else "this curve")

    def refuse_oversized(self) -> None:
        """The model grows with the paths, which have a limit of their own."""

    @cached_property
    def drivers(self) -> LogitDrivers:
        choices = [data.choice for data in self.periods]
        if self.edits.drivers is None:
            return LogitDrivers(self.instance, choices)
        from roadopt.solvers.logit.own_drivers import OwnLogitDrivers  # CasADi takes long to import.

        return OwnLogitDrivers(self.instance, choices, self.edits.drivers, self.notes)

    @cached_property
    def today(self) -> Day:
        """Empty if the trips do not fit today's network."""
        return self.drivers.fresh().respond(self.drivers.no_effects, GAP)

    def widened_by(self, expansion: np.ndarray) -> Effects:
        none = self.drivers.no_effects
        return none._replace(capacity=np.pad(expansion, (0, len(none.capacity) - len(expansion))))
