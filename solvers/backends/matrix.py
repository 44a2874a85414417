"""A linear Pyomo model as sparse arrays."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn
from scipy.sparse import csr_array

from roadopt.instances.errors import InputError
from roadopt.solvers.interruption import interruptible

# HiGHS refuses a matrix with an entry this large.
_LARGEST_COEFFICIENT = 1e15
_TOLERANCE = 1e-6
_INERT = {"Param", "Set", "RangeSet", "Expression", "Suffix", "BuildAction", "BuildCheck", "ExternalFunction"}
_UNDERSTOOD = {"Block", "Var", "Constraint", "Objective", "Piecewise", "SetOf", *_INERT}


class NonlinearError(InputError):
    """The model is not a linear or mixed-integer linear program."""


@dataclass(frozen=True, eq=False)
class Matrix:
    """Minimise `cost @ x + offset` with `row_lower <= rows @ x <= row_upper` and `lower <= x <= upper`.

    `sense` is -1 if the model maximises, and `cost` and `offset` are then its objective negated.
    """

    variables: Sequence[Any]
    constraints: Sequence[Any]
    rows: csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    cost: np.ndarray
    offset: float
    sense: int

    @classmethod
    def of(cls, model: pyo.Block) -> Matrix:
        return cls.of_parts(active_constraints(model), active_objective(model))

    @classmethod
    @interruptible()
    def of_parts(
        cls,
        constraints: Iterable[Any],
        objective: Any,
        first: Iterable[Any] = (),
        nonlinear: dict[int, Any] | None = None,
    ) -> Matrix:
        """The columns start with the variables `first`. Fixed variables are constants in the rows.

        If `nonlinear` is given, it collects the nonlinear terms by the `id` of their constraint or objective.
        """
        variables = list(first)
        column_of = {id(variable): column for column, variable in enumerate(variables)}

        def linear(expression: Any, owner: Any) -> tuple[list[int], Sequence[float], float]:
            terms = generate_standard_repn(expression, quadratic=False)
            if not terms.is_linear():
                if nonlinear is None:
                    raise NonlinearError(f"{owner.name} is not linear, which this solver needs")
                nonlinear[id(owner)] = terms.nonlinear_expr
            for variable in (*terms.linear_vars, *terms.nonlinear_vars):
                if column_of.setdefault(id(variable), len(variables)) == len(variables):
                    variables.append(variable)
            return ([column_of[id(variable)] for variable in terms.linear_vars], terms.linear_coefs, terms.constant)

        constraints = list(constraints)
        starts, columns, values, row_bounds = [0], [], list[float](), []
        for constraint in constraints:
            lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
            row_columns, coefficients, constant = linear(body, constraint)
            columns += row_columns
            values += coefficients
            starts.append(len(columns))
            row_bounds.append([bound - constant for bound in _finite_or_not(lower, upper)])
        cost_columns, costs, offset = ([], [], 0.0) if objective is None else linear(objective.expr, objective)
        sense = -1 if objective is not None and objective.sense == pyo.maximize else 1
        cost = np.zeros(len(variables))
        cost[cost_columns] = costs
        row_lower, row_upper = np.reshape(row_bounds, (-1, 2)).T.astype(float)
        lower, upper = bounds_of(variables)
        rows = csr_array((np.array(values, float), columns, starts), shape=(len(constraints), len(variables)))
        integer = integer_among(variables)
        matrix = cls(
            variables, constraints, rows, row_lower, row_upper, lower, upper, integer,
            sense * cost, sense * offset, sense,
        )  # fmt: skip
        matrix._check_range()
        return matrix

    def replace(self, **changes: Any) -> Matrix:
        return dataclasses.replace(self, **changes)

    def only_rows(self, kept: np.ndarray) -> Matrix:
        return self.replace(
            constraints=[self.constraints[row] for row in kept],
            rows=self.rows[kept],
            row_lower=self.row_lower[kept],
            row_upper=self.row_upper[kept],
        )

    def only_columns(self, kept: np.ndarray) -> Matrix:
        arrays = {name: getattr(self, name)[kept] for name in ("lower", "upper", "integer", "cost")}
        return self.replace(variables=[self.variables[column] for column in kept], rows=self.rows[:, kept], **arrays)

    def fixing(self, columns: np.ndarray, x: np.ndarray) -> Matrix:
        """The same problem, with the columns of a mask held at their values in x."""
        return self.replace(
            lower=np.where(columns, x, self.lower),
            upper=np.where(columns, x, self.upper),
            integer=self.integer & ~columns,
        )

    def objective(self, x: np.ndarray) -> float:
        return float(self.sense * (self.cost @ x + self.offset))

    def may_be_unbounded(self) -> bool:
        """Whether the variables' bounds alone leave the objective without a limit."""
        return bool(np.isinf(self.lower[self.cost > 0]).any() or np.isinf(self.upper[self.cost < 0]).any())

    def rounded(self, x: np.ndarray) -> np.ndarray:
        return np.clip(np.where(self.integer, np.round(x), x), self.lower, self.upper)

    def violations(self, x: np.ndarray) -> np.ndarray:
        """How far each row is from holding, relative to the size of its terms; 0 within the tolerance."""
        activity = self.rows @ x
        miss = np.maximum(self.row_lower - activity, activity - self.row_upper)
        relative = miss / np.maximum(self._magnitudes @ np.abs(x), 1.0)
        return np.where(relative > _TOLERANCE, relative, 0.0)

    def values(self) -> np.ndarray:
        """The variables' present values, with NaN for those that have none."""
        return np.array([variable.value for variable in self.variables], dtype=float)

    def load(self, x: np.ndarray, columns: np.ndarray | None = None) -> None:
        values = x.tolist()
        for column in range(len(self.variables)) if columns is None else columns.tolist():
            self.variables[column].set_value(values[column], skip_validation=True)

    @cached_property
    def _magnitudes(self) -> csr_array:
        return abs(self.rows)

    def _check_range(self) -> None:
        rows = np.repeat(np.arange(len(self.constraints)), np.diff(self.rows.indptr))
        extreme = ~(np.abs(self.rows.data) < _LARGEST_COEFFICIENT)
        if extreme.any():
            name, value = self.constraints[rows[extreme][0]].name, self.rows.data[extreme][0]
            raise InputError(f"{name} has the coefficient {value:g}, which no solver handles; rescale it")
        undefined = np.flatnonzero(np.isnan(self.row_lower) | np.isnan(self.row_upper))
        if len(undefined):
            raise InputError(f"{self.constraints[undefined[0]].name} has a bound that is not a number")
        if not (np.abs(self.cost) < _LARGEST_COEFFICIENT).all():
            raise InputError("the objective has a coefficient that is too large or not a number; rescale it")


