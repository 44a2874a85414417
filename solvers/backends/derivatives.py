"""The bridge from a Pyomo model to exact sparse first and second derivatives, through CasADi."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo
from pyomo.core import expr as nodes
from scipy.sparse import csc_matrix

from roadopt.instances.errors import InputError
from roadopt.solvers.backends.matrix import Matrix, active_constraints, active_objective
from roadopt.solvers.interruption import interruptible

_TOLERANCE = 1e-6
_FUNCTIONS = {
    "abs": "fabs",
    **{name: name for name in ("exp", "log", "log10", "sqrt", "ceil", "floor")},
    **{
        prefix + name + suffix: prefix + name + suffix
        for prefix in ("", "a")
        for name in ("sin", "cos", "tan")
        for suffix in ("", "h")
    },
}
# On scalars these are six times as fast as Python's operators, which try every other type of argument first.
_ADD, _MULTIPLY, _DIVIDE = (
    functools.partial(casadi.SX.binary, code) for code in (casadi.OP_ADD, casadi.OP_MUL, casadi.OP_DIV)
)
_OPERATIONS: dict[type, Callable[..., Any]] = {
    nodes.SumExpression: lambda *terms: functools.reduce(_ADD, terms),
    nodes.ProductExpression: _MULTIPLY,
    nodes.DivisionExpression: _DIVIDE,
    nodes.PowExpression: operator.pow,
    nodes.NegationExpression: operator.neg,
    nodes.Expr_ifExpression: casadi.if_else,
    nodes.EqualityExpression: operator.eq,
    nodes.numeric_expr.MaxExpression: lambda *terms: functools.reduce(casadi.fmax, terms),
    nodes.numeric_expr.MinExpression: lambda *terms: functools.reduce(casadi.fmin, terms),
}


class Smooth:
    """Minimise f(x) with g(x) and x within the bounds of `matrix`, which also holds the linear terms."""

    @interruptible()
    def __init__(self, model: pyo.Block, first: Iterable[Any] = ()) -> None:
        """x starts with the variables `first`."""
        objective, terms = active_objective(model), dict[int, Any]()
        self.matrix = matrix = Matrix.of_parts(active_constraints(model), objective, first, terms)
        self.x = casadi.SX.sym("x", len(matrix.variables))
        translator = Translator(self.x, matrix.variables)
        translate = translator.walk_expression
        self._curved = np.array([id(constraint) in terms for constraint in matrix.constraints], dtype=bool)
        self._rows, self._curves = casadi.DM(csc_matrix(matrix.rows)), casadi.SX(len(matrix.constraints), 1)
        curved = np.flatnonzero(self._curved).tolist()
        if curved:
            self._curves[curved] = casadi.vertcat(*(translate(terms[id(matrix.constraints[row])]) for row in curved))
        self.g = casadi.densify(casadi.mtimes(self._rows, self.x) + self._curves)
        self.f = casadi.dot(casadi.DM(matrix.cost), self.x) + matrix.offset
        if id(objective) in terms:
            self.f += matrix.sense * translate(terms[id(objective)])
        translator.__dict__.clear()  # It refers to itself, and the collector could free its expressions in any thread.
        self.values = casadi.Function("values", [self.x], [self.f, self.g])

    def start(self) -> np.ndarray:
        return np.clip(np.nan_to_num(self.matrix.values()), self.matrix.lower, self.matrix.upper)

    def objective(self, x: np.ndarray) -> float:
        return self.matrix.sense * float(self.values(x)[0])

    def broken(self, x: np.ndarray) -> list[str]:
        """The names of the constraints that x does not keep, worst first."""
        g = self.values(x)[1].full().ravel()
        size = np.maximum(abs(self.matrix.rows) @ np.abs(x), np.maximum(np.abs(g), 1.0))
        miss = np.nan_to_num(np.maximum(self.matrix.row_lower - g, g - self.matrix.row_upper) / size, nan=np.inf)
        return [self.matrix.constraints[row].name for row in np.argsort(-miss)[: (miss > _TOLERANCE).sum()]]

    def linear_part(self) -> Matrix:
        return self.matrix.only_rows(np.flatnonzero(~self._curved)).replace(cost=np.zeros_like(self.matrix.cost))

    def jacobian(self) -> casadi.SX:
        """Of g. The linear terms are not differentiated: long rows and columns would take a sweep each."""
        return self._rows + casadi.jacobian(self._curves, self.x)

    def derivatives(self) -> tuple[casadi.Function, casadi.Function, casadi.Function]:
        """The gradient of f, the Jacobian of g, and the lower triangle of the Lagrangian's Hessian."""
        weight, multipliers = casadi.SX.sym("weight"), casadi.SX.sym("multipliers", self.g.numel())
        hessian = casadi.hessian(weight * self.f + casadi.dot(multipliers, self.g), self.x)[0]
        return (
            casadi.Function("gradient", [self.x], [casadi.densify(casadi.gradient(self.f, self.x))]),
            casadi.Function("jacobian", [self.x], [self.jacobian()]),
            casadi.Function("hessian", [self.x, multipliers, weight], [casadi.tril(hessian)]),
        )


class Translator(nodes.StreamBasedExpressionVisitor):
    """Turns Pyomo expressions into CasADi's. A subexpression that is used twice is translated once."""

    def __init__(self, x: casadi.SX, variables: Any) -> None:
        super().__init__()
        self._constant = functools.cache(casadi.SX)
        # Each entry keeps its node alive, so that no other node can take its id.
        self._done = {id(each): (each, entry) for each, entry in zip(variables, casadi.vertsplit(x), strict=True)}

    def initializeWalker(self, root: Any) -> tuple[bool, Any]:
        return self.beforeChild(None, root, 0)

    def beforeChild(self, _: Any, child: Any, __: int) -> tuple[bool, Any]:
        if id(child) in self._done:
            return False, self._done[id(child)][1]
        if type(child) in nodes.native_types or not child.is_expression_type():
            return False, self._constant(float(pyo.value(child)))
        return True, None

    def exitNode(self, node: Any, arguments: list[Any]) -> Any:
        self._done[id(node)] = node, self._operation(node)(*arguments)
        return self._done[id(node)][1]

    @staticmethod
    def _operation(node: Any) -> Callable[..., Any]:
        if node.is_named_expression_type():
            return lambda inner: inner
        if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in _FUNCTIONS:
            return getattr(casadi, _FUNCTIONS[node.getname()])
        if isinstance(node, nodes.InequalityExpression):
            return operator.lt if node.strict else operator.le
        if isinstance(node, nodes.RangedExpression):
            below, above = (operator.lt if strict else operator.le for strict in node.strict)
            return lambda low, middle, high: casadi.logic_and(below(low, middle), above(middle, high))
        for kind, operation in _OPERATIONS.items():
            if isinstance(node, kind):
                return operation
        raise InputError(f"{node.getname()} cannot be differentiated, in {str(node)[:80]}")
