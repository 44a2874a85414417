"""Solvers drop tiny coefficients without a word, so rows that have them are scaled up first."""

import numpy as np
from scipy.sparse import csr_array

from roadopt.instances.remarks import remark
from roadopt.solvers.backends.matrix import Matrix

# HiGHS, SCIP and Xpress drop an entry of this size or less.
_DROPPED, _SAFE, _LARGEST = 1e-9, 1e-8, 1e9
# A term that stays below this cannot be told from a solver's tolerance.
_NEGLIGIBLE = 1e-8


def lifted(matrix: Matrix) -> tuple[Matrix, np.ndarray]:
    """The same problem, and the power of two by which each row was multiplied."""
    scale, size = np.ones(len(matrix.constraints)), np.abs(matrix.rows.data)
    reach = np.maximum(np.abs(matrix.lower), np.abs(matrix.upper))[matrix.rows.indices]
    at_risk = (size > 0) & (size <= _DROPPED)
    at_risk[at_risk] = size[at_risk] * reach[at_risk] > _NEGLIGIBLE
    if not at_risk.any():
        return matrix, scale
    row = np.repeat(np.arange(len(scale)), np.diff(matrix.rows.indptr))
    np.maximum.at(scale, row[at_risk], 2 ** np.ceil(np.log2(_SAFE / size[at_risk])))
    if len(hopeless := np.unique(row[(size * scale[row] > _LARGEST) & (scale[row] > 1)])):
        smallest = size[at_risk & (row == hopeless[0])].min()
        remark(
            f"{matrix.constraints[hopeless[0]].name} has the coefficient {smallest:g}, which the solver takes for 0 "
            "beside the row's others; rescale its variable"
        )
        scale[hopeless] = 1.0
    rows = csr_array((matrix.rows.data * scale[row], matrix.rows.indices, matrix.rows.indptr), shape=matrix.rows.shape)
    return matrix.replace(rows=rows, row_lower=matrix.row_lower * scale, row_upper=matrix.row_upper * scale), scale
