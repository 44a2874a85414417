"""The default method: search on the true equilibrium, and then MILP rounds around the best design."""

import random

import numpy as np

from roadopt.formulations.pricing.design import TollLevels
from roadopt.instances.errors import InfeasibleError, SolverError
from roadopt.models.pricing import build_paper
from roadopt.solvers.backends.answer import Effort
from roadopt.solvers.backends.solving import solve_model
from roadopt.solvers.pricing.judge import Judge
from roadopt.solvers.pricing.outcome import Outcome, checked, search_on_kernel, start
from roadopt.solvers.pricing.paper import binary_search
from roadopt.solvers.pricing.problem import Problem, tangents_around
from roadopt.solvers.run import Run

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


def hybrid(problem: Problem, run: Run) -> Outcome:
    """Where the edits put the follower beyond the kernel, Algorithm 1 takes its place."""
    judge = problem.judge
    if judge is None:
        return binary_search(problem, run)
    outcome = Outcome(problem, run)
    start(outcome)
    outcome.record("tolls", judge.descend(outcome.incumbent, run, 30))
    search_on_kernel(outcome, judge)
    trips = judge.drivers.kernel.trips
    arcs = len(trips.load if problem.stock is build_paper else trips.origin) * len(problem.instance.links)
    if arcs > _MOST_ROUND_ARCS:
        problem.notes.append(f"The MILP would have {arcs:,} flow variables, so its rounds were left out.")
    else:
        chance = random.Random(run.seed)
        for number in range(1, _ROUNDS + 1):
            _round(outcome, judge, f"milp round {number}", chance)
    return checked(outcome, judge)


def _round(outcome: Outcome, judge: Judge, phase: str, chance: random.Random) -> None:
    """Solve (13) with tangents around the incumbent's flows and a few links free, then check its design."""
    problem, best, run = outcome.problem, outcome.incumbent, outcome.run
    if run.stopped:
        return None
    run.report(f"{phase}: building the model")
    design, flow, highest = best.design, best.traffic.flow, problem.instance.link_values("max_toll", 0.0)
    free = chance.sample(judge.tollable.tolist(), min(_FREE_LINKS, len(judge.tollable)))
    reach = _ROUND_REACH * highest * np.isin(np.arange(len(flow)), free)
    levels = TollLevels.between(
        np.maximum(design.toll - reach, 0), np.minimum(design.toll + reach, highest), problem.levels
    )
    levels = levels.including(design.toll)
    model = problem.model(tangents_around(problem.instance, problem.lines, 0.7 * flow, 1.4 * flow), levels)
    problem.set_start(model, design, levels)
    for (a, _), variable in (*model.open.items(), *model.level.items()):
        if a not in free:
            variable.fix()
    try:
        solution = solve_model(model, run, _ROUND_EFFORT)
    except (InfeasibleError, SolverError):
        # The piecewise-linear follower may break a constraint on flows that the true one keeps.
        return outcome.record(phase, best)
    outcome.model = model
    trial = judge.descend(judge.evaluate(problem.traffic_in(model).design), run, 30)
    return outcome.record(phase, min(best, trial, key=lambda trial: trial.score), solution)
