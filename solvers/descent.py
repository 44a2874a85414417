"""Descent on continuous decisions, from the exact sensitivities of the equilibrium."""

import contextlib
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy.optimize import minimize
from scipy.sparse import eye_array, vstack

from roadopt.solvers.leader import Leader, Score
from roadopt.solvers.run import Run

# The first step moves the most promising decision by this share of its unit.
_FIRST_STEP = 0.2
# SLSQP works on dense matrices. Past this many decisions L-BFGS-B is used, unless there are constraints.
MOST_DENSE = 200


class Scored(Protocol):
    @property
    def x(self) -> np.ndarray: ...

    @property
    def score(self) -> Score: ...


_Trial = TypeVar("_Trial", bound=Scored)


class _SpentError(Exception):
    pass


def descend(
    leader: Leader,
    start: _Trial,
    columns: np.ndarray,
    unit: np.ndarray | float,
    evaluate: Callable[[np.ndarray, _Trial], _Trial],
    derivative: Callable[[_Trial, np.ndarray], np.ndarray],
    run: Run,
    evaluations: int,
) -> _Trial:
    """The best trial that SLSQP meets, moving the decisions `columns` and the user's own continuous variables.

    `evaluate(x, near)` finds the outcomes of the decisions in x. `derivative(trial, row)` is that of `row @ x`
    by the decisions, at the trial evaluated last, which at first has to be `start`. The objective has kinks
    where routes come into use, so the method is not asked to converge.
    """
    matrix = leader.matrix
    own = leader.known + np.flatnonzero(~matrix.integer[leader.known :])
    moving = np.concatenate([columns, own])
    units = np.append(np.broadcast_to(unit, len(columns)), np.maximum(np.abs(start.x[own]), 1.0))
    lower, upper = matrix.lower[moving], matrix.upper[moving]
    rows, limits = _constraints(leader, moving)
    best, last, spent, at = start, start, 0, start.x[moving] / units

    def visit(point: np.ndarray) -> _Trial:
        nonlocal best, last, spent, at
        if not np.array_equal(point, at):
            if spent >= evaluations or run.stopped or not np.isfinite(point).all():
                raise _SpentError
            x = last.x.copy()
            x[moving] = np.clip(point * units, lower, upper)
            last, spent, at = evaluate(x, last), spent + 1, point.copy()
            best = min(best, last, key=lambda trial: trial.score)
        return last

    def gradient(point: np.ndarray, row: np.ndarray) -> np.ndarray:
        return units * np.concatenate([derivative(visit(point), row), row[own]])

    slope = gradient(at, matrix.cost)
    steepest = np.abs(slope[np.where(slope > 0, start.x[moving] > lower, start.x[moving] < upper)]).max(initial=0.0)
    if (lower == upper).all() or not (steepest > 0 or best.score.violation):
        return best
    scale = (steepest or 1.0) / _FIRST_STEP

    def cost(point: np.ndarray) -> float:
        return visit(point).score.cost / scale

    def cost_gradient(point: np.ndarray) -> np.ndarray:
        return gradient(point, matrix.cost) / scale

    method: Any = "SLSQP" if len(rows) or len(moving) <= MOST_DENSE else "L-BFGS-B"
    options: Any = {"ftol": 1e-12, "maxiter": evaluations}
    constraint: Any = {
        "type": "ineq",
        "fun": lambda point: limits - rows @ visit(point).x,
        "jac": lambda point: np.array([-gradient(point, row) for row in rows]),
    }
    with contextlib.suppress(_SpentError):
        minimize(
            cost,
            at,
            jac=cost_gradient,
            method=method,
            bounds=list(zip(lower / units, upper / units, strict=True)),
            constraints=[constraint] if len(rows) else [],
            options=options,
        )
    return best


def _constraints(leader: Leader, moving: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The constraints that the moving columns can affect, as `rows @ x <= limits`, each scaled to its limit."""
    matrix = leader.matrix
    outcomes = np.arange(leader.decisions, leader.known)
    bounded = outcomes[(matrix.lower[outcomes] > 0) | np.isfinite(matrix.upper[outcomes])]
    affected = np.flatnonzero(abs(matrix.rows[:, np.concatenate([moving, outcomes])]).sum(axis=1))
    rows = vstack([matrix.rows[affected], eye_array(len(matrix.cost), format="csr")[bounded]]).toarray()
    limits = np.concatenate([
        matrix.row_upper[affected], matrix.upper[bounded], -matrix.row_lower[affected], -matrix.lower[bounded]
    ])  # fmt: skip
    finite = np.isfinite(limits)
    size = np.maximum(np.abs(limits[finite]), 1.0)
    return np.vstack([rows, -rows])[finite] / size[:, None], limits[finite] / size
