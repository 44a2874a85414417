"""What the leader's constraints, such as the budget, say about a set of designs before any traffic is known."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import vstack

from roadopt.instances.errors import InputError
from roadopt.solvers.backends.answer import Verdict
from roadopt.solvers.backends.highs import solve_matrix
from roadopt.solvers.run import Run
from roadopt.solvers.selection.judge import Judge, Measure

_ROUNDING = 1e-9


class Designs(NamedTuple):
    """All designs that build the candidates in `built`, and otherwise only ones in `free`."""

    built: np.ndarray
    free: np.ndarray

    @property
    def allowed(self) -> np.ndarray:
        return self.built | self.free

    def branches(self, candidate: int) -> "tuple[Designs, Designs]":
        """Those without a free candidate, and those with it."""
        chosen = np.arange(len(self.free)) == candidate
        return Designs(self.built, self.free & ~chosen), Designs(self.built | chosen, self.free & ~chosen)


class Rules:
    """`rows @ built <= limit` follows from the constraints, with all other variables at their kindest bounds.

    `time_caps` are the constraints on total travel time, as measures that may not be above 0.
    """

    def __init__(self, judge: Judge) -> None:
        matrix, count, known = judge.leader.matrix, judge.leader.decisions, judge.leader.known
        rows, limit = vstack([matrix.rows, -matrix.rows], "csr"), np.append(matrix.row_upper, -matrix.row_lower)
        rows.eliminate_zeros()
        least = rows.copy()
        least.data *= np.where(rows.data > 0, matrix.lower[rows.indices], matrix.upper[rows.indices])
        room = limit - least[:, count:].sum(axis=1)
        kept = np.isfinite(room) & (abs(rows[:, :count]).sum(axis=1) > 0)
        self._rows = rows[:, :count][kept].toarray()
        self._limit = room[kept] + _ROUNDING * np.abs(self._rows).max(axis=1, initial=0.0)
        built = matrix.lower[:count] > 0
        self.all = Designs(built, ~built & (matrix.upper[:count] >= 1))

        room = limit - least[:, known:].sum(axis=1)
        on_all_times = (rows[:, known - len(judge.instance.links) : known] > 0).toarray().all(axis=1)
        capped = np.flatnonzero(on_all_times & np.isfinite(room))
        self.time_caps = [judge.measure(rows[[i]].toarray()[0], -room[i] - 1e-6 * abs(room[i])) for i in capped]

    def narrowed(self, designs: Designs) -> Designs | None:
        """The same designs less those that break a row by one choice, or None if all do."""
        while True:
            built, free = designs
            slack = (self._limit - self._rows @ built - np.minimum(self._rows, 0.0) @ free)[:, None]
            if (slack < 0).any():
                return None
            barred, needed = free & (self._rows > slack).any(axis=0), free & (-self._rows > slack).any(axis=0)
            if not (barred.any() or needed.any()):
                return designs
            designs = Designs(built | needed, free & ~barred & ~needed)

    def least(self, slope: np.ndarray, designs: Designs) -> float:
        """A lower bound of `slope @ built`: the best that a price on any one row gives, as in a fractional knapsack."""
        rows, gain = self._rows[:, designs.free], slope[designs.free]
        room = self._limit - self._rows @ designs.built
        row, column = np.nonzero(rows * gain < 0)
        price = -gain[column] / rows[row, column]
        priced = np.minimum(gain + price[:, None] * rows[row], 0.0).sum(axis=1) - price * room[row]
        return float(slope @ designs.built + priced.max(initial=np.minimum(gain, 0.0).sum()))


def objective_floor(judge: Judge) -> Measure:
    """The objective, or a Benders cut below it where it has variables of the user's own."""
    matrix, count, known = judge.leader.matrix, judge.leader.decisions, judge.leader.known
    if not matrix.cost[known:].any():
        return judge.measure(matrix.cost, matrix.offset)
    trial = judge.evaluate(np.ones(count, dtype=bool))
    assert trial is not None
    columns = np.arange(len(matrix.cost))
    own = matrix.only_rows(np.flatnonzero(abs(matrix.rows[:, known:]).sum(axis=1) > 0))
    own = own.fixing((count <= columns) & (columns < known), trial.x).replace(integer=columns < 0, sense=1)
    answer = solve_matrix(own, Run(threads=1))
    if answer.verdict is Verdict.UNBOUNDED:
        raise InputError("the model is unbounded")
    if answer.x is None or answer.duals is None:
        return judge.measure(matrix.cost, -np.inf)
    slope = (own.cost - own.rows.T @ answer.duals)[:known]
    return judge.measure(slope, own.objective(answer.x) - slope @ answer.x[:known])
