"""One stage's roads for automated vehicles as a design problem."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy.sparse import csr_array

from roadopt.formulations.assignment.setting import Setting
from roadopt.formulations.dedication.blocks import freed_roads, separate_directions
from roadopt.formulations.dedication.fleet import Fleet, RoadMap, is_automated
from roadopt.formulations.flows import refuse_oversized
from roadopt.formulations.network import value_of_time
from roadopt.formulations.outcomes import period_blocks
from roadopt.instances import Instance
from roadopt.instances.errors import InputError
from roadopt.models.dedication import build_planner
from roadopt.solvers.backends.answer import Effort, Solution
from roadopt.solvers.backends.matrix import bounds_of
from roadopt.solvers.backends.solving import solve_model
from roadopt.solvers.bounds.cuts import Cut
from roadopt.solvers.design.drivers import Day, Wardrop, finished
from roadopt.solvers.design.effects import Effect, Kind
from roadopt.solvers.design.outcomes import Outcome, class_flows
from roadopt.solvers.design.problem import Builder, DesignProblem
from roadopt.solvers.design.rules import Box, least_terms
from roadopt.solvers.design.traffic import Traffic, Weights
from roadopt.solvers.edits import Edits
from roadopt.solvers.interruption import interruptible
from roadopt.solvers.outer_approximation import OuterApproximation
from roadopt.solvers.run import Run

# The model has a flow for each pair. An edit may wait so many times as long for it as for the other problems' models.
_PATIENCE = 4


class Flows(NamedTuple):
    """By period and link: the vehicles of each kind, and the weighted flow of (7)."""

    conventional: np.ndarray
    automated: np.ndarray
    weighted: np.ndarray


class Dedication(DesignProblem):
    """The drivers are those of the instance split into CVs and AVs, in which an AV counts as in mixed traffic."""

    decisions, rules = ("dedicate",), ("both_directions", "budget")
    default_method = "decomposition"
    lacks = (
        "elastic demand", "values of time", "class weights", "class tolls", "closures", "node times", "candidates",
        "empty links", "turns",
    )  # fmt: skip

    def __init__(
        self, instance: Instance, setting: Setting, fleet: Fleet, stock: Builder, edits: Edits, method: str
    ) -> None:
        super().__init__(instance, setting, stock, edits)
        self.fleet, self.method, self.roads = fleet, method, RoadMap.of(instance)
        self.automated = np.array([is_automated(vehicle) for vehicle in self.driven.classes])

    @cached_property
    def driven(self) -> Instance:
        return self.fleet.split(self.instance)

    def planner_model(self) -> pyo.ConcreteModel:
        return build_planner(self.instance, self.fleet, outcomes=self.edited)

    def formulate(self, builder: Builder) -> pyo.ConcreteModel:
        return builder(self.instance, self.fleet)

    def effects(self, model: pyo.ConcreteModel) -> Iterator[Effect]:
        conventional, less = np.flatnonzero(~self.automated).tolist(), self.fleet.discount - 1
        for a, dedicated in model.dedicate.items():
            yield Effect(Kind.WEIGHT, a, less * dedicated)
            yield from (Effect(Kind.CLOSURE, a, dedicated, v) for v in conventional)

    def outcomes(self, stock: pyo.ConcreteModel) -> list[Outcome]:
        unit, pce = pyo.value(stock.flow_unit), self.driven.network.pce
        own = [
            _travel_cost(value_of_time(self.instance)),
            class_flows("class_flow", pce),
            _linear("automated_flow", lambda _: (self.automated / pce)[:, None]),
            _linear("weighted_load", lambda traffic: traffic.network.weight / unit, by_class=False),
        ]
        if any(block.component("mixed_limit") is not None for block in period_blocks(stock)):
            # The tight form's loads are those of the mixed traffic alone.
            own += [_linear("link_load", lambda traffic: _mixed(traffic) / unit, by_class=False), _mixed_classes(unit)]
        return list({outcome.name: outcome for outcome in (*super().outcomes(stock), *own)}.values())

    def refuse_oversized(self) -> None:
        refuse_oversized(self.driven, per_pair=True)

    @property
    def formulation_work(self) -> float:
        return len(self.driven.demand) * len(self.instance.links) / _PATIENCE

    def unformulated(self) -> str:
        return super().unformulated() or self._beyond_the_paper

    @cached_property
    def _beyond_the_paper(self) -> str:
        network = self.drivers.networks[0]
        if len(self.automated) > 2:
            return "classes besides CV and AV"
        if np.nan_to_num(network.surcharge, posinf=0.0).any():
            return "tolls or a distance factor"
        if np.isfinite(network.link_curves.limit).any() or self.setting.curve == "piecewise":
            return "a curve with a pole or with kinks"
        try:
            (flow := pyo.Var()).construct()
            for a in range(len(self.instance.links)):
                network.link_curves[a].time(flow)
        except InputError:
            return "a curve that is no Pyomo expression"
        return ""

    @cached_property
    def model_speaks_for_planner(self) -> bool:
        """Whether the planner wants just what the drivers do, the least travel cost, so that the model is exact.

        With any other rule on the outcomes the model could reroute the drivers, and is only a relaxation.
        """
        if (planner := self.planner) is None or not planner.used:
            return planner is None
        only_cost = [placed.outcome.name for placed in planner.used] == ["travel_cost"]
        linear = not (planner.on_outcomes[1:].any() or planner.formulas.curved.any())
        return only_cost and linear and planner.formulas.linear[0, planner.decisions] > 0

    @cached_property
    def linear_cost(self) -> tuple[Cut, float]:
        """The objective, as a cost, is at least this cut plus a factor times `travel_cost`."""
        planner = self.planner
        assert planner is not None
        row, count, factor = planner.formulas.linear[[0]].toarray(), planner.decisions, 0.0
        for placed in planner.used:
            if placed.outcome.name == "travel_cost" and row[0, placed.columns].sum() > 0:
                factor, row[0, placed.columns] = float(row[0, placed.columns].sum()), 0.0
        others = least_terms(csr_array(row[:, count:]), planner.lower[count:], planner.upper[count:])[0]
        return Cut(planner.formulas.constant[0] + planner.least_curve + others, row[0, :count]), factor

    @property
    def decomposable(self) -> bool:
        """Whether prices on the pairs' use of the roads give a bound."""
        rest, factor = self.linear_cost
        plain = self._fixed_trips and self.instance.turns.empty and len(self.box.lower) == len(rest.slope)
        return plain and factor > 0 and rest.constant > -np.inf

    @property
    def _fixed_trips(self) -> bool:
        """Whether the drivers are the usual ones, and all their trips are made."""
        elastic = any(len(network.elastic.pairs) for network in self.drivers.networks)
        return isinstance(self.drivers, Wardrop) and not (self.change or elastic)

    @cached_property
    def least_travel_cost(self) -> float:
        """A bound for every design: AVs count at their least on every link, and CVs still go everywhere for free."""
        network, fleet = self.drivers.networks[0], self.fleet
        if not self._fixed_trips:
            return -np.inf
        factor = max(1.0, fleet.discount) / fleet.discount / fleet.mixed_weight
        drivers = Wardrop(Fleet(fleet.rate, lambda _: factor).split(self.instance), self.setting)
        refund = -np.nan_to_num(network.surcharge[:, network.on_links], posinf=0.0) / drivers.toll_factors
        day = finished(drivers.respond(drivers.no_effects._replace(toll=refund), self.equilibrium_gap))
        return self.travel_cost(day) if day else -np.inf

    def travel_cost(self, day: Day) -> float:
        cost = _travel_cost(value_of_time(self.instance)).value
        return float(np.dot(self.drivers.weights, [cost(traffic)[0] for traffic in day]))

    def flows(self, day: Day) -> Flows:
        links = day[0].network.on_links
        vehicles = np.array([each.class_flow[:, links] for each in day]) / self.driven.network.pce[:, None]
        kinds = (vehicles[:, kind].sum(axis=1) for kind in (~self.automated, self.automated))
        return Flows(*kinds, weighted=np.array([each.load[links] for each in day]))  # type: ignore[misc]

    def used_by_automated(self, day: Day) -> np.ndarray:
        """Marks the links of the roads that carry an AV in either direction."""
        road_of = self.roads.road_of
        return np.isin(road_of, road_of[self.flows(day).automated.any(axis=0)])

    @cached_property
    def tied_roads(self) -> np.ndarray:
        """By link, the first of the links that are dedicated together with it."""
        road_of = self.roads.road_of
        freed = np.isin(road_of, list(freed_roads(self.edited_model))) if self.edited else False
        return np.where(freed, np.arange(len(road_of)), road_of)

    @cached_property
    def box(self) -> Box:
        """The edited model's bounds on the roads."""
        return Box(*map(np.round, bounds_of(self.edited_model.dedicate.values())))

    @contextmanager
    def model_within(self, box: Box) -> Iterator[pyo.ConcreteModel]:
        """The edited formulation, in which only the roads of a box can be dedicated."""
        with interruptible():
            model = self.model if self.edited else self.formulate(self.stock)
        separate_directions(model)
        before = [variable.bounds for variable in model.dedicate.values()]
        for variable, bounds in zip(model.dedicate.values(), np.transpose(box).tolist(), strict=True):
            variable.bounds = tuple(bounds)
        try:
            yield model
        finally:
            for variable, bounds in zip(model.dedicate.values(), before, strict=True):
                variable.bounds = bounds

    def solve_model(self, model: pyo.ConcreteModel, run: Run, gap: float) -> Solution:
        """A MINLP solver gives no bound: Bonmin prunes wrongly on some of these models, so its word is no proof."""
        if self.method == "minlp":
            return solve_model(model, run, Effort(gap=gap))
        return OuterApproximation(model, run, gap).solve()


