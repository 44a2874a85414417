"""The planning strategies: outer loops that solve the stages within limits set by other stages."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from roadopt.solvers.backends.answer import NoSolutionError
from roadopt.solvers.dedication.checkpoints import Checkpoints
from roadopt.solvers.dedication.methods import TIE, Answer, best_roads, given_roads
from roadopt.solvers.dedication.problem import Dedication
from roadopt.solvers.design.answer import too_late_to_solve
from roadopt.solvers.design.rules import Box
from roadopt.solvers.design.search import beats
from roadopt.solvers.interruption import interruptible
from roadopt.solvers.run import Run, Status

NESTED = ("incremental", "long-term", "hybrid")
STRATEGIES = ("base", "optimal", *NESTED, "joint")
_JOINT_STARTS, _TIE = 4, 1e-12


class Strategies:
    """A plan is a list with one answer per stage. No stage is solved twice within the same limits.

    On a large network each stage takes long even roughly, so a plan ends where the run stopped.
    """

    def __init__(
        self,
        stages: Sequence[Dedication],
        horizon: int,
        weights: Sequence[float],
        folder: Path | None,
        gap: float,
        run: Run,
    ) -> None:
        self.stages, self._horizon, self._weights, self._gap, self._run = stages, horizon, weights, gap, run
        with interruptible():  # The stages' models count as one, or each would be finished after the stop.
            allowed = np.max([stage.box.upper for stage in stages], axis=0)
        self.saved = Checkpoints(folder, gap)
        self._free = Box(np.zeros(len(allowed)), allowed)
        self._solved: list[list[tuple[Box, Answer]]] = [[] for _ in stages]
        self._plans: dict[str, list[Answer]] = {}
        self._solves_left, self._begun = 0, set[int]()
        self._largest = max(stages, key=lambda stage: stage.drivers.work)

    def plan(self, strategies: Sequence[str]) -> dict[str, list[Answer]]:
        """The whole plans, or if the run stopped within the first, the part of it that there is."""
        needed = {*strategies, *(("optimal", *NESTED) if "joint" in strategies else ())}
        self._solves_left = len(self.stages) * len(needed - {"base", "joint"}) + ("joint" in needed)
        for name in (name for name in STRATEGIES if name in needed):
            if len(plans := getattr(self, f"_{name.replace('-', '_')}")()) < len(self.stages):
                return self._plans or {name: plans}
            self._plans[name] = plans
        return self._plans

    def _cost(self, plans: Sequence[Answer]) -> float:
        return float(np.dot(self._weights, [plan.best.score.cost for plan in plans]))

    def _base(self) -> list[Answer]:
        """(18): no road is dedicated."""
        nothing = Box(self._free.lower, self._free.lower)
        begun = itertools.takewhile(lambda s: self._begin(s, nothing), range(len(self.stages)))
        return [best_roads(self.stages[s], nothing, self._run, self._gap) for s in begun]

    def _optimal(self) -> list[Answer]:
        return [plan for s in range(len(self.stages)) if (plan := self._solve(s, self._free))]

    def _incremental(self) -> list[Answer]:
        """Algorithm 1: each stage keeps the roads of the one before."""
        return self._forwards(range(len(self.stages)), self._free)

    def _long_term(self) -> list[Answer]:
        """Algorithm 2: backwards from the horizon, each stage chooses among the roads of the one after."""
        plans = self._from_horizon()
        for s in reversed(range(self._horizon)):
            if not (plan := self._solve(s, self._free._replace(upper=plans[0].best.decisions))):
                break
            plans.insert(0, plan)
        return plans

    def _hybrid(self) -> list[Answer]:
        """Algorithm 3: incrementally, among the roads of the horizon's design."""
        plans = self._from_horizon()
        return self._forwards(range(self._horizon), self._free._replace(upper=plans[0].best.decisions)) + plans

    def _from_horizon(self) -> list[Answer]:
        """The horizon's optimum, and any later stages incrementally."""
        plans = self._forwards(range(self._horizon, len(self.stages)), self._free)
        if self.stages[self._horizon].fleet.rate == 1:
            # Without CVs dedication gains nothing, and the leanest optimum would leave earlier stages no road.
            return [self._fullest(plans[0])]
        return plans

    def _fullest(self, best: Answer) -> Answer:
        """The paper's design at a rate of 1, which is just as good: every road that is in use.

        If the rules forbid that, it is as many as they allow, first those that the stage before wants.
        """
        stage, judge = best.problem, best.problem.judge
        if judge is None or self._too_late:
            return best
        used = stage.used_by_automated(best.best.day)
        roads = np.clip(1.0 * used, *stage.box)
        if beats(best.best.score, judge.score(roads), TIE):
            before = self._solve(self._horizon - 1, self._free) if self._horizon else None
            wanted = before.best.decisions if before else roads
            roads = best.best.decisions if beats(best.best.score, judge.score(wanted), TIE) else wanted
            for link in [*np.flatnonzero(wanted).tolist(), *np.flatnonzero(used).tolist()]:
                more = None if self._too_late else judge.rules.moved(roads, link, 1, stage.box)
                if more is not None and (more >= roads).all() and not beats(best.best.score, judge.score(more), TIE):
                    roads = more
        return dataclasses.replace(given_roads(stage, roads, self._run, self._gap, best.floor), seconds=best.seconds)

    def _forwards(self, stages: range, limits: Box) -> list[Answer]:
        plans = []
        for s in stages:
            if not (plan := self._solve(s, limits)):
                break
            plans.append(plan)
            limits = limits._replace(lower=plan.best.decisions)
        return plans

    @property
    def _too_late(self) -> bool:
        return too_late_to_solve(self._largest, self._run)

    def _begin(self, s: int, limits: Box) -> bool:
        """Whether a stage is to be solved. The first always is, and so is one that needs no further equilibrium."""
        stage = self.stages[s]
        if s in self._begun:
            return not (limits.lower.any() and self._too_late)
        if self._begun and self._largest.drivers.slow:
            if self._too_late:
                return False
            try:
                with interruptible():
                    if stage.judge is not None:
                        stage.judge.plain()
            except NoSolutionError:
                if not self._run.stopped:
                    raise
                return False
        self._begun.add(s)
        return True

    def _solve(self, s: int, limits: Box) -> Answer | None:
        run = self._run.part(1 / max(self._solves_left, 1))
        self._solves_left -= 1
        for wider, plan in self._solved[s]:
            # An optimum within wider limits is also one within these, if it keeps them and needs no more trimming.
            inside = np.array_equal(wider.lower, limits.lower) and wider.holds(limits.upper)
            if plan.status is Status.OPTIMAL and inside and limits.holds(plan.best.decisions):
                return dataclasses.replace(plan, seconds=0.0)
        if not self._begin(s, limits):
            return None
        plan = self.saved.recall(self.stages[s], limits, run) or best_roads(self.stages[s], limits, run, self._gap)
        self.saved.keep(plan, limits)
        self._solved[s].append((limits, plan))
        return plan

    def _joint(self) -> list[Answer]:
        """Local search over the stage at which each road opens, from each nested plan and around each optimum."""
        judges = [stage.judge for stage in self.stages if stage.judge is not None]
        optima, started = self._plans["optimal"], self._run.seconds
        if len(judges) < len(self.stages):
            return self._cheapest_nested()

        def score(opening: np.ndarray) -> tuple[float, float]:
            scores = [judge.score(1.0 * (opening <= s)) for s, judge in enumerate(judges)]
            violation = sum(each.violation for each in scores)
            return violation, np.inf if violation == np.inf else float(
                np.dot(self._weights, [each.cost for each in scores])
            )

        designs = [np.array([plan.best.decisions > 0.5 for plan in self._plans[name]]) for name in NESTED]
        best_of_stage = np.array([plan.best.decisions > 0.5 for plan in optima])
        designs += [_nested_around(best_of_stage, s) for s in range(len(optima))]
        openings = list(np.unique([(~design).sum(axis=0) for design in designs], axis=0))
        openings.sort(key=lambda opening: (np.inf, np.inf) if self._too_late else score(opening))
        if self._too_late:
            return self._cheapest_nested()
        best = min((self._descend(opening, score) for opening in openings[:_JOINT_STARTS]), key=score)
        seconds = (self._run.seconds - started) / len(optima)
        plans = [
            given_roads(stage, best <= s, self._run, self._gap, optima[s].floor) for s, stage in enumerate(self.stages)
        ]
        return [dataclasses.replace(plan, seconds=seconds) for plan in plans]

    def _cheapest_nested(self) -> list[Answer]:
        nested = min((self._plans[name] for name in NESTED), key=self._cost)
        return [
            dataclasses.replace(plan, floor=optimum.floor, status=Status.FEASIBLE)
            for plan, optimum in zip(nested, self._plans["optimal"], strict=True)
        ]

    def _descend(self, opening: np.ndarray, score: Callable[[np.ndarray], tuple[float, float]]) -> np.ndarray:
        """Move one road, or a run of roads without a junction, to another stage while that pays. Ties go later."""
        current, changed = score(opening), True
        while changed and not self._run.stopped:
            changed = False
            for links, stage in itertools.product(self._groups, range(len(self.stages) + 1)):
                if self._run.stopped:
                    break
                trial = opening.copy()
                trial[links] = stage
                if np.abs(trial - opening).max() not in (1, 2):
                    continue
                violation, cost = score(trial)
                margin = _TIE * abs(current[1]) * (-1 if (trial >= opening).all() else 1)
                if (violation, cost + margin) < current:
                    opening, current, changed = trial, (violation, cost), True
                    self._run.report(f"joint: {current[1]:,.7g}")
        return opening

    @cached_property
    def _groups(self) -> list[list[int]]:
        """The links of each road, and of each run of roads between two junctions."""
        network, road_of = self.stages[0].instance.network, self.stages[0].roads.road_of
        ends = pd.DataFrame(
            {"node": np.append(network.tail, network.head), "road": np.tile(road_of, 2)}
        ).drop_duplicates()
        passing = ends[ends.groupby("node")["road"].transform("size") == 2].sort_values("node")["road"].to_numpy()
        graph = csr_array((np.ones(len(passing) // 2), (passing[::2], passing[1::2])), shape=(len(road_of),) * 2)
        run_of = connected_components(graph, directed=False)[1][road_of]
        labels = [
            road_of,
            run_of,
            *[np.arange(len(road_of))] * self.stages[0].edited,
        ]  # An edit may free the directions.
        free = np.flatnonzero(self._free.upper > 0)
        groups = {
            tuple(free[each]) for label in labels for each in pd.Series(free).groupby(label[free]).indices.values()
        }
        return [list(group) for group in sorted(groups, reverse=True)]


def _nested_around(designs: np.ndarray, anchor: int) -> np.ndarray:
    """Nested designs that equal the anchor's: earlier ones cut down to it, and later ones filled up."""
    earlier = np.logical_and.accumulate(designs[anchor::-1])[::-1]
    return np.vstack([earlier[:-1], np.logical_or.accumulate(designs[anchor:])])
