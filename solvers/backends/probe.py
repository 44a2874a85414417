"""Whether a solver is there, and whether it finds the known optima of four tiny models."""

import math
from functools import cache
from importlib import metadata

import pyomo.environ as pyo

from roadopt.instances.errors import InputError, RoadoptError
from roadopt.solvers.backends.answer import Solution
from roadopt.solvers.backends.interfaces.by_pyomo import open_solver
from roadopt.solvers.backends.named import interface_of
from roadopt.solvers.backends.solving import solve_model
from roadopt.solvers.run import Run

# The most of 3x + 2y, or of 3 ln(1 + x) + 2 ln(1 + y), with 2x + 2y <= 7 and 0 <= x, y <= 3.
OPTIMA = {
    "LP": 10.0,
    "MILP": 9.0,
    "NLP": 3 * math.log(3.3) + 2 * math.log(2.2),
    "MINLP": 3 * math.log(3) + 2 * math.log(2),
}
ABILITIES = ("start", "seed", "node_limit", "ctrl_c")
_PACKAGES = {"highs": "highspy", "ipopt": "casadi", "bonmin": "casadi", "cyipopt": "cyipopt"}


def kind_of(integer: bool, nonlinear: bool) -> str:
    return "MI" * integer + ("NLP" if nonlinear else "LP")


@cache
def solver_version(name: str) -> str | None:
    """None if the solver is not installed."""
    try:
        if name in _PACKAGES:
            return f"{_PACKAGES[name]} {metadata.version(_PACKAGES[name])}"
        if interface := interface_of(name):
            return interface.version()
        version = open_solver(name).version()
    except (InputError, metadata.PackageNotFoundError):
        return None
    return ".".join(map(str, version[:3])) if isinstance(version, tuple) else str(version or "unknown")


def abilities(name: str) -> dict[str, bool]:
    """What roadopt passes to a solver, and whether it gets the incumbent back after Ctrl-C."""
    steered, smooth = name == "highs", name in ("ipopt", "cyipopt")
    found = dict.fromkeys(ABILITIES, steered) | {"start": steered or smooth, "ctrl_c": steered or smooth}
    if interface := interface_of(name):
        controls = interface.controls
        found = {"start": interface.starts, "seed": bool(controls.seed), "node_limit": bool(controls.node_limit)}
        found["ctrl_c"] = interface.stops
    return found


def gives_duals(solver: str) -> bool:
    """The dual of the one row is 1: half of what a unit of y gains."""
    try:
        model = _model("LP")
        return math.isclose(_solved(model, solver).duals.get(model.room, 0.0), 1.0, rel_tol=1e-5)
    except Exception:  # A broken installation may raise anything.
        return False


def size_limit(solver: str) -> str:
    """What the solver says to a model that is too large for the free editions, if it refuses it."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(6000), bounds=(1, 2))
    model.cost = pyo.Objective(expr=sum(model.x.values()))
    try:
        _solved(model, solver)
    except RoadoptError as error:
        return str(error).strip().partition("\n")[0]
    return ""


def fault(solver: str, kind: str) -> str:
    """Why the solver does not solve the model of this kind, or nothing if it does."""
    try:
        found = _solved(_model(kind), solver).objective
    except Exception as error:  # A broken installation may raise anything.
        return str(error).strip().partition("\n")[0] or type(error).__name__
    return "" if math.isclose(found, OPTIMA[kind], rel_tol=1e-5) else f"it found {found:g}, not {OPTIMA[kind]:g}"


def _solved(model: pyo.ConcreteModel, solver: str) -> Solution:
    return solve_model(model, Run(time_limit=20, solver=solver, threads=1))


def _model(kind: str) -> pyo.ConcreteModel:
    model = pyo.ConcreteModel()
    model.x = pyo.Var("xy", bounds=(0, 3), within=pyo.Integers if kind.startswith("MI") else pyo.Reals)
    x, y = (pyo.log(1 + one) if kind.endswith("NLP") else one for one in model.x.values())
    model.room = pyo.Constraint(expr=2 * sum(model.x.values()) <= 7)
    model.gain = pyo.Objective(expr=3 * x + 2 * y, sense=pyo.maximize)
    return model
