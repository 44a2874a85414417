"""Search over access, building and tolls on the true equilibrium.

Profit is rugged in the access pattern: closing links congests the free roads, which lets the open ones charge
more. Short annealing runs find different good patterns, and regions of two patterns are then crossed.
"""

import math
import random
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from roadopt.formulations.pricing.design import Design
from roadopt.solvers.pricing.descent import descend
from roadopt.solvers.pricing.judge import Judge, Trial
from roadopt.solvers.pricing.moves import Moves, Step
from roadopt.solvers.run import Run

_Item = TypeVar("_Item")

_POPULATION, _BROOD = 8, 4
# Generations without a time limit; generations without a gain; new populations without a gain.
_GENERATIONS, _PATIENCE, _IDLE_POPULATIONS = 8, 5, 2
# Evaluations per controlled link in one annealing run of each kind.
_FIRST_RUN, _CHILD_RUN, _REFINING_RUN = 24, 12, 10
# Temperatures at the start and the end of a run, as shares of a random move's mean effect.
_FIRST_HEAT, _CHILD_HEAT, _REFINING_HEAT = (0.9, 0.15), (0.3, 0.08), (0.06, 0.01)
# A move is mostly skipped if half of what it cost when last tried would already have it rejected.
_SKIP_CHANCE = 0.85
# Runs on a large network are shortened, to about this many sources times links times evaluations.
_MOST_WORK = 8e6
_SEARCH_GAP, _POLISH_GAP = 1e-7, 1e-11
# Designs whose classes use the same links but for this many count as one, and compete for one place.
_ALIKE = 4


