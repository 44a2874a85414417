"""HiGHS, given a matrix.

Each solve has a HiGHS object of its own, so no option and no clock carries over from an earlier one.
"""

from collections.abc import Mapping
from typing import Any

import highspy
import numpy as np
from scipy.sparse import csc_array, csr_array

from roadopt.instances.errors import InputError, SolverError
from roadopt.solvers.backends.answer import Answer, Verdict
from roadopt.solvers.backends.matrix import Matrix
from roadopt.solvers.run import Run

_STATUS = highspy.HighsModelStatus
_VERDICTS = {
    _STATUS.kOptimal: Verdict.OPTIMAL,
    _STATUS.kInfeasible: Verdict.INFEASIBLE,
    _STATUS.kUnboundedOrInfeasible: Verdict.INFEASIBLE,
    _STATUS.kUnbounded: Verdict.UNBOUNDED,
}
_FAILURES = (_STATUS.kLoadError, _STATUS.kModelError, _STATUS.kPresolveError, _STATUS.kPostsolveError)
_FEASIBLE = 2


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
        return (
            Answer(Verdict.INFEASIBLE) if matrix.violations(empty).any() else Answer(Verdict.OPTIMAL, empty)
        )
    answer = _solve_once(matrix, run, options or {}, start)
    if answer.verdict is Verdict.INFEASIBLE:
        return _solve_once(matrix, run, {**(options or {}), "presolve": "off"}, start)
    return answer


def _solve_once(matrix: Matrix, run: Run, options: Mapping[str, Any], start: np.ndarray | None) -> Answer:
    settings = {
        "time_limit": run.remaining,
        "threads": run.threads,
        "random_seed": run.seed % 2**31,
        **options,
    }
    bounds = (matrix.row_lower, matrix.row_upper), (matrix.lower, matrix.upper)
    highs = new_highs(matrix.rows, *bounds, matrix.cost, settings, matrix.integer, matrix.offset)
    if start is not None:
        highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
    _listen(highs, run, matrix.sense)
    # HiGHS keeps one thread pool, and refuses a solve that asks for another size.
    highspy.Highs.resetGlobalScheduler(True)
    highs.run()
    status, info = highs.getModelStatus(), highs.getInfo()
    if status in _FAILURES:
        raise SolverError(f"HiGHS failed: {highs.modelStatusToString(status)}")
    verdict = _VERDICTS.get(status, Verdict.STOPPED)
    found = verdict is Verdict.OPTIMAL or info.primal_solution_status == _FEASIBLE
    x = np.array(highs.getSolution().col_value) if found else None
    if matrix.integer.any():
        return Answer(
            verdict, x, matrix.sense * info.mip_dual_bound if np.isfinite(info.mip_dual_bound) else None
        )
    return Answer(
        verdict, x, matrix.sense * info.objective_function_value if verdict is Verdict.OPTIMAL else None
    )


def _listen(highs: highspy.Highs, run: Run, sense: int) -> None:
    """Python handles Ctrl-C only while its own code runs, so HiGHS has to call back."""

    def check(event: Any) -> None:
        if run.stopped:
            event.interrupt()

    def check_and_report(event: Any) -> None:
        best, bound = sense * event.data_out.mip_primal_bound, sense * event.data_out.mip_dual_bound
        run.report(f"HiGHS: best {best:,.6g}, bound {bound:,.6g}")
        check(event)

    highs.cbSimplexInterrupt.subscribe(check)
    highs.cbIpmInterrupt.subscribe(check)
    highs.cbMipInterrupt.subscribe(check_and_report)
