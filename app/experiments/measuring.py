"""One run of a benchmark: build a model, solve it, and check the answer without the solver's help."""

import math
import time
from functools import cache
from typing import Any

import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from roadopt.commands.solve import solve
from roadopt.experiments.problems import Function, build_model, model_function
from roadopt.experiments.tasks import Call
from roadopt.instances.errors import InfeasibleError, RoadoptError
from roadopt.registry import PROBLEMS
from roadopt.solvers.backends.answer import NoSolutionError, relative_gap
from roadopt.solvers.backends.matrix import Matrix, active_constraints, active_objective
from roadopt.solvers.backends.probe import fault, kind_of

TOLERANCE = 1e-5

# Trying a solver also loads its libraries, which would otherwise be timed with a process's first model.
_fault = cache(fault)


def measure(
    problem: str | Function, building: dict[str, Any], solver: str, threads: int, solving: dict[str, Any]
) -> dict[str, Any]:
    """`building` and `solving` are the arguments of the model's builder and of `solve`."""
    if isinstance(building.get("instance"), Call):
        building = building | {"instance": building["instance"]()}
    function = model_function(problem)
    began = time.perf_counter()
    model = build_model(function, building)
    build_seconds = time.perf_counter() - began
    matrix, row = _described(model)
    row["build_seconds"] = build_seconds
    if reason := _fault(solver, row["kind"]):
        return row | {"status": "unsupported", "note": f"it fails on a tiny {row['kind']}: {reason}"}
    for variable in matrix.variables:  # Not every solver takes a start, so none gets one.
        if variable.is_integer():
            variable.set_value(None)
    row |= _solved(model, {"solver": solver, "threads": threads, **solving})
    if "solver_objective" in row:
        row |= _verified(model, matrix, row["bound"])
        if not matrix.integer.any():
            row |= {"nodes": None, "first_solution_seconds": row["solve_seconds"]}
    true_objective = PROBLEMS[problem].hook("true_objective") if isinstance(problem, str) else None
    if true_objective and "objective" in row and not building.get("customize"):
        try:
            row["true_objective"] = true_objective(building["instance"], model)
        except RoadoptError as error:
            row["note"] = f"its design has no true objective: {error}"
    return row


def _described(model: pyo.Block) -> tuple[Matrix, dict[str, Any]]:
    constraints, curves = active_constraints(model), dict[int, Any]()
    matrix = Matrix.of_parts(constraints, active_objective(model), nonlinear=curves)
    curved = (constraint for constraint in constraints if id(constraint) in curves)
    return matrix, {
        "kind": kind_of(bool(matrix.integer.any()), bool(curves)),
        "sense": "min" if matrix.sense == 1 else "max",
        "variables": len(matrix.variables),
        "integers": int(matrix.integer.sum()),
        "constraints": len(constraints),
        "nonzeros": int(matrix.rows.count_nonzero()) + sum(map(_only_in_curves, curved)),
    }


def _only_in_curves(constraint: Any) -> int:
    terms = generate_standard_repn(constraint.body, quadratic=False)
    return len(set(map(id, terms.nonlinear_vars)) - set(map(id, terms.linear_vars)))


def _solved(model: pyo.Block, options: dict[str, Any]) -> dict[str, Any]:
    began = time.perf_counter()
    try:
        found = solve(model, progress=False, **options)
        row = {"status": found.status, "solver_objective": found.objective, "bound": found.bound}
        row |= {"nodes": found.nodes, "first_solution_seconds": found.first_solution_seconds}
    except NoSolutionError as error:
        row = {"status": "no_solution", "bound": error.answer.bound, "nodes": error.answer.nodes}
    except InfeasibleError as error:
        row = {"status": "infeasible", "note": str(error)}
    return row | {"solve_seconds": time.perf_counter() - began}


def _verified(model: pyo.Block, matrix: Matrix, bound: float | None) -> dict[str, Any]:
    """The objective by Pyomo's own arithmetic, if the point keeps every constraint, bound and integer."""
    misses = [_miss(constraint) for constraint in matrix.constraints]
    for variable in matrix.variables:
        misses.append(_outside(variable.value, *variable.bounds) / max(abs(variable.value), 1))
        misses.append(abs(variable.value - round(variable.value)) * variable.is_integer())
    violation = max(misses, default=0.0)
    if violation > TOLERANCE:
        return {"status": "invalid", "violation": violation}
    objective = active_objective(model)
    value = 0.0 if objective is None else pyo.value(objective)
    return {"objective": value, "gap": relative_gap(value, bound), "violation": violation}


def _miss(constraint: Any) -> float:
    """How far a constraint is from holding, relative to the size of its terms."""
    value = pyo.value(constraint.body, exception=False)
    if not isinstance(value, int | float) or math.isnan(value):
        return math.inf
    miss = _outside(value, constraint.lb, constraint.ub)
    if miss == 0:
        return 0.0
    terms = generate_standard_repn(constraint.body, quadratic=False)
    size = sum(
        abs(factor * variable.value) for factor, variable in zip(terms.linear_coefs, terms.linear_vars, strict=True)
    )
    return miss / max(size, abs(value), 1)


def _outside(value: float, lower: float | None, upper: float | None) -> float:
    return max(0.0 if lower is None else lower - value, 0.0 if upper is None else value - upper, 0.0)
