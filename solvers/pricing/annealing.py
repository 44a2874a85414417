"""Search over access, building and tolls on the true equilibrium.

Profit is rugged in the access pattern: closing links congests the free roads, which lets the open ones charge
more. Short annealing runs find different good patterns, regions of two patterns are crossed, and cool
runs with finer estimates refine the best.
"""

import itertools
import math
import random
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from roadopt.formulations.pricing.design import TollLevels
from roadopt.solvers.design.judge import Judge
from roadopt.solvers.design.reading import Trial
from roadopt.solvers.pricing.moves import Moves
from roadopt.solvers.pricing.problem import Pricing
from roadopt.solvers.pricing.scout import Scout
from roadopt.solvers.pricing.walk import Cooling, Walker, heat
from roadopt.solvers.run import Run, threads_of_call

_Item = TypeVar("_Item")


class _Schedule(NamedTuple):
    """One kind of annealing run. Its steps are per controlled link, and its temperatures shares of the `heat`."""

    cooling: Cooling
    gap: float  # of the first estimate of a design
    descent: int  # evaluations for the tolls afterwards

    def within(self, steps: float) -> "_Schedule":
        return self._replace(cooling=self.cooling._replace(steps=min(self.cooling.steps, steps)))


_ROUGH_GAP, _FINE_GAP, _LOCAL_GAP, _SEARCH_GAP = 5e-3, 1e-3, 3e-6, 1e-8
_PILOT = _Schedule(Cooling(8, 1.2, 0.1, 0.35), _ROUGH_GAP, descent=0)
_FIRST = _Schedule(Cooling(32, 1.2, 0.08, 0.2), _ROUGH_GAP, descent=0)
_QUICK = _FIRST.within(16)  # Without a time limit.
# Slow cooling finds far better patterns. A later population gets it as far as this share of the time left allows.
_SLOW, _SLOW_SHARE = _Schedule(Cooling(160, 2.0, 0.1, 0.15), _ROUGH_GAP, descent=12), 0.3
_WARM = _Schedule(Cooling(120, 0.7, 0.04, 0.25), _ROUGH_GAP, descent=30)
_CHILD = _Schedule(Cooling(12, 0.4, 0.04, 0.35), _ROUGH_GAP, descent=0)
_FINE = _Schedule(Cooling(20, 0.3, 0.01, 0.5), _FINE_GAP, descent=20)
_LOCAL = _Schedule(Cooling(1.5, 0.01, 0.001, 0.5), _LOCAL_GAP, descent=0)
# A cycle is two generations of children, and then fine runs from two good designs.
_POPULATION, _GENERATIONS, _BROOD = 8, 2, 4
# The most cycles of the first population, and how many new populations in a row may bring no gain. Few links have few
# patterns, so neither the brood nor that patience is more than their number.
_CYCLES, _PATIENCE = 3, 6
# Runs on a large network are shortened, to about this many sources times links times evaluations.
_MOST_WORK = 1.07e7
# With fewer tollable links than this, each gets fewer steps too. The judge's estimates cost far more than the scout's.
_MANY_SCOUTED, _MANY_JUDGED = 8, 32
# Yet a scouted run has the steps of this many links, so that even one link tries each of its moves.
_FEWEST_SCOUTED = 2.0
# The fewest moves from which their mean effect is taken.
_SAMPLE = 8
# Designs whose classes use the same links but for this many count as one, and compete for one place.
_ALIKE = 4


