"""A Pyomo model with parameters, as scaled arrays and exact derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi
import numpy as np
import pyomo.environ as pyo
from scipy.sparse import csc_array

from roadopt.instances.errors import InputError
from roadopt.solvers.backends.derivatives import Smooth, Translator

# Powers and logarithms have no derivatives at 0, so a variable that starts there is taken this much higher.
_HAIR = 1e-30


class Bounds(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray


class Programme:
    """Minimise f(x, p) with x and g(x, p) within `bounds`. The Lagrangian is f + multipliers @ g.

    p has the values of the variables that are named as `parameters`. Everything else is scaled to about 1: a Pyomo
    variable is `units` times its x, and the objective is `unit` times f. It never changes, so threads share it.
    """

    def __init__(self, model: pyo.Block, parameters: Sequence[Any], unit: float) -> None:
        given, count = set(map(id, parameters)), len(parameters)
        own = [each for each in model.component_data_objects(pyo.Var) if id(each) not in given]
        smooth = Smooth(model, first=[*parameters, *own])
        matrix, self.unit = smooth.matrix, unit
        self.variables, self.constraints = matrix.variables[count:], matrix.constraints
        self._column = {id(each): i for i, each in enumerate(self.variables)}
        self._row = {id(each): i for i, each in enumerate(self.constraints)}
        lower, upper = matrix.lower[count:], matrix.upper[count:]
        if (whole := matrix.integer[count:] & (lower < upper)).any():
            raise InputError(
                f"{self.variables[int(whole.argmax())].name} is an integer, but the problem must be convex"
            )

        jacobian, start = smooth.jacobian()[:, count:], np.nan_to_num(matrix.values(), nan=1.0)
        start[count:] = np.clip(start[count:], lower, upper)
        row_units, self.units = _units(casadi.Function("slopes", [smooth.x], [jacobian])(start).sparse().tocoo())
        self.row_units = row_units
        self.x, self.p = casadi.SX.sym("x", len(lower)), casadi.SX.sym("p", count)
        self.multipliers = casadi.SX.sym("multipliers", len(row_units))
        self._unscaled = casadi.vertcat(self.p, self.x * self.units + _HAIR * (lower == 0))
        self._translate = Translator(self._unscaled, matrix.variables).walk_expression
        f, g, jacobian = casadi.substitute([smooth.f, smooth.g, jacobian], [smooth.x], [self._unscaled])
        self.f, self.g = f / unit, g / row_units
        self.jacobian = casadi.mtimes([casadi.diag(1 / row_units), jacobian, casadi.diag(self.units)])
        self.gradient = casadi.densify(casadi.gradient(self.f, self.x))
        self._stationarity = self.gradient + casadi.mtimes(self.jacobian.T, self.multipliers)
        self.hessian = casadi.jacobian(self._stationarity, self.x, {"symmetric": True})

        self.start, self.curved_rows = start[count:] / self.units, _curved(self.g, self.x)
        self.linear = not self.hessian.nnz()
        # A variable that appears nowhere would leave a solver's equations singular.
        idle = ~np.array(casadi.which_depends(casadi.vertcat(self.f, self.g), self.x, 1, False), dtype=bool)
        lower, upper = (np.where(idle, self.start, bound / self.units) for bound in (lower, upper))
        self.bounds = Bounds(lower, upper, matrix.row_lower / row_units, matrix.row_upper / row_units)
        self.jacobian_cells, self.hessian_cells = _cells(self.jacobian), _cells(self.hessian)
        self._first = self.function(casadi.vertcat(self.gradient, self.g, self.jacobian.nz[:]))
        self._second = self.function(self.hessian.nz[:])

    def columns(self, variables: Any) -> np.ndarray:
        return np.array([self._column[id(each)] for each in variables], dtype=int)

    def rows(self, constraints: Any) -> np.ndarray:
        """-1 for a constraint that is not active."""
        return np.array([self._row.get(id(each), -1) for each in constraints], dtype=int)

    def symbolic(self, expression: Any) -> casadi.SX:
        """A Pyomo expression in terms of x and p."""
        return self._translate(expression)

    def by_variables(self, slopes: casadi.SX, columns: np.ndarray) -> casadi.SX:
        """From the slopes of f or of the Lagrangian to those in the model's units, by some of its variables."""
        return slopes[columns.tolist(), 0] * (self.unit / self.units[columns]) if len(columns) else casadi.SX(0, 1)

    def prices(self, rows: np.ndarray) -> casadi.SX:
        """The objective's derivatives by the bounds of some rows, in the model's units."""
        return (
            -self.multipliers[rows.tolist(), 0] * (self.unit / self.row_units[rows]) if len(rows) else casadi.SX(0, 1)
        )

    def lagrangian_slopes(self, without: np.ndarray) -> casadi.SX:
        """The Lagrangian's gradient by x, `without` some of the rows."""
        return self.gradient + self.charged(np.setdiff1d(np.arange(len(self.constraints)), without))

    def charged(self, rows: np.ndarray) -> casadi.SX:
        """What the multipliers of some rows add to the gradient by x."""
        kept = np.isin(np.arange(len(self.constraints)), rows).astype(float)
        return casadi.mtimes(self.jacobian.T, casadi.sparsify(self.multipliers * kept))

    def function(self, *outputs: casadi.SX, given: Sequence[casadi.SX] = ()) -> casadi.Function:
        """Of x, the multipliers, p, and then whatever else is `given`."""
        columns = [casadi.densify(casadi.vec(output)) for output in outputs]
        return casadi.Function("function", [self.x, self.multipliers, self.p, *given], columns)

    @cached_property
    def by_parameters(self) -> casadi.Function:
        """The derivative by p of a weighted sum of the Lagrangian's gradient and of g."""
        conditions = casadi.vertcat(self._stationarity, self.g)
        weights = casadi.SX.sym("weights", conditions.numel())
        return self.function(casadi.jtimes(conditions, self.p, weights, True), given=[weights])


