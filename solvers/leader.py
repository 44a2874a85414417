"""The leader's side of a model, which judges designs that were found outside the model.

A search on the kernel knows a design's decisions and the outcomes at its equilibrium. Every constraint and
objective written in those terms, and in variables of the user's own, can be evaluated without the follower's
rows. Any other edit changes the follower, and the kernel then no longer speaks for the model.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy.sparse import block_array, csr_array, eye_array

from roadopt.solvers.backends.answer import Verdict
from roadopt.solvers.backends.conflict import infeasibility
from roadopt.solvers.backends.highs import solve_matrix
from roadopt.solvers.backends.matrix import (
    Matrix,
    NonlinearError,
    active_constraints,
    active_objective,
    variable_bounds,
)
from roadopt.solvers.run import Run

_Key = tuple[str, Any]
_Row = tuple[dict[_Key, float], float, float, str]
_TOLERANCE = 1e-6


class BeyondKernelError(Exception):
    """An edit cannot be judged from the kernel's equilibrium. The message names it."""


class Score(NamedTuple):
    """Lower is better: first the violation of the constraints, then the objective as one to minimise."""

    violation: float
    cost: float


class Leader:
    """`matrix` has the columns of the decisions, then those of the outcomes, then the user's own."""

    def __init__(
        self,
        model: pyo.Block,
        decisions: Sequence[str],
        outcomes: Sequence[str],
        stock: pyo.Block | None = None,
    ) -> None:
        """`stock` is the model before its edits. Without one, the whole model is the leader's."""
        known = [_variables(model, stock, names) for names in (decisions, outcomes)]
        self.decisions, self.known = len(known[0]), len(known[0]) + len(known[1])
        nonlinear: dict[int, Any] = {}
        objective = active_objective(model)
        with _unfixed(known[0] + known[1]):
            try:
                whole = Matrix.of_parts(active_constraints(model), objective, known[0] + known[1], nonlinear)
            except NonlinearError as error:
                raise BeyondKernelError(str(error).partition(";")[0]) from error
            rows = {} if stock is None else _rows(whole, nonlinear)
        if stock is not None:
            whole = self._without_follower(whole, rows, model, stock, {*decisions, *outcomes}, set(decisions))
        for part in (*whole.constraints, objective):
            if id(part) in nonlinear:
                raise BeyondKernelError(f"{part.name} is not linear")
        lower, upper = np.reshape([variable_bounds(variable) for variable in whole.variables], (-1, 2)).T
        self.matrix = whole.replace(lower=lower.astype(float), upper=upper.astype(float))
        self._own = np.arange(len(lower)) >= self.known
        on_outcomes = abs(self.matrix.rows[:, self.decisions : self.known]).sum(axis=1) > 0
        self._design_rules = self.matrix.only_rows(np.flatnonzero(~on_outcomes))
        self._resting = self.matrix.rounded(np.zeros(len(lower)))[self.decisions :]
        self._run = Run(threads=1)

    def complete(self, known: np.ndarray) -> np.ndarray:
        """All columns: the known values, and the best values for the user's own variables."""
        x = np.append(known, np.zeros(self._own.sum()))
        if not self._own.any():
            return x
        involved = np.flatnonzero(abs(self.matrix.rows[:, self.known :]).sum(axis=1) > 0)
        problem = self.matrix.only_rows(involved).fixing(~self._own, x)
        answer = solve_matrix(problem, self._run, {"mip_rel_gap": 0.0})
        if answer.x is None:
            answer = solve_matrix(_elastic(problem), self._run)
        return x if answer.x is None else problem.rounded(answer.x[: len(x)])

    def score(self, x: np.ndarray) -> Score:
        outside = np.maximum(self.matrix.lower - x, x - self.matrix.upper) / np.maximum(np.abs(x), 1.0)
        violation = self.matrix.violations(x).sum() + outside[outside > _TOLERANCE].sum()
        return Score(float(violation), float(self.matrix.cost @ x + self.matrix.offset))

    def objective(self, score: Score) -> float:
        return self.matrix.sense * score.cost

    def broken(self, x: np.ndarray) -> list[str]:
        """The names of the constraints and bounds that x does not keep."""
        rows = np.flatnonzero(self.matrix.violations(x))
        columns = np.flatnonzero(~np.isclose(x, np.clip(x, self.matrix.lower, self.matrix.upper), atol=_TOLERANCE))
        bounds = [f"the bounds of {self.matrix.variables[column].name}" for column in columns]
        return [self.matrix.constraints[row].name for row in rows] + bounds

    def permits(self, decisions: np.ndarray) -> bool:
        """A quick test that the constraints on decisions alone hold. The user's own variables can make it say no."""
        rules = self._design_rules
        x = np.append(decisions, self._resting)
        return bool((rules.lower <= x).all() and (x <= rules.upper).all() and not rules.violations(x).any())

    def nearest(self, wanted: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """The decisions closest to `wanted` that keep the constraints on decisions alone."""
        if self.permits(wanted):
            return wanted
        rules = self._design_rules
        answer = solve_matrix(_closest(rules, wanted, weight), self._run)
        if answer.x is None or answer.verdict is Verdict.INFEASIBLE:
            raise infeasibility(rules, self._run)
        return rules.rounded(answer.x[: len(rules.cost)])[: self.decisions]

    def _without_follower(
        self,
        whole: Matrix,
        rows: dict[_Key, _Row],
        model: pyo.Block,
        stock: pyo.Block,
        known: set[str],
        decisions: set[str],
    ) -> Matrix:
        """Drop the follower's rows and columns, after checking that no edit touches them."""
        hidden = {_key(v): v for v in stock.component_data_objects(pyo.Var) if _key(v)[0] not in known}
        for variable in model.component_data_objects(pyo.Var):
            original = hidden.get(_key(variable))
            if original is not None and _domain(variable) != _domain(original):
                raise BeyondKernelError(f"the domain of {variable.name} is changed")
        nonlinear: dict[int, Any] = {}
        original_rows = _rows(Matrix.of_parts(active_constraints(stock), None, nonlinear=nonlinear), nonlinear)
        follower = {
            key: row for key, row in original_rows.items() if any(v[0] not in decisions for v in row[0]) or row[3]
        }
        for key, row in follower.items():
            if rows.get(key) != row:
                raise BeyondKernelError(f"{key[0]} is changed or removed")
        matrix = whole.only_rows(np.flatnonzero([key not in follower for key in rows]))
        used = (abs(matrix.rows).sum(axis=0) > 0) | (matrix.cost != 0)
        for column in np.flatnonzero(used):
            if _key(matrix.variables[column]) in hidden:
                raise BeyondKernelError(f"an edit uses {matrix.variables[column].name}")
        used[: self.known] = True
        return matrix.only_columns(np.flatnonzero(used))


def _key(data: Any) -> _Key:
    return _name(data.parent_component()), data.index()


def _name(component: Any) -> str:
    """Like `component.name`, which is too slow to ask of every row and column."""
    block = component.parent_block()
    return (
        component.local_name
        if block.parent_block() is None
        else f"{_name(block.parent_component())}[{block.index()}].{component.local_name}"
    )


def _domain(variable: Any) -> tuple[Any, ...]:
    return variable_bounds(variable), variable.is_integer()


def _rows(matrix: Matrix, nonlinear: dict[int, Any]) -> dict[_Key, _Row]:
    """Each row's terms and bounds by name, in a form that compares equal across models."""
    keys, rows = [_key(variable) for variable in matrix.variables], matrix.rows
    terms = [(keys[column], value) for column, value in zip(rows.indices.tolist(), rows.data.tolist(), strict=True)]
    return {
        _key(constraint): (
            dict(terms[rows.indptr[i] : rows.indptr[i + 1]]),
            matrix.row_lower[i],
            matrix.row_upper[i],
            str(nonlinear.get(id(constraint), "")),
        )
        for i, constraint in enumerate(matrix.constraints)
    }


def _variables(model: pyo.Block, stock: pyo.Block | None, names: Sequence[str]) -> list[Any]:
    variables = []
    for name in names:
        component, original = model.component(name), (model if stock is None else stock).component(name)
        if component is None or component.ctype is not pyo.Var or list(component) != list(original):
            raise BeyondKernelError(f"the variable {name} is replaced")
        if any(component[index].is_integer() != original[index].is_integer() for index in original):
            raise BeyondKernelError(f"the domain of {name} is changed")
        variables += component.values()
    return variables


@contextmanager
def _unfixed(variables: Sequence[Any]) -> Iterator[None]:
    fixed = [variable for variable in variables if variable.fixed]
    for variable in fixed:
        variable.unfix()
    try:
        yield
    finally:
        for variable in fixed:
            variable.fix()


def _with_slacks(matrix: Matrix, rows: csr_array, price: np.ndarray) -> Matrix:
    """The problem of least total price for columns that are added to `rows`, one of each sign per price."""
    extra = np.zeros(2 * len(price))
    return matrix.replace(
        rows=rows,
        lower=np.append(matrix.lower, extra),
        upper=np.append(matrix.upper, extra + np.inf),
        integer=np.append(matrix.integer, extra > 0),
        cost=np.concatenate([np.zeros_like(matrix.cost), price, price]),
    )


def _elastic(matrix: Matrix) -> Matrix:
    """The problem of breaking the rows as little as possible."""
    slack = eye_array(len(matrix.constraints))
    rows = csr_array(block_array([[matrix.rows, slack, -slack]]))
    return _with_slacks(matrix, rows, np.ones(len(matrix.constraints)))


def _closest(matrix: Matrix, wanted: np.ndarray, weight: np.ndarray) -> Matrix:
    """The problem of least weighted distance between the first columns and `wanted`."""
    slack = eye_array(len(wanted))
    rows = csr_array(
        block_array([[matrix.rows, None, None], [eye_array(len(wanted), len(matrix.cost)), slack, -slack]])
    )
    return _with_slacks(matrix, rows, weight).replace(
        row_lower=np.append(matrix.row_lower, wanted), row_upper=np.append(matrix.row_upper, wanted)
    )
