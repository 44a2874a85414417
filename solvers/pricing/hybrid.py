"""The default method: search on the true equilibrium, and then MILP rounds around the best design."""

import random

import numpy as np

from roadopt.formulations.pricing.design import TollLevels
from roadopt.instances.errors import InfeasibleError, InputError, SolverError
from roadopt.models.pricing import build_paper
from roadopt.solvers.backends.answer import Effort
from roadopt.solvers.design.for_solver import solve_for
from roadopt.solvers.design.reading import best_of
from roadopt.solvers.pricing.steps import Answer, anneal, record, start, tidy

# A MILP round frees this many links, and moves their tolls by this share of the range.
_ROUNDS, _FREE_LINKS, _ROUND_REACH = 2, 3, 0.1
# With so few binaries, HiGHS's heuristics, cuts and strong branching cost ten times as much as branching.
_ROUND_EFFORT = Effort(
    gap=1e-3,
    node_limit=20,
    explain=False,
    highs={
        "threads": 1,
        "mip_heuristic_effort": 0.0,
        "mip_heuristic_run_rins": False,
        "mip_heuristic_run_rens": False,
        "mip_heuristic_run_root_reduced_cost": False,
        "mip_heuristic_run_feasibility_jump": False,
        "mip_allow_restart": False,
        "mip_allow_cut_separation_at_nodes": False,
        "mip_pool_soft_limit": 1,
        "mip_pscost_minreliable": 0,
    },
)
# Rounds are left out for models with more flow variables than this.
_MOST_ROUND_ARCS = 20_000


def hybrid(answer: Answer) -> None:
    problem, run = answer.problem, answer.run
    start(answer)
    record(answer, "tolls", problem.descend(answer.judge, answer.best, run, 30))
    anneal(answer)
    links = len(problem.instance.links)
    arcs = len(problem.instance.network.pairs) * links if problem.stock is build_paper else problem.drivers.work
    if problem.edits.drivers is not None:
        problem.notes.append("With drivers=, the MILP rounds are left out.")
    elif lacking := problem.unformulated():
        problem.notes.append(f"The MILP has no place for {lacking}, so its rounds were left out.")
    elif arcs > _MOST_ROUND_ARCS:
        problem.notes.append(f"The MILP would have {arcs:,} flow variables, so its rounds were left out.")
    else:
        chance = random.Random(run.seed)
        for number in range(1, _ROUNDS + 1):
            _round(answer, f"milp round {number}", chance)
    tidy(answer)


def _round(answer: Answer, phase: str, chance: random.Random) -> None:
    """Solve (13) with tangents around the incumbent's flows and a few links free, then check its design."""
    problem, judge, best, run = answer.problem, answer.judge, answer.best, answer.run
    if run.stopped or not best.day:
        return None
    run.report(f"{phase}: building the model")
    toll, lowest, highest = (problem.choice(decisions).toll for decisions in (best.decisions, *problem.bounds))
    flow, free = best.day[0].flow, chance.sample(problem.tollable.tolist(), min(_FREE_LINKS, len(problem.tollable)))
    reach = _ROUND_REACH * (highest - lowest) * np.isin(np.arange(len(flow)), free)
    levels = TollLevels.between(np.maximum(toll - reach, lowest), np.minimum(toll + reach, highest), problem.levels)
    model = problem.milp(problem.tangents_between(0.7 * flow, 1.4 * flow), levels, best.decisions)
    for (a, _), variable in (*model.open.items(), *model.level.items()):
        if a not in free:
            variable.fix()
    try:
        solution = solve_for(answer, model, run, _ROUND_EFFORT)
    except (InfeasibleError, InputError, SolverError):
        # The piecewise-linear follower may break a rule that the true one keeps, or lack one that bounds the objective.
        return record(answer, phase, best)
    answer.model = model
    trial = problem.descend(judge, judge.evaluate(problem.decisions_in(model)), run, 30)
    return record(answer, phase, best_of([best, trial]), solution)
