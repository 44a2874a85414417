"""Local searches over plans, each judged at its equilibrium."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import count
from typing import Any

import numpy as np
from scipy.optimize import minimize

from roadopt.solvers.reliability.plan import Plan
from roadopt.solvers.run import Run

# Lower is better.
Rank = Callable[[Plan], tuple[float, float]]

# Table 2: the first step and the last, in units of capacity, the reduction, and the length of a pattern move.
FIRST_STEP, LAST_STEP, REDUCTION, PATTERN = 1000.0, 100.0, 0.5, 2.0

# The V/C to which the first starting plans widen every link.
_TARGETS = (0.7, 0.5, 0.9, 0.3)
_MOST_ITERATIONS = 500


class _StoppedError(Exception):
    """Leaves SciPy's loop in the middle of a line search."""


def hooke_jeeves(start: Plan, rank: Rank, run: Run) -> Plan:
    """Section 5, with expansions kept within their bounds."""
    problem, best, benchmark, step = start.problem, start, start, FIRST_STEP
    while not run.stopped:
        run.report(f"Hooke-Jeeves: step {step:g}, objective {best.objective:.6f}")
        benchmark = _explore(benchmark, step, rank, run)  # Step 1
        if rank(benchmark) < rank(best) and not np.allclose(benchmark.expansion, best.expansion):  # Step 2-1
            ahead = best.expansion + PATTERN * (benchmark.expansion - best.expansion)
            best, benchmark = benchmark, Plan.of(problem, np.clip(ahead, *problem.bounds), benchmark)
        elif step < LAST_STEP:  # Step 2-2
            break
        else:
            benchmark, step = best, REDUCTION * step
    return best


def _explore(plan: Plan, step: float, rank: Rank, run: Run) -> Plan:
    problem, to_beat = plan.problem, rank(plan)
    for link in range(len(plan.expansion)):
        for direction in (1, -1):
            expansion = plan.expansion.copy()
            expansion[link] += direction * step
            expansion = np.clip(expansion, *problem.bounds)
            if expansion[link] == plan.expansion[link] or run.stopped:
                continue
            trial = Plan.of(problem, expansion, plan)
            if (reached := rank(trial)) < to_beat:
                plan, to_beat = trial, reached
                break
    return plan


def climb(start: Plan, run: Run) -> Plan:
    """The local optimum of (8) above a plan, by L-BFGS-B.

    F has corners where a path's reliability leaves 0, but they are convex, so no maximum lies on one.
    """
    problem, best, last = start.problem, start, start
    lower, upper = problem.bounds
    # F's curvature by a link's relative expansion is about its part of the network, so this evens it out.
    part = problem.price * problem.capacity
    unit = problem.capacity / np.sqrt(np.maximum(part, 1e-3 * part.mean()))

    def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, last
        if run.stopped:
            raise _StoppedError
        last = Plan.of(problem, np.clip(scaled * unit, lower, upper), last)
        best = last if last.objective > best.objective else best
        run.report(f"gradient: objective {best.objective:.6f}")
        return -last.objective, -last.gradient() * unit

    bounds = list(zip(lower / unit, upper / unit, strict=True))
    options: Any = {"maxiter": _MOST_ITERATIONS, "ftol": 1e-10, "gtol": 1e-7}
    with suppress(_StoppedError):
        minimize(loss, start.expansion / unit, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return best


def starting_plans(today: Plan, seed: int) -> Iterator[Plan]:
    """Today's network, then every link widened to one V/C, and then each to a random one.

    A saturated path has no reliability and so no gradient. Only a start beyond that plateau sees its gain.
    """
    problem, random = today.problem, np.random.default_rng(seed)
    congestible = problem.choice.curves.delay > 0
    yield today
    for number in count():
        target = _TARGETS[number] if number < len(_TARGETS) else random.uniform(0.3, 1.2, len(congestible))
        wanted = congestible * (today.traffic.flow / target - problem.capacity)
        yield Plan.of(problem, np.clip(wanted, *problem.bounds), today)
