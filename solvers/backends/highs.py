"""HiGHS, given a matrix. Each problem has a HiGHS object of its own, so no option carries over."""

import time
from collections.abc import Mapping
from typing import Any

import highspy
import numpy as np
from scipy.sparse import csc_array, csr_array

from roadopt.instances.errors import InputError, SolverError
from roadopt.solvers.backends.answer import Answer, Verdict
from roadopt.solvers.backends.background import in_background
from roadopt.solvers.backends.matrix import Matrix
from roadopt.solvers.run import Run

_STATUS = highspy.HighsModelStatus
_VERDICTS = {
    _STATUS.kOptimal: Verdict.OPTIMAL,
    _STATUS.kInfeasible: Verdict.INFEASIBLE,
    _STATUS.kUnbounded: Verdict.UNBOUNDED,
}
_FAILURES = (_STATUS.kLoadError, _STATUS.kModelError, _STATUS.kPresolveError, _STATUS.kPostsolveError)
_FEASIBLE = 2
# Up to so many coefficients, starting more threads takes as long as solving an LP.
_SMALL_LP = 10_000
# Options for a MILP whose start is good already, or which is so small that branching is the quickest.
NO_HEURISTICS = {
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_allow_cut_separation_at_nodes": False,
}


def new_highs(
    rows: csr_array | csc_array,
    row_bounds: tuple[np.ndarray, np.ndarray],
    bounds: tuple[np.ndarray, np.ndarray],
    cost: np.ndarray,
    options: Mapping[str, Any],
    integer: np.ndarray | None = None,
    offset: float = 0.0,
) -> highspy.Highs:
    """A silent HiGHS object that holds a minimisation problem."""
    highs = highspy.Highs()
    highs.silent()
    for name, value in options.items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise InputError(f"HiGHS has no option {name!r} that takes the value {value!r}")
    layout = highspy.MatrixFormat.kRowwise if rows.format == "csr" else highspy.MatrixFormat.kColwise
    kinds = np.zeros(len(cost), dtype=np.int32) if integer is None else integer.astype(np.int32)
    status = highs.passModel(
        len(cost), rows.shape[0], rows.nnz, int(layout), int(highspy.ObjSense.kMinimize), offset, cost,
        *bounds, *row_bounds, rows.indptr, rows.indices, rows.data, kinds,
    )  # fmt: skip
    if status == highspy.HighsStatus.kError:
        raise SolverError("HiGHS refused the model")
    return highs


def solve_matrix(
    matrix: Matrix, run: Run, options: Mapping[str, Any] | None = None, start: np.ndarray | None = None
) -> Answer:
    """Solve within the run's time. A claim of infeasibility is confirmed without presolve, which can err."""
    if not len(matrix.cost):
        empty = np.zeros(0)
        return Answer(Verdict.INFEASIBLE) if matrix.violations(empty).any() else Answer(Verdict.OPTIMAL, empty)
    answer = _solve_once(matrix, run, options or {}, start)
    if answer.verdict is Verdict.INFEASIBLE:
        return _solve_once(matrix, run, {**(options or {}), "presolve": "off"}, start)
    return answer


def _solve_once(matrix: Matrix, run: Run, options: Mapping[str, Any], start: np.ndarray | None) -> Answer:
    return Session(matrix, run, options).solve(start)


