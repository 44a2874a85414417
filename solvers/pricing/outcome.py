"""What a pricing method has found so far, and the steps that all methods share."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.pricing.design import Design
from roadopt.instances.errors import InfeasibleError, InputError, listing
from roadopt.solvers.backends.answer import Solution
from roadopt.solvers.pricing.evaluation import Traffic
from roadopt.solvers.pricing.judge import Judge, Trial
from roadopt.solvers.pricing.problem import Problem
from roadopt.solvers.pricing.search import Search
from roadopt.solvers.run import Run, Status

# The share of a time limit that the default gives to its search, and the evaluations for its last tolls.
_SEARCH_SHARE, _LAST_DESCENT = 0.85, 100
_NOTABLE_GAIN = 1e-6


@dataclass
class Outcome:
    """What a method has so far.

    `trial` is None where the model alone is used, and `traffic` is then its own. `fallback` is the last trial
    that kept the user's constraints.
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
    def incumbent(self) -> Trial:
        assert self.trial is not None
        return self.trial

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


def evaluate(problem: Problem, run: Run, design: Design) -> Outcome:
    """The true equilibrium under a given design, which has to keep the model's constraints."""
    judge = problem.judge
    if judge is None:
        raise InputError("a design cannot be evaluated under edits that change the follower")
    outcome = Outcome(problem, run)
    outcome.record("given", judge.evaluate(design))
    if broken := judge.leader.broken(outcome.incumbent.x):
        raise InputError(f"the design breaks {listing(broken)}; links are counted from 0")
    return outcome


def start(outcome: Outcome) -> Design:
    """The best design that builds nothing and has all tolls at the lowest level, or all at the highest."""
    instance, judge = outcome.problem.instance, outcome.problem.judge
    outcome.run.report("finding a first design")
    if judge is None:
        return Design.uniform(instance)
    trials = [judge.evaluate(judge.allowed(Design.uniform(instance, share))) for share in (0.0, 1.0)]
    outcome.record("start", min(trials, key=lambda trial: trial.score))
    return outcome.incumbent.design


def search_on_kernel(outcome: Outcome, judge: Judge) -> None:
    """Record each kind of phase once, and again whenever it gains."""
    run = outcome.run.part(_SEARCH_SHARE)
    search, seen = Search(judge, outcome.incumbent, run), set()

    def best_checked() -> Trial:
        """The search solves to a looser gap, at which a design can look a little better than it is."""
        return min(outcome.incumbent, judge.evaluate(search.best.design, search.best), key=lambda trial: trial.score)

    for phase in search.phases():
        found, (violation, cost) = best_checked(), outcome.incumbent.score
        if phase not in seen or found.score < (violation, cost - _NOTABLE_GAIN * abs(cost)):
            outcome.record(phase, found)
        seen.add(phase)
    outcome.cut_short |= run.stopped
    outcome.record("tolls", judge.descend(best_checked(), outcome.run, _LAST_DESCENT))


def checked(outcome: Outcome, judge: Judge) -> Outcome:
    """Solve the equilibrium afresh, with no toll left on a link that admits nobody if the edits allow that."""
    design, fresh = outcome.incumbent.design, judge.fresh()
    trial = fresh.evaluate(design)
    tidy = fresh.evaluate(dataclasses.replace(design, toll=design.toll * design.open.any(axis=0)))
    trial = tidy if tidy.score <= (trial.score.violation, trial.score.cost + 1e-9 * abs(trial.score.cost)) else trial
    # Splits of equal risk can differ in a class's flow, so the one that kept a constraint on that is the answer.
    outcome.trial = outcome.incumbent if trial.score.violation else trial
    outcome.traffic = outcome.trial.traffic
    if outcome.trial.score.violation:
        found = "before the run stopped" if outcome.run.stopped else "by the search"
        raise InfeasibleError(
            f"no design found {found} keeps, at its true equilibrium", judge.leader.broken(outcome.trial.x)
        )
    return outcome
