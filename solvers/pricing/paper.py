"""The paper's two methods: one solve of (13), and Algorithm 1."""

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.pricing.design import TollLevels
from roadopt.formulations.tangents import Tangents
from roadopt.instances.errors import InfeasibleError, SolverError
from roadopt.solvers.backends.answer import Effort, Solution
from roadopt.solvers.backends.highs import NO_HEURISTICS
from roadopt.solvers.backends.matrix import active_objective
from roadopt.solvers.design.for_solver import solve_for
from roadopt.solvers.design.formulas import parsed
from roadopt.solvers.design.piecewise import sense_of
from roadopt.solvers.design.reading import Trial, best_of
from roadopt.solvers.pricing import starts
from roadopt.solvers.pricing.steps import Answer, anneal, first_design, record, tidy
from roadopt.solvers.run import Run

STARTS = ("search", "model", "paper")
# Algorithm 1 stops when the objective gains less than this share, as in Section 7.1.
_LEAST_GAIN = 1e-6
# After this many halvings the levels are closer than any solver can tell apart.
_MOST_HALVINGS = 30
# Halvings in a row that may gain nothing, since levels that are too far apart say nothing about finer ones.
_PATIENCE = 3
# Shares of the time that is left: for the first iteration, for a later one, and within an iteration for its start.
_FIRST_SHARE, _LATER_SHARE, _START_SHARE = {"search": 0.3, "model": 0.68}, {"search": 0.4, "model": 0.65}, 0.9
# The solver gets at least this many times what the LP of its start took, so that it comes to a bound.
_ROOT_PER_HELD = 3
_DESCENT = 30
# Its multiples, less their whole parts, spread evenly.
_GOLDEN = 0.618034


def milp(answer: Answer, start: str = "search") -> None:
    """One solve of (13)."""
    problem = answer.problem
    decisions, levels = first_design(answer, problem.bounds), problem.last_levels
    if start == "paper":
        _solve(answer, "milp", problem.tangents, levels, decisions, answer.run)
    else:
        _from_a_start(answer, "milp", levels, decisions, answer.run, start, first=True)
    _finish(answer)


def binary_search(answer: Answer, valid_inequality: bool = True, start: str = "search") -> None:
    """Algorithm 1, with a start for each solve, and with each halved interval centred on the best design's toll."""
    if start == "paper":
        return _as_printed(answer, valid_inequality)
    problem, run, idle = answer.problem, answer.run, 0
    decisions = first_design(answer, problem.ranges)
    lowest, highest = (problem.choice(each).toll for each in problem.ranges)
    levels = TollLevels.between(lowest, highest, problem.levels)
    for iteration in range(1, _MOST_HALVINGS + 1):
        before, first = answer.trial, iteration == 1
        part = run.part(_FIRST_SHARE[start] if first else _LATER_SHARE[start])
        solved = _from_a_start(
            answer, f"iteration {iteration}", levels, decisions, part, start, first, centred=True, cut=valid_inequality
        )
        (violation, cost), decisions = answer.best.score, answer.best.decisions
        idle = 0 if before is None or (violation, cost + _LEAST_GAIN * abs(cost)) < before.score else idle + 1
        if idle == _PATIENCE or run.stopped or not (solved or part.stopped):
            break
        levels = _next_levels(answer, levels, iteration)
    return _finish(answer)


def _next_levels(answer: Answer, levels: TollLevels, iteration: int) -> TollLevels:
    """The toll of an unused link tells nothing. It keeps its whole range, with the lower levels in new places."""
    problem, best = answer.problem, answer.best
    toll, least, most = (problem.choice(decisions).toll for decisions in (best.decisions, *problem.bounds))
    lowest, highest = (problem.choice(decisions).toll[:, None] for decisions in problem.ranges)
    shares = np.minimum(np.arange(problem.levels) + iteration * _GOLDEN % 1, problem.levels - 1) / (problem.levels - 1)
    halved = levels.halved(toll, least, most, upwards=iteration % 2 == 0)
    unused = problem.class_flow(best).sum(axis=0) == 0
    return TollLevels(np.where(unused[:, None], lowest + shares * (highest - lowest), halved.prices))


def _as_printed(answer: Answer, valid_inequality: bool) -> None:
    """Under a time limit each iteration may use half of what is left."""
    problem, reached = answer.problem, None
    decisions = first_design(answer, problem.bounds)
    lowest, highest = (problem.choice(bound).toll for bound in problem.bounds)
    for iteration in range(1, _MOST_HALVINGS + 1):
        levels = TollLevels.between(lowest, highest, problem.levels)
        floor = reached if valid_inequality else None
        solution = _solve(
            answer, f"iteration {iteration}", problem.tangents, levels, decisions, answer.run.part(0.5), floor
        )
        if solution is None:
            break
        if reached is not None and abs(solution.objective - reached) <= _LEAST_GAIN * abs(solution.objective):
            break
        decisions, reached = answer.best.decisions, solution.objective
        upper_half = levels.nearest(problem.choice(decisions).toll) >= np.ceil(problem.levels / 2)
        middle = (lowest + highest) / 2
        lowest, highest = np.where(upper_half, middle, lowest), np.where(upper_half, highest, middle)
    _finish(answer)


