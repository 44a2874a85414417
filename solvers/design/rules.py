"""What the planner's rules say about designs before any traffic is known."""

import random
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from roadopt.solvers.backends.answer import Verdict
from roadopt.solvers.backends.conflict import infeasibility
from roadopt.solvers.backends.highs import solve_matrix
from roadopt.solvers.backends.matrix import Matrix
from roadopt.solvers.design.planner import Planner
from roadopt.solvers.design.scores import TOLERANCE, Scorer
from roadopt.solvers.run import Run

EXACT = {
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 0.0,
    "mip_feasibility_tolerance": 1e-9,
    "mip_heuristic_run_feasibility_jump": False,
}
_MOST_NARROWINGS = 50


class Box(NamedTuple):
    """All designs between two bounds."""

    lower: np.ndarray
    upper: np.ndarray

    def fixing(self, column: int | np.ndarray, lower: float | np.ndarray, upper: float | np.ndarray) -> "Box":
        box = Box(self.lower.copy(), self.upper.copy())
        box.lower[column], box.upper[column] = lower, upper
        return box

    def holds(self, decisions: np.ndarray) -> bool:
        return bool((self.lower <= decisions).all() and (decisions <= self.upper).all())


class Rules:
    """`rows @ decisions <= limit` follows from the linear rules, with all other columns at their kindest bounds."""

    def __init__(self, planner: Planner, scorer: Scorer) -> None:
        self._planner, self._scorer, count = planner, scorer, planner.decisions
        self.box, self.integer = Box(planner.lower[:count], planner.upper[:count]), planner.integer[:count]
        formulas, is_rule = planner.formulas, np.arange(len(planner.sources)) > 0
        self._on_designs, linear = is_rule & ~planner.on_outcomes, is_rule & ~formulas.curved
        room = -formulas.constant - least_terms(
            formulas.linear[:, count:], planner.lower[count:], planner.upper[count:]
        )
        kept = np.flatnonzero(linear & np.isfinite(room) & formulas.uses(slice(count)))
        self.rows = csr_array(formulas.linear[kept][:, :count])
        terms = self.rows.tocoo()
        self._row, self._column, self._value = terms.row.astype(int), terms.col.astype(int), terms.data
        self._rising, self._size, self._whole = self._value > 0, np.abs(self._value), self.integer[self._column]
        rounding = 1e-12 * (abs(self.rows).sum(axis=1) + np.abs(room[kept]))
        self.limit = room[kept] + rounding + 2 * TOLERANCE * np.abs(room[kept]) * self._inexact(kept)
        self._linear = np.flatnonzero(linear & self._on_designs)
        self._resting = np.clip(0.0, planner.lower, planner.upper)[count:]
        self._usual = np.zeros(len(planner.variables))

    def permits(self, decisions: np.ndarray) -> bool:
        """A quick test that the rules on decisions alone hold. The user's own variables can make it say no."""
        if not self.box.holds(decisions):
            return False
        x = np.concatenate([decisions, self._resting])
        values = np.where(self._on_designs, self._planner.formulas(x), 0.0)
        return not self._scorer.violations(x, self._usual, values=values).any()

    def closest(self, wanted: np.ndarray, weight: np.ndarray | float, box: Box) -> np.ndarray | None:
        """The decisions in a box that are closest to `wanted` and keep the linear rules on decisions, if any do."""
        if box.holds(inside := np.clip(wanted, *box)) and self.permits(inside):
            return inside
        rules = self._matrix(box)
        answer = solve_matrix(_closest(rules, wanted, weight * np.ones(len(wanted))), Run(threads=1), EXACT)
        if answer.x is None or answer.verdict is Verdict.INFEASIBLE:
            return None
        return rules.rounded(answer.x[: len(rules.cost)])[: len(wanted)] + 0.0

    def nearest(self, wanted: np.ndarray, weight: np.ndarray | float = 1.0, box: Box | None = None) -> np.ndarray:
        """The same, or an error that names the rules which conflict."""
        if (decisions := self.closest(wanted, weight, box or self.box)) is None:
            raise infeasibility(self._matrix(box or self.box), Run(threads=1))
        return decisions

    def narrowed(self, box: Box) -> Box | None:
        """The same designs less the whole values that break a row by themselves, or None if all designs do."""
        row, column, rising = self._row, self._column, self._rising
        for _ in range(_MOST_NARROWINGS):
            kindest, width = np.where(rising, box.lower[column], box.upper[column]), box.upper - box.lower
            slack = self.limit - np.add.reduceat(self._value * kindest, self.rows.indptr[:-1])  # No row is empty.
            if np.count_nonzero(slack < 0) or np.count_nonzero(width < 0):
                return None
            reach = np.floor(slack[row] / self._size)
            if not np.count_nonzero(cut := self._whole & (reach < width[column])):
                break
            box = Box(box.lower.copy(), box.upper.copy())
            np.minimum.at(box.upper, column[cut & rising], (kindest + reach)[cut & rising])
            np.maximum.at(box.lower, column[cut & ~rising], (kindest - reach)[cut & ~rising])
        return box

    def moved(self, decisions: np.ndarray, column: int, step: int, box: Box) -> np.ndarray | None:
        """A step of one whole decision, with whatever else that forces, such as the other direction of a road."""
        value = decisions[column] + step
        forced = (
            self.narrowed(box.fixing(column, value, value)) if box.lower[column] <= value <= box.upper[column] else None
        )
        return None if forced is None else np.clip(decisions, *forced)

    def patterns(self, box: Box) -> Iterator[Box]:
        """Boxes in which every whole decision is fixed. Together they hold all designs that the rules allow."""
        waiting = [box]
        while waiting:
            if (part := self.narrowed(waiting.pop())) is None:
                continue
            if not len(free := self._free(part)):
                yield part
                continue
            lower, upper = part.lower[free[0]], part.upper[free[0]]
            waiting += [part.fixing(free[0], lower + 1, upper), part.fixing(free[0], lower, lower)]

    def count(self, box: Box, chance: random.Random, most: float, probes: int = 12) -> float:
        """Knuth's estimate of the number of patterns, from random dives. It is infinite if far above `most`."""
        total = 0.0
        for _ in range(probes):
            part, count = self.narrowed(box), 1.0
            while part is not None and len(free := self._free(part)):
                lower, upper = part.lower[free[0]], part.upper[free[0]]
                if (count := count * (upper - lower + 1)) > probes * most:
                    return np.inf
                value = chance.randint(int(lower), int(upper))
                part = self.narrowed(part.fixing(free[0], value, value))
            total += count
        return total / probes

    def _free(self, box: Box) -> np.ndarray:
        return np.flatnonzero(self.integer & (box.lower < box.upper))

    def _inexact(self, rows: np.ndarray) -> np.ndarray:
        return self._planner.formulas.uses(np.flatnonzero(~self._planner.integer))[rows]

    def _matrix(self, box: Box) -> Matrix:
        """The linear rules on decisions, over those and the user's own variables."""
        planner, count = self._planner, self._planner.decisions
        columns = np.r_[:count, planner.known : len(planner.variables)]
        lower, upper, integer = planner.lower[columns], planner.upper[columns], planner.integer[columns]
        lower[:count], upper[:count] = box
        rows = planner.formulas.linear[self._linear][:, columns].toarray()
        rows, limit = well_scaled(rows, -planner.formulas.constant[self._linear], lower, upper, integer)
        variables, constraints = [planner.variables[i] for i in columns], [planner.sources[i] for i in self._linear]
        bounds = limit - np.inf, limit, lower, upper
        return Matrix(variables, constraints, csr_array(rows), *bounds, integer, np.zeros(len(columns)), 0.0, 1)