class Search:
    """Every task has a seed and a kernel of its own, so the outcome does not depend on the threads."""

    def __init__(self, judge: Judge, start: Trial, run: Run) -> None:
        self._judge, self._start, self._run = judge, start, run
        self._moves = Moves(judge)
        self._chance = random.Random(run.seed)
        self._size = len(judge.drivers.kernel.trips.origin) * len(start.design.toll)
        self._effect = self._mean_effect()
        self._population: list[Trial] = []
        self.best = start

    def populate(self, run: Run) -> None:
        """Independent annealing runs from the start."""
        self._run = run
        self._population = self._each(
            [self._start] * _POPULATION,
            lambda judge, start, chance: self._anneal(judge, start, chance, _FIRST_RUN, _FIRST_HEAT),
        )

    def breed(self, run: Run) -> None:
        """Cross designs until that stops paying. A time limit buys more patience, and new populations."""
        self._run = run
        self._generations(_GENERATIONS if run.time_limit is None else math.inf)
        idle = 0
        while run.time_limit is not None and not run.stopped and idle < _IDLE_POPULATIONS:
            before = self.best
            self.populate(run)
            self._generations(_PATIENCE)
            self._admit(before)
            self._generations(math.inf)
            idle = 0 if self._beats(before) else idle + 1

    def refine(self, run: Run) -> None:
        """Cool runs with exact evaluations from the two best designs, and then the tolls to full precision."""

        def refined(judge: Judge, trial: Trial, chance: random.Random) -> Trial:
            trial = descend(judge, trial, run, self._steps(1), _POLISH_GAP)
            trial = self._anneal(judge, trial, chance, _REFINING_RUN, _REFINING_HEAT, exact=True)
            return descend(judge, trial, run, self._steps(3), _POLISH_GAP)

        self._run = run
        others = [trial for trial in sorted(self._population, key=_score) if trial is not self.best]
        self._each([self.best, *others[:1]], refined)

    def _generations(self, most: float) -> None:
        def child(judge: Judge, parents: list[Trial], chance: random.Random) -> Trial:
            crossed = self._moves.cross(parents[0].design, parents[1].design, chance)
            return self._anneal(judge, judge.glance(crossed, parents[1]), chance, _CHILD_RUN, _CHILD_HEAT)

        done = idle = 0
        while done < most and idle < _PATIENCE and not self._run.stopped:
            before = self.best
            for trial in self._each([self._chance.sample(self._population, 2) for _ in range(_BROOD)], child):
                self._admit(trial)
            done, idle = done + 1, 0 if self._beats(before) else idle + 1

    def _admit(self, trial: Trial) -> None:
        """A trial replaces the worst design like it, or else the worst of all, if it is better."""
        population = self._population
        alike = [i for i, member in enumerate(population) if _distance(member, trial) <= _ALIKE]
        worst = max(alike or range(len(population)), key=lambda i: population[i].score)
        population[worst] = min(population[worst], trial, key=_score)

    def _beats(self, before: Trial) -> bool:
        return self.best.score < (before.score.violation, before.score.cost - 1e-3 * self._effect)

    def _anneal(
        self,
        judge: Judge,
        current: Trial,
        chance: random.Random,
        length: int,
        heat: tuple[float, float],
        exact: bool = False,
    ) -> Trial:
        """Anneal on glances, and return the best design with its tolls improved, evaluated exactly."""
        best, steps, done = current, self._steps(length), 0
        last_cost: dict[Step, float] = {}
        while done < steps and not self._run.stopped:
            temperature = self._effect * heat[0] * (heat[1] / heat[0]) ** (done / steps)
            allowance = -temperature * math.log(1.0 - chance.random())
            move = self._moves.draw(current.design, chance)
            if (
                sum(last_cost.get(step, 0.0) for step in move) > 2 * allowance
                and chance.random() < _SKIP_CHANCE
            ):
                continue
            done += 1
            trial = self._try(
                judge, self._moves.apply(current.design, move, chance), current, allowance, exact
            )
            cost = trial.score.cost - current.score.cost
            if len(move) == 1 and not current.score.violation:
                link, before, after, share = move[0]
                last_cost[Step(link, after, before, share)], last_cost[move[0]] = -cost, cost
            if trial.score < (current.score.violation, current.score.cost + allowance):
                current = trial
                best = min(best, current, key=_score)
        return descend(judge, best, self._run, 12, _SEARCH_GAP)

    def _try(self, judge: Judge, design: Design, current: Trial, allowance: float, exact: bool) -> Trial:
        if np.array_equal(judge.decisions(design), current.x[: judge.leader.decisions]):
            return current
        trial = judge.glance(design, current)
        if exact and trial.score.cost < current.score.cost + allowance + self._effect:
            return descend(judge, trial, self._run, 3, _SEARCH_GAP)
        return trial

    def _each(
        self, items: Sequence[_Item], task: Callable[[Judge, _Item, random.Random], Trial]
    ) -> list[Trial]:
        chances = [random.Random(self._chance.getrandbits(64)) for _ in items]
        trials = []
        with ThreadPoolExecutor(self._run.threads) as pool:
            for trial in pool.map(
                lambda item, chance: task(self._judge.fresh(), item, chance), items, chances
            ):
                trials.append(trial)
                self.best = min(self.best, trial, key=_score)
                self._run.report(f"searching: best {self._judge.leader.objective(self.best.score):,.6g}")
        return trials

    def _steps(self, per_link: int) -> int:
        links = min(len(self._judge.tollable), _MOST_WORK / (_FIRST_RUN * self._size))
        return math.ceil(per_link * links)

    def _mean_effect(self) -> float:
        start, effects = self._start, []
        while len(effects) < self._steps(2) and not self._run.stopped:
            design = self._moves.apply(
                start.design, self._moves.draw(start.design, self._chance), self._chance
            )
            effects.append(abs(self._judge.glance(design, start).score.cost - start.score.cost))
        return float(np.mean(effects)) if effects else 0.0


def _score(trial: Trial) -> tuple[float, float]:
    return trial.score


def _distance(one: Trial, other: Trial) -> int:
    used = [trial.traffic.class_flow > 1e-6 * trial.traffic.class_flow.max() for trial in (one, other)]
    return int((used[0] != used[1]).sum())