class Annealing:
    """Every task has a seed and a kernel of its own, so the outcome does not depend on the threads.

    With `levels`, on which the start has to lie, all tolls stay on them.
    """

    def __init__(self, problem: Pricing, start: Trial, run: Run, levels: TollLevels | None = None) -> None:
        assert problem.judge is not None
        self._problem, self._judge, self._start, self._run = problem, problem.judge, start, run
        self._moves, self._on_levels = Moves(problem, self._judge.rules).on(levels), levels is not None
        self._chance = random.Random(run.seed)
        self._scouted = bool(start.day) and Scout.serves(problem, self._judge.planner)
        self._effect = 0.0
        walker, first = self._walker(self._judge, start, _ROUGH_GAP, self._chance)
        self._effect = walker.mean_effect(first, max(self._steps(2), _SAMPLE), run)
        self._population: list[Trial] = []
        self._brood, self._patience = (min(most, len(problem.tollable)) for most in (_BROOD, _PATIENCE))
        self.best, self._heat = start, 0.0

    def phases(self, known: Trial | None = None) -> Iterator[str]:
        """Improve `best`, and name each phase as it ends. A `known` design joins the first population.

        Without a time limit the effort is fixed. With one, many short-lived populations beat one old one, which
        stays in its valley. The best of each are kept and are crossed in turn, until new ones stop gaining.
        """
        if known is not None:
            self.best = min(self.best, known, key=_score)
        if is_large(self._problem):
            yield from self._local_rounds()
            return
        if self._scouted:
            self._each([self._start] * 2, lambda start, chance: self._anneal(start, chance, _PILOT))
        started = self._run.seconds
        self._populate(_QUICK if self._run.time_limit is None else _FIRST)
        first_seconds = self._run.seconds - started
        if known is not None:
            self._admit(known)
        yield "annealing"
        yield from self._cycles(1 if self._run.time_limit is None else _CYCLES)
        self._refine()
        yield "refining"
        idle = 0
        while self._run.time_limit is not None and not self._run.stopped and idle < self._patience:
            before, elders = self.best, self._population
            steps = _FIRST.cooling.steps * _SLOW_SHARE * self._run.remaining / first_seconds
            slow = self._scouted and steps > _FIRST.cooling.steps
            self._populate(_SLOW.within(steps) if slow else _FIRST)
            yield "annealing"
            yield from self._cycles(1)
            newcomers, self._population = sorted(self._population, key=_score)[: _POPULATION // 2], elders
            for trial in newcomers:
                self._admit(trial)
            # The elders have had time to polish their tolls, so the best newcomer gets a place in any case.
            if all(_distance(member, newcomers[0]) > _ALIKE for member in elders):
                elders[max(range(_POPULATION), key=lambda i: elders[i].score)] = newcomers[0]
            if slow:
                self._refine(_WARM.within(steps))
            yield from self._cycles(1)
            idle = 0 if self._beats(self.best, before) else idle + 1

    def refine_start(self) -> None:
        """Improve `best` by fine runs alone, for a start that is good already."""
        for _ in range(_CYCLES if self._run.time_limit is None else _PATIENCE):
            before = self.best
            self._each([before] * 2, lambda start, chance: self._anneal(start, chance, _FINE))
            if not self._beats(self.best, before):
                return

    def _local_rounds(self) -> Iterator[str]:
        """On a large network most links hardly affect each other, so the gains of two cold runs can be added up."""
        idle = 0
        for _ in range(_PATIENCE) if self._run.time_limit is None else itertools.count():
            before = self.best
            runs = self._each([before] * 2, lambda start, chance: self._anneal(start, chance, _LOCAL))
            if not self._run.stopped:
                host, donor = sorted(runs, key=_score)
                merged = self._moves.merge(donor.decisions, host.decisions, before.decisions, self._chance)
                self.best = min(self.best, self._judge.evaluate(merged, host, _SEARCH_GAP), key=_score)
            yield "local search"
            if (idle := 0 if self._beats(self.best, before) else idle + 1) == _PATIENCE or self._run.stopped:
                return

    def _cycles(self, most: int) -> Iterator[str]:
        for _ in range(most):
            before = self._fittest
            self._breed()
            yield "crossing"
            self._refine()
            yield "refining"
            if not self._beats(self._fittest, before) or self._run.stopped:
                return

    @property
    def _fittest(self) -> Trial:
        return min(self._population, key=_score)

    def _populate(self, schedule: _Schedule) -> None:
        starts = [self._start] * _POPULATION
        self._population = self._each(starts, lambda start, chance: self._anneal(start, chance, schedule))

    def _breed(self) -> None:
        def child(parents: list[Trial], chance: random.Random) -> Trial:
            crossed = self._moves.cross(parents[0].decisions, parents[1].decisions, chance)
            return self._anneal(parents[1], chance, _CHILD, crossed)

        for _ in range(_GENERATIONS):
            for trial in self._each([self._chance.sample(self._population, 2) for _ in range(self._brood)], child):
                self._admit(trial)

    def _refine(self, schedule: _Schedule = _FINE) -> None:
        """Runs from the best design and from another good one."""
        best, *others = sorted(self._population, key=_score)
        chosen = [best, self._chance.choice(others[: _POPULATION // 2])]
        for trial in self._each(chosen, lambda start, chance: self._anneal(start, chance, schedule)):
            self._admit(trial)

    def _admit(self, trial: Trial) -> None:
        """A trial replaces the worst design like it, or else the worst of all, if it is better."""
        population = self._population
        alike = [i for i, member in enumerate(population) if _distance(member, trial) <= _ALIKE]
        worst = max(alike or range(len(population)), key=lambda i: population[i].score)
        population[worst] = min(population[worst], trial, key=_score)

    def _beats(self, trial: Trial, before: Trial) -> bool:
        return trial.score < (before.score.violation, before.score.cost - 1e-3 * self._effect)

    def _anneal(
        self, near: Trial, chance: random.Random, schedule: _Schedule, start: np.ndarray | None = None
    ) -> Trial:
        """The best design met on a walk from `near`, or from a `start` beside it, evaluated exactly."""
        if self._run.stopped:
            return near
        judge, (steps, hot, cold, toll_steps) = self._judge.fresh(), schedule.cooling
        walker, point = self._walker(judge, near, schedule.gap, chance)
        if start is not None:
            point = walker.look(start, point, math.inf) or point
        steps = steps * len(self._problem.tollable) if schedule is _LOCAL else self._steps(steps)
        unit = self._effect if schedule is _LOCAL else self._heat
        cooling = Cooling(steps, hot * unit, cold * unit, toll_steps)
        best = judge.evaluate(walker.walk(point, cooling, self._run).decisions, near, _SEARCH_GAP)
        descent = schedule.descent if self._scouted or schedule is _LOCAL else max(schedule.descent, 12)
        if self._on_levels or not descent:
            return best
        return self._problem.descend(judge, best, self._run, descent, _SEARCH_GAP)

    def _walker(self, judge: Judge, start: Trial, gap: float, chance: random.Random) -> tuple[Walker[Any], Any]:
        """With its first point. Only the judge knows the score under another objective, or rules on outcomes."""
        if self._scouted and start.day:
            scout = Scout(self._problem, self._start)
            return scout.walker(self._moves, chance, gap, 1e-6 * self._effect), scout.first(start)

        def look(design: np.ndarray, near: Trial, accepted: float) -> Trial:
            trial = judge.glance(design, near)
            promising = gap < _ROUGH_GAP and trial.score.cost < accepted + self._effect
            return judge.evaluate(design, trial, _SEARCH_GAP) if promising else trial

        return Walker(look, self._moves, chance), start

    def _each(self, items: Sequence[_Item], task: Callable[[_Item, random.Random], Trial]) -> list[Trial]:
        chances = [random.Random(self._chance.getrandbits(64)) for _ in items]
        # All tasks get the same heat, whichever of them ends first.
        trials, self._heat = [], heat(self._effect, self._start.score, self.best.score, len(self._problem.tollable))
        with threads_of_call(self._run.threads) as pool:
            for trial in pool.map(task, items, chances):
                trials.append(trial)
                self.best = min(self.best, trial, key=_score)
                self._run.report(f"searching: best {self._judge.objective(self.best):,.6g}")
        return trials

    def _steps(self, per_link: float) -> int:
        links, work = len(self._problem.tollable), _FIRST.cooling.steps * self._problem.drivers.work
        share = np.clip(links / (_MANY_SCOUTED if self._scouted else _MANY_JUDGED), 0.25, 1.0)
        wanted = max(share * links, _FEWEST_SCOUTED * self._scouted)
        return math.ceil(per_link * min(wanted, _MOST_WORK / work))


def is_large(problem: Pricing) -> bool:
    """Whether a first run would have less than one link's steps."""
    return _FIRST.cooling.steps * problem.drivers.work > _MOST_WORK


def _score(trial: Trial) -> tuple[float, float]:
    return trial.score


def _distance(one: Trial, other: Trial) -> int:
    if not (one.day and other.day):
        return 0
    used = [trial.day[0].class_flow > 1e-6 * trial.day[0].class_flow.max() for trial in (one, other)]
    return int((used[0] != used[1]).sum())