def active_constraints(model: pyo.Block) -> list[Any]:
    """The model's constraints. Any kind that would be passed over, such as SOS or a disjunction, is an error."""
    for component in model.component_objects(active=True):
        if component.ctype.__name__ not in _UNDERSTOOD and len(component):
            raise NonlinearError(f"{component.name} is a {component.ctype.__name__}; write it as constraints")
    return list(model.component_data_objects(pyo.Constraint, active=True))


def active_objective(model: pyo.Block) -> Any:
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        names = " and ".join(objective.name for objective in objectives)
        raise InputError(f"the objectives {names} are all active; deactivate all but one")
    return objectives[0] if objectives else None


def set_values(variables: Iterable[Any], values: Iterable[float | None]) -> None:
    for variable, value in zip(variables, values, strict=True):
        variable.set_value(value, skip_validation=True)


def integer_among(variables: Sequence[Any]) -> np.ndarray:
    """A domain that is neither an interval nor the integers in one would be relaxed, so it is an error."""
    integer = np.array([variable.is_integer() for variable in variables], dtype=bool)
    for variable, whole in zip(variables, integer.tolist(), strict=True):
        if not (whole or variable.is_continuous() or variable.fixed):
            raise InputError(
                f"{variable.name} has a domain with gaps, which no solver takes; write it with integer variables"
            )
    return integer


def bounds_of(variables: Iterable[Any]) -> tuple[np.ndarray, np.ndarray]:
    bounds = np.array([variable_bounds(variable) for variable in variables], dtype=float).reshape(-1, 2)
    return bounds[:, 0].copy(), bounds[:, 1].copy()


def variable_bounds(variable: Any) -> tuple[float, float]:
    return (variable.value, variable.value) if variable.fixed else _finite_or_not(*variable.bounds)


def _finite_or_not(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -np.inf if lower is None else lower, np.inf if upper is None else upper
