"""Tolls, access and new links as a design problem."""

import dataclasses
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.assignment.setting import Setting
from roadopt.formulations.declared import data_of
from roadopt.formulations.flows import refuse_oversized
from roadopt.formulations.network import value_of_time, with_candidates
from roadopt.formulations.pricing.design import OperatorChoice, TollLevels, controlled
from roadopt.formulations.tangents import Tangents
from roadopt.instances import Instance
from roadopt.instances.errors import InputError
from roadopt.models.pricing import build, build_operator, build_paper
from roadopt.solvers.backends.matrix import bounds_of
from roadopt.solvers.design.descent import descend
from roadopt.solvers.design.effects import Effect, Kind
from roadopt.solvers.design.judge import Judge
from roadopt.solvers.design.outcomes import Outcome
from roadopt.solvers.design.piecewise import PiecewiseProblem
from roadopt.solvers.design.planner import Planner
from roadopt.solvers.design.problem import PLAIN, Builder
from roadopt.solvers.design.reading import Trial
from roadopt.solvers.design.traffic import Traffic, Weights
from roadopt.solvers.edits import Edits
from roadopt.solvers.interruption import interruptible
from roadopt.solvers.run import Run, out_of_time

# When a design has to be changed to be allowed, a decision that was just made counts this much more.
_INSISTENCE = 1000.0
# A max_toll of more than this many times a link's worth says nothing about where good tolls lie.
_GENEROUS = 4.0
# Tangents around a flow reach to this share more and less.
_AROUND = 0.3
# The fine tangents reach from the first multiple of the usual ones' least flow to the second of their most.
_NEAREST, _FARTHEST = 0.3, 5.0


class Columns(NamedTuple):
    """Where the decisions lie in a vector, by tollable link. `build` is -1 for a link that exists."""

    build: np.ndarray
    open: np.ndarray
    toll: np.ndarray


