"""The planning strategies: outer loops that solve the stages within limits set by other stages."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from roadopt.formulations.dedication.fleet import RoadMap
from roadopt.solvers.dedication.checkpoints import Checkpoints
from roadopt.solvers.dedication.judge import Limits
from roadopt.solvers.dedication.stage import Plan, StageProblem
from roadopt.solvers.run import Run, Status

NESTED = ("incremental", "long-term", "hybrid")
STRATEGIES = ("base", "optimal", *NESTED, "joint")
_JOINT_STARTS, _TIE = 4, 1e-12


class Planner:
    """Plans are lists with one `Plan` per stage. No stage is solved twice within the same limits."""

    def __init__(
        self,
        stages: Sequence[StageProblem],
        horizon: int,
        weights: Sequence[float],
        saved: Checkpoints,
        run: Run,
    ) -> None:
        self.stages, self._horizon, self._weights, self._saved, self._run = (
            stages,
            horizon,
            weights,
            saved,
            run,
        )
        self._roads = RoadMap.of(stages[0].instance)
        self._free = Limits(np.zeros_like(self._roads.eligible), self._roads.eligible)
        self._solved: list[list[tuple[Limits, Plan]]] = [[] for _ in stages]
        self._plans: dict[str, list[Plan]] = {}
        self._solves_left = 0

    def plan(self, strategies: Sequence[str]) -> dict[str, list[Plan]]:
        needed = {*strategies, *(("optimal", *NESTED) if "joint" in strategies else ())}
        self._solves_left = len(self.stages) * len(needed - {"base", "joint"}) + ("joint" in needed)
        for name in (name for name in STRATEGIES if name in needed):
            self._plans[name] = getattr(self, f"_{name.replace('-', '_')}")()
        return self._plans

    def total(self, plans: Sequence[Plan]) -> float:
        return float(np.dot(self._weights, [plan.objective for plan in plans]))

    def _base(self) -> list[Plan]:
        """(18): no road is dedicated."""
        nothing = Limits(self._free.required, self._free.required)
        return [stage.solve(nothing, self._run) for stage in self.stages]

    def _optimal(self) -> list[Plan]:
        return [self._solve(s, self._free) for s in range(len(self.stages))]

    def _incremental(self) -> list[Plan]:
        """Algorithm 1: each stage keeps the roads of the one before."""
        return self._forwards(range(len(self.stages)), self._free)

    def _long_term(self) -> list[Plan]:
        """Algorithm 2: backwards from the horizon, each stage chooses among the roads of the one after."""
        plans = self._from_horizon()
        for s in reversed(range(self._horizon)):
            plans.insert(0, self._solve(s, self._free._replace(allowed=plans[0].day.dedicated)))
        return plans

    def _hybrid(self) -> list[Plan]:
        """Algorithm 3: incrementally, among the roads of the horizon's design."""
        plans = self._from_horizon()
        return self._forwards(range(self._horizon), self._free._replace(allowed=plans[0].day.dedicated)) + plans

    def _from_horizon(self) -> list[Plan]:
        """The horizon's optimum, and any later stages incrementally."""
        plans = self._forwards(range(self._horizon, len(self.stages)), self._free)
        stage, best = self.stages[self._horizon], plans[0]
        if stage.stage.rate == 1 and stage.judge is not None:
            # Without CVs dedication gains nothing, and the leanest optimum would leave earlier stages no road.
            # The paper's design there, which is just as good, has every road that is in use.
            road_of = self._roads.road_of
            in_use = np.isin(road_of, road_of[best.day.automated.any(axis=0)]) & self._roads.eligible
            if not stage.judge.beats(best.day.dedicated, in_use):
                return [stage.plan(in_use, best.bound, best.status, best.seconds)]
        return plans

    def _forwards(self, stages: range, limits: Limits) -> list[Plan]:
        plans = []
        for s in stages:
            plans.append(self._solve(s, limits))
            limits = limits._replace(required=plans[-1].day.dedicated)
        return plans

    def _solve(self, s: int, limits: Limits) -> Plan:
        run = self._run.part(1 / max(self._solves_left, 1))
        self._solves_left -= 1
        for wider, plan in self._solved[s]:
            # An optimum within wider limits is also one within these, if it keeps them and needs no more trimming.
            inside = np.array_equal(wider.required, limits.required) and wider.admit(limits.allowed)
            if plan.status is Status.OPTIMAL and inside and limits.admit(plan.day.dedicated):
                return dataclasses.replace(plan, seconds=0.0)
        plan = self._saved.recall(self.stages[s], limits) or self.stages[s].solve(limits, run)
        self._saved.keep(self.stages[s], limits, plan)
        self._solved[s].append((limits, plan))
        return plan

    def _joint(self) -> list[Plan]:
        """Local search over the stage at which each road opens, from each nested plan and around each optimum."""
        judges = [stage.judge for stage in self.stages if stage.judge is not None]
        optima, started = self._plans["optimal"], self._run.seconds
        if len(judges) < len(self.stages):
            best = min((self._plans[name] for name in NESTED), key=self.total)
            return [
                dataclasses.replace(plan, bound=optimum.bound, status=Status.FEASIBLE)
                for plan, optimum in zip(best, optima, strict=True)
            ]

        def score(opening: np.ndarray) -> tuple[float, float]:
            scores = [judge.score(opening <= s) for s, judge in enumerate(judges)]
            violation = sum(each.violation for each in scores)
            return violation, np.inf if violation == np.inf else float(
                np.dot(self._weights, [each.cost for each in scores])
            )

        designs = [np.array([plan.day.dedicated for plan in self._plans[name]]) for name in NESTED]
        best_of_stage = np.array([plan.day.dedicated for plan in optima])
        designs += [_nested_around(best_of_stage, s) for s in range(len(optima))]
        openings = sorted(np.unique([(~design).sum(axis=0) for design in designs], axis=0), key=score)
        best = min((self._descend(opening, score) for opening in openings[:_JOINT_STARTS]), key=score)
        seconds = (self._run.seconds - started) / len(optima)
        unproven = self._run.status()
        return [stage.plan(best <= s, optima[s].bound, unproven, seconds) for s, stage in enumerate(self.stages)]

    def _descend(self, opening: np.ndarray, score: Callable[[np.ndarray], tuple[float, float]]) -> np.ndarray:
        """Move one road, or a run of roads without a junction, to another stage while that pays. Ties go later."""
        current, changed = score(opening), True
        while changed and not self._run.stopped:
            changed = False
            for links, stage in itertools.product(self._groups, range(len(self.stages) + 1)):
                trial = np.where(links, stage, opening)
                if self._run.stopped or np.abs(trial - opening).max() not in (1, 2):
                    continue
                violation, cost = score(trial)
                margin = _TIE * abs(current[1]) * (-1 if (trial >= opening).all() else 1)
                if (violation, cost + margin) < current:
                    opening, current, changed = trial, (violation, cost), True
                    self._run.report(f"joint: {current[1]:,.7g}")
        return opening

    @cached_property
    def _groups(self) -> list[np.ndarray]:
        """The links of each road, and of each run of roads between two junctions."""
        network, road_of = self.stages[0].instance.network, self._roads.road_of
        ends = pd.DataFrame(
            {"node": np.append(network.tail, network.head), "road": np.tile(road_of, 2)}
        ).drop_duplicates()
        passing = ends[ends.groupby("node")["road"].transform("size") == 2].sort_values("node")["road"].to_numpy()
        graph = csr_array((np.ones(len(passing) // 2), (passing[::2], passing[1::2])), shape=(len(road_of),) * 2)
        run_of = connected_components(graph, directed=False)[1][road_of]
        groups = [self._roads.eligible & (label == value) for label in (road_of, run_of) for value in np.unique(label)]
        return [group for group in np.unique(groups, axis=0) if group.any()]


def _nested_around(designs: np.ndarray, anchor: int) -> np.ndarray:
    """Nested designs that equal the anchor's: earlier ones cut down to it, and later ones filled up."""
    earlier = np.logical_and.accumulate(designs[anchor::-1])[::-1]
    return np.vstack([earlier[:-1], np.logical_or.accumulate(designs[anchor:])])
