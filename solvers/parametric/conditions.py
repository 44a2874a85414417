"""The optimality conditions near a point, once it is known which bounds and rows are active.

They are equations then. Newton's method on them gives an exact optimum, with true zeros where an interior point has
small numbers, and their transpose gives its derivatives by the parameters.
"""

import dataclasses

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from roadopt.solvers.parametric.programme import Point

EXACT = 1e-13
_ON_BOUND = 1e-12
# Neither flows by origin nor multipliers are unique, so the equations are singular without this on their diagonal.
_DAMPING = 1e-8


class Conditions:
    """`aim` is where a step wanted x to be, before the bounds held it back."""

    def __init__(self, point: Point, aim: np.ndarray | None = None) -> None:
        self._point, bounds = point, point.bounds
        self.bound = _active(point.x if aim is None else aim, point.reduced_costs, bounds.lower, bounds.upper)
        self.row_bound = _active(point.g, -point.multipliers, bounds.row_lower, bounds.row_upper)
        self._unknown = np.append(np.isnan(self.bound), ~np.isnan(self.row_bound))

    def step(self) -> tuple[Point, np.ndarray]:
        """Newton's next point, and its aim."""
        point, size = self._point, len(self.bound)
        row, column, value = self._entries()
        move = np.where(self._unknown, 0.0, np.append(self.bound - point.x, -point.multipliers))
        residual = np.append(point.reduced_costs, point.g - self.row_bound)
        residual += np.bincount(row, value * move[column], len(move))
        move[self._unknown] = self._solved(-residual[self._unknown], row, column, value)
        aim = np.where(self._unknown[:size], point.x + move[:size], self.bound)
        x = np.clip(aim, point.bounds.lower, point.bounds.upper)
        return dataclasses.replace(point, x=x, multipliers=point.multipliers + move[size:]), aim

    def pulled(self, by_x: np.ndarray, by_multipliers: np.ndarray) -> np.ndarray:
        """The derivative of `by_x @ x + by_multipliers @ multipliers` at the optimum, by the parameters."""
        point, weights = self._point, np.zeros(len(self._unknown))
        wanted = np.append(by_x, by_multipliers)[self._unknown]
        weights[self._unknown] = self._solved(wanted, *self._entries(), least_squares=True)
        return -point.programme.by_parameters(point.x, point.multipliers, point.p, weights).full().ravel()

    def _entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The symmetric matrix of the Hessian, bordered by the Jacobian."""
        point, (row, column) = self._point, self._point.programme.jacobian_cells
        (left, right), row = point.programme.hessian_cells, row + len(point.x)
        values = np.concatenate([point.curvatures(point.multipliers), point.slopes, point.slopes])
        return np.concatenate([left, row, column]), np.concatenate([right, column, row]), np.nan_to_num(values)

    def _solved(
        self, wanted: np.ndarray, row: np.ndarray, column: np.ndarray, value: np.ndarray, least_squares: bool = False
    ) -> np.ndarray:
        """With `least_squares`, what is wanted along directions that the conditions leave open is dropped."""
        if not len(wanted):
            return wanted
        kept, place = self._unknown[row] & self._unknown[column], self._unknown.cumsum() - 1
        damping, diagonal = (
            np.where(np.flatnonzero(self._unknown) < len(self.bound), 1, -1) * _DAMPING,
            np.arange(len(wanted)),
        )
        cells = np.append(place[row[kept]], diagonal), np.append(place[column[kept]], diagonal)
        try:
            solve = splu(csc_array((np.append(value[kept], damping), cells))).solve
        except RuntimeError:  # Exactly singular, which takes a problem that is not convex.
            return 0 * wanted
        if not least_squares:
            return solve(wanted)
        # Along an open direction only the damping answers, so passing through it again and again leaves just those.
        wanted = wanted - damping * solve(damping * solve(damping * solve(wanted)))
        return solve(wanted + damping * solve(wanted + damping * solve(wanted)))


def refined(point: Point, steps: int) -> Point:
    """The best point of some Newton steps, each of which guesses anew what is active."""
    best, aim = point, point.x
    with np.errstate(all="ignore"):
        for _ in range(steps):
            point, aim = Conditions(point, aim).step()
            if point.error <= EXACT:
                return point
            if not point.error < 1e3:
                break
            best = min(best, point, key=lambda each: each.error)
    return best


def is_convex(point: Point) -> bool:
    """Whether the Lagrangian bends upwards at a point, in every direction that the bounds leave open."""
    (row, column), value = point.programme.hessian_cells, np.nan_to_num(point.curvatures(point.multipliers))
    free = point.bounds.lower < point.bounds.upper
    kept, slack = free[row] & free[column], 1e-9 * max(np.abs(value).max(initial=0.0), 1.0)
    row, column, value = row[kept], column[kept], value[kept]
    if (value[row == column] < -slack).any():
        return False
    coupled = np.unique(row[row != column])
    if not len(coupled):
        return True
    block = csc_array((value, (row, column)), shape=(len(free), len(free)))[coupled][:, coupled].toarray()
    return bool(np.linalg.eigvalsh(block)[0] >= -slack)


def _active(value: np.ndarray, price: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The bound that each value is at, or NaN. Of a distance and its price, the smaller one is taken to be 0."""
    at_lower, at_upper = value - lower <= price + _ON_BOUND, upper - value <= _ON_BOUND - price
    return np.where(at_lower | (lower == upper), lower, np.where(at_upper, upper, np.nan))
