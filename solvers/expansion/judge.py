"""Scores capacities at the drivers' true equilibrium, by the user's model, and descends from them."""

from dataclasses import dataclass

import numpy as np

from roadopt.formulations.expansion.sites import Sites
from roadopt.formulations.network import scaled_units
from roadopt.solvers.descent import descend
from roadopt.solvers.expansion.evaluation import Layout, Traffic
from roadopt.solvers.leader import Leader, Score
from roadopt.solvers.run import Run


@dataclass(frozen=True, eq=False)
class Trial:
    layout: Layout
    x: np.ndarray
    score: Score


class Judge:
    """The leader's columns are the expansions, the links' loads, the total time and the spending."""

    def __init__(self, sites: Sites, leader: Leader, threads: int, gap: float) -> None:
        """No clock cuts an equilibrium short, since an unfinished one could pass for the best design."""
        self.sites, self.leader, self._gap = sites, leader, gap
        self._traffic, self._flow_unit = Traffic(sites, Run(threads=threads)), scaled_units(sites.instance).flow
        self._loads, self._time, self._spending = (
            slice(leader.decisions, leader.known - 2),
            leader.known - 2,
            leader.known - 1,
        )
        capacity = sites.curves.capacity[sites.expandable]
        self.unit = np.maximum(capacity, max(float(np.median(capacity)), sites.instance.network.pair_load.mean()) / 2)

    def evaluate(self, added: np.ndarray, own: np.ndarray | None = None) -> Trial:
        return self.score(self._traffic.under(added, "user", self._gap), own)

    def score(self, layout: Layout, own: np.ndarray | None = None) -> Trial:
        sites = self.sites
        parts = (
            layout.added[sites.expandable],
            layout.flow[: sites.links] / self._flow_unit,
            [layout.total_time, layout.spending],
        )
        known = np.concatenate(parts)
        x = self.leader.complete(known) if own is None else np.append(known, own)
        return Trial(layout, x, self.leader.score(x))

    def allowed(self, added: np.ndarray) -> np.ndarray:
        """The nearest capacities that keep the model's rules on capacities alone."""
        return self.added(self.leader.nearest(added[self.sites.expandable], 1 / self.unit))

    def added(self, x: np.ndarray) -> np.ndarray:
        added = np.zeros(len(self.sites.expandable))
        added[self.sites.expandable] = x[: self.leader.decisions]
        return added

    def rerouting(self, time_weight: float = 1.0, flow_weight: np.ndarray | float = 0.0) -> np.ndarray:
        """What a unit more time on each site does, through the drivers' rerouting alone, at the last trial."""
        links = self._traffic.kernel.links
        return self._traffic.kernel.response(
            time_weight * (links["time"] + links["flow"] * links["slope"]) + flow_weight
        )

    def derivative(self, trial: Trial, row: np.ndarray) -> np.ndarray:
        """The derivative of `row @ x` by the expansions. The trial must be the last one evaluated."""
        sites, layout = self.sites, trial.layout
        by_spending = sites.unit_cost * sites.cost_power * layout.added ** (sites.cost_power - 1)
        total = row[self._spending] * by_spending
        if row[self._time] or row[self._loads].any():
            flow_weight = np.append(row[self._loads] / self._flow_unit, np.zeros(len(sites.nodes)))
            time_saved = self._traffic.kernel.links["slope"] * layout.flow / (sites.curves.capacity + layout.added)
            total -= time_saved * (row[self._time] * layout.flow + self.rerouting(row[self._time], flow_weight))
        return total[sites.expandable] + row[: self.leader.decisions]

    def descend(self, added: np.ndarray, run: Run, evaluations: int) -> Trial:
        def evaluate(x: np.ndarray, _: Trial) -> Trial:
            return self.evaluate(self.added(x), x[self.leader.known :])

        start, columns = self.evaluate(self.allowed(added)), np.arange(self.leader.decisions)
        return descend(self.leader, start, columns, self.unit, evaluate, self.derivative, run, evaluations)
