"""Search over access, building and tolls on the true equilibrium.

Profit is rugged in the access pattern: closing links congests the free roads, which lets the open ones charge
more. Short annealing runs find different good patterns, regions of two patterns are crossed, and cool
runs with exact evaluations refine the best.
"""

import math
import random
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np

from roadopt.solvers.design.judge import Judge
from roadopt.solvers.design.reading import Trial
from roadopt.solvers.pricing.moves import Moves, Step
from roadopt.solvers.pricing.problem import Pricing
from roadopt.solvers.run import Run

_Item = TypeVar("_Item")


class _Schedule(NamedTuple):
    """One kind of annealing run. Temperatures are shares of a random move's mean effect."""

    length: int  # moves per controlled link
    hot: float
    cold: float
    toll_steps: float  # the share of steps that change a toll
    exact: bool  # whether moves are judged at the least-risk split, or at a glance
    descent: int  # evaluations for the tolls afterwards


_FIRST = _Schedule(24, 0.9, 0.15, 0.1, exact=False, descent=12)
_CHILD = _Schedule(12, 0.3, 0.08, 0.1, exact=False, descent=12)
_EXACT = _Schedule(20, 0.25, 0.01, 0.3, exact=True, descent=30)
# A cycle is two generations of four children, and then exact runs from two good designs.
_POPULATION, _GENERATIONS, _BROOD = 8, 2, 4
# The most cycles of the first population, and how many new populations in a row may bring no gain.
_CYCLES, _PATIENCE = 3, 4
# A move is mostly skipped if half of what it cost when last tried would already have it rejected.
_SKIP_CHANCE = 0.85
# Runs on a large network are shortened, to about this many sources times links times evaluations.
_MOST_WORK = 8e6
_SEARCH_GAP = 1e-8
# Designs whose classes use the same links but for this many count as one, and compete for one place.
_ALIKE = 4


