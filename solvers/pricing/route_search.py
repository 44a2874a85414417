"""Annealing over the pairs' routes, each choice of which gets its best tolls from an LP."""

import math
import random

import numpy as np

from roadopt.instances.errors import SolverError
from roadopt.solvers.pricing.best_tolls import FAVOUR, BestTolls, Plan
from roadopt.solvers.pricing.problem import Pricing
from roadopt.solvers.run import Run

# Temperatures, as shares of what the mean pair would pay if it were alone.
_HOT, _COLD = 0.2, 0.02
# The steps of a run, for each tollable link.
_STEPS = 4
# A relaxation starts at a penalty between the least and so many times that. Noise on the pairs' loads fades meanwhile.
_LEAST_PENALTY, _FIRST_PENALTIES, _PENALTY_STEP, _MOST_PENALTY = 1.05, 4.0, 1.3, 40.0
_NOISE, _NOISE_DECAY = 1.0, 0.85
_MOST_REMEMBERED = 20_000


class RouteSearch:
    """Links take the constant `times`. It serves one thread."""

    def __init__(self, problem: Pricing, times: np.ndarray, chance: random.Random) -> None:
        self._problem, self._chance = problem, chance
        self._tolls = tolls = BestTolls(problem, times)
        self._budget = np.inf if problem.instance.budget is None else problem.instance.budget
        self._classes, links = problem.columns.open.T.shape
        cheapest = tolls.routes_under(np.zeros(links), np.ones((self._classes, links), dtype=bool))
        self._surplus = tolls.ceiling - tolls.route_cost[cheapest]
        load, risk = problem.instance.network.pair_load, problem.risk[:, problem.tollable].mean(axis=1)
        self._scale = float((load * (self._surplus + risk[tolls.vehicle_class])).mean())
        self.most_revenue = float(load @ self._surplus)
        self._known: dict[bytes, Plan | float] = {}
        self._moves = [self._relax, self._attract, self._attract, self._change_access]

    def plan_under(self, decisions: np.ndarray, leeway: float = 0.0) -> Plan:
        """The routes that a design leads to if its tolls are lower by the share `leeway`, with their best tolls."""
        _, opens, tolls = self._problem.columns
        toll, admits = (1 - leeway) * decisions[tolls[:, 0]], decisions[opens].T > 0.5
        # Breaking a near tie for the operator can give routes that no tolls make the cheapest.
        for favour in (FAVOUR, 0.0):
            if plan := self._plan(self._tolls.routes_under(toll, admits, favour=favour), -np.inf):
                return plan
        raise SolverError("HiGHS failed on the LP for the best tolls")

    def first_plan(self, decisions: np.ndarray) -> Plan:
        """From a design, or from its links without tolls, which attract every pair that they can."""
        return max(self.plan_under(decisions), self.plan_under(decisions, leeway=1.0), key=lambda plan: plan.profit)

    def links_used(self, plan: Plan) -> list[set[int]]:
        """The tollable links on each pair's route."""
        return [set(self._problem.tollable[uses].tolist()) for uses in self._tolls.uses[plan.routes]]

    def decisions(self, plan: Plan) -> np.ndarray:
        (build, opens, tolls), decisions = self._problem.columns, np.zeros(len(self._problem.build_costs))
        decisions[build[build >= 0]] = plan.admits[0, build >= 0]
        decisions[opens], decisions[tolls[:, 0]] = plan.admits.T, plan.toll
        return decisions

    def improve(self, first: Plan, run: Run, patience: int) -> Plan:
        """Runs from the first plan and from the best in turn, until `patience` pairs of them in a row gain nothing."""
        best, idle, steps = first, 0, _STEPS * len(first.toll)
        while True:
            before, fresh = best, self._anneal(first, steps, run)
            best = self._anneal(max(best, fresh, key=lambda plan: plan.profit), steps, run)
            idle = 0 if best.profit > before.profit + 1e-9 * abs(before.profit) else idle + 1
            run.report(f"searching routes: best {best.profit:,.6g}")
            if idle >= patience or run.stopped:
                return best

    def _anneal(self, current: Plan, steps: int, run: Run) -> Plan:
        best, chance, seconds = current, self._chance, run.remaining
        for step in range(steps):
            if not (left := run.remaining):
                break
            progress = max(step / steps, 1 - left / seconds if seconds < math.inf else 0.0)
            floor = current.profit + self._scale * _HOT * (_COLD / _HOT) ** progress * math.log(1.0 - chance.random())
            if (plan := self._plan(chance.choice(self._moves)(current), floor)) is not None:
                current, best = plan, plan if plan.profit > best.profit else best
        return best

    def _plan(self, routes: np.ndarray, floor: float) -> Plan | None:
        """For routes that fell short, the floor that they missed is remembered."""
        known = self._known.get(key := routes.tobytes(), np.inf)
        if isinstance(known, float) and floor < known:
            if len(self._known) > _MOST_REMEMBERED:
                self._known.clear()
            known = self._known[key] = self._tolls.plan(routes, floor) or float(floor)
        return known if isinstance(known, Plan) and known.profit >= floor else None

    def _relax(self, plan: Plan) -> np.ndarray:
        """Let routes be dearer than the cheapest at a penalty, and raise that while routes and tolls alternate.

        A low penalty smooths the profit, so that many pairs can change their routes at once (Brotcorne et al., 2001).
        """
        chance, tolls, numbers = self._chance, self._tolls, np.random.default_rng(self._chance.getrandbits(32))
        penalty = _LEAST_PENALTY * _FIRST_PENALTIES ** chance.random()
        weight = np.exp(_NOISE * chance.random() * numbers.standard_normal(len(plan.routes)))
        # An unused link is offered again if a toll can still keep everyone off it, and otherwise by chance.
        dear = self._surplus.max()
        harmless = (tolls.max_toll >= dear) & (tolls.build_cost == 0)
        again = ~plan.admits[0] & (harmless | (numbers.random(len(harmless)) < chance.random() ** 3))
        admits = self._affordable(
            plan.admits | again & (np.arange(self._classes)[:, None] <= chance.randrange(self._classes))
        )
        toll = np.where(again, np.minimum(dear, tolls.max_toll), plan.toll)
        while penalty < _MOST_PENALTY:
            routes = tolls.routes_under(toll, admits, favour=1 / penalty)
            if (relaxed := tolls.relaxed(routes, admits, penalty, weight)) is None:
                break
            toll, penalty, weight = relaxed, penalty * _PENALTY_STEP, weight**_NOISE_DECAY
        return tolls.routes_under((1 - 1 / penalty) * toll, admits)

    def _attract(self, plan: Plan) -> np.ndarray:
        """Find a pair another route with some links cheaper or newly open, and charge just what lets it take that."""
        chance, tolls = self._chance, self._tolls
        pair = chance.randrange(len(plan.routes))
        own, now = tolls.vehicle_class[pair], plan.routes[pair]
        noise = np.random.default_rng(chance.getrandbits(32)).random((2, len(plan.toll)))
        offered = np.where(
            plan.admits[0], plan.toll * noise[0] ** chance.random(), 0.1 * self._surplus[pair] * noise[0]
        )
        admits = plan.admits | (noise[1] < chance.random())
        route = tolls.routes_under(offered, admits, pair)[0]
        links, toll, admits = tolls.uses[route], plan.toll.copy(), plan.admits.copy()
        room = tolls.route_cost[now] + plan.toll @ tolls.uses[now] - tolls.route_cost[route] - plan.toll @ links
        new = links & ~plan.admits[0]
        shares = noise[1] * new if room > 0 else noise[1] * plan.toll * links
        if shares.any():
            toll += (room - 1e-6 * self._surplus[pair]) * shares / shares.sum()
        admits[: own + 1] |= links
        return self._rerouted(toll, admits)

    def _change_access(self, plan: Plan) -> np.ndarray:
        if not (links := np.flatnonzero(plan.admits[0]).tolist()):
            return self._attract(plan)
        admits, link = plan.admits.copy(), self._chance.choice(links)
        count = self._chance.choice([count for count in range(self._classes + 1) if count != admits[:, link].sum()])
        admits[:, link] = np.arange(self._classes) < count
        return self._rerouted(plan.toll, admits)

    def _rerouted(self, toll: np.ndarray, admits: np.ndarray) -> np.ndarray:
        return self._tolls.routes_under(toll.clip(0.0, self._tolls.max_toll), self._affordable(admits))

    def _affordable(self, admits: np.ndarray) -> np.ndarray:
        """Give up random candidates until the rest are within the budget."""
        cost, admits = self._tolls.build_cost, admits.copy()
        while cost @ admits[0] > self._budget:
            admits[:, self._chance.choice(np.flatnonzero(cost * admits[0]).tolist())] = False
        return admits
