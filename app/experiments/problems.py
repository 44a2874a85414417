"""The problems that experiments, benchmarks and exports know by name, and functions that users name."""

import inspect
import re
import runpy
import sys
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import pyomo.environ as pyo

import roadopt
from roadopt.experiments.tasks import Call
from roadopt.instances import Instance
from roadopt.instances.errors import InputError, RoadoptError, check_choice

Function = Callable[..., Any]


class Problem(NamedTuple):
    """Public functions by name. `true_objective` values a solution of a model that only approximates the problem."""

    solve: str
    build: str | None
    true_objective: Callable[[Instance, pyo.ConcreteModel], float] | None = None


def _true_profit(instance: Instance, model: pyo.ConcreteModel) -> float:
    from roadopt.designs import design_columns
    from roadopt.models.pricing import build
    from roadopt.solvers.pricing.problem import Problem as Pricing

    design = Pricing(instance, build, build, None, lines=1, levels=2).traffic_in(model).design
    table = instance.links[["from", "to"]].assign(**design_columns(instance, design))
    return roadopt.price(instance, design=table, threads=1, progress=False).objective


def _true_travel_time(instance: Instance, model: pyo.ConcreteModel) -> float:
    def as_solved(other: pyo.ConcreteModel) -> None:
        for link, built in model.build.items():
            other.build[link].fix(round(built.value))

    return roadopt.select(instance, budget_share=1, customize=as_solved, threads=1, progress=False).objective


PROBLEMS = {
    "price": Problem("price", "price_model", _true_profit),
    "assign": Problem("assign", "assign_model"),
    "dedicate": Problem("dedicate", "dedicate_model"),
    "expand": Problem("expand", "expand_model"),
    "stage": Problem("stage", "stage_model"),
    "reliability": Problem("reliability", "reliability_model"),
    "select": Problem("select", "select_model", _true_travel_time),
    "focus": Problem("focus", None),
}


def problem_function(problem: str | Function, role: str) -> Function:
    """The function that solves a problem, or builds its model, by `role`. A user's own function stands for itself."""
    if callable(problem):
        return problem
    check_choice("problem", problem, [name for name, known in PROBLEMS.items() if getattr(known, role)])
    return getattr(roadopt, getattr(PROBLEMS[problem], role))


def build_model(function: Function, arguments: dict[str, Any]) -> pyo.Block:
    """A model from its builder's arguments, among which `customize` edits it."""
    given = {name: value for name, value in arguments.items() if name != "customize"}
    for name, parameter in inspect.signature(function).parameters.items():
        # On the command line, a list of one number looks like a number.
        if isinstance(given.get(name), int | float) and re.match(r"[\w.]*Sequence\[", str(parameter.annotation)):
            given[name] = [given[name]]
    model = Call(function, given)()
    if not isinstance(model, pyo.Block):
        raise InputError(f"{name_of(function)} returned a {type(model).__name__}, not a Pyomo model")
    if arguments.get("customize") is not None:
        arguments["customize"](model)
    return model


def check_options(function: Function, given: Iterable[str], extra: Iterable[str] = ()) -> None:
    """Refuse a misspelt or missing option now, rather than once in every run."""
    parameters, given = dict(inspect.signature(function).parameters), list(given)
    if function is roadopt.assign_model:  # It passes the rest of its keywords on.
        from roadopt.formulations.assignment.setting import Setting

        del parameters["setting"]
        parameters |= inspect.signature(Setting).parameters
    if not any(one.kind is one.VAR_KEYWORD for one in parameters.values()):
        for name in given:
            check_choice("option", name, [*parameters, *extra])
    for name, one in parameters.items():
        if one.default is one.empty and one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL) and name not in given:
            raise InputError(f"{name_of(function)} needs {'an instance' if name == 'instance' else repr(name)}")


def name_of(function: Function) -> str:
    return getattr(function, "__name__", type(function).__name__)


def function_reader(folder: Path) -> Callable[[Any], Any]:
    """Turns text like `edits.py:cautious` into that function, and leaves all else. It runs each file once."""
    definitions = cache(_definitions)

    def read(value: Any) -> Any:
        named = re.fullmatch(r"(.+\.py):(\w+)", value) if isinstance(value, str) else None
        if not named:
            return value
        functions = definitions(folder / named[1])
        check_choice(f"function of {named[1]},", named[2], functions)
        return functions[named[2]]

    return read


def _definitions(file: Path) -> dict[str, Function]:
    if not file.is_file():
        raise InputError(f"{file}: no such file")
    if str(file.resolve().parent) not in sys.path:  # It may import its neighbours, as a script does.
        sys.path.append(str(file.resolve().parent))
    try:
        return {name: value for name, value in runpy.run_path(str(file)).items() if callable(value)}
    except RoadoptError:
        raise
    except Exception as error:
        raise InputError(f"{file}: {type(error).__name__}: {error}") from error