class Annealing:
    """Every task has a seed and a kernel of its own, so the outcome does not depend on the threads."""

    def __init__(self, problem: Pricing, start: Trial, run: Run) -> None:
        assert problem.judge is not None
        self._problem, self._judge, self._start, self._run = problem, problem.judge, start, run
        self._moves = Moves(problem, self._judge.rules)
        self._chance = random.Random(run.seed)
        self._size = problem.drivers.work
        self._effect = self._mean_effect()
        self._population: list[Trial] = []
        self.best = start

    def phases(self) -> Iterator[str]:
        """Improve `best`, and name each phase as it ends.

        Without a time limit the effort is fixed. With one, many short-lived populations beat one old one, which
        stays in its valley. The best of each are kept and are crossed in turn, until new ones stop gaining.
        """
        self._populate()
        yield "annealing"
        yield from self._cycles(_CYCLES)
        idle = 0
        while self._run.time_limit is not None and not self._run.stopped and idle < _PATIENCE:
            before, elders = self.best, self._population
            self._populate()
            yield "annealing"
            yield from self._cycles(1)
            newcomers, self._population = sorted(self._population, key=_score)[: _POPULATION // 2], elders
            for trial in newcomers:
                self._admit(trial)
            # The elders have had time to polish their tolls, so the best newcomer gets a place in any case.
            if all(_distance(member, newcomers[0]) > _ALIKE for member in elders):
                elders[max(range(_POPULATION), key=lambda i: elders[i].score)] = newcomers[0]
            yield from self._cycles(1)
            idle = 0 if self._beats(self.best, before) else idle + 1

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

    def _populate(self) -> None:
        self._population = self._each(
            [self._start] * _POPULATION, lambda judge, start, chance: self._anneal(judge, start, chance, _FIRST)
        )

    def _breed(self) -> None:
        def child(judge: Judge, parents: list[Trial], chance: random.Random) -> Trial:
            crossed = self._moves.cross(parents[0].decisions, parents[1].decisions, chance)
            return self._anneal(judge, judge.glance(crossed, parents[1]), chance, _CHILD)

        for _ in range(_GENERATIONS):
            for trial in self._each([self._chance.sample(self._population, 2) for _ in range(_BROOD)], child):
                self._admit(trial)

    def _refine(self) -> None:
        """Exact runs from the best design and from another good one."""
        best, *others = sorted(self._population, key=_score)
        chosen = [best, self._chance.choice(others[: _POPULATION // 2])]
        for trial in self._each(chosen, lambda judge, start, chance: self._anneal(judge, start, chance, _EXACT)):
            self._admit(trial)

    def _admit(self, trial: Trial) -> None:
        """A trial replaces the worst design like it, or else the worst of all, if it is better."""
        population = self._population
        alike = [i for i, member in enumerate(population) if _distance(member, trial) <= _ALIKE]
        worst = max(alike or range(len(population)), key=lambda i: population[i].score)
        population[worst] = min(population[worst], trial, key=_score)

    def _beats(self, trial: Trial, before: Trial) -> bool:
        return trial.score < (before.score.violation, before.score.cost - 1e-3 * self._effect)

    def _anneal(self, judge: Judge, current: Trial, chance: random.Random, schedule: _Schedule) -> Trial:
        """Return the best design met, with its tolls improved, evaluated exactly."""
        best, steps, done = current, self._steps(schedule.length), 0
        last_cost: dict[Step, float] = {}
        while done < steps and not self._run.stopped:
            temperature = self._effect * schedule.hot * (schedule.cold / schedule.hot) ** (done / steps)
            allowance = -temperature * math.log(1.0 - chance.random())
            move = self._moves.draw(current.decisions, chance, schedule.toll_steps)
            if sum(last_cost.get(step, 0.0) for step in move) > 2 * allowance and chance.random() < _SKIP_CHANCE:
                continue
            done += 1
            design = self._moves.apply(current.decisions, move, chance)
            if np.array_equal(design, current.decisions):
                continue
            trial = judge.glance(design, current)
            if schedule.exact and trial.score.cost < current.score.cost + allowance + self._effect:
                trial = judge.evaluate(design, trial, _SEARCH_GAP)
            if len(move) == 1 and trial.day and not current.score.violation:
                cost = trial.score.cost - current.score.cost
                last_cost[move[0].reversed()], last_cost[move[0]] = -cost, cost
            if trial.score < (current.score.violation, current.score.cost + allowance):
                current = trial
                best = min(best, current, key=_score)
        return self._problem.descend(judge, best, self._run, schedule.descent, _SEARCH_GAP)

    def _each(self, items: Sequence[_Item], task: Callable[[Judge, _Item, random.Random], Trial]) -> list[Trial]:
        chances = [random.Random(self._chance.getrandbits(64)) for _ in items]
        trials = []
        with ThreadPoolExecutor(self._run.threads) as pool:
            for trial in pool.map(lambda item, chance: task(self._judge.fresh(), item, chance), items, chances):
                trials.append(trial)
                self.best = min(self.best, trial, key=_score)
                self._run.report(f"searching: best {self._judge.objective(self.best):,.6g}")
        return trials

    def _steps(self, per_link: int) -> int:
        links = min(len(self._problem.tollable), _MOST_WORK / (_FIRST.length * self._size))
        return math.ceil(per_link * links)

    def _mean_effect(self) -> float:
        start, effects = self._start, list[float]()
        while len(effects) < self._steps(2) and not self._run.stopped:
            design = self._moves.apply(
                start.decisions, self._moves.draw(start.decisions, self._chance, _FIRST.toll_steps), self._chance
            )
            effects.append(abs(self._judge.glance(design, start).score.cost - start.score.cost))
        finite = [effect for effect in effects if math.isfinite(effect)]
        return float(np.mean(finite)) if finite else 0.0


def _score(trial: Trial) -> tuple[float, float]:
    return trial.score


def _distance(one: Trial, other: Trial) -> int:
    if not (one.day and other.day):
        return 0
    used = [trial.day[0].class_flow > 1e-6 * trial.day[0].class_flow.max() for trial in (one, other)]
    return int((used[0] != used[1]).sum())
