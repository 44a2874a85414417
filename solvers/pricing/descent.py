"""Better tolls for given access and building, from the equilibrium's exact sensitivities."""

import contextlib
import dataclasses
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.sparse import eye_array, vstack

from roadopt.solvers.pricing.judge import Judge, Trial
from roadopt.solvers.run import Run

# The first step moves the most promising toll by this share of the typical range.
_FIRST_STEP = 0.2
# SLSQP works on dense matrices. Past this many tolls L-BFGS-B is used, unless there are constraints.
_MOST_DENSE = 200


class _SpentError(Exception):
    pass


def descend(judge: Judge, start: Trial, run: Run, evaluations: int, gap: float) -> Trial:
    """The best trial that SLSQP meets, moving the tolls and the user's own continuous variables.

    The profit has kinks where routes come into use, so the method is not asked to converge.
    """
    matrix = judge.leader.matrix
    columns = np.arange(len(start.x))
    tolls, own = columns[judge.tolls], columns[judge.leader.known :][~matrix.integer[judge.leader.known :]]
    moving = np.concatenate([tolls, own])
    rows, limits = _constraints(judge, moving)
    best = last = judge.evaluate(start.design, start, gap)
    spent, at = 0, last.x[moving]

    def visit(point: np.ndarray) -> Trial:
        nonlocal best, last, spent, at
        if not np.array_equal(point, at):
            if spent >= evaluations or run.stopped or not np.isfinite(point).all():
                raise _SpentError
            x = last.x.copy()
            x[moving] = np.clip(point, matrix.lower[moving], matrix.upper[moving])
            design = dataclasses.replace(start.design, toll=judge.design(x).toll)
            last, spent, at = (
                judge.evaluate(design, last, gap, x[judge.leader.known :]),
                spent + 1,
                point.copy(),
            )
            best = min(best, last, key=lambda trial: trial.score)
        return last

    def derivative(point: np.ndarray, row: np.ndarray) -> np.ndarray:
        return np.concatenate([judge.derivative(visit(point), row), row[own]])

    lower, upper = matrix.lower[moving], matrix.upper[moving]
    slope = derivative(at, matrix.cost)
    steepest = np.abs(slope[np.where(slope > 0, at > lower, at < upper)]).max(initial=0.0)
    reach = _FIRST_STEP * (upper - lower)[: len(tolls)].mean()
    if reach == 0 or not (steepest > 0 or best.score.violation):
        return best
    scale = (steepest or 1.0) / reach
    constraint: Any = {
        "type": "ineq",
        "fun": lambda point: limits - rows @ visit(point).x,
        "jac": lambda point: np.array([-derivative(point, row) for row in rows]),
    }
    with contextlib.suppress(_SpentError):
        minimize(
            lambda point: visit(point).score.cost / scale,
            at,
            jac=lambda point: derivative(point, matrix.cost) / scale,
            method="SLSQP" if len(rows) or len(moving) <= _MOST_DENSE else "L-BFGS-B",
            bounds=list(zip(lower, upper, strict=True)),
            constraints=[constraint] if len(rows) else [],
            options={"ftol": 1e-12, "maxiter": evaluations},
        )
    return best


def _constraints(judge: Judge, moving: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The constraints that the moving columns can affect, as `rows @ x <= limits`, each scaled to its limit."""
    leader, matrix = judge.leader, judge.leader.matrix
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
