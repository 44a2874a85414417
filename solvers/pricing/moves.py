"""Random changes to a design."""

import random
from typing import NamedTuple

import numpy as np

from roadopt.solvers.design.rules import Rules
from roadopt.solvers.pricing.problem import Pricing

# How often a move also changes a neighbouring link.
_PAIRED = 0.3
# Good designs charge the maximum on most open links, so that is where most links are opened.
_OPEN_AT_MAXIMUM = 0.8
_TOLL_STEPS = (-1.0, -0.5, -0.25, -0.1, 0.1, 0.25, 1.0, 1.0)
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
    """A candidate is built exactly when it admits a class, unless the model's rules say otherwise."""

    def __init__(self, problem: Pricing, rules: Rules) -> None:
        self._problem, self._rules, self._network = problem, rules, problem.instance.network
        self._build, self._open, self._toll = problem.columns
        self._new, self._bits = np.flatnonzero(self._build >= 0), 1 << np.arange(self._open.shape[1])
        self._lowest, self._highest = problem.bounds
        self._links = list(range(len(problem.tollable)))
        self._ends = np.array([self._network.tail, self._network.head])[:, problem.tollable]
        touching = [np.isin(self._ends, self._ends[:, a]).any(axis=0) for a in self._links]
        self._neighbours = [[b for b in np.flatnonzero(touching[a]).tolist() if b != a] for a in self._links]
        self._needs_building = np.array([self._is_built_to_open(a) for a in self._new], dtype=bool)
        self._admissions = [self._allowed_admissions(a) for a in self._links]

    def draw(self, decisions: np.ndarray, chance: random.Random, toll_steps: float) -> list[Step]:
        links = [chance.choice(self._links)]
        if chance.random() < _PAIRED and self._neighbours[links[0]]:
            links.append(chance.choice(self._neighbours[links[0]]))
        steps = []
        for link in links:
            now = int(decisions[self._open[link]] @ self._bits)
            others = [admitted for admitted in self._admissions[link] if admitted != now]
            if (now and chance.random() < toll_steps) or not others:
                steps.append(Step(link, now, now, chance.choice(_TOLL_STEPS)))
            else:
                steps.append(Step(link, now, chance.choice(others)))
        return steps

    def apply(self, decisions: np.ndarray, steps: list[Step], chance: random.Random) -> np.ndarray:
        new = decisions.copy()
        for link, before, admitted, step in steps:
            columns = self._toll[link].tolist()
            for column in [chance.choice(columns)] if before and len(columns) > 1 else columns:
                lowest, highest, toll = self._lowest[column], self._highest[column], new[column]
                if before == 0:
                    toll = highest if chance.random() < _OPEN_AT_MAXIMUM else chance.uniform(lowest, highest)
                new[column] = min(max(toll + step * chance.uniform(0.5, 1.5) * (highest - lowest), lowest), highest)
            new[self._open[link]] = admitted & self._bits > 0
        return self._repaired(new, decisions, chance)

    def cross(self, donor: np.ndarray, host: np.ndarray, chance: random.Random) -> np.ndarray:
        """The host, with the donor's choices in a random neighbourhood of a quarter to half of the links."""
        centre = self._ends[:1, chance.choice(self._links)]
        hops = self._network.shortest_costs(np.ones(len(self._network.tail)), centre)[0][self._ends].min(axis=0)
        by_distance = sorted(self._links, key=lambda a: (hops[a], chance.random()))
        region, new = by_distance[: 1 + int(chance.uniform(0.25, 0.5) * len(self._links))], host.copy()
        for columns in (self._toll[region], self._open[region]):
            new[columns] = donor[columns]
        return self._repaired(new, host, chance)

    def _allowed_admissions(self, link: int) -> list[int]:
        """The sets of classes that the rules do not forbid outright. Unedited, they are the safest few."""
        classes = len(self._bits)
        safest = [2**count - 1 for count in range(classes + 1)]
        if not self._problem.edited:
            return safest
        allowed = []
        for admitted in range(2**classes) if classes <= _MOST_CLASSES else sorted({*safest, *self._bits.tolist()}):
            flags, columns = admitted & self._bits > 0, self._open[link]
            lower, upper = np.maximum(flags, self._lowest[columns]), np.minimum(flags, self._highest[columns])
            if self._rules.narrowed(self._rules.box.fixing(columns, lower, upper)) is not None:
                allowed.append(admitted)
        return allowed

    def _is_built_to_open(self, link: int) -> bool:
        if not self._problem.edited:
            return True
        unbuilt = self._rules.narrowed(self._rules.box.fixing(self._build[link], 0.0, 0.0))
        return unbuilt is None or not unbuilt.upper[self._open[link]].any()

    def _repaired(self, wanted: np.ndarray, before: np.ndarray, chance: random.Random) -> np.ndarray:
        """Most broken rules are budgets, which giving up older links mends far quicker than a MILP does."""
        build = self._build[self._new]
        in_use = wanted[self._open[self._new]].any(axis=1) & self._needs_building
        wanted[build] = np.minimum(np.maximum(in_use, self._lowest[build]), self._highest[build])
        older, decisions = self._new[wanted[build] * before[build] > 0].tolist(), wanted.copy()
        chance.shuffle(older)
        while not self._rules.permits(decisions):
            if not older:
                return self._problem.allowed(wanted, before)
            link = older.pop()
            decisions[self._open[link]] = decisions[self._build[link]] = 0.0
        return decisions