class Session:
    """A problem that stays in HiGHS, so that an LP starts from its last basis after a change."""

    def __init__(self, matrix: Matrix, run: Run, options: Mapping[str, Any] | None = None) -> None:
        self.matrix, self._run = matrix, run
        threads = run.threads if matrix.integer.any() or matrix.rows.nnz > _SMALL_LP else 1
        settings = {"threads": threads, "random_seed": run.seed % 2**31, **(options or {})}
        bounds = (matrix.row_lower, matrix.row_upper), (matrix.lower, matrix.upper)
        self._highs = new_highs(matrix.rows, *bounds, matrix.cost, settings, matrix.integer, matrix.offset)
        self._own_limit = settings.get("time_limit", np.inf)
        self._left_behind = False

    def add_rows(self, rows: csr_array, floor: np.ndarray) -> None:
        """Add `rows @ x >= floor`."""
        self._highs.addRows(len(floor), floor, floor + np.inf, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)

    def solve(
        self, start: np.ndarray | None = None, bounds: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
    ) -> Answer:
        """`bounds` are columns with their new lower and upper bounds."""
        highs, sense = self._highs, self.matrix.sense
        if self._left_behind:
            return Answer(Verdict.STOPPED)
        if bounds is not None:
            highs.changeColsBounds(len(bounds[0]), *bounds)
        if start is not None:
            highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
        # HiGHS's clock runs on from one solve to the next.
        highs.setOptionValue("time_limit", highs.getRunTime() + min(self._run.remaining, self._own_limit))
        watch = _Watch(highs, self._run, sense)
        if not watch.wait():
            self._left_behind = True
            return Answer(Verdict.STOPPED, watch.incumbent, watch.bound, None, watch.nodes, watch.first_seconds)
        status, info = highs.getModelStatus(), highs.getInfo()
        if status in _FAILURES:
            raise SolverError(f"HiGHS failed: {highs.modelStatusToString(status)}")
        verdict, solution = _VERDICTS.get(status, Verdict.STOPPED), highs.getSolution()
        if status == _STATUS.kUnboundedOrInfeasible:
            verdict = Verdict.UNBOUNDED if self.matrix.may_be_unbounded() else Verdict.INFEASIBLE
        found = verdict is Verdict.OPTIMAL or info.primal_solution_status == _FEASIBLE
        x = np.array(solution.col_value) if found else None
        if self.matrix.integer.any():
            bound = sense * info.mip_dual_bound if np.isfinite(info.mip_dual_bound) else None
            return Answer(verdict, x, bound, None, max(info.mip_node_count, 0), watch.first_seconds)
        if verdict is not Verdict.OPTIMAL:
            return Answer(verdict, x)
        return Answer(verdict, x, sense * info.objective_function_value, sense * np.array(solution.row_dual))


class _Watch:
    """Runs HiGHS in a thread, and keeps its incumbent.

    HiGHS swallows Ctrl-C, and can go for many seconds without looking at its clock or calling back. If it
    does not stop when asked, it is left behind to stop by itself. A new thread also has a new thread pool, so
    the number of threads may differ from solve to solve.
    """

    def __init__(self, highs: highspy.Highs, run: Run, sense: int) -> None:
        self._highs, self._run, self._sense = highs, run, sense
        self.incumbent: np.ndarray | None = None
        self.bound: float | None = None
        self.nodes: int | None = None
        self.first_seconds: float | None = None
        self._began = time.monotonic()
        self._progress = "HiGHS is solving"
        highs.cbSimplexInterrupt.subscribe(self._check)
        highs.cbIpmInterrupt.subscribe(self._check)
        highs.cbMipInterrupt.subscribe(self._note_bounds)
        highs.cbMipImprovingSolution.subscribe(self._keep)

    def wait(self) -> bool:
        """Whether HiGHS came to its end."""
        return bool(in_background(self._work, self._run, lambda: self._progress))

    def _work(self) -> bool:
        self._highs.run()
        self._highs.clearCallbacks()
        highspy.Highs.resetGlobalScheduler(False)
        return True

    def _check(self, event: Any) -> None:
        if self._run.stopped:
            event.interrupt()

    def _note_bounds(self, event: Any) -> None:
        best, bound = (self._sense * event.data_out.mip_primal_bound, self._sense * event.data_out.mip_dual_bound)
        self.bound = bound if np.isfinite(bound) else None
        self.nodes = event.data_out.mip_node_count
        self._progress = f"HiGHS: best {best:,.6g}, bound {bound:,.6g}"
        self._check(event)

    def _keep(self, event: Any) -> None:
        if self.incumbent is None:
            self.first_seconds = time.monotonic() - self._began
        self.incumbent = np.array(event.data_out.mip_solution)
