"""Annealing over the pairs' routes, each choice of which gets its best tolls from an LP."""

import math
import random

import numpy as np

from roadopt.solvers.pricing.best_tolls import BestTolls, Plan
from roadopt.solvers.pricing.problem import Pricing
from roadopt.solvers.run import Run

# Temperatures, as shares of what the mean pair would pay if it were alone.
HOT, WARM, _COLD = 0.12, 0.05, 0.005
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
        self._known: dict[bytes, Plan | float] = {}
        self._moves = [self._yield_to_rival] * 3 + [self._shift_toll] * 2 + [self._attract] * 3 + [self._change_access]

    def plan_under(self, decisions: np.ndarray) -> Plan | None:
        """The routes that a design leads to, with their best tolls."""
        _, opens, tolls = self._problem.columns
        return self._plan(self._rerouted(decisions[tolls[:, 0]], decisions[opens].T > 0.5), -np.inf)

    def decisions(self, plan: Plan) -> np.ndarray:
        (build, opens, tolls), decisions = self._problem.columns, np.zeros(len(self._problem.build_costs))
        decisions[build[build >= 0]] = plan.admits[0, build >= 0]
        decisions[opens], decisions[tolls[:, 0]] = plan.admits.T, plan.toll
        return decisions

    def anneal(self, current: Plan, steps: int, hot: float, run: Run) -> Plan:
        best, chance, seconds = current, self._chance, run.remaining
        for step in range(steps):
            if not (left := run.remaining):
                break
            progress = max(step / steps, 1 - left / seconds if seconds < math.inf else 0.0)
            floor = current.profit + self._scale * hot * (_COLD / hot) ** progress * math.log(1.0 - chance.random())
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

    def _yield_to_rival(self, plan: Plan) -> np.ndarray:
        """Give up a pair that holds tolls down, and with it all pairs that face the same choice."""
        if not len(plan.rivals):
            return self._shift_toll(plan)
        tolls, routes = self._tolls, plan.routes.copy()
        rival = self._chance.choices(plan.rivals.tolist(), np.sqrt(plan.pressure).tolist())[0]
        change = tolls.uses[routes[tolls.pair[rival]]].astype(float) - tolls.uses[rival]
        if self._chance.random() < 0.5 and change.any():
            return self._rerouted(plan.toll + 1e-4 * plan.toll.max() * change, plan.admits)
        routes[tolls.pair[rival]] = rival
        return routes

    def _shift_toll(self, plan: Plan) -> np.ndarray:
        """Change a toll on a pair's route, perhaps at the expense of another on it."""
        chance, toll = self._chance, plan.toll.copy()
        pair = chance.randrange(len(plan.routes))
        if not (links := np.flatnonzero(self._tolls.uses[plan.routes[pair]]).tolist()):
            return self._attract(plan, pair)
        one, other = chance.choice(links), chance.choice(links)
        amount = self._surplus[pair] * 0.02 ** chance.random()
        if one == other or chance.random() < 0.5:
            toll[one] += chance.choice((-1, 1)) * amount
        else:
            amount = min(amount, toll[other])
            toll[one], toll[other] = toll[one] + amount, toll[other] - amount
        return self._rerouted(toll, plan.admits)

    def _attract(self, plan: Plan, pair: int | None = None) -> np.ndarray:
        """Find a pair another route with some links cheaper or newly open, and charge just what lets it take that."""
        chance, tolls = self._chance, self._tolls
        pair = chance.randrange(len(plan.routes)) if pair is None else pair
        own, now = tolls.vehicle_class[pair], plan.routes[pair]
        noise = np.random.default_rng(chance.getrandbits(32)).random((2, len(plan.toll)))
        offered = np.where(plan.admits[0], plan.toll * noise[0] ** chance.random(), 0.1 * self._surplus[pair] * noise[0])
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
        """The drivers' routes, after giving up random candidates until the rest are within the budget."""
        tolls = self._tolls
        while tolls.build_cost @ admits[0] > self._budget:
            admits = admits.copy()
            admits[:, self._chance.choice(np.flatnonzero(tolls.build_cost * admits[0]).tolist())] = False
        return tolls.routes_under(toll.clip(0.0, tolls.max_toll), admits)