def _travel_cost(money: float) -> Outcome:
    """(3), less what elastic trips are worth."""

    def value(traffic: Traffic) -> np.ndarray:
        network = traffic.network
        return money * np.array([traffic.integrals[: network.on_bypasses.start].sum() - network.benefit(traffic.flow)])

    def weigh(traffic: Traffic, amounts: np.ndarray, weights: Weights) -> None:
        weights.flow += money * amounts * traffic.links["time"]

    return Outcome("travel_cost", value, weigh, whole_day=True, least=-np.inf)


def _linear(name: str, factors: Callable[[Traffic], Any], by_class: bool = True) -> Outcome:
    """By link, the sum of the classes' flows times `factors`."""

    def value(traffic: Traffic) -> np.ndarray:
        return (factors(traffic) * traffic.class_flow[:, traffic.network.on_links]).sum(axis=0)

    def weigh(traffic: Traffic, amounts: np.ndarray, weights: Weights) -> None:
        (weights.class_flow if by_class else weights.flow)[..., traffic.network.on_links] += amounts * factors(traffic)

    return Outcome(name, value, weigh, by_class)


def _mixed(traffic: Traffic) -> np.ndarray:
    return ~traffic.effects.closed[0]


def _mixed_classes(unit: float) -> Outcome:
    whole = class_flows("class_load", unit)

    def share(traffic: Traffic) -> np.ndarray:
        return np.repeat(_mixed(traffic), len(traffic.class_flow))

    return whole._replace(
        value=lambda traffic: share(traffic) * whole.value(traffic),
        weigh=lambda traffic, amounts, weights: whole.weigh(traffic, share(traffic) * amounts, weights),
    )
