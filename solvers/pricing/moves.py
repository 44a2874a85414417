"""Random changes to a design."""

import copy
import random
from typing import Self

import numpy as np

from roadopt.formulations.pricing.design import TollLevels
from roadopt.solvers.design.rules import Rules
from roadopt.solvers.pricing.problem import Pricing
from roadopt.solvers.pricing.proposals import Memory, Options, build_if_used, give_up_older, propose

# With more classes than this, not every set of them is tried, but only the safest few and single ones.
_MOST_CLASSES = 5


class Moves:
    """A candidate is built exactly when it admits a class, unless the `rules` of an edited model say otherwise."""

    def __init__(self, problem: Pricing, rules: Rules | None) -> None:
        self._problem, self._rules, self._network = problem, rules if problem.edited else None, problem.instance.network
        self._links = list(range(len(problem.tollable)))
        self._ends = np.array([self._network.tail, self._network.head])[:, problem.tollable]
        touching = [np.isin(self._ends, self._ends[:, a]).any(axis=0) for a in self._links]
        self.options = Options(
            *problem.columns,
            levels=np.zeros((len(self._links), 0)),
            admissions=_table([self._allowed_admissions(a) for a in self._links]),
            neighbours=_table([[b for b in np.flatnonzero(touching[a]).tolist() if b != a] for a in self._links]),
            needs_building=np.array([self._is_built_to_open(a) for a in self._links]),
            lowest=problem.ranges[0],
            highest=problem.ranges[1],
            capped=problem.ranges[1] == problem.bounds[1],
            build_cost=problem.build_costs,
            budget=np.inf if self.edited else problem.most_spending,
        )

    @property
    def edited(self) -> bool:
        """Whether there are rules that the `options` do not hold."""
        return self._rules is not None

    def on(self, levels: TollLevels | None) -> Self:
        """The same moves, with every toll on one of its link's levels."""
        new = copy.copy(self)
        if levels is not None:
            new.options = self.options._replace(levels=np.sort(levels.prices[self._problem.tollable], axis=1))
        return new

    def between(self, levels: TollLevels) -> Self:
        """The same moves, with every toll anywhere from its link's lowest level to its highest."""
        new, prices, tolls = copy.copy(self), levels.prices[self._problem.tollable], self.options.toll
        lowest, highest = self.options.lowest.copy(), self.options.highest.copy()
        lowest[tolls], highest[tolls] = prices.min(axis=1, keepdims=True), prices.max(axis=1, keepdims=True)
        new.options = self.options._replace(lowest=lowest, highest=highest, capped=highest == self._problem.bounds[1])
        return new

    def propose(
        self, now: np.ndarray, memory: Memory, chance: np.random.Generator, temperature: float, toll_steps: float
    ) -> tuple[np.ndarray, float]:
        """A neighbour that keeps the rules, and how much more it may cost and still be accepted."""
        new = np.empty(len(now))
        allowance = propose(self.options, memory, chance, now, new, temperature, toll_steps)
        return self._repaired(new, now, chance) if self.edited else new, allowance

    def cross(self, donor: np.ndarray, host: np.ndarray, chance: random.Random) -> np.ndarray:
        """The host, with the donor's choices in a random neighbourhood of a quarter to half of the links."""
        return self._grafted(donor, host, self.region(chance.uniform(0.25, 0.5) * len(self._links), chance), chance)

    def merge(self, donor: np.ndarray, host: np.ndarray, origin: np.ndarray, chance: random.Random) -> np.ndarray:
        """The host, with the donor's choices on the links that it has left as they were in their common origin."""
        kept = (host == origin)[np.hstack([self.options.toll, self.options.open])].all(axis=1)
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
        for link in links:
            build_if_used(self.options, new, link)
        return self._repaired(new, host, chance)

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
        build, opens, _ = self._problem.columns
        if (rules := self._rules) is None or build[link] < 0:
            return True
        unbuilt = rules.narrowed(rules.box.fixing(build[link], 0.0, 0.0))
        return unbuilt is None or not unbuilt.upper[opens[link]].any()

    def _repaired(
        self, wanted: np.ndarray, before: np.ndarray, chance: random.Random | np.random.Generator
    ) -> np.ndarray:
        """Most broken rules are budgets, which giving up older links mends far quicker than a MILP does."""
        permits, decisions = self._problem.within_budget if self._rules is None else self._rules.permits, wanted.copy()
        while not permits(decisions):
            if not give_up_older(self.options, before, decisions, chance.random()):
                return before if self._rules is None else self._problem.allowed(wanted, before)
        return decisions


def _table(rows: list[list[int]]) -> np.ndarray:
    width = 1 + max(map(len, rows))
    return np.array([row + [-1] * (width - len(row)) for row in rows])