@dataclass(frozen=True, eq=False)
class Point:
    """Values of a programme's x and multipliers, with the parameters and the bounds for which they are meant."""

    programme: Programme
    x: np.ndarray
    multipliers: np.ndarray
    p: np.ndarray
    bounds: Bounds
    basis: Any = None  # HiGHS's, if it has solved the point.

    def with_multipliers(self, multipliers: np.ndarray) -> "Point":
        """The same x, whose functions need not be evaluated again."""
        new = Point(self.programme, self.x, multipliers, self.p, self.bounds)
        vars(new)["_first"] = self._first
        return new

    @cached_property
    def _first(self) -> list[np.ndarray]:
        values = self.programme._first(self.x, self.multipliers, self.p).full().ravel()
        return np.split(values, [len(self.x), len(self.x) + len(self.multipliers)])

    @property
    def gradient(self) -> np.ndarray:
        return self._first[0]

    @property
    def g(self) -> np.ndarray:
        return self._first[1]

    @property
    def slopes(self) -> np.ndarray:
        """The Jacobian's entries in `jacobian_cells`."""
        return self._first[2]

    @cached_property
    def jacobian(self) -> csc_array:
        return csc_array((self.slopes, self.programme.jacobian_cells), shape=(len(self.multipliers), len(self.x)))

    def curvatures(self, multipliers: np.ndarray) -> np.ndarray:
        """The Hessian's entries in `hessian_cells`."""
        return self.programme._second(self.x, multipliers, self.p).full().ravel()

    @cached_property
    def reduced_costs(self) -> np.ndarray:
        return self.costs_under(self.multipliers)

    def costs_under(self, multipliers: np.ndarray) -> np.ndarray:
        """The Lagrangian's gradient by x."""
        row, column = self.programme.jacobian_cells
        return self.gradient + np.bincount(column, self.slopes * multipliers[row], len(self.x))

    @cached_property
    def infeasibility(self) -> float:
        """The most that a row is missed by, as a share of its terms."""
        (row, column), bounds = self.programme.jacobian_cells, self.bounds
        size = np.maximum(np.bincount(row, np.abs(self.slopes * self.x[column]), len(self.g)), 1.0)
        missed = np.maximum(bounds.row_lower - self.g, self.g - bounds.row_upper) / size
        return float(np.nan_to_num(missed.max(initial=0.0), nan=np.inf))

    @cached_property
    def error(self) -> float:
        """The duality gap as a share of the cost incurred, or the infeasibility if that is larger."""
        gap = _slackness(self.reduced_costs, self.x, *self.bounds[:2])
        gap += _slackness(-self.multipliers, self.g, *self.bounds[2:])
        share = gap / max(float(np.abs(self.gradient) @ np.abs(self.x)), 1e-3)
        return max(share, self.infeasibility) if np.isfinite(share) else np.inf


def _slackness(price: np.ndarray, value: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> float:
    """Each price times the room in the direction that gains, which counts up to the value's own size."""
    room = np.minimum(np.where(price > 0, value - lower, upper - value), np.maximum(np.abs(value), 1.0))
    return float(np.abs(price) @ np.where(lower < upper, np.abs(room), 0.0))


def _units(jacobian: Any) -> tuple[np.ndarray, np.ndarray]:
    """Of the rows and the columns, so that the largest slope in each is 1."""
    slopes = np.nan_to_num(np.abs(jacobian.data), posinf=0.0)
    rows, columns = np.zeros(jacobian.shape[0]), np.zeros(jacobian.shape[1])
    np.maximum.at(rows, jacobian.row, slopes)
    rows[rows == 0] = 1.0
    np.maximum.at(columns, jacobian.col, slopes / rows[jacobian.row])
    return rows, 1 / np.where(columns > 0, columns, 1.0)


def _curved(g: casadi.SX, x: casadi.SX) -> np.ndarray:
    return np.array(casadi.which_depends(g, x, 2, True), dtype=bool)


def _cells(matrix: casadi.SX) -> tuple[np.ndarray, np.ndarray]:
    row, column = matrix.sparsity().get_triplet()
    return np.array(row, dtype=int), np.array(column, dtype=int)
