"""The paper's two methods and the default, as outer loops over the model and the kernel."""

import dataclasses
import random
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.pricing.design import Design, TollLevels
from roadopt.instances.errors import InfeasibleError, InputError, SolverError, listing
from roadopt.solvers.backends.answer import Effort, Solution
from roadopt.solvers.backends.matrix import active_objective
from roadopt.solvers.backends.solving import solve_model
from roadopt.solvers.pricing.descent import descend
from roadopt.solvers.pricing.evaluation import CHECK_GAP, Traffic
from roadopt.solvers.pricing.judge import Judge, Trial
from roadopt.solvers.pricing.problem import Problem, tangents_around
from roadopt.solvers.pricing.search import Search
from roadopt.solvers.run import Run, Status

# Algorithm 1 stops when the objective gains less than this share, as in Section 7.1.
_LEAST_GAIN = 1e-6
# After this many halvings the levels are closer than any solver can tell apart.
_MOST_HALVINGS = 30
# The share of a time limit that the default gives to its search, and the evaluations for its last tolls.
_SEARCH_SHARE, _LAST_DESCENT = 0.85, 100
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


@dataclass
class Outcome:
    """What a method has so far.

    `trial` is None where the model alone is used, and `traffic` is then its own. `fallback` is the last trial that kept the user's constraints.
    """

    problem: Problem
    run: Run
    traffic: Traffic | None = None
    trial: Trial | None = None
    fallback: Trial | None = None
    model: pyo.ConcreteModel | None = None
    solution: Solution | None = None
    history: list[dict[str, Any]] = field(default_factory=list)
    cut_short: bool = False

    @property
    def status(self) -> Status:
        return self.run.status(Status.TIME_LIMIT if self.cut_short else Status.FEASIBLE)

    @property
    def objective(self) -> float:
        if self.problem.judge is not None and self.trial is not None:
            return self.problem.judge.leader.objective(self.trial.score)
        assert self.solution is not None
        return self.solution.objective

    def record(self, phase: str, trial: Trial | None, solution: Solution | None = None) -> None:
        judge = self.problem.judge
        row: dict[str, Any] = {"phase": phase}
        if judge is not None and trial is not None:
            self.trial, self.traffic = trial, trial.traffic
            self.fallback = self.fallback if trial.score.violation else trial
            row["objective"] = np.nan if trial.score.violation else judge.leader.objective(trial.score)
            row["profit"] = judge.drivers.accounts(trial.traffic)["profit"]
        if solution is not None:
            self.solution = solution
            self.cut_short |= solution.status is Status.TIME_LIMIT
            row |= {
                "model_objective": solution.objective,
                "model_gap": solution.gap,
                "model_status": str(solution.status),
            }
        self.history.append(row | {"seconds": self.run.seconds})


def milp(problem: Problem, run: Run) -> Outcome:
    """One solve of (13)."""
    outcome = Outcome(problem, run)
    start = _start(outcome)
    _solve(outcome, "milp", TollLevels.uniform(problem.instance, problem.levels), start, run)
    return _obeying(outcome)


def binary_search(problem: Problem, run: Run, valid_inequality: bool = True) -> Outcome:
    """Algorithm 1. Under a time limit each iteration may use half of what is left."""
    outcome = Outcome(problem, run)
    design, reached = _start(outcome), None
    highest = problem.instance.link_values("max_toll", 0.0)
    lowest = np.zeros_like(highest)
    for iteration in range(1, _MOST_HALVINGS + 1):
        levels = TollLevels.between(lowest, highest, problem.levels)
        floor = reached if valid_inequality else None
        solution = _solve(outcome, f"iteration {iteration}", levels, design, run.part(0.5), floor)
        if solution is None or outcome.traffic is None:
            break
        if reached is not None and abs(solution.objective - reached) <= _LEAST_GAIN * abs(solution.objective):
            break
        design, reached = outcome.traffic.design, solution.objective
        upper_half = levels.nearest(design.toll) >= np.ceil(problem.levels / 2)
        middle = (lowest + highest) / 2
        lowest, highest = np.where(upper_half, middle, lowest), np.where(upper_half, highest, middle)
    return _obeying(outcome)


def hybrid(problem: Problem, run: Run) -> Outcome:
    """Search on the true equilibrium, and then MILP rounds around the best design."""
    judge = problem.judge
    if judge is None:
        return binary_search(problem, run)
    outcome = Outcome(problem, run)
    _start(outcome)
    outcome.record("tolls", descend(judge, _incumbent(outcome), run, 30, CHECK_GAP))
    _search(outcome, judge)
    arcs = len(judge.drivers.kernel.trips.origin) * len(problem.instance.links)
    if arcs > _MOST_ROUND_ARCS:
        problem.notes.append(f"The MILP would have {arcs:,} flow variables, so its rounds were left out.")
    else:
        chance = random.Random(run.seed)
        for number in range(1, _ROUNDS + 1):
            _round(outcome, judge, f"milp round {number}", chance)
    return _checked(outcome, judge)


