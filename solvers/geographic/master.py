"""Step 2: the master as a linear program that stays in HiGHS while its cuts grow."""

from collections.abc import Sequence
from typing import NamedTuple, Self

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
        matrix, crossing = self.matrix, self.columns.crossing
        size, least, most = len(matrix.cost), matrix.lower[crossing], matrix.upper[crossing]
        centre = np.clip(centre, least, most)
        columns = np.r_[crossing, size : size + len(centre) + 1].astype(np.int32)
        lower, upper = np.r_[centre, least - centre, -np.inf], np.r_[most, 0 * centre, level - matrix.offset]
        x = self._nearest.solve((columns, lower, upper)).x
        if x is None:
            return None
        x[crossing] += x[size:-1]
        return x[:size]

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
            added = sparse.csr_array((values, columns, starts), (len(rows), len(self.matrix.cost)))
            self._lowest.add(added, floor)
            self._nearest.add(_with_twins(added, self.columns.crossing.stop), floor)


class _Program:
    """Dense and nearly parallel cuts can make HiGHS lose its way from an old basis. It then starts afresh."""

    def __init__(self, matrix: Matrix, run: Run) -> None:
        self._matrix, self._run = matrix, run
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
    """Each crossing gets a twin column for its fall below the centre, and a last column bounds the objective.

    A crossing's own column then stays at or above the centre. So a new centre or level changes only bounds.
    """
    size, zeros = len(matrix.cost), np.zeros(crossings + 1)
    rows = _with_twins(sparse.csr_array(sparse.vstack([matrix.rows, sparse.csr_array(matrix.cost[None])])), crossings)
    last = np.array([rows.shape[0] - 1]), np.array([size + crossings])
    rows = rows - sparse.csr_array((np.ones(1), last), shape=rows.shape)
    return matrix.replace(
        rows=rows,
        row_lower=np.append(matrix.row_lower, -np.inf),
        row_upper=np.append(matrix.row_upper, 0.0),
        lower=np.append(matrix.lower, zeros),
        upper=np.append(matrix.upper, zeros),
        integer=np.append(matrix.integer, zeros > 0),
        cost=np.concatenate([np.arange(size) < crossings, np.full(crossings, -1.0), [0.0]]),
        offset=0.0,
    )


def _with_twins(rows: sparse.csr_array, crossings: int) -> sparse.csr_array:
    """Stacking would take as long as HiGHS does to solve a small master."""
    (count, size), copies = rows.shape, 1 + (rows.indices < crossings)
    columns, ends = rows.indices.repeat(copies), np.append(0, copies.cumsum())
    columns[ends[1:][copies > 1] - 1] += size
    return sparse.csr_array((rows.data.repeat(copies), columns, ends[rows.indptr]), (count, size + crossings + 1))
