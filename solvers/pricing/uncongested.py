"""Pricing where links congest little or not at all, so that each pair keeps to one route."""

import random

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.pricing.routes import Options, pair_options
from roadopt.models.pricing import build_uncongested
from roadopt.solvers.backends.answer import Effort, NoSolutionError, Solution
from roadopt.solvers.backends.highs import NO_HEURISTICS
from roadopt.solvers.backends.solving import solve_model
from roadopt.solvers.design.reading import Trial, best_of
from roadopt.solvers.pricing.best_tolls import Plan
from roadopt.solvers.pricing.problem import Pricing
from roadopt.solvers.pricing.route_search import RouteSearch
from roadopt.solvers.pricing.steps import Answer, record
from roadopt.solvers.run import Run

# Every step of the search solves an LP with a column for each pair, and the MILP has a block for each.
# With congestion its routes are only a start, which past the second number is not worth its time.
_MOST_PAIRS, _MOST_CONGESTED_PAIRS = 3000, 500
# The most of a time limit that the search may take, and its runs without gain. Without a limit, the MILP's nodes.
_SEARCH_SHARE, _PATIENCE, _NODES = 0.25, 3, 300
# The search seldom leaves HiGHS a better design to find. A full pool of cuts and conflicts slows each node down.
_FOR_THE_BOUND = {**NO_HEURISTICS, "mip_pool_soft_limit": 100, "mip_pscost_minreliable": 5, "parallel": "on"}
# Congestion is light if delay is less than this share of what drivers pay in time and tolls.
_LIGHT = 0.25
# Once links congest, a toll that was just low enough drives traffic away, so it is tried lower by these shares too.
_SHADES, _DESCENT = (0.0, 0.002, 0.01, 0.03), 40
# As shares of the revenue, and of the objective.
_NOTABLE_GAIN, _ROUNDING = 1e-3, 1e-7


def is_uncongested(problem: Pricing) -> bool:
    if not (_has_routes(problem, _MOST_PAIRS) and problem.drivers.networks[0].constant.all()):
        return False
    return np.allclose(_empty(problem), problem.instance.network.base_time, rtol=1e-12, atol=0.0)


def is_lightly_congested(problem: Pricing, trial: Trial) -> bool:
    if not (_has_routes(problem, _MOST_CONGESTED_PAIRS) and trial.day):
        return False
    traffic = trial.day[0]
    paid = (traffic.class_flow * np.where(traffic.class_flow > 0, traffic.cost, 0.0)).sum()
    return bool(traffic.flow @ (traffic.time - _empty(problem)) < _LIGHT * paid)


def solve_exactly(answer: Answer, run: Run) -> None:
    """The search gives the MILP its start. The MILP is the true problem, so its bound is the answer's."""
    problem, judge = answer.problem, answer.judge
    search = RouteSearch(problem, _empty(problem), random.Random(run.seed))

    def offer(phase: str, found: Plan, solution: Solution | None = None) -> None:
        """A plan's tolls lie exactly on the ties. Those of a descent can pass them by the judge's tolerance."""
        exact, (violation, cost) = judge.evaluate(search.decisions(found)), answer.best.score
        as_good = exact.score <= (violation, cost + _ROUNDING * abs(cost))
        record(answer, phase, exact if as_good else answer.best, solution)

    answer.floor, patience = -search.most_revenue, 1 if run.time_limit is None else _PATIENCE
    offer("routes", plan := search.improve(search.first_plan(answer.best.decisions), run.part(_SEARCH_SHARE), patience))
    if answer.proven or (options := _options(problem, run)) is None:
        return answer.note_limit(run)
    model = build_uncongested(problem.instance, options)
    _start_from(model, problem, search, plan)
    effort = Effort(node_limit=_NODES if run.time_limit is None else None, explain=False, highs=_FOR_THE_BOUND)
    try:
        solution = solve_model(model, run, effort)
    except NoSolutionError:
        return answer.note_limit(run)
    answer.floor = answer.floor if solution.bound is None else max(answer.floor, -solution.bound)
    # The solver's tolls are right only to its tolerance, which can be enough to lose a pair.
    return offer("exact milp", search.plan_under(problem.decisions_in(model), leeway=1e-5), solution)


def search_routes(answer: Answer, run: Run) -> None:
    """Hold the links' times, search the routes, and fit the tolls to the true equilibrium, again and again."""
    problem, judge, chance, tolls = answer.problem, answer.judge, random.Random(run.seed), answer.problem.columns.toll
    idle, patience = 0, 1 if run.time_limit is None else _PATIENCE
    while idle < patience and not run.stopped:
        before = answer.best
        search = RouteSearch(problem, before.day[0].time, chance)
        found = search.decisions(search.improve(search.first_plan(before.decisions), run.part(0.4), patience=0))
        trials = []
        for shade in _SHADES:
            decisions = found.copy()
            decisions[tolls] *= 1 - shade
            trials.append(problem.descend(judge, judge.evaluate(decisions, before), run, _DESCENT))
        record(answer, "routes", best_of([before, *trials]))
        gained = before.score.cost - answer.best.score.cost > _NOTABLE_GAIN * problem.accounts(answer.best)["revenue"]
        idle = 0 if gained else idle + 1


def _has_routes(problem: Pricing, most_pairs: int) -> bool:
    return not (problem.edited or problem.unformulated() or len(problem.instance.network.pairs) > most_pairs)


def _empty(problem: Pricing) -> np.ndarray:
    network = problem.drivers.networks[0]
    return network.times(np.zeros(network.size))


def _options(problem: Pricing, run: Run) -> list[Options] | None:
    options = []
    for each in pair_options(problem.instance):
        if run.stopped:
            return None
        options.append(each)
        run.report(f"listing routes: {len(options):,} pairs")
    return options


def _start_from(model: pyo.ConcreteModel, problem: Pricing, search: RouteSearch, plan: Plan) -> None:
    problem.start_from(model, search.decisions(plan))
    for trip, uses in zip(model.trip.values(), search.links_used(plan), strict=True):
        for a, variable in trip.uses.items():
            variable.set_value(int(a in uses))
