"""The paper's two methods: one solve of (13), and Algorithm 1."""

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.pricing.design import Design, TollLevels
from roadopt.instances.errors import InfeasibleError, SolverError
from roadopt.solvers.backends.answer import Effort, Solution
from roadopt.solvers.backends.matrix import active_objective
from roadopt.solvers.backends.solving import solve_model
from roadopt.solvers.pricing.outcome import Outcome, checked, search_on_kernel, start
from roadopt.solvers.pricing.problem import Problem
from roadopt.solvers.run import Run

# Algorithm 1 stops when the objective gains less than this share, as in Section 7.1.
_LEAST_GAIN = 1e-6
# After this many halvings the levels are closer than any solver can tell apart.
_MOST_HALVINGS = 30


def milp(problem: Problem, run: Run) -> Outcome:
    """One solve of (13)."""
    outcome = Outcome(problem, run)
    _solve(outcome, "milp", TollLevels.uniform(problem.instance, problem.levels), start(outcome), run)
    return _obeying(outcome)


def binary_search(problem: Problem, run: Run, valid_inequality: bool = True) -> Outcome:
    """Algorithm 1. Under a time limit each iteration may use half of what is left."""
    outcome = Outcome(problem, run)
    design, reached = start(outcome), None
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


def _solve(
    outcome: Outcome, phase: str, levels: TollLevels, first: Design, run: Run, floor: float | None = None
) -> Solution | None:
    """Build and solve (13) from a start, and record its design. None if there was no time for that."""
    problem = outcome.problem
    try:
        if run.stopped and outcome.traffic is not None:
            raise SolverError
        run.report(f"{phase}: building the model")
        levels = levels.including(first.toll)
        model = problem.model(problem.tangents, levels)
        if floor is not None:
            _add_valid_inequality(model, floor)
        problem.set_start(model, first, levels)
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
    outcome.record(phase, None if problem.judge is None else problem.judge.evaluate(outcome.traffic.design), solution)
    return solution


def _add_valid_inequality(model: pyo.ConcreteModel, reached: float) -> None:
    """Theorem 3: the objective is no worse than in the iteration before."""
    objective = active_objective(model)
    sign = 1 if objective.sense == pyo.maximize else -1
    model.no_worse = pyo.Constraint(expr=(sign * reached - 1e-7 * max(abs(reached), 1.0), sign * objective.expr, None))


def _obeying(outcome: Outcome) -> Outcome:
    """The model's design, moved if need be until the user's constraints hold at the true equilibrium too."""
    judge = outcome.problem.judge
    if judge is None:
        return outcome
    broken = judge.leader.broken(outcome.incumbent.x)
    if broken:
        outcome.problem.notes.append(f"The model's design broke {broken[0]} at the true equilibrium and was repaired.")
        outcome.record("repair", judge.descend(outcome.incumbent, Run(), 30))
    if outcome.incumbent.score.violation and outcome.fallback is not None:
        outcome.record("fallback", outcome.fallback)
    if outcome.incumbent.score.violation:
        search_on_kernel(outcome, judge)
    return checked(outcome, judge)
