"""The function that an experiment, a benchmark or an export names: a problem's, or the user's own."""

import inspect
import re
import runpy
import sys
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

import roadopt
from roadopt.experiments.tasks import Call
from roadopt.instances.errors import InputError, RoadoptError, check_choice
from roadopt.registry import PROBLEMS

Function = Callable[..., Any]


def problem_function(problem: str | Function) -> Function:
    """The function that solves a problem. A user's own function stands for itself."""
    if callable(problem):
        return problem
    check_choice("problem", problem, PROBLEMS)
    return getattr(roadopt, problem)


def model_function(problem: str | Function) -> Function:
    """The function that builds a problem's model. A user's own function stands for itself."""
    if callable(problem):
        return problem
    check_choice("problem", problem, [name for name, entry in PROBLEMS.items() if entry.has_model])
    return getattr(roadopt, PROBLEMS[problem].model_name)


def build_model(function: Function, arguments: dict[str, Any]) -> pyo.Block:
    """A model from its builder's arguments, among which `customize` edits it."""
    parameters = inspect.signature(function).parameters
    given = {name: value for name, value in arguments.items() if name != "customize" or name in parameters}
    for name, parameter in parameters.items():
        # On the command line, a list of one number looks like a number.
        if isinstance(given.get(name), int | float) and re.match(r"[\w.]*Sequence\[", str(parameter.annotation)):
            given[name] = [given[name]]
    model = Call(function, given)()
    if not isinstance(model, pyo.Block):
        raise InputError(f"{name_of(function)} returned a {type(model).__name__}, not a Pyomo model")
    if arguments.get("customize") is not None and "customize" not in given:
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
