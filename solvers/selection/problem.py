"""The choice of links as a design problem."""

from collections.abc import Iterator

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.assignment.setting import Setting
from roadopt.formulations.network import links_with, with_candidates
from roadopt.formulations.tangents import Tangents
from roadopt.instances import Instance
from roadopt.models.selection import build, build_planner
from roadopt.solvers.design.effects import Effect, Kind
from roadopt.solvers.design.judge import Judge
from roadopt.solvers.design.outcomes import Outcome, vehicle_times
from roadopt.solvers.design.piecewise import PiecewiseProblem
from roadopt.solvers.design.problem import PLAIN, Builder
from roadopt.solvers.design.reading import Trial
from roadopt.solvers.edits import Edits


class Selection(PiecewiseProblem):
    decisions, rules = ("build",), ("budget",)
    default_method, equilibrium_gap = "branch-and-bound", 1e-11

    def __init__(
        self, instance: Instance, setting: Setting = PLAIN, edits: Edits | None = None, lines: int = 16
    ) -> None:
        super().__init__(with_candidates(instance, for_operator=False), setting, build, edits or Edits())
        self.lines, self.candidates = lines, np.array(links_with(instance, "build_cost"))
        self.drivers.refuse_stranded("route, whatever is built,")

    def planner_model(self) -> pyo.ConcreteModel:
        return build_planner(self.instance, trip_costs=self.edited)

    def formulate(self, builder: Builder) -> pyo.ConcreteModel:
        return builder(self.instance, self.tangents)

    def effects(self, model: pyo.ConcreteModel) -> Iterator[Effect]:
        return (Effect(Kind.CLOSURE, a, 1 - built) for a, built in model.build.items())

    def outcomes(self, stock: pyo.ConcreteModel) -> list[Outcome]:
        return [*super().outcomes(stock), vehicle_times("time_load", pyo.value(stock.flow_unit))]

    def held(self, lines: Tangents, solved: pyo.ConcreteModel) -> pyo.ConcreteModel:
        return self.customized((self.edits.builder or build)(self.instance, lines))

    def without_unused(self, judge: Judge, trial: Trial) -> Trial:
        """Leave out the links that nobody uses, where the planner loses nothing by that."""
        unused = np.sum([traffic.flow[self.candidates] for traffic in trial.day], axis=0) == 0
        for candidate in np.flatnonzero(unused & (trial.decisions > judge.rules.box.lower)):
            fewer = judge.evaluate(trial.decisions * (np.arange(len(unused)) != candidate), trial)
            if fewer.score <= (trial.score.violation, trial.score.cost + 1e-10 * abs(trial.score.cost)):
                trial = fewer
        return trial
