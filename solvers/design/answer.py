"""The one driver of all design problems, and the answer that their methods work on."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np
import pyomo.environ as pyo

from roadopt.instances.errors import RoadoptError, SolverError
from roadopt.solvers.backends.answer import DEFAULT_GAP, NoSolutionError, Solution
from roadopt.solvers.design.drivers import TRUSTED_GAP, Day, largest_gap
from roadopt.solvers.design.judge import Judge, trusted
from roadopt.solvers.design.problem import DesignProblem
from roadopt.solvers.design.reading import Trial, best_of
from roadopt.solvers.design.rules import Box
from roadopt.solvers.design.search import Search
from roadopt.solvers.notes import model_alone
from roadopt.solvers.run import Run, Status, out_of_time

# Sources times links up to which a few more equilibria fit into the time that a call may be late.
_MOST_LATE_WORK = 300_000
Problem = TypeVar("Problem", bound=DesignProblem)


@dataclass
class Answer(Generic[Problem]):
    """What a method has so far. It speaks of costs, which are minimised, until `objective` and `bound` are asked.

    `floor` is a cost that no design can beat, and `unproven` the status if that is not within `gap` of the best.
    `fallback` is the last trial that kept the rules. `model` and `solution` are of the last solve of a formulation.
    `baseline` is the trial with nothing changed, which need not keep the rules.
    """

    problem: Problem
    run: Run
    gap: float = DEFAULT_GAP
    trial: Trial | None = None
    fallback: Trial | None = None
    baseline: Trial | None = None
    floor: float = -np.inf
    unproven: Status = Status.FEASIBLE
    sense: int = 1
    model: pyo.ConcreteModel | None = None
    solution: Solution | None = None
    history: list[dict[str, Any]] = field(default_factory=list)
    figures: dict[str, float | None] = field(default_factory=dict)
    status: Status = Status.FEASIBLE
    seconds: float = 0.0
    settled: bool = False

    @property
    def judge(self) -> Judge:
        assert self.problem.judge is not None
        return self.problem.judge

    @property
    def best(self) -> Trial:
        assert self.trial is not None
        return self.trial

    @property
    def objective(self) -> float:
        return self.sense * self.best.score.cost + 0.0

    @property
    def bound(self) -> float | None:
        return self.sense * min(self.floor, self.best.score.cost) + 0.0 if self.floor > -np.inf else None

    @property
    def today(self) -> Day:
        """The baseline's traffic, or none unless its equilibrium was solved to the end."""
        day = () if self.baseline is None else self.baseline.day
        return day if (largest_gap(day) or 0.0) <= max(TRUSTED_GAP, self.problem.baseline_gap(self.gap)) else ()

    @property
    def baseline_objective(self) -> float | None:
        cost = self.baseline.score.cost if self.baseline and self.today else np.nan
        return self.sense * cost + 0.0 if np.isfinite(cost) else None

    @property
    def proven(self) -> bool:
        if self.trial is None or self.trial.score.violation:
            return False
        cost = self.trial.score.cost
        return cost - self.floor <= (self.gap + 1e-9) * abs(cost)

    @property
    def too_late_for_extras(self) -> bool:
        return too_late(self.problem, self.run)

    def best_start(self, starts: Iterable[np.ndarray], evaluate: Callable[[np.ndarray], Trial]) -> Trial:
        """Once it is too late for extras, further ones are tried only until one keeps the rules."""
        tried, known = list[Trial](), self.baseline
        for start in starts:
            late = self.too_late_for_extras
            if tried and late and not self.judge.broken(best_of(tried)):
                break
            if late and known and np.array_equal(start, known.decisions) and not self.judge.broken(known):
                tried.append(known)
            else:
                tried.append(evaluate(start))
        return best_of(tried)

    def record(self, phase: str, trial: Trial, solution: Solution | None = None, **columns: float) -> None:
        """Make a trial the answer so far, and add a row to the history."""
        self.trial, self.fallback = trial, self.fallback if trial.score.violation else trial
        row = {"phase": phase, "objective": np.nan if trial.score.violation else self.objective, **columns}
        if solution is not None:
            self.solution = solution
            self.unproven = Status.TIME_LIMIT if solution.status is Status.TIME_LIMIT else self.unproven
            row |= {"model_objective": solution.objective, "model_bound": solution.bound, "model_gap": solution.gap}
            row["model_status"] = str(solution.status)
        self.history.append(row | {"seconds": self.run.seconds})

    def settle(self, trial: Trial) -> None:
        """Make a trial final, for a method that has made its own check, as where the planner routes the traffic."""
        self.trial, self.settled = trial, True
        self.status = Status.OPTIMAL if self.proven else self.run.status(self.unproven)

    def solved_model(self) -> pyo.ConcreteModel | None:
        """The last formulation that was solved, or else the edited model with the answer's values put in."""
        if self.model is not None or not self.problem.shows_model or self.problem.judge is None:
            return self.model
        self.judge.reading.load(self.best, self.judge.planner.model)
        return self.judge.planner.model

    def note_failure(self, error: Exception) -> None:
        """Running out of time is none, and shows in the status."""
        if isinstance(error, NoSolutionError) and self.run.stopped:
            self.note_limit(self.run)
        else:
            cause = str(error).rstrip(".") or "memory ran out"
            note = f"The design is the best that was found without a solve that failed: {cause}."
            self.problem.notes += [note] * (note not in self.problem.notes)

    def note_limit(self, part: Run) -> None:
        """A part of the run that ran out of its share of the time has cut the method short."""
        self.unproven = part.status(self.unproven)


