"""Quick estimates of the unedited profit, for searches that try many thousands of designs.

The true profit needs an LP for the split between classes with the least risk. Here each class pays a small share of
its risk instead, which makes the drivers themselves arrive at nearly that split and hardly moves the links' totals.
"""

from typing import NamedTuple

import numpy as np

from roadopt.solvers.design.reading import Trial
from roadopt.solvers.design.scores import REJECTED, Score
from roadopt.solvers.equilibrium.kernel import Kernel
from roadopt.solvers.equilibrium.paths import Paths
from roadopt.solvers.pricing.problem import Pricing

# The share of its risk that a class pays, unless that would be more than the second share of what drivers pay anyway.
_NUDGE, _MOST_NUDGE = 0.03, 0.03
# The classes take longer to sort themselves than the totals to settle, so the first estimate gets a tighter gap.
_FIRST_GAP = 1e-6


class Sight(NamedTuple):
    """A design with its estimate, and with each period's paths as the start for the next."""

    decisions: np.ndarray
    paths: list[Paths]
    score: Score


class Scout:
    """It serves one thread. The `typical` trial sets the size of the nudge."""

    def __init__(self, problem: Pricing, typical: Trial) -> None:
        drivers, (_, opens, tolls) = problem.drivers, problem.columns
        self._networks, self._weights = drivers.networks, drivers.weights
        self._kernels = [network.start(Kernel, 1) for network in drivers.networks]
        nudge = _nudge(problem, typical)
        for kernel, network in zip(self._kernels, self._networks, strict=True):
            kernel.surcharge[:, network.on_links] += nudge
        self._links, self._factors = problem.tollable, drivers.toll_factors
        self._untolled = [kernel.surcharge[:, self._links] for kernel in self._kernels]
        self._risk = [np.pad(problem.risk, ((0, 0), (0, each.size - nudge.shape[1]))) for each in self._networks]
        self._opens, self._tolls = opens.T.copy(), np.broadcast_to(tolls, opens.shape).T.copy()
        self._build_cost = problem.build_costs
        self._has_poles = any(np.isfinite(each.link_curves.limit).any() for each in self._networks)

    def first(self, trial: Trial) -> Sight:
        return self.look(
            trial.decisions, Sight(trial.decisions, [each.paths for each in trial.day], REJECTED), _FIRST_GAP
        )

    def look(self, decisions: np.ndarray, near: Sight, gap: float) -> Sight:
        toll, cost = decisions[self._tolls], self._build_cost @ decisions
        charge = np.where(decisions[self._opens], toll * self._factors, np.inf)
        for period, kernel in enumerate(self._kernels):
            kernel.surcharge[:, self._links], kernel.paths = self._untolled[period] + charge, near.paths[period]
            kernel.settle(gap)
            if self._has_poles and self._networks[period].overloaded(kernel.links["flow"]):
                return Sight(decisions, near.paths, REJECTED)
            flow = kernel.class_flow
            cost += self._weights[period] * (np.vdot(self._risk[period], flow) - np.vdot(toll, flow[:, self._links]))
        return Sight(decisions, [kernel.paths for kernel in self._kernels], Score(0.0, cost))


def _nudge(problem: Pricing, typical: Trial) -> np.ndarray:
    """In units of time, by class and link. It averages 0 over the classes as far as costs then stay positive."""
    traffic, risk = typical.day[0], problem.risk
    links, factors = traffic.network.on_links, problem.drivers.toll_factors
    flow = traffic.class_flow[:, links]
    excess = factors.mean() * (risk - np.average(risk, axis=0, weights=flow.sum(axis=1) + 1e-300))
    paid, exposed = (flow * np.where(flow > 0, traffic.cost[:, links], 0.0)).sum(), (flow * np.abs(excess)).sum()
    share = min(_NUDGE, _MOST_NUDGE * paid / exposed) if exposed else _NUDGE
    empty = traffic.network.times(np.zeros(traffic.network.size))[links]
    return share * excess + np.maximum(-share * excess.min(axis=0) - 0.9 * empty, 0.0)
