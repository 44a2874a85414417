"""Random changes to a design."""

import random
from typing import NamedTuple

import numpy as np

from roadopt.formulations.pricing.design import Design
from roadopt.solvers.pricing.judge import Judge

# How often a move also changes a neighbouring link.
_PAIRED = 0.3
# Good designs charge the maximum on most open links, so that is where most links are opened.
_OPEN_AT_MAXIMUM = 0.8
_TOLL_STEPS = (-1.0, -0.5, -0.25, -0.1, 0.1, 0.25, 1.0, 1.0)


class Step(NamedTuple):
    """A change in how many classes a link admits or, if that stays, in its toll by about a share of the range."""

    link: int
    admitted_before: int
    admitted: int
    toll_step: float = 0.0

    def reversed(self) -> "Step":
        return Step(self.link, self.admitted, self.admitted_before, -self.toll_step)


class Moves:
    """A candidate is built exactly when it admits a class, unless the model's rules say otherwise."""

    def __init__(self, judge: Judge) -> None:
        self._judge, self._network = judge, judge.instance.network
        matrix = judge.leader.matrix
        self._lowest, self._highest = judge.design(matrix.lower).toll, judge.design(matrix.upper).toll
        self._links = judge.tollable.tolist()
        self._candidate = np.isin(np.arange(len(self._lowest)), judge.candidates)
        self._rank = np.arange(len(judge.instance.classes))[:, None]
        ends = np.array([self._network.tail, self._network.head])[:, judge.tollable]
        self._neighbours = {
            a: [b for b in judge.tollable[np.isin(ends, ends[:, i]).any(axis=0)].tolist() if b != a]
            for i, a in enumerate(self._links)
        }

    def draw(self, design: Design, chance: random.Random, toll_steps: float) -> list[Step]:
        links = [chance.choice(self._links)]
        if chance.random() < _PAIRED and self._neighbours[links[0]]:
            links.append(chance.choice(self._neighbours[links[0]]))
        steps = []
        for link in links:
            now = int(design.open[:, link].sum())
            if now and chance.random() < toll_steps:
                steps.append(Step(link, now, now, chance.choice(_TOLL_STEPS)))
            else:
                steps.append(Step(link, now, chance.choice([k for k in range(len(self._rank) + 1) if k != now])))
        return steps

    def apply(self, design: Design, steps: list[Step], chance: random.Random) -> Design:
        toll, is_open = design.toll.copy(), design.open.copy()
        for link, before, admitted, step in steps:
            lowest, highest = self._lowest[link], self._highest[link]
            if before == 0:
                toll[link] = highest if chance.random() < _OPEN_AT_MAXIMUM else chance.uniform(lowest, highest)
            toll[link] = min(max(toll[link] + step * chance.uniform(0.5, 1.5) * (highest - lowest), lowest), highest)
            is_open[:, link] = self._rank[:, 0] < admitted
        return self._repaired(toll, is_open, design, chance)

    def cross(self, donor: Design, host: Design, chance: random.Random) -> Design:
        """The host, with the donor's choices in a random neighbourhood of a quarter to half of the links."""
        network = self._network
        centre = network.tail[chance.choice(self._links)]
        hops = network.shortest_costs(np.ones(len(network.tail)), np.array([centre]))[0]
        by_distance = sorted(
            self._links, key=lambda a: (min(hops[network.tail[a]], hops[network.head[a]]), chance.random())
        )
        region = by_distance[: 1 + int(chance.uniform(0.25, 0.5) * len(self._links))]
        toll, is_open = host.toll.copy(), host.open.copy()
        toll[region], is_open[:, region] = donor.toll[region], donor.open[:, region]
        return self._repaired(toll, is_open, host, chance)

    def _repaired(self, toll: np.ndarray, is_open: np.ndarray, before: Design, chance: random.Random) -> Design:
        """Most broken rules are budgets, which giving up older links mends far quicker than a MILP does."""
        wanted = design = Design(toll, is_open, is_open.any(axis=0) & self._candidate)
        older = np.flatnonzero(wanted.built & before.built).tolist()
        chance.shuffle(older)
        while not self._judge.permits(design):
            if not older:
                return self._judge.allowed(wanted, before)
            kept = np.arange(len(toll)) != older.pop()
            design = Design(toll, design.open & kept, design.built & kept)
        return design
