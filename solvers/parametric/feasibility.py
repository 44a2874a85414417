"""Whether a programme has a solution. Only arithmetic on bounds, or an LP, is taken as proof that it has none."""

import dataclasses

import highspy
import numpy as np
from scipy.sparse import csr_array, vstack

from roadopt.solvers.backends.highs import new_highs
from roadopt.solvers.parametric.programme import Bounds, Point

STATUS = highspy.HighsModelStatus
TIGHT = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9, "presolve": "off"}
_MISSED, _MET, _MOST_TANGENTS = 1e-9, 1e-13, 30


def presolved(point: Point) -> Point | None:
    """The point within bounds that fix what the linear rows force, or None if a row cannot hold.

    A closed link forces many flows to 0. An interior-point method needs to be told, and to be spared their rows.
    """
    (row, column), value, linear = point.programme.jacobian_cells, point.slopes, ~point.programme.curved_rows
    kept = linear[row] & (value != 0)
    row, column, value, count = row[kept], column[kept], value[kept], len(linear)
    lower, upper, row_lower, row_upper = (bound.copy() for bound in point.bounds)
    constant = np.where(linear, point.g - np.bincount(row, value * point.x[column], count), np.nan)
    while (lower <= upper).all():
        low, high = np.where(value > 0, [lower[column], upper[column]], [upper[column], lower[column]])
        below = row_upper - constant - np.bincount(row, value * low, count)
        above = constant + np.bincount(row, value * high, count) - row_lower
        if (below < -_MISSED).any() or (above < -_MISSED).any():
            break
        free = (lower < upper)[column]
        down, up = free & (below <= _MET)[row], free & (above <= _MET)[row]
        if not (down.any() or up.any()):
            settled = linear & (np.bincount(row, free, count) == 0)
            row_lower[settled], row_upper[settled] = -np.inf, np.inf
            bounds, multipliers = Bounds(lower, upper, row_lower, row_upper), point.multipliers * ~settled
            return dataclasses.replace(point, x=np.clip(point.x, lower, upper), multipliers=multipliers, bounds=bounds)
        for forced, at in ((down, low), (up, high)):
            lower[column[forced]] = upper[column[forced]] = at[forced]
    return None


def linearised(point: Point, rows: np.ndarray) -> tuple[csr_array, np.ndarray, np.ndarray]:
    """The tangents of the rows of a mask, as a matrix with its lower and upper bounds."""
    matrix = csr_array(point.jacobian)[rows]
    constant = point.g[rows] - matrix @ point.x
    return matrix, point.bounds.row_lower[rows] - constant, point.bounds.row_upper[rows] - constant


def is_infeasible(point: Point, tangents: bool) -> bool:
    """Whether the linear rows are proven to conflict, or with `tangents` those and the convex inequalities."""
    curved, bounds = point.programme.curved_rows, point.bounds
    convex = curved & (np.isinf(bounds.row_lower) | np.isinf(bounds.row_upper)) & tangents
    parts = [linearised(point, ~curved)]
    for _ in range(_MOST_TANGENTS if convex.any() else 1):
        if convex.any():
            parts.append(linearised(point, convex & np.isfinite(point.g + abs(point.jacobian).sum(axis=1))))
        matrices, lower, upper = zip(*parts, strict=True)
        row_bounds = np.concatenate(lower), np.concatenate(upper)
        highs = new_highs(csr_array(vstack(matrices)), row_bounds, bounds[:2], 0 * point.x, TIGHT)
        highs.run()
        if highs.getModelStatus() != STATUS.kOptimal:
            return highs.getModelStatus() == STATUS.kInfeasible
        point = dataclasses.replace(point, x=np.clip(highs.getSolution().col_value, *bounds[:2]))
    return False
