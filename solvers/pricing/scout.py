"""Quick estimates of the profit, for searches that try many thousands of designs.

The true profit needs an LP for the split between classes with the least risk. Here each class pays a share of its risk
instead, so that the drivers themselves arrive at nearly that split. On a small network classes trade places directly,
and a share too small to move any link's total will do.
"""

import random
from typing import Any, NamedTuple

import numpy as np

from roadopt.solvers.assignment.network import KernelNetwork
from roadopt.solvers.design.planner import Planner
from roadopt.solvers.design.reading import Trial
from roadopt.solvers.design.scores import REJECTED, Score
from roadopt.solvers.equilibrium.by_source import Settling, SourceKernel
from roadopt.solvers.equilibrium.kernel import Kernel
from roadopt.solvers.equilibrium.paths import Paths
from roadopt.solvers.pricing.moves import Moves
from roadopt.solvers.pricing.problem import Pricing
from roadopt.solvers.pricing.strides import Tariff, stride
from roadopt.solvers.pricing.walk import Look, Walker

# The share of its risk that a class pays, unless that would be more than the second share of what drivers pay anyway.
_NUDGE, _MOST_NUDGE = 0.03, 0.03
# The share of that nudge which is enough to break a tie.
_TIE_BREAK = 1e-7
# The classes take longer to sort themselves than the totals to settle, so the first estimate gets more work.
_FIRST_GAP, _FIRST_LOOKS = 1e-6, 3
# A walk would collect the errors of rough estimates, so a design that it accepts is estimated again to this gap.
_ACCEPTED_GAP = 5e-5


class Sight(NamedTuple):
    """A design with its estimate, and with each period's routes as the start for the next."""

    decisions: np.ndarray
    routes: list[Any]
    score: Score


class Scout:
    """It serves one thread. The `typical` trial sets the size of the nudge."""

    def __init__(self, problem: Pricing, typical: Trial) -> None:
        drivers, (_, opens, tolls), nudge = problem.drivers, problem.columns, _nudge(problem, typical)
        self._networks, self._weights = drivers.networks, drivers.weights
        self._periods = [
            (_Trading if SourceKernel.suits(network.roads()) else _Nudged)(network, _padded(nudge, network))
            for network in drivers.networks
        ]
        self._links, self._factors = problem.tollable, drivers.toll_factors
        self._untolled = [period.kernel.surcharge[:, self._links] for period in self._periods]
        self._risk = [_padded(problem.risk, network) for network in self._networks]
        self._opens, self._tolls = opens.T.copy(), np.broadcast_to(tolls, opens.shape).T.copy()
        self._build_cost = problem.build_costs

    @staticmethod
    def serves(problem: Pricing, planner: Planner) -> bool:
        """Whether the cost is the usual one, and the rules are on the decisions alone. Subsidies need the judge too."""
        plain = planner.known == len(planner.variables) and not planner.on_outcomes[1:].any()
        subsidies = (problem.ranges[0] < 0).any()
        return planner.same_goal and plain and not subsidies and problem.edits.drivers is None

    def first(self, trial: Trial) -> Sight:
        routes = [period.routes_of(each.paths) for period, each in zip(self._periods, trial.day, strict=True)]
        sight = Sight(trial.decisions, routes, REJECTED)
        for _ in range(_FIRST_LOOKS):
            sight = self.look(trial.decisions, sight, _FIRST_GAP)
        return sight

    def look(self, decisions: np.ndarray, near: Sight, gap: float) -> Sight:
        toll, cost, routes = decisions[self._tolls], _total(self._build_cost, decisions), []
        charge = np.where(decisions[self._opens], toll * self._factors, np.inf)
        for number, period in enumerate(self._periods):
            period.kernel.surcharge[:, self._links] = self._untolled[number] + charge
            routes.append(period.settled(near.routes[number], gap))
            if self._networks[number].overloaded(period.kernel.links["flow"]):
                return Sight(decisions, near.routes, REJECTED)
            flow = period.kernel.class_flow
            cost += self._weights[number] * (_total(self._risk[number], flow) - _total(toll, flow[:, self._links]))
        return Sight(decisions, routes, Score(0.0, cost))

    def walker(self, moves: Moves, chance: random.Random, gap: float, notably: float) -> Walker[Sight]:
        """It looks again at a design that it accepts, if that moves the cost `notably`."""

        def look(design: np.ndarray, near: Sight, accepted: float) -> Sight:
            seen = self.look(design, near, gap)
            again = seen.score.cost < accepted and abs(seen.score.cost - near.score.cost) > notably
            return self.look(design, seen, _ACCEPTED_GAP) if again and gap > _ACCEPTED_GAP else seen

        period, *others = self._periods
        if others or self._networks[0].has_poles or moves.edited or not isinstance(period, _Trading):
            return Walker(look, moves, chance)
        costs = self._factors[:, 0].copy(), np.ascontiguousarray(self._untolled[0]), self._risk[0], period.nudge
        scratch = np.empty_like(self._build_cost), np.empty_like(period.nudge)
        tariff = Tariff(self._links, *costs, float(self._weights[0]), gap, _ACCEPTED_GAP, notably, *scratch)
        return _Strider(look, moves, chance, period.kernel.settling, tariff)


class _Strider(Walker[Sight]):
    """The same walk in compiled code, for one period of a small network. Its best point has no routes."""

    stride = 128

    def __init__(self, look: Look[Sight], moves: Moves, chance: random.Random, kernel: Settling, tariff: Tariff):
        super().__init__(look, moves, chance)
        self._fixed = kernel, tariff, moves.options, self._memory, self._chance

    def _advance(self, current: Sight, best: Sight, temperatures: np.ndarray, toll_steps: float) -> tuple[Sight, Sight]:
        design, routes, champion = current.decisions.copy(), current.routes[0].copy(), best.decisions.copy()
        state = design, routes, champion, current.score.cost, best.score.cost
        cost, least = stride(*self._fixed, *state, temperatures, toll_steps)
        return Sight(design, [routes], Score(0.0, cost)), Sight(champion, [], Score(0.0, least))


class _Nudged:
    """One period on the default kernel, whose routes are its paths."""

    def __init__(self, network: KernelNetwork, nudge: np.ndarray) -> None:
        self.kernel = network.start(Kernel, 1)
        self.kernel.surcharge += nudge

    def routes_of(self, paths: Paths) -> Paths:
        return paths

    def settled(self, routes: Paths, gap: float) -> Paths:
        self.kernel.paths = routes
        self.kernel.solve(gap, lambda _: self.kernel.has_to_stop)
        return self.kernel.paths


class _Trading:
    """One period of a small network, whose routes are each source's flows."""

    def __init__(self, network: KernelNetwork, nudge: np.ndarray) -> None:
        self.kernel, self.nudge = network.start(SourceKernel, 1), nudge
        self.kernel.surcharge += _TIE_BREAK * nudge

    def routes_of(self, paths: Paths) -> np.ndarray:
        return self.kernel.flows_on(paths)

    def settled(self, routes: np.ndarray, gap: float) -> np.ndarray:
        self.kernel.settle(routes, gap, self.nudge)
        return self.kernel.source_flow


def _total(rate: np.ndarray, amount: np.ndarray) -> float:
    """A dot product would hand Python's lock to another thread, and wait to get it back."""
    return (rate * amount).sum()


def _padded(by_link: np.ndarray, network: KernelNetwork) -> np.ndarray:
    return np.pad(by_link, ((0, 0), (0, network.size - by_link.shape[1])))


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
