"""Random changes to a design."""

import copy
import random
from typing import NamedTuple, Self

import numpy as np

from roadopt.formulations.pricing.design import TollLevels
from roadopt.solvers.design.rules import Rules
from roadopt.solvers.pricing.problem import Pricing

# How often a move also changes a neighbouring link.
_PAIRED = 0.3
# Good designs charge the maximum on many open links, so that is where this share is opened, if anyone can pay it.
_OPEN_AT_MAXIMUM = 0.45
_TOLL_STEPS = (-0.5, -0.2, -0.07, 0.07, 0.2, 0.7)
# With more classes than this, not every set of them is tried, but only the safest few and single ones.
_MOST_CLASSES = 5


class Step(NamedTuple):
    """A change in whom a tollable link admits, a bit per class, or else in its toll by about a share of the range."""

    link: int
    admitted_before: int
    admitted: int
    toll_step: float = 0.0

    def reversed(self) -> "Step":
        return Step(self.link, self.admitted, self.admitted_before, -self.toll_step)


class Moves:
    """A candidate is built exactly when it admits a class, unless the `rules` of an edited model say otherwise.

    The inner loops work on lists, because NumPy is slow on single numbers and other threads have to wait meanwhile.
    """

    def __init__(self, problem: Pricing, rules: Rules | None) -> None:
        self._problem, self._rules, self._network = problem, rules if problem.edited else None, problem.instance.network
        self._build, self._open, self._toll = (columns.tolist() for columns in problem.columns)
        self._lowest, self._highest = (bound.tolist() for bound in problem.ranges)
        self._capped = (problem.ranges[1] == problem.bounds[1]).tolist()
        self._levels: list[list[float]] = []
        self._links = list(range(len(problem.tollable)))
        self._new = [link for link in self._links if self._build[link] >= 0]
        self._ends = np.array([self._network.tail, self._network.head])[:, problem.tollable]
        touching = [np.isin(self._ends, self._ends[:, a]).any(axis=0) for a in self._links]
        self._neighbours = [[b for b in np.flatnonzero(touching[a]).tolist() if b != a] for a in self._links]
        self._needs_building = {a: self._is_built_to_open(a) for a in self._new}
        self._admissions = [self._allowed_admissions(a) for a in self._links]

    def on(self, levels: TollLevels | None) -> Self:
        """The same moves, with every toll on one of its link's levels."""
        new = copy.copy(self)
        new._levels = [] if levels is None else levels.prices[self._problem.tollable].tolist()
        return new

    def draw(self, decisions: np.ndarray, chance: random.Random, toll_steps: float) -> list[Step]:
        links = [chance.choice(self._links)]
        if chance.random() < _PAIRED and self._neighbours[links[0]]:
            links.append(chance.choice(self._neighbours[links[0]]))
        steps = []
        for link in links:
            now = self._admitted(decisions, link)
            others = [admitted for admitted in self._admissions[link] if admitted != now]
            if (now and chance.random() < toll_steps) or not others:
                steps.append(Step(link, now, now, chance.choice(_TOLL_STEPS)))
            else:
                steps.append(Step(link, now, chance.choice(others)))
        return steps

    def apply(self, decisions: np.ndarray, steps: list[Step], chance: random.Random) -> np.ndarray:
        new = decisions.copy()
        for step in steps:
            columns = self._toll[step.link]
            for column in [chance.choice(columns)] if step.admitted_before and len(columns) > 1 else columns:
                new[column] = self._new_toll(step, column, new.item(column), chance)
            for bit, column in enumerate(self._open[step.link]):
                new[column] = step.admitted >> bit & 1
        return self._repaired(new, decisions, [step.link for step in steps], chance)

    def cross(self, donor: np.ndarray, host: np.ndarray, chance: random.Random) -> np.ndarray:
        """The host, with the donor's choices in a random neighbourhood of a quarter to half of the links."""
        return self._grafted(donor, host, self.region(chance.uniform(0.25, 0.5) * len(self._links), chance), chance)

    def merge(self, donor: np.ndarray, host: np.ndarray, origin: np.ndarray, chance: random.Random) -> np.ndarray:
        """The host, with the donor's choices on the links that it has left as they were in their common origin."""
        kept = (host == origin)[np.hstack([self._toll, self._open])].all(axis=1)
        return self._grafted(donor, host, np.flatnonzero(kept).tolist(), chance)

    def region(self, size: float, chance: random.Random) -> list[int]:
        """A random tollable link and about this many of those nearest to it."""
        centre = self._ends[:1, chance.choice(self._links)]
        hops = self._network.shortest_costs(np.ones(len(self._network.tail)), centre)[0][self._ends].min(axis=0)
        return sorted(self._links, key=lambda a: (hops[a], chance.random()))[: 1 + int(size)]

    def _grafted(self, donor: np.ndarray, host: np.ndarray, links: list[int], chance: random.Random) -> np.ndarray:
        new = host.copy()
        for columns in (self._problem.columns.toll[links], self._problem.columns.open[links]):
            new[columns] = donor[columns]
        return self._repaired(new, host, links, chance)

    def _admitted(self, decisions: np.ndarray, link: int) -> int:
        return sum(1 << bit for bit, column in enumerate(self._open[link]) if decisions.item(column) > 0.5)

    def _new_toll(self, step: Step, column: int, toll: float, chance: random.Random) -> float:
        levels = self._levels[step.link] if self._levels else None
        lowest, highest = (min(levels), max(levels)) if levels else (self._lowest[column], self._highest[column])
        if not step.admitted_before:
            at_maximum = self._capped[column] and chance.random() < _OPEN_AT_MAXIMUM
            wanted = highest if at_maximum else chance.uniform(lowest, highest)
        else:
            wanted = toll + step.toll_step * chance.uniform(0.5, 1.5) * (highest - lowest)
        if not levels:
            return min(max(wanted, lowest), max(highest, toll))
        beyond = [level for level in levels if (level - toll) * step.toll_step > 0]
        return min(beyond or levels, key=lambda level: abs(level - wanted))

    def _allowed_admissions(self, link: int) -> list[int]:
        """The sets of classes that the rules do not forbid outright. Unedited, they are the safest few."""
        columns = self._problem.columns.open[link]
        bits, safest = 1 << np.arange(len(columns)), [2**count - 1 for count in range(len(columns) + 1)]
        if (rules := self._rules) is None:
            return safest
        allowed, (lowest, highest) = [], self._problem.bounds
        for admitted in range(2 ** len(bits)) if len(bits) <= _MOST_CLASSES else sorted({*safest, *bits.tolist()}):
            flags = admitted & bits > 0
            box = rules.box.fixing(columns, np.maximum(flags, lowest[columns]), np.minimum(flags, highest[columns]))
            if rules.narrowed(box) is not None:
                allowed.append(admitted)
        return allowed

    def _is_built_to_open(self, link: int) -> bool:
        if (rules := self._rules) is None:
            return True
        unbuilt = rules.narrowed(rules.box.fixing(self._build[link], 0.0, 0.0))
        return unbuilt is None or not unbuilt.upper[self._open[link]].any()

    def _repaired(
        self, wanted: np.ndarray, before: np.ndarray, changed: list[int], chance: random.Random
    ) -> np.ndarray:
        """Most broken rules are budgets, which giving up older links mends far quicker than a MILP does."""
        for link in changed:
            if (column := self._build[link]) >= 0:
                in_use = self._needs_building[link] and self._admitted(wanted, link) > 0
                wanted[column] = min(max(in_use, self._lowest[column]), self._highest[column])
        permits = self._problem.within_budget if self._rules is None else self._rules.permits
        if permits(wanted):
            return wanted
        older = [link for link in self._new if wanted.item(self._build[link]) and before.item(self._build[link])]
        chance.shuffle(older)
        decisions = wanted.copy()
        for link in older:
            decisions[[self._build[link], *self._open[link]]] = 0.0
            if permits(decisions):
                return decisions
        return before if self._rules is None else self._problem.allowed(wanted, before)
