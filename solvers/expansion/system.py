"""The methods in which the planner routes the traffic, or in which only the model can say how it is routed."""

from typing import TypeVar

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.complementarity import relaxations
from roadopt.formulations.expansion.sites import Sites
from roadopt.instances.errors import SolverError
from roadopt.solvers.backends.answer import Effort
from roadopt.solvers.backends.complementarity import solve_tightly
from roadopt.solvers.backends.matrix import active_objective, bounds_of
from roadopt.solvers.design.answer import Answer, time_for_baseline
from roadopt.solvers.design.drivers import Day
from roadopt.solvers.design.for_solver import for_solver, solve_for
from roadopt.solvers.design.piecewise import sense_of
from roadopt.solvers.design.reading import Trial
from roadopt.solvers.design.scores import TOLERANCE, Score
from roadopt.solvers.expansion.closed_forms import beyond_closed_forms
from roadopt.solvers.expansion.decomposition import decompose, rough_optimum
from roadopt.solvers.expansion.in_model import day_in, decisions_in, start_from
from roadopt.solvers.expansion.outline import limited
from roadopt.solvers.expansion.problem import CapacityDesign
from roadopt.solvers.geographic.method import Geography
from roadopt.solvers.run import Run, Status

CONVEX_EFFORT = Effort(ipopt={"tol": 1e-9})
_START_GAP = 1e-2
_Problem = TypeVar("_Problem", bound=CapacityDesign)


def beyond_decomposition(problem: CapacityDesign) -> str:
    """What the decomposition has no place for, if anything."""
    sites = problem.sites
    convex_cost = "piecewise curves without a linear cost" * (sites.segments is not None and sites.cost_power != 1)
    return "drivers=" if problem.edits.drivers else beyond_closed_forms(sites) or convex_cost


def decomposition(answer: Answer[CapacityDesign], geography: Geography | None = None, like: Day = ()) -> None:
    """It serves only unedited problems, so it needs no judge. It starts from the routes of traffic `like` it."""
    sites, run = answer.problem.sites, answer.run
    like = like or (() if answer.baseline is None else answer.baseline.day)
    drivers = answer.problem.drivers.fresh(run.threads)
    near = like[0].start_for(drivers.networks[0]) if like else ()
    optimum = decompose(sites, drivers, run, answer.gap, geography, near)
    answer.floor, answer.history, answer.unproven = optimum.floor, optimum.history, Status.STALLED
    # The check comes even after the time limit, but is then no closer than the search was asked to be.
    gap = answer.gap * (1.0 if run.stopped else 1e-3)
    effects = drivers.no_effects._replace(capacity=optimum.added)
    late, day = answer.too_late_for_extras, optimum.near
    if optimum.history or not late:  # Otherwise that is the traffic of this design already.
        day = drivers.respond(effects, gap, day, run if late else None)
    answer.settle(routed(sites, optimum.added, day))


def decomposed(
    problem: CapacityDesign, run: Run, gap: float, geography: Geography | None, baseline: bool
) -> Answer[CapacityDesign]:
    """As `solve` would, but without a judge, whose model takes a large network as long as several assignments."""
    started, answer = run.seconds, Answer(problem, run, gap)
    if baseline and (day := unexpanded(answer)):
        answer.baseline = routed(problem.sites, np.zeros(len(problem.sites.least)), day)
    decomposition(answer, geography)
    answer.seconds = run.seconds - started
    return answer


def unexpanded(answer: Answer[CapacityDesign], like: Day = ()) -> Day:
    """The baseline's traffic, if there is time for it. It starts from the routes of traffic `like` it."""
    problem, run = answer.problem, answer.run
    if answer.too_late_for_extras:
        return ()
    run.report("solving the traffic with nothing changed")
    drivers = problem.drivers.fresh(run.threads)
    near = like[0].start_for(drivers.networks[0]) if like and problem.edits.drivers is None else ()
    return drivers.respond(drivers.no_effects, problem.baseline_gap(answer.gap), near, time_for_baseline(problem, run))


def routed(sites: Sites, added: np.ndarray, day: Day) -> Trial:
    """The unedited problem's trial of some capacities, with one period's traffic."""
    (traffic,), decisions = day, added[sites.expandable]
    cost = traffic.travel_time - traffic.network.benefit(traffic.flow) + sites.cost_weight * sites.spending(added)
    return Trial(decisions, day, decisions, Score(0.0, cost))


def whole_model(answer: Answer[_Problem]) -> None:
    """The convex model. Its design is solved again on the kernel, whose routes stand unless an edit needs others."""
    problem, judge = answer.problem, answer.judge
    answer.trial = judge.evaluate(np.clip(0.0, *judge.rules.box), gap=_START_GAP)
    try:
        own = _solved(answer, answer.trial)
    except SolverError:
        if problem.edited or not answer.run.stopped:
            raise
        return None
    again = judge.evaluate(own.decisions if problem.edited else problem.afforded(own.decisions))
    if judge.broken(again) or (problem.edited and again.score.cost > own.score.cost + TOLERANCE * abs(own.score.cost)):
        problem.notes.append("The flows are the planner's routes under the edited model.")
        values = np.array([pyo.value(variable) for variable in judge.planner.variables[judge.planner.known :]])
        return answer.settle(judge.assess(own.decisions, own.day, values)._replace(score=own.score))
    single = problem.designed(problem.model) == [problem.model]
    if single and answer.floor == -np.inf and not (problem.edited or beyond_decomposition(problem)):
        answer.floor = decompose(problem.sites, judge.drivers, answer.run, answer.gap / 2).floor
    return answer.settle(again._replace(score=Score(0.0, again.score.cost)))


def model_alone(answer: Answer[_Problem]) -> None:
    """For an edit of the drivers' rows."""
    problem, model, drivers = answer.problem, answer.problem.model, answer.problem.drivers
    wanted: np.ndarray | float = 0.0
    if problem.follower == "user":  # The model is not convex, so its start matters.
        wanted = rough_optimum(limited(problem.sites), answer.run.part(0.2), 1e-3).added[problem.sites.expandable]
    decisions = np.clip(wanted, *bounds_of(problem.variables(model)))
    day = drivers.respond(drivers.no_effects._replace(capacity=problem.added(decisions).ravel()), _START_GAP)
    answer.trial = _solved(answer, Trial(decisions, day, decisions, Score(0.0, 0.0)))
    times = [pyo.value(block.total_time) for block in problem.travelled(model)]
    answer.figures["travel_time"] = float(np.dot(drivers.weights, times))


def _solved(answer: Answer[_Problem], start: Trial) -> Trial:
    """The model's own design, traffic and objective."""
    problem, run = answer.problem, answer.run
    answer.model = model = problem.model
    answer.sense = sense_of(model)
    start_from(problem, model, start.decisions, start.day)
    if relaxations(model):
        level, solution = solve_tightly(model, run)
        answer.figures["relaxation"] = level
    else:
        solution = solve_for(answer, model, run, CONVEX_EFFORT, linear=False)
    with for_solver(answer, model, linear=False):
        problem.break_ties(model, run)
    answer.solution = solution
    answer.unproven = Status.FEASIBLE if solution.status is Status.OPTIMAL else solution.status
    answer.floor = -np.inf if solution.bound is None else answer.sense * solution.bound
    decisions, objective = decisions_in(problem, model), active_objective(model)
    cost = 0.0 if objective is None else answer.sense * pyo.value(objective)
    return Trial(decisions, day_in(problem, model), decisions, Score(0.0, cost))
