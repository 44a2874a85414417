"""A convex mixed-integer model as a linear one, with an epigraph column for each nonlinear term."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr as nodes
from pyomo.core.expr.numvalue import is_fixed
from scipy.sparse import coo_array, csr_array, eye_array, hstack

from roadopt.instances.errors import InputError
from roadopt.solvers.backends.derivatives import Translator
from roadopt.solvers.backends.matrix import Matrix, active_constraints, active_objective


class Convex:
    """`matrix` has the model's `size` columns and then the epigraphs, which only tangents hold up.

    Nonlinear sums are taken apart by the variables that their terms use, and each part has to be convex: in an
    objective that is minimised, or on the low side of an inequality.
    """

    def __init__(self, model: pyo.Block) -> None:
        objective, nonlinear = active_objective(model), dict[int, Any]()
        self.linear = linear = Matrix.of_parts(active_constraints(model), objective, nonlinear=nonlinear)
        self.size, self.column_of = len(linear.variables), {id(v): i for i, v in enumerate(linear.variables)}
        owners = [(row, constraint) for row, constraint in enumerate(linear.constraints) if id(constraint) in nonlinear]
        self.owners: list[str] = []
        parts, rows, signs = [], [], []
        for row, owner in [*owners, *([(-1, objective)] if id(objective) in nonlinear else [])]:
            if row >= 0 and np.isfinite(linear.row_lower[row]) and np.isfinite(linear.row_upper[row]):
                raise InputError(f"{owner.name} is nonlinear and bounded on both sides, so it is not convex")
            sign = linear.sense if row < 0 else -1 if np.isfinite(linear.row_lower[row]) else 1
            for part in _parts(nonlinear[id(owner)]):
                parts.append(sign * part)
                rows.append(row)
                signs.append(sign)
                self.owners.append(owner.name)
        self._compile(parts)
        row_of, count = np.array(rows, dtype=int), len(parts)
        inside = row_of >= 0
        entries = (np.array(signs, dtype=float)[inside], (row_of[inside], np.flatnonzero(inside)))
        self.matrix = linear.replace(
            rows=csr_array(hstack([linear.rows, coo_array(entries, shape=(len(linear.constraints), count))])),
            lower=np.append(linear.lower, np.full(count, -np.inf)),
            upper=np.append(linear.upper, np.full(count, np.inf)),
            integer=np.append(linear.integer, np.zeros(count, dtype=bool)),
            cost=np.append(linear.cost, ~inside),
        )

    def _compile(self, parts: list[Any]) -> None:
        used = {id(v): v for part in parts for v in nodes.identify_variables(part, include_fixed=False)}
        self.curved = np.array([self.column_of[key] for key in used], dtype=int)
        x = casadi.SX.sym("x", len(used))
        translate = Translator(x, used.values()).walk_expression
        values = casadi.vertcat(casadi.SX(0, 1), *(translate(part) for part in parts))
        self._evaluate = casadi.Function("terms", [x], [values, casadi.jacobian(values, x)])

    def terms(self, x: np.ndarray) -> np.ndarray:
        return self._evaluate(self._inside(x))[0].full().ravel()

    def tangents(self, x: np.ndarray) -> tuple[csr_array, np.ndarray]:
        """One row per term, with `rows @ columns >= floor`, that touches it at x."""
        at = self._inside(x)
        values, jacobian = self._evaluate(at)
        slopes = jacobian.sparse().tocoo()
        rows = coo_array((-slopes.data, (slopes.row, self.curved[slopes.col])), shape=(slopes.shape[0], self.size))
        floor = values.full().ravel() - slopes @ at
        if not (np.isfinite(floor).all() and np.isfinite(slopes.data).all()):
            raise InputError(f"{self.owners[int((~np.isfinite(floor)).argmax())]} has no tangent within its bounds")
        return csr_array(hstack([rows, eye_array(len(floor))])), floor

    def _inside(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x[self.curved], self.linear.lower[self.curved], self.linear.upper[self.curved])


def _parts(expression: Any) -> list[Any]:
    by_variables = defaultdict(list)
    for addend in _addends(expression, 1.0):
        by_variables[frozenset(map(id, nodes.identify_variables(addend, include_fixed=False)))].append(addend)
    return [sum(addends) for addends in by_variables.values()]


def _addends(node: Any, factor: float) -> Iterator[Any]:
    if isinstance(node, nodes.SumExpression):
        for argument in node.args:
            yield from _addends(argument, factor)
    elif isinstance(node, nodes.NegationExpression):
        yield from _addends(node.args[0], -factor)
    elif isinstance(node, nodes.ProductExpression) and is_fixed(node.args[0]):
        yield from _addends(node.args[1], factor * pyo.value(node.args[0]))
    elif getattr(node, "is_named_expression_type", bool)():
        yield from _addends(node.expr, factor)
    else:
        yield factor * node