def solve(
    problem: Problem,
    method: Callable[[Answer[Problem]], None],
    run: Run,
    gap: float = DEFAULT_GAP,
    alone: Callable[[Answer[Problem]], None] | None = None,
    baseline: bool = True,
) -> Answer[Problem]:
    """Run a method and check its design. `alone` takes its place if an edit of the formulation changes the drivers.

    The `baseline` is solved first, since a method may use all the time that there is.
    """
    started, answer = run.seconds, Answer(problem, run, gap)
    if problem.judge is not None:
        answer.sense = problem.judge.planner.sense
        problem.judge.drivers = problem.judge.drivers.fresh(run.threads)
        answer.baseline = _baseline(answer) if baseline else None
        with _keeping_the_design(answer):
            method(answer)
        if not answer.settled:
            check(answer)
    else:
        assert alone is not None
        problem.notes.append(model_alone(problem.change))
        with _keeping_the_design(answer):
            alone(answer)
        answer.settle(answer.best)
    answer.seconds = run.seconds - started
    return answer


def too_late(problem: DesignProblem, run: Run) -> bool:
    """A first bound or a further figure is worth some time past the limit, unless the network is large."""
    return out_of_time() or (run.stopped and problem.drivers.work > _MOST_LATE_WORK)


def too_late_to_solve(problem: DesignProblem, run: Run) -> bool:
    """Whether even one more equilibrium would end well past the limit."""
    return problem.drivers.slow and too_late(problem, run)


def time_for_baseline(problem: DesignProblem, run: Run) -> Run | None:
    """Half of what is left. On a small network it is solved to the end, whatever the limit."""
    return run.part(0.5) if problem.drivers.work > _MOST_LATE_WORK else None


def _baseline(answer: Answer[Any]) -> Trial | None:
    """The rules may exclude it, so a failure here says nothing about the designs."""
    judge, doubts = answer.judge, answer.judge.drivers.doubts
    if answer.too_late_for_extras or (decisions := answer.problem.unchanged(judge.planner)) is None:
        return None
    answer.run.report("solving the traffic with nothing changed")
    before, gap = set(doubts), answer.problem.baseline_gap(answer.gap)
    try:
        trial = judge.evaluate(decisions, gap=gap, run=time_for_baseline(answer.problem, answer.run))
    except RoadoptError:
        trial = None
    doubted = doubts != before
    doubts.intersection_update(before)
    return None if doubted else trial


@contextmanager
def _keeping_the_design(answer: Answer[Any]) -> Iterator[None]:
    """A solver's failure ends the method, but not the call if there is a design already."""
    try:
        yield
    except (SolverError, MemoryError) as error:
        if answer.trial is None:
            raise
        answer.note_failure(error)


def check(answer: Answer[Any]) -> None:
    """Replace the answer by its design at a fresh equilibrium, and say what is proven."""
    judge, problem = answer.judge, answer.problem
    found = answer.fallback if answer.best.score.violation and answer.fallback is not None else answer.best
    answer.trial = judge.checked(found, answer.run)
    if judge.drivers.doubts:
        answer.floor = -np.inf
        problem.notes += sorted(judge.drivers.doubts)
    answer.status = Status.OPTIMAL if answer.proven else answer.run.status(answer.unproven)
    if not trusted(answer.trial):
        answer.floor = -np.inf if out_of_time() else answer.floor  # It may rest on equilibria that were cut short.
        answer.status = answer.run.status(Status.STALLED)
        problem.notes.append(f"The equilibrium reached only the gap {largest_gap(answer.trial.day):.1e}.")


def search(answer: Answer[Any], box: Box | None = None, run: Run | None = None) -> None:
    """The method that serves any problem. It starts from the answer so far, if there is one."""
    run = run or answer.run
    found = Search(answer.judge, run, box)
    for phase in found.phases([] if answer.trial is None else [answer.trial.decisions]):
        answer.record(phase, found.best)
    answer.note_limit(run)
    if found.proven:
        answer.floor = found.best.score.cost