def evaluate(problem: Problem, run: Run, design: Design) -> Outcome:
    """The true equilibrium under a given design, which has to keep the model's constraints."""
    judge = problem.judge
    if judge is None:
        raise InputError("a design cannot be evaluated under edits that change the follower")
    outcome = Outcome(problem, run)
    outcome.record("given", judge.evaluate(design))
    if broken := judge.leader.broken(_incumbent(outcome).x):
        raise InputError(f"the design breaks {listing(broken)}; links are counted from 0")
    return outcome


METHODS: dict[str, Callable[..., Outcome]] = {"hybrid": hybrid, "milp": milp, "binary-search": binary_search}


def _start(outcome: Outcome) -> Design:
    """The best design that builds nothing and has all tolls at the lowest level, or all at the highest."""
    instance, judge = outcome.problem.instance, outcome.problem.judge
    outcome.run.report("finding a first design")
    if judge is None:
        return Design.uniform(instance)
    trials = [judge.evaluate(judge.allowed(Design.uniform(instance, share))) for share in (0.0, 1.0)]
    outcome.record("start", min(trials, key=lambda trial: trial.score))
    return _incumbent(outcome).design


def _incumbent(outcome: Outcome) -> Trial:
    assert outcome.trial is not None
    return outcome.trial


def _solve(
    outcome: Outcome, phase: str, levels: TollLevels, start: Design, run: Run, floor: float | None = None
) -> Solution | None:
    """Build and solve (13) from a start, and record its design. None if there was no time for that."""
    problem = outcome.problem
    try:
        if run.stopped and outcome.traffic is not None:
            raise SolverError
        run.report(f"{phase}: building the model")
        levels = levels.including(start.toll)
        model = problem.model(problem.tangents, levels)
        if floor is not None:
            _add_valid_inequality(model, floor)
        problem.set_start(model, start, levels)
        solution = solve_model(model, run, Effort(explain=floor is None))
    except InfeasibleError:
        if floor is None:
            raise
        return None  # Theorem 3 need not hold for an edited model, and the iteration before then stands.
    except SolverError:
        if outcome.traffic is None or not run.stopped:
            raise
        outcome.cut_short = True
        return None
    outcome.model, outcome.traffic = model, problem.traffic_in(model)
    outcome.record(phase, problem.judge and problem.judge.evaluate(outcome.traffic.design), solution)
    return solution


def _add_valid_inequality(model: pyo.ConcreteModel, reached: float) -> None:
    """Theorem 3: the objective is no worse than in the iteration before."""
    objective = active_objective(model)
    sign = 1 if objective.sense == pyo.maximize else -1
    model.no_worse = pyo.Constraint(expr=(sign * reached - 1e-7 * max(abs(reached), 1.0), sign * objective.expr, None))


def _search(outcome: Outcome, judge: Judge) -> None:
    """Record each kind of phase once, and again whenever it gains."""
    run = outcome.run.part(_SEARCH_SHARE)
    search, seen = Search(judge, _incumbent(outcome), run), set()
    for phase in search.phases():
        violation, cost = _incumbent(outcome).score
        if phase not in seen or search.best.score < (violation, cost - _LEAST_GAIN * abs(cost)):
            outcome.record(phase, search.best)
        seen.add(phase)
    outcome.cut_short |= run.stopped
    outcome.record("tolls", descend(judge, search.best, outcome.run, _LAST_DESCENT, CHECK_GAP))


def _round(outcome: Outcome, judge: Judge, phase: str, chance: random.Random) -> None:
    """Solve (13) with tangents around the incumbent's flows and a few links free, then check its design."""
    problem, best, run = outcome.problem, _incumbent(outcome), outcome.run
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
    trial = descend(judge, judge.evaluate(problem.traffic_in(model).design), run, 30, CHECK_GAP)
    return outcome.record(phase, min(best, trial, key=lambda trial: trial.score), solution)


def _obeying(outcome: Outcome) -> Outcome:
    """The model's design, moved if need be until the user's constraints hold at the true equilibrium too."""
    judge = outcome.problem.judge
    if judge is None:
        return outcome
    broken = judge.leader.broken(_incumbent(outcome).x)
    if broken:
        outcome.problem.notes.append(f"The model's design broke {broken[0]} at the true equilibrium and was repaired.")
        outcome.record("repair", descend(judge, _incumbent(outcome), Run(), 30, CHECK_GAP))
    if _incumbent(outcome).score.violation and outcome.fallback is not None:
        outcome.record("fallback", outcome.fallback)
    if _incumbent(outcome).score.violation:
        _search(outcome, judge)
    return _checked(outcome, judge)


def _checked(outcome: Outcome, judge: Judge) -> Outcome:
    """Solve the equilibrium afresh, with no toll left on a link that admits nobody if the edits allow that."""
    design, fresh = _incumbent(outcome).design, judge.fresh()
    trial = fresh.evaluate(design)
    tidy = fresh.evaluate(dataclasses.replace(design, toll=design.toll * design.open.any(axis=0)))
    outcome.trial = min(tidy, trial, key=lambda trial: trial.score)
    outcome.traffic = outcome.trial.traffic
    if outcome.trial.score.violation:
        found = "before the run stopped" if outcome.run.stopped else "by the search"
        raise InfeasibleError(
            f"no design found {found} keeps, at its true equilibrium", judge.leader.broken(outcome.trial.x)
        )
    return outcome
