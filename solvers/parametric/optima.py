"""All the optima of a convex programme, as an LP in the moves from one of them (Mangasarian, 1988)."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array, vstack

from roadopt.solvers.parametric.programme import Point

# A bound or a row with a higher price holds at every optimum.
_PRICED = 1e-7


class Optima(NamedTuple):
    """The `columns` of x may move between `lower` and `upper`, so that `rows` times the moves is within its bounds."""

    columns: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rows: csc_array
    row_lower: np.ndarray
    row_upper: np.ndarray

    @classmethod
    def around(cls, point: Point, held: np.ndarray) -> "Optima":
        """A move keeps the rows and the `held` columns, goes nowhere that a function bends, and costs nothing."""
        programme, bounds, size = point.programme, point.bounds, len(point.x)
        bending = np.where(np.isinf(bounds.row_upper), -1.0, 1.0)
        values = np.nan_to_num(point.curvatures(bending))
        hessian = csr_array((values, programme.hessian_cells), shape=(size, size))
        entries, steepest = np.diff(hessian.indptr), abs(hessian).max(axis=1).toarray().ravel()
        # A column that bends by itself cannot move. One that bends only in a sum with others can, if the sum stays.
        in_sum = (entries > 1) & (steepest > 0)
        moving = (bounds.lower < bounds.upper) & (np.abs(point.reduced_costs) < _PRICED) & (in_sum | (entries == 0))
        moving[held] = False
        columns, priced = np.flatnonzero(moving), np.abs(point.multipliers) >= _PRICED

        sums = diags_array(1 / steepest[in_sum]) @ hessian[in_sum]
        tight = priced | (bounds.row_lower == bounds.row_upper)
        below = np.where(tight, 0.0, np.minimum(bounds.row_lower - point.g, 0.0))
        above = np.where(tight, 0.0, np.maximum(bounds.row_upper - point.g, 0.0))
        rows = csr_array(vstack([point.jacobian, sums]))[:, columns]
        used, zeros = np.diff(rows.indptr) > 0, np.zeros(sums.shape[0])
        lower, upper = ((bound - point.x)[columns] for bound in bounds[:2])
        return cls(
            columns, lower, upper, csc_array(rows[used]), np.append(below, zeros)[used], np.append(above, zeros)[used]
        )
