"""Capacity design as a design problem."""

from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.complementarity import adopt_relaxations
from roadopt.formulations.declared import declared
from roadopt.formulations.expansion.blocks import BEYOND_CONDITIONS, expansions_of, time_unit
from roadopt.formulations.expansion.sites import Sites
from roadopt.formulations.outcomes import period_blocks
from roadopt.instances.errors import InputError
from roadopt.instances.support import found_among
from roadopt.models.expansion import build_bilevel, build_planner, build_system
from roadopt.solvers.design.drivers import Drivers
from roadopt.solvers.design.effects import Effect, Kind
from roadopt.solvers.design.outcomes import Outcome, potentials, time_spent
from roadopt.solvers.design.planner import Planner
from roadopt.solvers.design.problem import Builder, DesignProblem
from roadopt.solvers.design.reading import Trial
from roadopt.solvers.design.traffic import Traffic, Weights
from roadopt.solvers.edits import Edits
from roadopt.solvers.equilibrium.method import SMALL_WORK
from roadopt.solvers.expansion.networks import routed_by, wardrop
from roadopt.solvers.run import Run

_UNIT_COSTS = ("expand_cost", "node_expand_cost")


class CapacityDesign(DesignProblem):
    """The `follower` chooses the routes. A design is the decisions, one per expandable site, or `added` by site."""

    decisions: tuple[str, ...] = ("expansion", "node_expansion")
    rules: ClassVar[tuple[str, ...]] = ("budget",)
    default_method = "descent"

    def __init__(self, sites: Sites, follower: str, edits: Edits, stock: Builder | None = None) -> None:
        stock = stock or (build_bilevel if follower == "user" else build_system)
        super().__init__(*routed_by(sites, follower), stock, edits)
        self.sites, self.follower = sites, follower
        self.equilibrium_gap = 1e-10 if sites.segments is None else 1e-9
        if sites.segments is not None and edits.drivers is not None:
            raise InputError("piecewise curves have no place for drivers=; use another curve")

    def baseline_gap(self, gap: float) -> float:
        """On the planner's routes the gap bounds the total time's error, and on a large network each digit is dear."""
        bounded = self.follower == "system" and self.drivers.work >= SMALL_WORK
        return max(self.equilibrium_gap, min(0.1 * gap, 1e-5) * bounded)

    def planner_model(self) -> pyo.ConcreteModel:
        return build_planner(self.sites, trip_costs=self.edited and self.follower == "user")

    def formulate(self, builder: Builder) -> pyo.ConcreteModel:
        return builder(self.sites)

    def customized(self, model: pyo.ConcreteModel) -> pyo.ConcreteModel:
        adopt_relaxations(super().customized(model))
        return model

    def unformulated(self) -> str:
        lacking = found_among(self.instance, BEYOND_CONDITIONS if self.follower == "user" else ())
        lacking = lacking or "the node curve queue" * self.sites.queues
        return super().unformulated() or lacking or ("" if self._has_formula else "a curve that Pyomo cannot express")

    def effects(self, model: pyo.ConcreteModel) -> Iterator[Effect]:
        sites = np.flatnonzero(np.tile(self.sites.expandable, len(self.designed(model)))).tolist()
        return map(Effect, [Kind.CAPACITY] * len(sites), sites, self.variables(model))

    def outcomes(self, stock: pyo.ConcreteModel) -> list[Outcome]:
        renamed = (
            each._replace(name="flow_at_node") if each.name == "node_flow" else each for each in super().outcomes(stock)
        )
        return [*renamed, time_spent("total_time"), _potentials(time_unit(self.sites)), self._spending()]

    @cached_property
    def drivers(self) -> Drivers:
        return super().drivers if self.sites.segments is None else wardrop(self.sites, self.follower)

    @cached_property
    def planner(self) -> Planner | None:
        """None also for a model with traffic of its own, such as a second scenario, which only a solver can route."""
        if self.edited and not (self.unformulated() or self.oversized):
            ours = {id(block) for block in (self.model, *self.travelled(self.model))}
            for block in self.model.block_data_objects(active=True):
                if id(block) not in ours and block.component("commodity_load") is not None:
                    self.change = f"{block.name} has traffic of its own"
                    return None
        return super().planner

    # Between a model, the decisions and the sites.

    def designed(self, model: pyo.ConcreteModel) -> list[pyo.Block]:
        """The blocks that have expansions."""
        return [model]

    def travelled(self, model: pyo.ConcreteModel) -> list[pyo.Block]:
        """The blocks that have traffic."""
        return period_blocks(model)

    def variables(self, model: pyo.ConcreteModel) -> list[pyo.Var]:
        return [variable for block in self.designed(model) for variable in expansions_of(block)]

    def added(self, decisions: np.ndarray) -> np.ndarray:
        """A row for each of the `designed` blocks."""
        parts = decisions.reshape(-1, self.sites.expandable.sum())
        added = np.zeros((len(parts), len(self.sites.expandable)))
        added[:, self.sites.expandable] = parts
        return added

    def spending(self, trial: Trial) -> list[float]:
        """Of each of the `designed` blocks, by the user's own cost function if there is one."""
        usual = [self.sites.spending(added) for added in self.added(trial.decisions)]
        if not self.edited:
            return usual
        variables = [block.spending for block in self.designed(self.edited_model)]
        if self.judge is None:
            return [pyo.value(variable) for variable in variables]
        values = dict(zip(map(id, self.judge.planner.variables), trial.x.tolist(), strict=True))
        return [values.get(id(variable), otherwise) for variable, otherwise in zip(variables, usual, strict=True)]

    def afforded(self, decisions: np.ndarray) -> np.ndarray:
        """A solver's design, which its tolerance may have put over the budget."""
        return self.sites.afforded(self.added(decisions)[0])[self.sites.expandable]

    def break_ties(self, model: pyo.ConcreteModel, run: Run) -> None:
        """Choose among the optima of a solved model, if the problem cares which it is."""

    def _edited_and_stock(self) -> tuple[pyo.ConcreteModel, pyo.ConcreteModel]:
        """Other unit costs are data, so the stock model and the sites take them on, and `spending` stays an outcome."""
        model, stock = super()._edited_and_stock()
        if model is not stock and all(name in declared(each) for name in _UNIT_COSTS for each in (model, stock)):
            costs = [declared(model)[name].component.extract_values() for name in _UNIT_COSTS]
            for name, values in zip(_UNIT_COSTS, costs, strict=True):
                stock.component(name).store_values(values)
            self.sites = self.sites.replace(unit_cost=self.added(np.array([*costs[0].values(), *costs[1].values()]))[0])
        return model, stock

    def _spending(self, once: bool = True) -> Outcome:
        """If the model has it only `once`, each period counts its share."""
        day = sum(self.drivers.weights) if once else 1.0

        def value(traffic: Traffic) -> np.ndarray:
            return np.array([self.sites.spending(traffic.effects.capacity) / day])

        def weigh(traffic: Traffic, amounts: np.ndarray, weights: Weights) -> None:
            weights.direct.capacity[:] += amounts / day * self.sites.marginal_cost(traffic.effects.capacity)

        return Outcome("spending", value, weigh, whole_day=once, defined_by="spending_sum")

    @cached_property
    def _has_formula(self) -> bool:
        if self.sites.by_function:
            curves, unknown = self.setting.link_curves(self.instance), pyo.Var()
            unknown.construct()
            try:
                for a in range(self.sites.links):
                    curves[a].widened(unknown).time(unknown)
            except InputError:
                return False
        return True


def _potentials(unit: float) -> Outcome:
    """The model's potentials start from 0 once the origin's own passing time is behind."""
    whole = potentials("potential", unit)

    def at_origins(traffic: Traffic) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(len(traffic.trips.origin)), traffic.trips.origin

    def value(traffic: Traffic) -> np.ndarray:
        distance = whole.value(traffic).reshape(len(traffic.trips.origin), -1)
        return (distance - distance[at_origins(traffic)][:, None]).ravel()

    def weigh(traffic: Traffic, amounts: np.ndarray, weights: Weights) -> None:
        amounts = amounts.reshape(len(traffic.trips.origin), -1).copy()
        amounts[at_origins(traffic)] -= amounts.sum(axis=1)
        whole.weigh(traffic, amounts.ravel(), weights)

    return Outcome("potential", value, weigh)
