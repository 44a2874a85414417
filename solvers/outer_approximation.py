"""Outer approximation for any convex mixed-integer model, as one search tree over one LP.

Tangents replace the nonlinear terms, so every LP's optimum is a valid bound for the model itself. They are added
where an LP solution undercuts a term, and at the solutions that an oracle finds (Quesada and Grossmann, 1992).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from roadopt.instances.errors import InfeasibleError, InputError, SolverError
from roadopt.solvers.backends.answer import Solution, Verdict
from roadopt.solvers.backends.conflict import infeasibility
from roadopt.solvers.backends.convex import Convex
from roadopt.solvers.backends.highs import Session
from roadopt.solvers.branching import Branch, Brancher, Tree
from roadopt.solvers.run import Run, Status

# Reads the integer variables, which may be fractional, and returns the objective of the best solution that it
# knows, or None. It leaves a good point for tangents in the variables of the nonlinear terms.
Oracle = Callable[[], float | None]

_INTEGRAL = 1e-6
# The terms may be undercut by this share of the gap in all: at a fractional solution, and at an integral one.
_ROUGH, _FINE = 0.2, 0.01
_LEAST_ERROR, _MOST_CUT_ROUNDS = 1e-9, 100


class _Node(NamedTuple):
    """Bounds on the integers. `push` is the branch that made the node: its direction, variable and distance."""

    lower: np.ndarray
    upper: np.ndarray
    push: tuple[int, int, float] | None = None


class OuterApproximation(Brancher[_Node]):
    """Without an oracle, the best solution is left in the model's variables."""

    def __init__(self, model: pyo.Block, run: Run, gap: float, oracle: Oracle | None = None) -> None:
        super().__init__(max(gap, _LEAST_ERROR))
        self._convex, self._run, self._oracle = Convex(model), run, oracle
        self._matrix = matrix = self._convex.matrix
        self._integers = np.flatnonzero(matrix.integer)
        self._lp = Session(matrix.replace(integer=np.zeros_like(matrix.integer)), run, run.solver_options)
        self._best_x = np.zeros(0)
        # Each variable's mean gain in the bound per unit that it was pushed down or up, as a sum and a count.
        self._gains, self._pushes = np.zeros((2, len(self._integers))), np.zeros((2, len(self._integers)))

    def solve(self) -> Solution:
        matrix = self._matrix
        self._cut(np.nan_to_num(self._convex.linear.values()))
        root = _Node(matrix.lower[self._integers], matrix.upper[self._integers])
        # With an oracle the solutions are not the model's, so a closed node can keep the bound down for good.
        tree = Tree([self], self._run, matrix.sense, plunge=0.0, bound_only=self._oracle is not None)
        return self._solution(tree.search(root))

    def branches(self, bound: float, node: _Node) -> Iterator[Branch[_Node]]:
        inherited, (lower, upper, push) = bound, node
        bound, x = self._relax(lower, upper)
        if x is not None and push is not None:
            self._gains[push[:2]] += max(bound - inherited, 0.0) / push[2]
            self._pushes[push[:2]] += 1
        if x is not None and bound < self.cutoff:
            self._offer(x, lower, upper)
        if x is None or bound >= self.cutoff or (column := self._branching(x[self._integers])) is None:
            yield Branch(bound)
            return
        value, below, above = x[self._integers[column]], upper.copy(), lower.copy()
        below[column], above[column] = np.floor(value), np.ceil(value)
        yield Branch(bound, _Node(above, upper, (1, column, -value % 1)))
        yield Branch(bound, _Node(lower, below, (0, column, value % 1)))

    def _relax(self, lower: np.ndarray, upper: np.ndarray) -> tuple[float, np.ndarray | None]:
        """The bound and solution of a node, with tangents added until they are close. Infeasible gives infinity."""
        bound, size = -np.inf, self._convex.size
        for _ in range(_MOST_CUT_ROUNDS):
            answer = self._lp.solve(bounds=(self._integers, lower, upper))
            if answer.verdict is Verdict.UNBOUNDED:
                raise InputError("the model is unbounded, or a nonlinear term's variable needs bounds")
            if answer.verdict is not Verdict.OPTIMAL or answer.x is None or answer.bound is None:
                return np.inf if answer.verdict is Verdict.INFEASIBLE else bound, None
            x, bound = answer.x, self._matrix.sense * answer.bound
            undercut = self._convex.terms(x) - x[size:]
            self._convex.check_above(x, self._last_tangents)
            share = _FINE if self._branching(x[self._integers]) is None else _ROUGH
            allowed = max(share * self.gap, _LEAST_ERROR) * max(abs(bound), 1e-9)
            if bound >= self.cutoff or np.maximum(undercut, 0.0).sum() <= allowed:
                break
            self._cut(x, undercut > allowed / len(undercut))
        return bound, x

    def _cut(self, x: np.ndarray, terms: np.ndarray | None = None) -> None:
        rows, floor = self._last_tangents = self._convex.tangents(x)
        kept = np.arange(len(floor)) if terms is None else np.flatnonzero(terms)
        self._lp.add_rows(rows[kept], floor[kept])

    def _offer(self, x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        """Look for a solution near the LP's."""
        linear, size = self._convex.linear, self._convex.size
        if self._oracle is not None:
            linear.load(x[:size], np.union1d(self._integers, self._convex.curved))
            found = self._oracle()
            if found is not None and linear.sense * found < self.cost:
                self.cost = linear.sense * found
                point = np.nan_to_num(linear.values())
                self._cut(point, np.abs(self._convex.terms(point) - x[size:]) > _LEAST_ERROR * abs(self.cost))
            return
        rounded = np.clip(np.round(x[self._integers]), lower, upper)
        fixed = x if self._branching(x[self._integers]) is None else self._relax(rounded, rounded)[1]
        if fixed is not None and (cost := linear.sense * self._matrix.objective(fixed)) < np.inf:
            cost += np.maximum(self._convex.terms(fixed) - fixed[size:], 0.0).sum()
            if cost < self.cost:
                self.cost, self._best_x = cost, self._matrix.rounded(fixed)[:size]

    def _branching(self, values: np.ndarray) -> int | None:
        """The fractional variable whose two branches promise the most, by pseudo-costs."""
        distance = np.array([values % 1, -values % 1])
        fractional = distance.min(axis=0) > _INTEGRAL
        if not fractional.any():
            return None
        usual = self._gains.sum() / self._pushes.sum() if self._gains.any() else 1.0
        gain = np.where(self._pushes > 0, self._gains / np.maximum(self._pushes, 1), usual) * distance
        return int(np.where(fractional, np.maximum(gain, 1e-6 * usual).prod(axis=0), -1.0).argmax())

    def _solution(self, bound: float) -> Solution:
        linear = self._convex.linear
        if self.cost == np.inf:
            if bound < np.inf:
                raise SolverError("the outer approximation stopped before it found a solution")
            raise self._infeasibility()
        if self._oracle is None:
            linear.load(self._best_x)
        status = Status.OPTIMAL if bound >= self.cutoff else self._run.status(Status.STALLED)
        proven = None if bound == -np.inf else linear.sense * min(bound, self.cost)
        return Solution(status, linear.sense * self.cost, proven)

    def _infeasibility(self) -> InfeasibleError:
        """Name the conflict if the linear rows have one by themselves."""
        rows = np.flatnonzero(abs(self._matrix.rows[:, self._convex.size :]).sum(axis=1) == 0)
        linear = self._convex.linear.only_rows(rows)
        if Session(linear.replace(cost=0 * linear.cost), self._run).solve().verdict is Verdict.INFEASIBLE:
            return infeasibility(linear, self._run)
        return InfeasibleError(
            "the model is infeasible, through a nonlinear constraint", sorted(set(self._convex.owners))
        )