class Pricing(PiecewiseProblem):
    """The MILP has `levels` levels per toll. With `by_class`, each class has a toll of its own."""

    rules = ("budget", "class_order", "open_if_built")
    default_method, equilibrium_gap, ties = "hybrid", 1e-14, True

    def __init__(
        self,
        instance: Instance,
        setting: Setting = PLAIN,
        stock: Builder = build,
        edits: Edits | None = None,
        lines: int = 8,
        levels: int = 3,
        by_class: bool = False,
    ) -> None:
        tollable = controlled(instance)
        if not tollable.any():
            links = instance.source_of("links").name
            raise InputError(
                f"{links}: no link has a max_toll or a build_cost, so there is nothing to decide; "
                "roadopt prepare --for price proposes some"
            )
        if setting.toll_factor is None:
            setting = dataclasses.replace(setting, toll_factor=1 / value_of_time(instance))
        super().__init__(with_candidates(instance, for_operator=True), setting, stock, edits or Edits())
        self.lines, self.levels, self.by_class = lines, levels, by_class
        self.decisions = ("build", "open", "class_toll" if by_class else "toll")
        self.tollable, classes = np.flatnonzero(tollable), len(instance.classes)
        new = ~np.isnan(instance.link_values("build_cost"))[self.tollable]
        opens = new.sum() + np.arange(len(new) * classes).reshape(-1, classes)
        tolls = opens.max() + 1 + np.arange(len(new) * (classes if by_class else 1)).reshape(len(new), -1)
        self.columns = Columns(np.where(new, new.cumsum() - 1, -1), opens, tolls)
        self.drivers.refuse_stranded("toll-free route", closed=tollable)

    def planner_model(self) -> pyo.ConcreteModel:
        return build_operator(self.instance, self.by_class, trip_costs=self.edited)

    def formulate(self, builder: Builder) -> pyo.ConcreteModel:
        return builder(self.instance, self.tangents, TollLevels.uniform(self.instance, self.levels))

    def effects(self, model: pyo.ConcreteModel) -> Iterator[Effect]:
        for a in self.tollable.tolist():
            for v, name in enumerate(model.classes):
                yield Effect(Kind.CLOSURE, a, 1 - model.open[a, name], v)
                yield Effect(Kind.TOLL, a, model.class_toll[a, name] if self.by_class else model.toll[a], v)

    def outcomes(self, stock: pyo.ConcreteModel) -> list[Outcome]:
        income = _toll_income(self.tollable, pyo.value(stock.flow_unit * stock.cost_unit), self.by_class)
        return [*super().outcomes(stock), income]

    def unformulated(self) -> str:
        return super().unformulated() or "tolls by class" * self.by_class

    def refuse_oversized(self) -> None:
        refuse_oversized(self.instance, per_pair=self.stock is build_paper)

    @interruptible()
    def milp(self, lines: Tangents, levels: TollLevels, start: np.ndarray) -> pyo.ConcreteModel:
        """The edited formulation, with a level on each toll of a design, which is its start."""
        toll = self.choice(start).toll
        levels = levels.including(toll)
        model = self.customized((self.edits.builder or self.stock)(self.instance, lines, levels))
        self.start_from(model, start)
        chosen, level = levels.nearest(toll), model.component("level")
        for (a, s), variable in level.items() if isinstance(level, pyo.Var) else ():
            if not variable.fixed:
                variable.set_value(int(chosen[a] == s))
        return model

    @contextmanager
    def holding(self, model: pyo.ConcreteModel, free: Collection[int] = ()) -> Iterator[None]:
        """Fix access and toll levels on all links but some."""
        parts = [part for name in ("open", "level") if isinstance(part := model.component(name), pyo.Var)]
        held = [variable for part in parts for (a, _), variable in part.items() if a not in free and not variable.fixed]
        held += [variable for a, variable in model.build.items() if a not in free and not variable.fixed]
        for variable in held:
            variable.fix()
        try:
            yield
        finally:
            for variable in held:
                variable.unfix()

    def tangents_around(self, flow: np.ndarray) -> Tangents:
        """As many lines again, closest together at a flow. The outer ones stay, or a search would exploit the gaps."""
        steps = np.linspace(-1.0, 1.0, max(self.lines, 2))
        pivots = np.hstack([self.tangents.pivot, flow[:, None] * (1 + _AROUND * steps * np.abs(steps))])
        return Tangents.at(self.instance, pivots, self.drivers.networks[0].link_curves)

    def fine_tangents(self, count: int) -> Tangents:
        """So many that a search finds no gaps to exploit, and up to the flows of designs that congest on purpose."""
        pivots, network = self.tangents.pivot, self.drivers.networks[0]
        most = _FARTHEST * np.maximum(pivots.max(axis=1), np.median(pivots.max(axis=1)))
        most = np.minimum(most, self.instance.network.pair_load.sum())
        least = np.clip(_NEAREST * pivots.min(axis=1), 1e-3 * most, 0.1 * most)
        return Tangents.at(self.instance, np.geomspace(least, most, count, axis=1), network.link_curves)

    def held(self, lines: Tangents, solved: pyo.ConcreteModel) -> pyo.ConcreteModel:
        return self.milp(lines, self.last_levels, self.decisions_in(solved))

    @cached_property
    def last_levels(self) -> TollLevels:
        """Those of the last MILP that was solved, and at first equal steps over the range that the edits allow."""
        lowest, highest = (self.choice(bound).toll for bound in self.bounds)
        return TollLevels.between(lowest, highest, self.levels)

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The edited model's. A toll without one goes up to what anyone could pay, and no subsidy makes a link pay."""
        lower, upper = bounds_of(self.variables(self.edited_model))
        network = self.drivers.networks[0]
        free = network.times(np.zeros(network.size))[self.tollable, None] / self.drivers.toll_factors.max()
        lower[self.columns.toll] = np.maximum(lower[self.columns.toll], np.minimum(-free, upper[self.columns.toll]))
        if np.isinf(upper).any():
            most = self.instance.network.base_time.sum() / self.drivers.toll_factors.min()
            upper = np.where(np.isinf(upper), lower + (most if self._worth is None else self._worth.max()), upper)
        return lower, upper

    @cached_property
    def ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """Where searches look: within the bounds, but not at tolls far above what a link is worth to anyone."""
        (lower, upper), tolls = self.bounds, self.columns.toll
        if self._worth is None or self.edits.drivers is not None:  # Drivers may have no way around a link.
            return lower, upper
        enough = upper.copy()
        enough[tolls] = np.maximum(lower[tolls], 0.0) + self._worth[:, None]
        return lower, np.where(upper > _GENEROUS * enough, enough, upper)

    @cached_property
    def _worth(self) -> np.ndarray | None:
        """When all the tollable links are closed: the cost of the way around each, or of the dearest trip if less."""
        if out_of_time() and self.drivers.slow:
            return None
        none, network, links = self.drivers.no_effects, self.instance.network, self.tollable
        drivers = self.drivers.fresh(self.judge.drivers.threads if self.judge else 1)
        day = drivers.respond(none._replace(closure=none.closure + controlled(self.instance)), 1e-3)
        if out_of_time() and self.drivers.slow:
            return None
        worth = np.zeros(len(links))
        for traffic in day:
            dearest = traffic.distances[np.isfinite(traffic.distances)].max()
            for cost in traffic.cost[:, traffic.network.on_links]:
                around = network.shortest_costs(cost, network.tail[links])[np.arange(len(links)), network.head[links]]
                worth = np.maximum(worth, np.minimum(around, dearest))
        return worth / self.drivers.toll_factors.min() if day else None

    @cached_property
    def build_costs(self) -> np.ndarray:
        """By decision, at the edited model's `build_cost`."""
        costs, build = np.zeros(self.columns.toll.max() + 1), self.columns.build
        own = self.instance.link_values("build_cost")
        new = self.tollable[build >= 0].tolist()
        costs[build[build >= 0]] = [data_of(self.edited_model, "build_cost", own[a], a) for a in new]
        return costs

    @property
    def most_spending(self) -> float:
        """The instance's budget, with room for rounding."""
        return np.inf if self.instance.budget is None else self.instance.budget * (1 + 1e-15)

    def within_budget(self, decisions: np.ndarray) -> bool:
        return self.build_costs @ decisions <= self.most_spending

    def allowed(self, wanted: np.ndarray, before: np.ndarray | None = None) -> np.ndarray:
        """The nearest design that keeps the rules on decisions, and if possible what changed since `before`."""
        assert self.judge is not None
        weight = np.ones(len(wanted))
        weight[self.columns.toll] = 0.2 / self._toll_unit
        return self.judge.rules.nearest(
            wanted, weight if before is None else weight * _INSISTENCE ** (wanted != before)
        )

    def descend(self, judge: Judge, start: Trial, run: Run, evaluations: int, gap: float | None = None) -> Trial:
        """Better tolls for the same access and building."""
        return descend(judge, judge.evaluate(start.decisions, start, gap), run, evaluations, gap, self._toll_unit)

    @cached_property
    def _toll_unit(self) -> float:
        return float((self.ranges[1] - self.ranges[0])[self.columns.toll].mean()) or 1.0

    def choice(self, decisions: np.ndarray) -> OperatorChoice:
        (build, opens, tolls), links = self.columns, len(self.instance.links)
        toll, built = np.zeros((tolls.shape[1], links)), np.zeros(links, dtype=bool)
        is_open = np.ones((opens.shape[1], links), dtype=bool)
        toll[:, self.tollable] = decisions[tolls].T
        is_open[:, self.tollable] = decisions[opens].T > 0.5
        built[self.tollable] = (build >= 0) & (decisions[build] > 0.5)
        return OperatorChoice(toll if self.by_class else toll[0], is_open, built)

    def decisions_of(self, choice: OperatorChoice) -> np.ndarray:
        (build, opens, tolls), decisions = self.columns, np.zeros(self.columns.toll.max() + 1)
        decisions[build[build >= 0]] = choice.built[self.tollable[build >= 0]]
        decisions[opens], decisions[tolls] = choice.open.T[self.tollable], np.atleast_2d(choice.toll).T[self.tollable]
        return decisions

    @cached_property
    def risk(self) -> np.ndarray:
        """Per car unit, by class and link, at the edited model's `risk_cost`."""
        model, classes = self.edited_model, self.instance.classes
        cost = [data_of(model, "risk_cost", each.risk_cost, each.name) / each.pce for each in classes]
        return np.outer(cost, self.instance.link_values("population", 0.0))

    def class_flow(self, trial: Trial) -> np.ndarray:
        """The day's, in car units."""
        flows = [traffic.class_flow[:, traffic.network.on_links] for traffic in trial.day]
        return np.tensordot(self.drivers.weights, flows, 1) if flows else self.risk * np.nan

    def unchanged(self, planner: Planner) -> np.ndarray:
        return self.decisions_of(OperatorChoice.uniform(self.instance))

    def accounts(self, trial: Trial) -> dict[str, float]:
        building_cost, class_flow = float(self.build_costs @ trial.decisions.round()), self.class_flow(trial)
        revenue = float((self.choice(trial.decisions).toll * class_flow).sum())
        risk = float((self.risk * class_flow).sum())
        return {
            "profit": revenue - building_cost - risk,
            "revenue": revenue,
            "building_cost": building_cost,
            "risk": risk,
        }

    def worst_risk(self, trial: Trial) -> float:
        """That of the worst split between the classes."""
        if not self.risk.any():
            return 0.0
        drivers, total = self.drivers.fresh(), 0.0
        day = drivers.respond(trial.day[0].effects, self.equilibrium_gap, trial.day)
        for weight, traffic in zip(drivers.weights, day, strict=True):
            risk = np.pad(self.risk, ((0, 0), (0, traffic.network.size - self.risk.shape[1])))
            splits = drivers.splits(traffic, by_class=True, ties=True)
            total += weight * float((risk * (traffic.class_flow if splits is None else splits.least(-risk)[0])).sum())
        return total


def _toll_income(tollable: np.ndarray, unit: float, by_class: bool) -> Outcome:
    def value(traffic: Traffic) -> np.ndarray:
        return (traffic.effects.toll * traffic.class_flow[:, traffic.network.on_links]).sum(axis=0)[tollable] / unit

    def weigh(traffic: Traffic, amounts: np.ndarray, weights: Weights) -> None:
        weights.direct.toll[:, tollable] += amounts * traffic.class_flow[:, tollable] / unit
        if by_class:
            weights.class_flow[:, tollable] += amounts * traffic.effects.toll[:, tollable] / unit
        else:
            weights.flow[tollable] += amounts * traffic.effects.toll[0, tollable] / unit

    return Outcome("toll_income", value, weigh, by_class, least=-np.inf)