def _from_a_start(
    answer: Answer, phase: str, levels: TollLevels, decisions: np.ndarray, run: Run, start: str, first: bool,
    centred: bool = False, cut: bool = False,
) -> bool:  # fmt: skip
    """Find a start on the levels, solve (13) from it, and keep what is best in truth. Whether (13) was solved."""
    problem, judge, part = answer.problem, answer.problem.judge, run.part(_START_SHARE)
    levels = levels.including(problem.choice(decisions).toll)

    def tangents() -> Tangents:
        near = answer.best.day if centred and answer.trial is not None else ()
        return problem.tangents_around(near[0].flow) if near else problem.tangents

    if start == "search" and judge is not None:
        starts.on_true_equilibrium(answer, f"{phase} start", levels, part, first)
        if answer.run.stopped:
            answer.note_limit(answer.run)
            return False
        decisions = answer.best.decisions
    else:
        designs = starts.on_model(answer, tangents(), levels, decisions, part, first, between=centred)
        decisions = designs[0]
        if judge is not None:
            record(answer, f"{phase} start", best_of([answer.best, answer.best_start(designs, judge.evaluate)]))
    answer.note_limit(part)

    if (model := _build(answer, phase, tangents(), levels, decisions, answer.run)) is None:
        return False
    seconds, held = 0.0, starts.solve_held(answer, model)
    if held is not None:
        seconds = _ROOT_PER_HELD * held.seconds
        if start == "model":
            starts.in_neighbourhoods(answer, model, run.part(0.5))
        if cut:
            _add_valid_inequality(model, held.objective)
    part = answer.run.within(max(run.remaining, seconds))
    if (solved := _solved(answer, model, levels, part, solved=held is not None)) is None:
        return False
    trial = solved[0] if judge is None else best_of([solved[0], answer.best])
    record(answer, phase, trial, solved[1], model_start=np.nan if held is None else held.objective)
    return True


def _solve(
    answer: Answer, phase: str, lines: Tangents, levels: TollLevels, first: np.ndarray, run: Run,
    floor: float | None = None,
) -> Solution | None:  # fmt: skip
    """Build and solve (13) as printed, and make its design the answer."""
    if (model := _build(answer, phase, lines, levels, first, run)) is None:
        return None
    if floor is not None:
        _add_valid_inequality(model, floor)
    if (solved := _solved(answer, model, levels, run)) is None:
        return None
    record(answer, phase, *solved)
    return solved[1]


def _build(
    answer: Answer, phase: str, lines: Tangents, levels: TollLevels, first: np.ndarray, run: Run
) -> pyo.ConcreteModel | None:
    if run.stopped and answer.trial is not None:
        answer.note_limit(run)
        return None
    run.report(f"{phase}: building the model")
    return answer.problem.milp(lines, levels, first)


def _solved(
    answer: Answer, model: pyo.ConcreteModel, levels: TollLevels, run: Run, solved: bool = False
) -> tuple[Trial, Solution] | None:
    """None if the model has no design, or if there was no time to find one."""
    problem = answer.problem
    try:
        effort = Effort(explain=answer.trial is None, highs=NO_HEURISTICS if solved else {}, solved=solved)
        solution = solve_for(answer, model, run, effort)
    except InfeasibleError:
        if answer.trial is None:
            raise
        return None  # Theorem 3 need not hold for an edited model, and a rule may need a toll between the levels.
    except SolverError:
        if answer.trial is None or not run.stopped:
            raise
        answer.note_limit(run)
        return None
    answer.model, answer.sense, problem.last_levels = model, sense_of(model), levels
    judge = problem.judge
    return problem.trial_in(model, solution) if judge is None else judge.evaluate(problem.decisions_in(model)), solution


def _add_valid_inequality(model: pyo.ConcreteModel, reached: float) -> None:
    """Theorem 3: the objective is no worse than what has been reached."""
    objective, size = active_objective(model), abs(reached) or 1.0
    if parsed(objective.expr).is_linear():
        scale = -sense_of(model) * min(max(size, 1.0), 1e7) / size
        model.no_worse = pyo.Constraint(expr=(scale * reached - 1e-7 * abs(scale) * size, scale * objective.expr, None))


def _finish(answer: Answer) -> None:
    """The model's design, moved if need be until the user's constraints hold at the true equilibrium too."""
    problem = answer.problem
    if problem.judge is None:
        return None
    unsolved = answer.model is None and not answer.run.stopped
    if unsolved:
        problem.notes.append("On its toll levels and tangents the MILP has no valid design, so the search found this.")
    elif broken := problem.judge.broken(answer.best):
        problem.notes.append(f"The model's design broke {broken[0]} at the true equilibrium and was repaired.")
        record(answer, "repair", problem.descend(problem.judge, answer.best, Run(), _DESCENT))
    elif problem.edited:  # An edit can put the best tolls anywhere between the levels.
        record(answer, "tolls", problem.descend(problem.judge, answer.best, answer.run, _DESCENT))
    if unsolved or answer.fallback is None:
        anneal(answer, answer.run)
    elif answer.best.score.violation:
        record(answer, "fallback", answer.fallback)
    return tidy(answer)
