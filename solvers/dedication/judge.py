"""Scores sets of dedicated links at their true equilibrium, and improves them locally."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from roadopt.formulations.dedication.fleet import RoadMap, Stage
from roadopt.instances import Instance
from roadopt.solvers.dedication.evaluation import Day, Traffic
from roadopt.solvers.leader import Leader, Score
from roadopt.solvers.run import Run

# Two costs within this share of each other count as equal.
_TIE = 1e-10
_REJECTED = Score(np.inf, np.inf)


class Limits(NamedTuple):
    """The links that a strategy requires to be dedicated, and those that it allows to be."""

    required: np.ndarray
    allowed: np.ndarray

    def admit(self, dedicated: np.ndarray) -> bool:
        return bool((dedicated >= self.required).all() and (dedicated <= self.allowed).all())


class Judge:
    """One stage's costs by the user's model. Scores are remembered, since strategies revisit designs."""

    def __init__(self, instance: Instance, stage: Stage, leader: Leader) -> None:
        self.leader, self.traffic, self.roads = leader, Traffic(instance, stage), RoadMap.of(instance)
        self._scores: dict[bytes, Score] = {}

    def score(self, dedicated: np.ndarray) -> Score:
        key = np.packbits(dedicated).tobytes()
        if key not in self._scores:
            day = self.traffic.under(dedicated)
            self._scores[key] = _REJECTED if day is None else self.leader.score(self.columns(day))
        return self._scores[key]

    def columns(self, day: Day) -> np.ndarray:
        return self.leader.complete(np.append(day.dedicated, day.travel_cost))

    def flipped(self, dedicated: np.ndarray, road: int) -> np.ndarray:
        return dedicated ^ (self.roads.road_of == road)

    def improve(self, dedicated: np.ndarray, roads: Iterable[int], limits: Limits, run: Run) -> np.ndarray:
        """Add or drop one of the roads at a time while that pays."""
        roads, changed = list(roads), True
        while changed:
            changed = False
            for road in roads:
                trial = self.flipped(dedicated, road)
                if not run.stopped and limits.admit(trial) and self.beats(trial, dedicated):
                    dedicated, changed = trial, True
        return dedicated

    def trim(self, dedicated: np.ndarray, limits: Limits) -> np.ndarray:
        """The purpose of (15): drop roads until none can be dropped without loss."""
        while True:
            before = dedicated
            for road in np.unique(self.roads.road_of[dedicated & ~limits.required]):
                trial = self.flipped(dedicated, road)
                dedicated = dedicated if self.beats(dedicated, trial) else trial
            if dedicated is before:
                return dedicated

    def beats(self, one: np.ndarray, other: np.ndarray) -> bool:
        violation, cost = self.score(one)
        return (violation, cost + _TIE * abs(cost)) < self.score(other)
