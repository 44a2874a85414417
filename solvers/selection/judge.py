"""Scores designs at their true equilibrium, by the constraints and objective of the user's model."""

from typing import NamedTuple

import numpy as np

from roadopt.formulations.follower import others_tolls
from roadopt.formulations.network import links_with, scaled_units, value_of_time
from roadopt.instances import Instance
from roadopt.solvers.equilibrium.curves import integrals
from roadopt.solvers.equilibrium.kernel import Kernel
from roadopt.solvers.leader import Leader, Score
from roadopt.solvers.run import Run

_GAP = 1e-11


class Traffic(NamedTuple):
    """`built` runs over the candidates, and the rest over all links. `gap` is the equilibrium's."""

    built: np.ndarray
    flow: np.ndarray
    time: np.ndarray
    gap: float | None = None


class Trial(NamedTuple):
    """A design's traffic, the values `x` of the leader's columns, and the drivers' own objective."""

    traffic: Traffic
    x: np.ndarray
    score: Score
    beckmann: float


class Measure(NamedTuple):
    """`constant + by_build @ built + by_flow @ flow + by_time @ (flow * time)`."""

    constant: float
    by_build: np.ndarray
    by_flow: np.ndarray
    by_time: np.ndarray


def toll_times(instance: Instance) -> np.ndarray:
    return others_tolls(instance) / value_of_time(instance)


class Judge:
    """Translates between designs and the leader's columns, which are in the order of `DECISIONS` and `OUTCOMES`."""

    def __init__(self, instance: Instance, leader: Leader, threads: int = 1) -> None:
        self.instance, self.leader = instance, leader
        self.candidates = np.array(links_with(instance, "build_cost"))
        self.equilibria = 0
        self._kernel = Kernel.of(instance.network, threads)
        self._toll, self._unit = toll_times(instance), scaled_units(instance).flow

    def evaluate(self, built: np.ndarray, run: Run | None = None) -> Trial | None:
        """None if the design strands trips. If `run` stops the solve, the traffic's gap says so."""
        kernel = self._kernel
        kernel.surcharge[:] = self._toll
        kernel.surcharge[:, self.candidates[~built]] = np.inf
        gap = kernel.solve(_GAP, lambda _: run is not None and run.stopped)
        if gap == np.inf:
            return None
        self.equilibria += 1
        flow, time = kernel.flow, kernel.time
        x = self.leader.complete(np.concatenate([built, flow / self._unit, flow * time / self._unit]))
        beckmann = flow @ self._toll + integrals(kernel.links).sum()
        return Trial(Traffic(built, flow, time, gap), x, self.leader.score(x), float(beckmann))

    def fewest_links(self) -> np.ndarray:
        """The smallest design that keeps the rules on decisions. If there is none, the error names the conflict."""
        count = len(self.candidates)
        return self.leader.nearest(np.zeros(count), np.ones(count)) > 0.5

    def without_unused(self, trial: Trial) -> Trial:
        """Leave out the links that nobody uses, where the leader loses nothing by that. The traffic stays as it is."""
        for candidate in np.flatnonzero(trial.traffic.built & (trial.traffic.flow[self.candidates] == 0)):
            known = trial.x[: self.leader.known].copy()
            known[candidate] = 0.0
            x = self.leader.complete(known)
            if (score := self.leader.score(x)) <= trial.score:
                traffic = trial.traffic._replace(built=known[: self.leader.decisions] > 0.5)
                trial = trial._replace(traffic=traffic, x=x, score=score)
        return trial

    def measure(self, row: np.ndarray, constant: float = 0.0) -> Measure:
        """A row over the leader's decisions and outcomes, in vehicles and time."""
        by_flow, by_time = np.split(row[self.leader.decisions : self.leader.known] / self._unit, 2)
        return Measure(constant, row[: self.leader.decisions], by_flow, by_time)
