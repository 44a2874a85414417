"""The default method: search on the true equilibrium, and then MILP rounds around the best design."""

import random

import numpy as np

from roadopt.formulations.pricing.design import TollLevels
from roadopt.instances.errors import InfeasibleError, InputError, SolverError
from roadopt.models.pricing import build_paper
from roadopt.solvers.backends.answer import NoSolutionError
from roadopt.solvers.design.for_solver import solve_for
from roadopt.solvers.design.reading import best_of
from roadopt.solvers.pricing.steps import FEW_BINARIES, Answer, anneal, first_design, record, tidy
from roadopt.solvers.pricing.uncongested import is_lightly_congested, is_uncongested, search_routes, solve_exactly

# A MILP round frees this many links, and moves their tolls by this share of the range.
_ROUNDS, _FREE_LINKS, _ROUND_REACH = 2, 3, 0.1
# With more flow variables than the first, rounds take seconds and gain nothing, so an unedited model is solved once
# with its design held. With more than the second it is left out.
_MOST_FREE_ARCS, _MOST_ROUND_ARCS = 1000, 20_000
# Shares of the time that is left.
_ACCESS_SHARE, _EXACT_SHARE, _DESCENT_SHARE, _ROUTES_SHARE = 0.25, 0.97, 0.15, 0.6


def hybrid(answer: Answer) -> None:
    problem, run = answer.problem, answer.run
    lowest, highest = problem.ranges
    first_design(answer, [lowest, highest, (lowest + highest) / 2])
    if is_uncongested(problem):
        if len(problem.instance.classes) > 1 or problem.build_costs.any():  # Annealing is the quicker at access.
            anneal(answer, run.part(_ACCESS_SHARE))
        solve_exactly(answer, run.part(_EXACT_SHARE))
    else:
        record(answer, "tolls", problem.descend(answer.judge, answer.best, run.part(_DESCENT_SHARE), 30))
        if is_lightly_congested(problem, answer.best):
            search_routes(answer, run.part(_ROUTES_SHARE))
        anneal(answer, run)
    links = len(problem.instance.links)
    arcs = len(problem.instance.network.pairs) * links if problem.stock is build_paper else problem.drivers.work
    if problem.edits.drivers is not None:
        problem.notes.append("With drivers=, the MILP rounds are left out.")
    elif lacking := problem.unformulated():
        problem.notes.append(f"The MILP has no place for {lacking}, so its rounds were left out.")
    elif arcs > _MOST_ROUND_ARCS:
        problem.notes.append(f"The MILP would have {arcs:,} flow variables, so its rounds were left out.")
    else:
        chance, free = random.Random(run.seed), min(_FREE_LINKS, len(problem.tollable))
        if answer.proven or (arcs > _MOST_FREE_ARCS and not problem.edited):
            _round(answer, "model", [])
        else:
            for number in range(1, _ROUNDS + 1):
                _round(answer, f"milp round {number}", chance.sample(problem.tollable.tolist(), free))
    tidy(answer)


def _round(answer: Answer, phase: str, free: list[int]) -> None:
    """Solve (13) with tangents around the incumbent's flows and a few links free, then check its design."""
    problem, judge, best, run = answer.problem, answer.judge, answer.best, answer.run
    if run.stopped or not best.day:
        return None
    run.report(f"{phase}: building the model")
    toll, lowest, highest = (problem.choice(decisions).toll for decisions in (best.decisions, *problem.ranges))
    flow = best.day[0].flow
    reach = _ROUND_REACH * (highest - lowest) * np.isin(np.arange(len(flow)), free)
    lowest, highest = np.maximum(toll - reach, lowest), np.clip(highest, toll, toll + reach)
    levels = TollLevels.between(lowest, highest, problem.levels)
    model = problem.milp(problem.tangents_between(0.7 * flow, 1.4 * flow), levels, best.decisions)
    try:
        with problem.holding(model, free):
            solution = solve_for(answer, model, run, FEW_BINARIES)
    except (InfeasibleError, InputError, NoSolutionError):
        # The piecewise-linear follower may break a rule that the true one keeps, or lack one that bounds the objective.
        return record(answer, phase, best)
    except SolverError as error:
        answer.note_failure(error)
        return record(answer, phase, best)
    answer.model = model
    trial = problem.descend(judge, judge.evaluate(problem.decisions_in(model)), run, 30) if free else best
    return record(answer, phase, best_of([best, trial]), solution)
