"""Investment over time: Section 5 of Dantzig, Maier and Lansdowne (1976). Stages are counted from 0 here."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.expansion.sites import Sites
from roadopt.instances.errors import InfeasibleError, InputError, SolverError
from roadopt.models.expansion import build_staging
from roadopt.solvers.backends.matrix import active_objective
from roadopt.solvers.backends.solving import solve_model
from roadopt.solvers.design.answer import Answer, solve, too_late_to_solve
from roadopt.solvers.design.drivers import Day, Drivers
from roadopt.solvers.design.effects import Effects
from roadopt.solvers.design.outcomes import Outcome
from roadopt.solvers.design.problem import Builder
from roadopt.solvers.design.reading import Trial
from roadopt.solvers.design.scores import Score
from roadopt.solvers.design.traffic import Traffic
from roadopt.solvers.edits import Edits
from roadopt.solvers.expansion.problem import CapacityDesign
from roadopt.solvers.expansion.searches import descent
from roadopt.solvers.expansion.system import CONVEX_EFFORT, decomposition, routed, unexpanded
from roadopt.solvers.geographic.method import Geography
from roadopt.solvers.run import Run, Status

# An objective may rise by this share while less important ones are solved, which leaves an interior.
_SLACK, _MOST_SLACK = 1e-8, 1e-5


def present_value_weights(stages: int, rate: float) -> list[float]:
    """(1) of Section 5.2.1. The last stage goes on for ever."""
    return [*((1 + rate) ** -t for t in range(1, stages)), 1 / (rate * (1 + rate) ** (stages - 1))]


class Staging(CapacityDesign):
    """The stages' travel times count by their `weights`, and then those of the stages `next_in_turn`, one by one."""

    decisions, rules = (), ("budget", "nothing_removed")

    def __init__(
        self, stages: Sequence[Sites], weights: Sequence[float], next_in_turn: Sequence[int], edits: Edits
    ) -> None:
        super().__init__(stages[-1], "system", edits, build_staging)
        self.stages, self.weights, self.next_in_turn = stages, list(weights), next_in_turn

    def planner_model(self) -> pyo.ConcreteModel:
        """Only the methods that solve the whole model judge all stages at once."""
        return self.model

    def formulate(self, builder: Builder) -> pyo.ConcreteModel:
        return builder(self.stages, self.weights)

    def designed(self, model: pyo.ConcreteModel) -> list[pyo.Block]:
        if model.component("stage") is None:
            raise InputError("the model has no component 'stage', from which the answer is read")
        return list(model.stage.values())

    travelled = designed

    @cached_property
    def drivers(self) -> Drivers:
        return _Stages([self.part(sites).drivers for sites in self.stages], self.weights)

    def part(self, sites: Sites) -> CapacityDesign:
        return CapacityDesign(sites, "system", Edits(drivers=self.edits.drivers))

    def afforded(self, decisions: np.ndarray) -> np.ndarray:
        """What a solver's tolerance lets fall from stage to stage is evened out too."""
        added = self.added(decisions)
        for t in reversed(range(len(added))):
            added[t] = self.stages[t].afforded(added[t:].min(axis=0))
        return added[:, self.sites.expandable].ravel()

    def break_ties(self, model: pyo.ConcreteModel, run: Run) -> None:
        if not self.next_in_turn or (first := active_objective(model)) is None:
            return
        model.no_worse_slack, model.no_worse = pyo.Param(mutable=True, initialize=_SLACK), pyo.ConstraintList()
        model.next_in_turn = pyo.Objective(expr=int(first.sense) * first.expr)
        first.deactivate()
        try:
            for t in self.next_in_turn:
                cost, block = model.next_in_turn.expr, self.designed(model)[t]
                model.no_worse.add(cost <= pyo.value(cost) + model.no_worse_slack * abs(pyo.value(cost)))
                model.next_in_turn.expr = block.total_time - getattr(block, "benefit", 0.0)
                _solve_no_worse(model, run)
        except SolverError:
            if not run.stopped:
                raise
        finally:
            model.del_component("next_in_turn")
            first.activate()

    def _spending(self, once: bool = False) -> Outcome:
        return super()._spending(once)