def least_terms(rows: csr_array, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The least that each row can be within bounds."""
    terms = rows.tocoo()
    kindest = np.where(terms.data > 0, lower[terms.col], np.where(terms.data < 0, upper[terms.col], 0.0))
    return np.bincount(terms.row, terms.data * kindest, rows.shape[0]).astype(float)


def well_scaled(
    rows: np.ndarray, limit: np.ndarray, lower: np.ndarray, upper: np.ndarray, integer: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`rows @ x <= limit` for a solver: each big-M on a binary is as small as the bounds allow, and each row near 1."""
    if (binary := integer & (lower == 0) & (upper == 1)).any():
        excess = ((rows * np.where(rows > 0, upper, np.where(rows < 0, lower, 0.0))).sum(axis=1) - limit)[:, None]
        smaller = np.where(binary & (excess > 0), np.clip(rows, -np.abs(excess), np.abs(excess)), rows)
        rows, limit = smaller, limit - np.maximum(rows - smaller, 0.0).sum(axis=1)
    smooth, whole = (np.abs(rows[:, kind]).max(axis=1, initial=0.0) for kind in (~integer, integer))
    # A big-M that is left should not shrink the other terms out of the solver's sight.
    scale = np.where(smooth > 0, np.maximum(smooth, 1e-8 * whole), np.where(whole > 0, whole, np.abs(limit)))
    scale[(scale == 0) | np.isinf(scale)] = 1.0
    return rows / scale[:, None], limit / scale


def _closest(matrix: Matrix, wanted: np.ndarray, weight: np.ndarray) -> Matrix:
    """The problem of least weighted distance between the first columns and `wanted`."""
    count, rows, extra = len(wanted), matrix.rows, np.zeros(2 * len(wanted))
    # Each column, plus one new column and less another, is as wanted. SciPy's stacking takes longer than the MILP.
    columns = np.arange(count)[:, None] + [0, len(matrix.cost), len(matrix.cost) + count]
    data, indices = np.append(rows.data, np.tile([1.0, 1.0, -1.0], count)), np.append(rows.indices, columns)
    starts = np.append(rows.indptr, rows.nnz + 3 * np.arange(1, count + 1))
    return matrix.replace(
        rows=csr_array((data, indices, starts), shape=(len(starts) - 1, len(matrix.cost) + 2 * count)),
        row_lower=np.append(matrix.row_lower, wanted),
        row_upper=np.append(matrix.row_upper, wanted),
        lower=np.append(matrix.lower, extra),
        upper=np.append(matrix.upper, extra + np.inf),
        integer=np.append(matrix.integer, extra > 0),
        cost=np.concatenate([np.zeros_like(matrix.cost), weight, weight]) / weight.min(initial=np.inf),
    )
