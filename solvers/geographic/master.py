"""Step 2: the master as a linear program that stays in HiGHS while its cuts grow."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from roadopt.formulations.geographic.border import Border, Cut
from roadopt.instances.errors import InfeasibleError, InputError
from roadopt.solvers.backends.answer import Answer, Verdict
from roadopt.solvers.backends.conflict import infeasibility
from roadopt.solvers.backends.highs import Session, solve_matrix
from roadopt.solvers.backends.matrix import Matrix, active_constraints, active_objective
from roadopt.solvers.run import Run

_OPTIONS = {"presolve": "off", "mip_rel_gap": 1e-9}


class Columns(NamedTuple):
    """Where the master's variables stand in a point. Those of the user's own come after them."""

    crossing: slice
    link_load: slice
    link_cost: slice
    region_cost: slice

    @classmethod
    def of(cls, sources: int, border: Border) -> Self:
        links = len(border.regions.cut)
        ends = np.cumsum([0, sources * links, links, links, len(border.regions.names)]).tolist()
        return cls(*map(slice, ends, ends[1:]))


def matrix_of(model: pyo.ConcreteModel, border: Border, run: Run) -> Matrix:
    """A master before its first cut, with its objective in the model's units."""
    first = [variable for name in Columns._fields for variable in model.component(name).values()]
    matrix = Matrix.of_parts(active_constraints(model), active_objective(model), first)
    columns, scale = Columns.of(len(border.sources), border), border.units.flow * border.units.cost
    if (matrix.cost[columns.link_cost.start : columns.region_cost.stop] <= 0).any() or matrix.sense < 0:
        raise InputError("the master must minimise an objective that grows with its cost; use the method model")
    if (verdict := solve_matrix(matrix, run).verdict) is Verdict.INFEASIBLE:
        raise infeasibility(matrix, run)
    if verdict is Verdict.UNBOUNDED:
        raise InputError("the model is unbounded")
    return matrix.replace(cost=matrix.cost / scale, offset=matrix.offset / scale)


def holding(matrix: Matrix, free: np.ndarray, point: np.ndarray) -> Matrix:
    """The master over the `free` columns alone, with the others held at their values in a point."""
    held = np.where(free, 0.0, point)
    shift = matrix.rows @ held
    shifted = matrix.replace(
        row_lower=matrix.row_lower - shift,
        row_upper=matrix.row_upper - shift,
        offset=matrix.offset + matrix.cost @ held,
    )
    smaller = shifted.only_columns(np.flatnonzero(free))
    return smaller.only_rows(np.flatnonzero(np.diff(smaller.rows.indptr)))


class Master:
    """Two programs share the cuts: the master itself, and the search for its nearest point below a level."""

    def __init__(self, matrix: Matrix, columns: Columns, run: Run) -> None:
        self.matrix, self.columns, self.cuts, self._run = matrix, columns, list[Cut](), run
        self._lowest = _Program(matrix, run)
        self._nearest = _Program(_distance_matrix(matrix, columns.crossing.stop), run)

    def add_cuts(self, cuts: Sequence[Cut]) -> None:
        self.cuts += cuts
        rows = [
            (np.append(cut.columns, self.columns.region_cost.start + cut.region), np.append(-cut.slope, cut.feasible))
            for cut in cuts
        ]
        self._add(rows, np.array([cut.constant for cut in cuts]))

    def add_tangents(self, load: np.ndarray, cost: np.ndarray, slope: np.ndarray) -> None:
        """Hold up each cut link's cost by its tangent at a load."""
        first = np.array([self.columns.link_load.start, self.columns.link_cost.start])
        self._add([(first + link, np.array([-slope[link], 1.0])) for link in range(len(load))], cost - slope * load)

    def lowest(self) -> tuple[np.ndarray | None, float]:
        """The master's solution and its value, which is a lower bound."""
        answer = self._lowest.solve()
        if answer.verdict is Verdict.INFEASIBLE:
            raise InfeasibleError("the regions can serve none of the crossing flows that the edited master allows")
        return answer.x, -np.inf if answer.bound is None else answer.bound

    def nearest(self, centre: np.ndarray, level: float) -> np.ndarray | None:
        """The point at or below a level whose crossings differ least, in sum, from those of the centre."""
        size = len(self.matrix.cost)
        lower = np.append(-np.inf, centre)
        upper = np.append(level - self.matrix.offset, np.full(len(centre), np.inf))
        answer = self._nearest.solve((size + np.arange(len(lower), dtype=np.int32), lower, upper))
        return None if answer.x is None else answer.x[:size]

    def completed(self, point: np.ndarray) -> np.ndarray | None:
        """The point with the best values for the user's own variables, or None if it breaks a constraint."""
        known = np.arange(len(point)) < self.columns.region_cost.stop
        if known.all():
            return None if self.matrix.violations(point).any() else point
        return solve_matrix(self.matrix.fixing(known, point), self._run).x

    def _add(self, rows: Sequence[tuple[np.ndarray, np.ndarray]], floor: np.ndarray) -> None:
        if rows:
            columns, values = (np.concatenate(part) for part in zip(*rows, strict=True))
            starts = np.cumsum([0, *(len(row[0]) for row in rows)])
            for program in (self._lowest, self._nearest):
                program.add(sparse.csr_array((values, columns, starts), (len(rows), program.width)), floor)


class _Program:
    """Dense and nearly parallel cuts can make HiGHS lose its way from an old basis. It then starts afresh."""

    def __init__(self, matrix: Matrix, run: Run) -> None:
        self._matrix, self._run, self.width = matrix, run, len(matrix.cost)
        self._added: list[tuple[sparse.csr_array, np.ndarray]] = []
        self._session: Session | None = None

    def add(self, rows: sparse.csr_array, floor: np.ndarray) -> None:
        self._added.append((rows, floor))
        if self._session is not None:
            self._session.add_rows(rows, floor)

    def solve(self, bounds: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None) -> Answer:
        if self._session is not None:
            answer = self._session.solve(bounds=bounds)
            if answer.verdict is Verdict.OPTIMAL or self._run.stopped:
                return answer
        self._session = Session(self._matrix, self._run, {**_OPTIONS, **self._run.solver_options})
        for rows, floor in self._added:
            self._session.add_rows(rows, floor)
        return self._session.solve(bounds=bounds)


def _distance_matrix(matrix: Matrix, crossings: int) -> Matrix:
    """Adds a column for the objective's value, and for each crossing y with centre c a column w ≥ y with w ≥ c.

    At its least, 2 w − y is |y − c| + c. So a new centre or level changes only the bounds of these columns.
    """
    size, zeros = len(matrix.cost), np.zeros(1 + crossings)
    own = sparse.vstack([sparse.csr_array(matrix.cost[None]), sparse.eye_array(crossings, size)])
    blocks: Any = [[matrix.rows, None], [own, -sparse.eye_array(1 + crossings)]]
    return matrix.replace(
        rows=sparse.block_array(blocks, format="csr"),
        row_lower=np.append(matrix.row_lower, zeros - np.inf),
        row_upper=np.append(matrix.row_upper, zeros),
        lower=np.append(matrix.lower, zeros),
        upper=np.append(matrix.upper, zeros + np.inf),
        integer=np.append(matrix.integer, zeros > 0),
        cost=np.concatenate([-1.0 * (np.arange(size) < crossings), [0.0], np.full(crossings, 2.0)]),
        offset=0.0,
    )
