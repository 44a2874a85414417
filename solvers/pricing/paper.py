"""The paper's two methods: one solve of (13), and Algorithm 1."""

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.pricing.design import TollLevels
from roadopt.instances.errors import InfeasibleError, SolverError
from roadopt.solvers.backends.answer import Effort, Solution
from roadopt.solvers.backends.matrix import active_objective
from roadopt.solvers.design.for_solver import solve_for
from roadopt.solvers.design.formulas import parsed
from roadopt.solvers.design.piecewise import sense_of
from roadopt.solvers.pricing.steps import Answer, anneal, record, start, tidy
from roadopt.solvers.run import Run

# Algorithm 1 stops when the objective gains less than this share, as in Section 7.1.
_LEAST_GAIN = 1e-6
# After this many halvings the levels are closer than any solver can tell apart.
_MOST_HALVINGS = 30
_DESCENT = 30


def milp(answer: Answer) -> None:
    """One solve of (13)."""
    _solve(answer, "milp", answer.problem.last_levels, start(answer), answer.run)
    _finish(answer)


def binary_search(answer: Answer, valid_inequality: bool = True) -> None:
    """Algorithm 1. Under a time limit each iteration may use half of what is left."""
    problem, decisions, reached = answer.problem, start(answer), None
    lowest, highest = (problem.choice(bound).toll for bound in problem.bounds)
    for iteration in range(1, _MOST_HALVINGS + 1):
        levels = TollLevels.between(lowest, highest, problem.levels)
        floor = reached if valid_inequality else None
        solution = _solve(answer, f"iteration {iteration}", levels, decisions, answer.run.part(0.5), floor)
        if solution is None:
            break
        if reached is not None and abs(solution.objective - reached) <= _LEAST_GAIN * abs(solution.objective):
            break
        decisions, reached = answer.best.decisions, solution.objective
        upper_half = levels.nearest(problem.choice(decisions).toll) >= np.ceil(problem.levels / 2)
        middle = (lowest + highest) / 2
        lowest, highest = np.where(upper_half, middle, lowest), np.where(upper_half, highest, middle)
    _finish(answer)


def _solve(
    answer: Answer, phase: str, levels: TollLevels, first: np.ndarray, run: Run, floor: float | None = None
) -> Solution | None:
    """Build and solve (13) from a start, and record its design. None if it has none, or there was no time."""
    problem = answer.problem
    try:
        if run.stopped and answer.trial is not None:
            raise SolverError
        run.report(f"{phase}: building the model")
        model = problem.milp(problem.tangents, levels, first)
        if floor is not None:
            _add_valid_inequality(model, floor)
        solution = solve_for(answer, model, run, Effort(explain=answer.trial is None))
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
    trial = problem.trial_in(model, solution) if judge is None else judge.evaluate(problem.decisions_in(model))
    record(answer, phase, trial, solution)
    return solution


def _add_valid_inequality(model: pyo.ConcreteModel, reached: float) -> None:
    """Theorem 3: the objective is no worse than in the iteration before."""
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
        anneal(answer)
    elif answer.best.score.violation:
        record(answer, "fallback", answer.fallback)
    return tidy(answer)
