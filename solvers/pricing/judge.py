"""Scores designs at their true equilibrium, by the constraints and objective of the user's model."""

from dataclasses import dataclass

import numpy as np

from roadopt.formulations.network import Units
from roadopt.formulations.pricing.design import Design, controlled
from roadopt.instances import Instance
from roadopt.solvers.descent import descend
from roadopt.solvers.equilibrium.paths import Paths
from roadopt.solvers.leader import Leader, Score
from roadopt.solvers.pricing.evaluation import CHECK_GAP, Drivers, Traffic
from roadopt.solvers.run import Run

# When a design has to be changed to be allowed, a decision that was just made counts this much more.
_INSISTENCE = 1000.0
_GLANCE_GAP = 1e-3


@dataclass(frozen=True, eq=False)
class Trial:
    """A design with its traffic, the values `x` of the leader's columns, and the paths to start from next."""

    traffic: Traffic
    x: np.ndarray
    score: Score
    paths: Paths

    @property
    def design(self) -> Design:
        return self.traffic.design


class Judge:
    """Translates between designs and the leader's columns, which are in the order of `DECISIONS` and `OUTCOMES`."""

    def __init__(self, instance: Instance, leader: Leader, units: Units) -> None:
        self.instance, self.leader, self.units = instance, leader, units
        self.drivers = Drivers(instance)
        self.tollable = np.flatnonzero(controlled(instance))
        self.candidates = np.flatnonzero(~np.isnan(instance.link_values("build_cost")))
        self.trials = 0
        classes, links, tolls = len(instance.classes), len(instance.links), len(self.tollable)
        ends = np.cumsum([0, len(self.candidates), tolls * classes, tolls, links, links * classes, tolls])
        self._built, self._open, self.tolls, self._load, self._class_load, self._income = map(slice, ends, ends[1:])
        self._like = Design.uniform(instance)

    def fresh(self) -> "Judge":
        """A judge with a kernel of its own, for another thread."""
        return Judge(self.instance, self.leader, self.units)

    def evaluate(
        self, design: Design, near: Trial | None = None, gap: float = CHECK_GAP, own: np.ndarray | None = None
    ) -> Trial:
        """`own` gives the user's own variables; without it they take their best values."""
        if near is not None:
            self.drivers.kernel.paths = near.paths
        return self._trial(self.drivers.respond(design, gap), own)

    def glance(self, design: Design, near: Trial) -> Trial:
        """A quick, rough evaluation, with whatever split between classes the kernel arrives at."""
        kernel = self.drivers.kernel
        kernel.paths = near.paths
        gap = self.drivers.settle(design, _GLANCE_GAP)
        return self._trial(Traffic(design, kernel.class_flow.copy(), gap), None)

    def _trial(self, traffic: Traffic, own: np.ndarray | None) -> Trial:
        self.trials += 1
        load, class_load = traffic.flow / self.units.flow, traffic.class_flow.T.ravel() / self.units.flow
        income = (traffic.design.toll * load)[self.tollable] / self.units.cost
        known = np.concatenate([self.decisions(traffic.design), load, class_load, income])
        x = self.leader.complete(known) if own is None else np.append(known, own)
        return Trial(traffic, x, self.leader.score(x), self.drivers.kernel.paths)

    def derivative(self, trial: Trial, row: np.ndarray) -> np.ndarray:
        """The derivative of `row @ x` by the tolls. The trial must be the last one evaluated."""
        by_income = row[self._income] / self.units.cost
        direct = row[self.tolls] + by_income * trial.x[self._load][self.tollable]
        link_weight = row[self._load].copy()
        link_weight[self.tollable] += by_income * trial.x[self.tolls]
        class_weight = row[self._class_load].reshape(len(link_weight), -1).T
        if not (link_weight.any() or class_weight.any()):
            return direct
        return direct + self.drivers.toll_derivative(link_weight, class_weight)[self.tollable] / self.units.flow

    def descend(self, start: Trial, run: Run, evaluations: int, gap: float = CHECK_GAP) -> Trial:
        """Better tolls for the same access and building."""

        def evaluate(x: np.ndarray, near: Trial) -> Trial:
            return self.evaluate(self.design(x), near, gap, x[self.leader.known :])

        matrix, columns = self.leader.matrix, np.arange(len(start.x))[self.tolls]
        unit = float((matrix.upper - matrix.lower)[columns].mean()) or 1.0
        start = self.evaluate(start.design, start, gap)
        return descend(self.leader, start, columns, unit, evaluate, self.derivative, run, evaluations)

    def permits(self, design: Design) -> bool:
        return self.leader.permits(self.decisions(design))

    def allowed(self, design: Design, before: Design | None = None) -> Design:
        """The nearest design that keeps the rules on decisions, and if possible what changed since `before`."""
        wanted = self.decisions(design)
        weight = np.ones(len(wanted))
        weight[self.tolls] = 0.1 / self.units.cost
        if before is not None:
            weight[wanted != self.decisions(before)] *= _INSISTENCE
        return self.design(self.leader.nearest(wanted, weight))

    def decisions(self, design: Design) -> np.ndarray:
        parts = (design.built[self.candidates], design.open.T[self.tollable].ravel(), design.toll[self.tollable])
        return np.concatenate(parts)

    def design(self, x: np.ndarray) -> Design:
        design = Design(np.zeros_like(self._like.toll), self._like.open.copy(), self._like.built.copy())
        design.built[self.candidates] = x[self._built] > 0.5
        design.open[:, self.tollable] = x[self._open].reshape(len(self.tollable), -1).T > 0.5
        design.toll[self.tollable] = x[self.tolls]
        return design
