"""Ipopt, from CasADi's wheel or from cyipopt, and CasADi's Bonmin for models with integers."""

import contextlib
import ctypes
import sys
from pathlib import Path
from typing import Any

import casadi
import numpy as np

from roadopt.instances.errors import InputError, SolverError
from roadopt.solvers.backends.answer import Answer, Effort, Verdict
from roadopt.solvers.backends.background import in_background, silenced
from roadopt.solvers.backends.derivatives import Smooth
from roadopt.solvers.run import Run

OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "mu_strategy": "adaptive",
    "mumps_permuting_scaling": 0,
    # Iterates then stay within the bounds, where fractional powers and logarithms are defined.
    "bound_relax_factor": 0.0,
}
# Fixed binaries leave subproblems without an interior, so a failure or a claim of infeasibility is tried again.
_BONMIN = {
    "bb_log_level": 0,
    "nlp_log_level": 0,
    "mu_strategy": "monotone",
    "mumps_permuting_scaling": 7,
    "expect_infeasible_problem": "no",
    "num_resolve_at_infeasibles": 1,
    "num_retry_unsolved_random_point": 2,
}
# Ipopt's return codes by number, as cyipopt gives them, and by name, as CasADi does.
_VERDICTS: dict[object, Verdict] = {
    **dict.fromkeys((0, 1, "Solve_Succeeded", "Solved_To_Acceptable_Level", "SUCCESS"), Verdict.OPTIMAL),
    **dict.fromkeys((2, "Infeasible_Problem_Detected", "INFEASIBLE"), Verdict.INFEASIBLE),
    **dict.fromkeys((4, "Diverging_Iterates", "CONTINUOUS_UNBOUNDED"), Verdict.UNBOUNDED),
}
_GRACE_SECONDS = 0.8
_BAD_OPTION = (-12, "Invalid_Option")
_FAILURES: dict[object, str] = {
    **dict.fromkeys(
        (-13, "Invalid_Number_Detected"), "met a value that is not a number; check the variables' bounds and starts"
    ),
    **dict.fromkeys((-10, "Not_Enough_Degrees_Of_Freedom"), "cannot start on more equations than free variables"),
    **dict.fromkeys((-11, "Invalid_Problem_Definition"), "cannot start, since the problem is not well defined"),
    **dict.fromkeys((-102, "Insufficient_Memory"), "ran out of memory"),
    **dict.fromkeys(
        (-100, -101, -199, "Unrecoverable_Exception", "NonIpopt_Exception_Thrown", "Internal_Error", "MINLP_ERROR"),
        "met an internal error",
    ),
}


def solve_smooth(problem: Smooth, run: Run, effort: Effort) -> Answer:
    matrix = problem.matrix
    if matrix.integer.any() and run.solver != "bonmin":
        name = matrix.variables[int(matrix.integer.argmax())].name
        raise InputError(f"{name} is an integer, which {run.solver} cannot keep; use the solver bonmin")
    if (matrix.lower > matrix.upper).any() or (matrix.row_lower > matrix.row_upper).any():
        return Answer(Verdict.INFEASIBLE)
    options = {**OPTIONS, **(_BONMIN if run.solver == "bonmin" else {}), **effort.ipopt, **run.solver_options}
    watch, solve = _Watch(run, matrix.sense), _cyipopt if run.solver == "cyipopt" else _casadi
    # One iteration on a large model takes many seconds, and nothing interrupts it.
    found = in_background(
        lambda: solve(problem, watch, effort, options), run, lambda: watch.progress, grace=_GRACE_SECONDS
    )
    if found is None:
        return Answer(Verdict.STOPPED, watch.x)
    outcome, x, multipliers = found
    if outcome in _BAD_OPTION:
        given = ", ".join(f"{name}={value}" for name, value in run.solver_options.items())
        raise InputError(f"{run.solver} cannot start with the options {given}; a linear_solver must be installed")
    if outcome in _FAILURES and not run.stopped:
        raise SolverError(f"{run.solver} {_FAILURES[outcome]}")
    duals = None if matrix.integer.any() else -matrix.sense * multipliers
    return Answer(_VERDICTS.get(outcome, Verdict.STOPPED), x if np.isfinite(x).all() else None, duals=duals)


class _Watch:
    """`x` is the last iterate, which is the answer if the next one comes too late."""

    def __init__(self, run: Run, sense: int) -> None:
        self.run, self._sense, self.progress = run, sense, f"{run.solver} is starting"
        self.x: np.ndarray | None = None

    def go_on(self, objective: float) -> bool:
        self.progress = f"{self.run.solver}: objective {self._sense * objective:,.8g}"
        return not self.run.stopped


