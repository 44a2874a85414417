"""The solvers besides HiGHS and Ipopt, by name."""

import dataclasses
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo

from roadopt.instances.errors import RoadoptError, SolverError
from roadopt.solvers.backends.answer import Answer, Effort, Verdict
from roadopt.solvers.backends.background import in_background
from roadopt.solvers.backends.interfaces.by_pyomo import solve_by_pyomo
from roadopt.solvers.backends.interfaces.cbc import Cbc
from roadopt.solvers.backends.interfaces.cplex import Cplex
from roadopt.solvers.backends.interfaces.files import write_curved, write_mps
from roadopt.solvers.backends.interfaces.glpk import Glpk
from roadopt.solvers.backends.interfaces.gurobi import Gurobi
from roadopt.solvers.backends.interfaces.interface import Controls, Interface, ModelFile
from roadopt.solvers.backends.interfaces.scip import Scip
from roadopt.solvers.backends.interfaces.xpress import Xpress
from roadopt.solvers.backends.matrix import Matrix
from roadopt.solvers.run import Run

INTERFACES: dict[str, type[Interface]] = {each.name: each for each in (Cbc, Glpk, Scip, Gurobi, Cplex, Xpress)}
_PYOMO_NAMES = ("{}", "{}_direct", "{}_persistent", "appsi_{}", "{}_direct_v2", "{}_persistent_v2")
_CONTROLS = {name: each.controls for name, each in INTERFACES.items()}
_CONTROLS["highs"] = Controls("time_limit", "mip_rel_gap", "threads", "mip_max_nodes", "random_seed")


def interface_of(name: str) -> type[Interface] | None:
    """roadopt's own interface for any of Pyomo's names of a solver, if the solver is installed for it."""
    if name == "cplex" and shutil.which(name):  # That is the full edition, and the package may be the limited one.
        return None
    found = (each for each in INTERFACES.values() if name in [form.format(each.name) for form in _PYOMO_NAMES])
    return next((each for each in found if each.installed()), None)


def solve_named(model: pyo.Block, matrix: Matrix, run: Run, effort: Effort, start: np.ndarray | None) -> Answer:
    """A linear model. The answer is in the model's own sense."""
    if (interface := interface_of(run.solver)) is None:
        if start is not None:
            matrix.load(start)
        return solve_by_pyomo(model, matrix.variables, run, _options(run, effort), warm=start is not None)
    whole = matrix.integer
    lower, upper = (
        np.where(whole, np.ceil(matrix.lower), matrix.lower),
        np.where(whole, np.floor(matrix.upper), matrix.upper),
    )
    if (lower > upper).any() or (matrix.row_lower > matrix.row_upper).any():
        return Answer(Verdict.INFEASIBLE)
    binding = np.flatnonzero(np.isfinite(matrix.row_lower) | np.isfinite(matrix.row_upper))
    with _scratch(run) as folder:
        written = matrix.replace(lower=lower, upper=upper).only_rows(binding)
        file = write_mps(written, folder, start if whole.any() and interface.starts else None)
        answer = _solve(interface(), file, run, effort)
    duals = None
    if answer.duals is not None:
        duals = np.zeros(len(matrix.constraints))
        duals[binding] = matrix.sense * answer.duals
    return dataclasses.replace(answer, bound=None if answer.bound is None else matrix.sense * answer.bound, duals=duals)


def solve_curved(model: pyo.Block, run: Run, effort: Effort) -> tuple[Answer, list[Any]]:
    """A model that is not linear, and the variables of the answer. Only a global solver's optimum is one."""
    interface = interface_of(run.solver)
    if interface is not None and interface.curved:
        with _scratch(run) as folder:
            file, variables = write_curved(model, folder, interface.curved, run.solver)
            return _solve(interface(), file, run, effort), variables
    variables = [variable for variable in model.component_data_objects(pyo.Var) if not variable.fixed]
    answer = solve_by_pyomo(model, variables, run, _options(run, effort), warm=False)
    verdict = Verdict.STOPPED if answer.verdict is Verdict.OPTIMAL else answer.verdict
    return dataclasses.replace(answer, verdict=verdict, bound=None), variables


def _solve(solver: Interface, file: ModelFile, run: Run, effort: Effort) -> Answer:
    options, text = _options(run, effort), f"{solver.name} is solving"
    try:
        answer = in_background(
            lambda: solver.solve(file, options), run, lambda: text, lambda: solver.stop(run.interrupted), solver.grace
        )
    except (RoadoptError, MemoryError):
        raise
    except Exception as error:  # Each solver has exceptions of its own.
        raise SolverError(f"{solver.name} failed: {str(error).strip() or type(error).__name__}") from error
    finally:
        solver.abandon()
    return answer or Answer(Verdict.STOPPED)


def _options(run: Run, effort: Effort) -> dict[str, Any]:
    """The user's own options replace those that follow from the run. The seed 0 is the solver's default."""
    controls = next((controls for name, controls in _CONTROLS.items() if name in run.solver), ())
    seconds = None if run.time_limit is None else max(run.remaining, 0.01)
    values = seconds, effort.gap, run.threads, effort.node_limit, run.seed % 2_000_000_000 or None
    implied = {name: value for name, value in zip(controls, values, strict=False) if name and value is not None}
    return implied | dict(run.solver_options)


@contextmanager
def _scratch(run: Run) -> Iterator[Path]:
    try:
        with tempfile.TemporaryDirectory(prefix="roadopt-", ignore_cleanup_errors=True) as folder:
            yield Path(folder)
    except OSError as error:
        raise SolverError(f"the model cannot be written for {run.solver}: {error}") from error
