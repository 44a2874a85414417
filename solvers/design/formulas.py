"""Pyomo expressions as a fast function of a vector, with its Jacobian."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pyomo.common.errors import PyomoException
from pyomo.repn import generate_standard_repn
from scipy.sparse import csr_array

# Up to this many cells a dense product is quicker than the overhead of a sparse one.
_MOST_DENSE_CELLS = 20_000


def parsed(expression: Any) -> Any:
    """An expression's constant, linear and nonlinear parts. Fixed variables and parameters count as numbers."""
    return generate_standard_repn(expression, quadratic=False)


def variables_in(terms: Any) -> Iterator[Any]:
    yield from terms.linear_vars
    yield from terms.nonlinear_vars


def least_curve(terms: Any) -> float:
    """A lower bound of the nonlinear part, by interval arithmetic on its variables' bounds."""
    if terms.is_linear():
        return 0.0
    from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

    try:
        least = compute_bounds_on_expr(terms.nonlinear_expr)[0]
    except (PyomoException, ArithmeticError, KeyError, ValueError):
        least = None
    return -np.inf if least is None else float(least)


class Formulas:
    """`linear @ x + constant`, plus a nonlinear term in the rows marked `curved`. Only those need CasADi."""

    def __init__(self, terms: Sequence[Any], variables: Sequence[Any]) -> None:
        column_of = {id(variable): column for column, variable in enumerate(variables)}
        shape = len(terms), len(variables)

        def sparse(part: str, values: Sequence[float] | None = None) -> csr_array:
            columns = [column_of[id(variable)] for each in terms for variable in getattr(each, part)]
            starts = np.cumsum([0, *(len(getattr(each, part)) for each in terms)])
            return csr_array((np.ones(len(columns)) if values is None else values, columns, starts), shape, float)

        self.linear = sparse("linear_vars", [float(value) for each in terms for value in each.linear_coefs])
        self.constant = np.array([each.constant for each in terms], dtype=float)
        self.in_curves = sparse("nonlinear_vars")
        self._in_use = abs(self.linear) + self.in_curves > 0
        self.curved = np.array([not each.is_linear() for each in terms], dtype=bool)
        self._product = self.linear.toarray() if shape[0] * shape[1] <= _MOST_DENSE_CELLS else self.linear
        self._last = np.zeros(0), self.linear
        if self.curved.any():
            self._compile([each.nonlinear_expr for each in terms if not each.is_linear()], variables)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        values = self._product @ x + self.constant
        if self.curved.any():
            values[self.curved] += self._values(x[self._inputs]).full().ravel()
        return values

    def jacobian(self, x: np.ndarray) -> csr_array:
        """Where a slope is not finite, as that of a root at zero, it counts as zero."""
        if not self.curved.any():
            return self.linear
        slopes = np.nan_to_num(self._slopes(x[self._inputs]).full().ravel(), posinf=0.0, neginf=0.0)
        return self.linear + csr_array((slopes, self._cells), shape=self.linear.shape)

    def slopes(self, x: np.ndarray, row: int) -> np.ndarray:
        """One row of the Jacobian, dense. That of the last x is remembered."""
        matrix = self.linear
        if self.curved[row]:
            at, matrix = self._last
            if not np.array_equal(at, x):
                self._last = _, matrix = x, self.jacobian(x)
        slopes, cells = np.zeros(len(x)), slice(matrix.indptr[row], matrix.indptr[row + 1])
        slopes[matrix.indices[cells]] = matrix.data[cells]
        return slopes

    def pulled(self, x: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """The derivative of `weight @ self(x)`."""
        return weight @ (self.jacobian(x) if self.curved.any() else self._product)

    def fingerprint(self) -> str:
        curves = self._values.serialize() if self.curved.any() else ""
        parts = (self.linear.indptr, self.linear.indices, self.linear.data, self.in_curves.indices, self.constant)
        return repr([*(part.tolist() for part in parts), self.curved.tolist(), curves])

    def uses(self, columns: Any) -> np.ndarray:
        """The rows that depend on any of the columns, a slice or a list."""
        chosen = np.zeros(self._in_use.shape[1])
        chosen[columns] = 1.0
        return self._in_use @ chosen > 0

    def linear_in(self, columns: np.ndarray) -> bool:
        """Whether all rows are linear in the columns of a mask, once the others are known."""
        if not self.curved.any() or not columns[self._inputs].any():
            return True
        import casadi

        return bool(casadi.is_linear(self._curves, self._symbols[np.flatnonzero(columns[self._inputs]).tolist()]))

    def _compile(self, curves: Sequence[Any], variables: Sequence[Any]) -> None:
        import casadi

        from roadopt.solvers.backends.derivatives import Translator

        self._inputs = np.unique(self.in_curves.indices)
        self._symbols = symbols = casadi.SX.sym("x", len(self._inputs))
        translate = Translator(symbols, [variables[column] for column in self._inputs]).walk_expression
        self._curves = casadi.vertcat(*map(translate, curves))
        jacobian = casadi.jacobian(self._curves, symbols)
        rows, columns = (np.array(side, dtype=int) for side in jacobian.sparsity().get_triplet())
        self._cells = np.flatnonzero(self.curved)[rows], self._inputs[columns]
        self._values = casadi.Function("values", [symbols], [casadi.densify(self._curves)])
        self._slopes = casadi.Function("slopes", [symbols], [casadi.vertcat(casadi.SX(0, 1), *jacobian.nonzeros())])