class _Callback(casadi.Callback):
    """Called after each iteration."""

    def __init__(self, watch: _Watch, variables: int) -> None:
        super().__init__()
        self._watch, self._lengths = watch, {"f": 1, "x": variables}
        self.construct("watch", {})

    def get_n_in(self) -> int:
        return casadi.nlpsol_n_out()

    def get_sparsity_in(self, i: int) -> casadi.Sparsity:
        length = self._lengths.get(casadi.nlpsol_out(i))
        return casadi.Sparsity(0, 0) if length is None else casadi.Sparsity.dense(length)

    def eval(self, arguments: list[Any]) -> list[int]:
        given = dict(zip(casadi.nlpsol_out(), arguments, strict=True))
        self._watch.x = given["x"].full().ravel()
        return [0 if self._watch.go_on(float(given["f"])) else 1]


def _casadi(
    problem: Smooth, watch: _Watch, effort: Effort, options: dict[str, Any]
) -> tuple[object, np.ndarray, np.ndarray]:
    matrix, run = problem.matrix, watch.run
    _check_library(options)
    settings: dict[str, Any] = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
    no_parameters = casadi.SX.sym("p", 0)
    settings["jac_g"] = casadi.Function("jac_g", [problem.x, no_parameters], [problem.g, problem.jacobian()])
    if run.solver == "bonmin":
        limits = {"time_limit": min(max(run.remaining, 0.01), 1e10), "allowable_fraction_gap": effort.gap}
        options = {**limits, **options}
        settings |= {"discrete": matrix.integer.tolist(), "calc_multipliers": False}
    else:
        settings["iteration_callback"] = _Callback(watch, len(matrix.variables))
    # CasADi prints through Python, and standard output is for results.
    quiet = options["print_level"] == 0
    with silenced() if quiet else contextlib.nullcontext():
        try:
            parts = {"x": problem.x, "f": problem.f, "g": problem.g}
            solver = casadi.nlpsol("solver", run.solver, parts, {**settings, run.solver: options})
            found = solver(
                x0=problem.start(), lbx=matrix.lower, ubx=matrix.upper, lbg=matrix.row_lower, ubg=matrix.row_upper
            )
        except RuntimeError as error:
            cause = str(error).splitlines()[-1].rpartition(".cpp:")[2].partition(" ")[2]
            raise (InputError if "option" in cause.lower() else SolverError)(f"{run.solver}: {cause}") from error
    return solver.stats()["return_status"], found["x"].full().ravel(), found["lam_g"].full().ravel()


def _check_library(options: dict[str, Any]) -> None:
    """Ipopt loads the HSL solvers when it needs them, and crashes on some if they are not there."""
    if (name := str(options.get("linear_solver", ""))).lower().startswith("ma"):
        library = options.get("hsllib", "libhsl." + {"win32": "dll", "darwin": "dylib"}.get(sys.platform, "so"))
        if not any(map(_loads, (library, Path(casadi.__file__).with_name(Path(library).name)))):
            raise InputError(f"the linear_solver {name} needs HSL's {library}; the option hsllib says where it is")


def _loads(library: str | Path) -> bool:
    try:
        return bool(ctypes.CDLL(str(library)))
    except OSError:
        return False


class _Problem:
    """The functions that cyipopt calls, under the names that it expects."""

    def __init__(self, problem: Smooth, watch: _Watch) -> None:
        self._problem, self._watch = problem, watch
        self._gradient, self._jacobian, self._hessian = problem.derivatives()

    def objective(self, x: np.ndarray) -> float:
        return float(self._problem.values(x)[0])

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return self._problem.values(x)[1].full().ravel()

    def gradient(self, x: np.ndarray) -> np.ndarray:
        self._watch.x = x.copy()  # It is asked for only at the points that Ipopt accepts.
        return self._gradient(x).full().ravel()

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return np.array(self._jacobian(x).nonzeros())

    def jacobianstructure(self) -> tuple[np.ndarray, ...]:
        return tuple(np.array(side, dtype=int) for side in self._jacobian.sparsity_out(0).get_triplet())

    def hessian(self, x: np.ndarray, multipliers: np.ndarray, weight: float) -> np.ndarray:
        return np.array(self._hessian(x, multipliers, weight).nonzeros())

    def hessianstructure(self) -> tuple[np.ndarray, ...]:
        return tuple(np.array(side, dtype=int) for side in self._hessian.sparsity_out(0).get_triplet())

    def intermediate(self, _mode: int, _iteration: int, objective: float, *_: object) -> bool:
        return self._watch.go_on(objective)


def _cyipopt(
    problem: Smooth, watch: _Watch, _: Effort, options: dict[str, Any]
) -> tuple[object, np.ndarray, np.ndarray]:
    try:
        import cyipopt
    except ImportError as error:
        raise InputError("cyipopt is not installed; install the extra cyipopt, or use the solver ipopt") from error
    matrix = problem.matrix
    sizes = len(matrix.variables), len(matrix.constraints)
    solver = cyipopt.Problem(
        *sizes, _Problem(problem, watch), matrix.lower, matrix.upper, matrix.row_lower, matrix.row_upper
    )
    for name, value in options.items():
        try:
            solver.add_option(name, value)
        except TypeError as error:
            raise InputError(f"Ipopt has no option {name!r} that takes the value {value!r}") from error
    x, info = solver.solve(problem.start())
    return info["status"], x, info["mult_g"]