def one_by_one(problem: Staging, method: str, run: Run, gap: float, geography: Geography | None) -> Answer[Staging]:
    """One budgeted design per stage, in order of importance, between the nearest stages already solved."""
    solved, first = dict[int, Answer[CapacityDesign]](), int(np.argmax(problem.weights))
    baseline, like = _baseline(problem, first, run, gap)
    for t, share in run.shared([first, *problem.next_in_turn]):
        sites, built = problem.stages[t], {s: problem.added(each.best.decisions)[0] for s, each in solved.items()}
        least = np.max([sites.least, *(built[s] for s in built if s < t)], axis=0)
        most = np.min([sites.most, *(built[s] for s in built if s > t)], axis=0)
        part = problem.part(sites.replace(least=least, most=np.maximum(most, least)))
        solved[t] = Answer(part, share, gap)
        if like and _carry_over(solved[t], like[0]):
            problem.notes.append(
                f"No time was left for stage {t + 1}, so its routes are copied and are no equilibrium."
            )
        elif method == "descent":
            solved[t] = solve(part, descent, share, gap, baseline=False)
        else:
            decomposition(solved[t], geography, like)
        like = solved[t].best.day
    parts = [solved[t] for t in sorted(solved)]
    decisions, day = np.concatenate([each.best.decisions for each in parts]), tuple(each.best.day[0] for each in parts)
    status = next((each.status for each in parts if each.status is not Status.OPTIMAL), Status.OPTIMAL)
    problem.notes += dict.fromkeys(note for each in parts for note in each.problem.notes)
    trial = Trial(decisions, day, decisions, solved[first].best.score)
    floor, history = solved[first].floor, solved[first].history
    return Answer(problem, run, gap, trial, baseline=baseline, floor=floor, history=history, status=status)


def _carry_over(answer: Answer[CapacityDesign], like: Traffic) -> bool:
    """A late stage of a large network gets its least capacities and known routes: even one round takes too long."""
    sites, drivers = answer.problem.sites, answer.problem.drivers
    if not too_late_to_solve(answer.problem, answer.run) or answer.problem.edits.drivers is not None:
        return False
    if day := drivers.carried_over(drivers.no_effects._replace(capacity=sites.least), like):
        answer.settle(routed(sites, sites.least, day))
    return bool(day)


def _baseline(problem: Staging, first: int, run: Run, gap: float) -> tuple[Trial | None, Day]:
    """The traffic of the stage `first`, whose cost is the objective, and of the last, whose flows the result has.

    Whatever traffic was solved comes second, as a start for the stages.
    """
    day: Day = ()
    for t in sorted({first, len(problem.stages) - 1}):
        if not (own := unexpanded(Answer(problem.part(problem.stages[t]), run, gap), day)):
            return None, day
        day += own
    nothing, cost = np.zeros(0), day[0].travel_time - day[0].network.benefit(day[0].flow)
    return Trial(nothing, day, nothing, Score(0.0, cost)), day


def _solve_no_worse(model: pyo.ConcreteModel, run: Run) -> None:
    """The start keeps the values already reached, so a claim of infeasibility only says that they leave no room."""
    while True:
        try:
            solve_model(model, run, CONVEX_EFFORT)
            return
        except (InfeasibleError, SolverError) as error:
            if run.stopped or model.no_worse_slack.value >= _MOST_SLACK:
                raise SolverError(f"{run.solver} failed on a less important stage") from error
            model.no_worse_slack = 10 * model.no_worse_slack.value


class _Stages(Drivers):
    """The stages as the periods of one day. The capacities in its effects are those of each stage in turn."""

    def __init__(self, parts: Sequence[Drivers], weights: list[float]) -> None:
        self._parts, self.weights, last = parts, weights, parts[-1]
        self.instance, self.toll_factors, self.threads = last.instance, last.toll_factors, 1
        self.doubts = set()
        for part in parts:
            part.doubts = self.doubts
        self.periods = {t: part.instance for t, part in enumerate(parts, start=1)}
        self.networks = [part.networks[0] for part in parts]
        self.no_effects = last.no_effects._replace(capacity=np.tile(last.no_effects.capacity, len(parts)))

    def fresh(self, threads: int = 1) -> Self:
        new = copy.copy(self)
        new._parts = [part.fresh(threads) for part in self._parts]
        return new

    def respond(self, effects: Effects, gap: float, near: Day = (), run: Run | None = None) -> Day:
        days = [part.respond(self._of(t, effects), gap, near[t : t + 1], run) for t, part in enumerate(self._parts)]
        return sum(days, ()) if all(days) else ()

    def loaded(self, effects: Effects, class_flow: np.ndarray, period: int = 0) -> Traffic:
        return self._parts[period].loaded(self._of(period, effects), class_flow)

    def _of(self, stage: int, effects: Effects) -> Effects:
        return effects._replace(capacity=np.split(effects.capacity, len(self._parts))[stage])
