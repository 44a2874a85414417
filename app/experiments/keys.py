"""A hash of all that decides a run, so that a changed setting never meets an old answer."""

import contextlib
import dataclasses
import dis
import hashlib
import importlib.util
import inspect
import pickle
import sys
import sysconfig
from collections.abc import Iterator, Mapping, Set
from enum import Enum
from functools import cache, partial
from os import PathLike
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from roadopt.experiments.machine import solver_versions, solving_files, versions
from roadopt.experiments.parcels import contents
from roadopt.experiments.tasks import Call, Task
from roadopt.instances import Instance
from roadopt.instances.errors import InputError


class Keys:
    """Hashes values by content. A user's function counts with its code and all that the code refers to.

    `modules` collects the user's own modules that were met, which another machine may not have.
    """

    def __init__(self) -> None:
        self.modules: set[ModuleType] = set()
        self._known: dict[int, tuple[str, object]] = {}  # An entry keeps its value alive, and so its id unique.
        self._cycles = 0
        self._open: list[int] = []

    def of(self, task: Task) -> str:
        limits = [limit and float(limit) for limit in (task.deadline, task.memory)]
        return self.digest((task, limits, versions(), solver_versions(task.arguments)))[:20]

    def digest(self, value: Any) -> str:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, str | bytes | int | float | Enum):
            return _hash(repr(value))
        if id(value) in self._known:
            return self._known[id(value)][0]
        if id(value) in self._open:  # It refers to itself, as a recursive function does.
            self._cycles += 1
            return str(self._open[::-1].index(id(value)))
        cycles = self._cycles
        self._open.append(id(value))
        digest = _hash(" ".join([type(value).__name__, *map(self.digest, self._parts(value))]))
        self._open.pop()
        if self._cycles == cycles and isinstance(value, Instance | FunctionType | ModuleType | type):
            self._known[id(value)] = digest, value
        return digest

    def _parts(self, value: Any) -> list[Any]:
        match value:
            case list() | tuple():
                return list(value)
            case Set():
                return sorted(map(self.digest, value))
            case Mapping():
                return list(value.items())
            case Call():
                return [value.resolved(), sorted(value.arguments.items())]
            case Instance():
                # Stored runs of an instance without the later fields keep the keys that they have.
                later = {"turns": len(value.turns), "distance_factor": value.distance_factor}
                left_out = ["read_from", "remarks", *(name for name, present in later.items() if not present)]
                return [getattr(value, part.name) for part in dataclasses.fields(value) if part.name not in left_out]
            case pd.DataFrame() | pd.Series():
                return [value.to_csv(), str(value.dtypes)]
            case np.ndarray():
                return [value.shape, str(value.dtype), value.tolist() if value.dtype == object else value.tobytes()]
            case PathLike():
                return contents(Path(value))
            case partial():
                return [value.func, value.args, value.keywords]
            case MethodType():
                return [value.__func__, value.__self__]
            case staticmethod() | classmethod():
                return [value.__func__]
            case property():
                return [value.fget]
            case CodeType():
                return [value.co_code, value.co_consts, value.co_names, value.co_varnames, value.co_exceptiontable]
            case ModuleType() | FunctionType() | type():
                return self._definition(value)
        if hasattr(value, "__wrapped__"):
            return [type(value), value.__wrapped__]
        if hasattr(value, "__dict__") and (dataclasses.is_dataclass(value) or not _is_library(type(value))):
            return [type(value), vars(value)]
        try:
            return [cloudpickle.dumps(value)]
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(f"a run needs a {type(value).__name__}, which cannot go to another process") from error

    def _definition(self, value: ModuleType | FunctionType | type) -> list[Any]:
        if _is_library(value):
            home = getattr(value, "__module__", None) or value.__name__
            version = getattr(sys.modules.get(home.partition(".")[0]), "__dict__", {}).get("__version__")
            return [home, getattr(value, "__qualname__", ""), str(version)]
        module = inspect.getmodule(value)
        if module and module.__name__.partition(".")[0] not in ("__main__", "roadopt"):
            self.modules.add(module)
        if isinstance(value, ModuleType):
            return [value.__name__, *contents(Path(inspect.getfile(value)))]
        if isinstance(value, type):
            members = {
                name: item
                for name, item in vars(value).items()
                if not name.startswith(("__", "_abc_")) or inspect.isfunction(item)
            }
            return [value.__qualname__, value.__bases__, members]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *_referred_to(value)]


def _referred_to(function: FunctionType) -> Iterator[Any]:
    """The values of a function's closure and globals, and what it takes from the user's modules among them."""
    codes = list(_nested(function.__code__))
    names = sorted({name for code in codes for name in code.co_names})
    values = [cell.cell_contents for cell in function.__closure__ or ()]
    values += [function.__globals__[name] for name in names if name in function.__globals__]
    values += [module for code in codes for module in _own_imports(code)]
    for value in values:
        yield value
        if isinstance(value, ModuleType) and not _is_library(value):
            yield [vars(value)[name] for name in names if name in vars(value)]


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _nested(inner)


@cache
def _imported_names(code: CodeType) -> list[str]:
    return [step.argval for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME"]


def _own_imports(code: CodeType) -> list[ModuleType]:
    """The user's modules that are imported inside a function."""
    modules = []
    for name in _imported_names(code):
        with contextlib.suppress(ImportError, ValueError):
            spec = importlib.util.find_spec(name)
            if spec and spec.has_location and not _is_library_file(spec.origin):
                modules.append(importlib.import_module(name))
    return modules


def _is_library(definition: Any) -> bool:
    """Whether `versions` stands for this module, function or class."""
    if isinstance(definition, FunctionType):
        if hasattr(definition, "__wrapped__") and Path(definition.__code__.co_filename) in solving_files():
            return _is_library(definition.__wrapped__)  # A command's wrapper holds nothing but the command.
        # A closure, or a library's wrapper, may hold anything. A generated method has no file, and counts by its code.
        return definition.__closure__ is None and _is_library_file(definition.__code__.co_filename)
    module = definition if isinstance(definition, ModuleType) else sys.modules.get(definition.__module__)
    if module is None or module.__name__ == "__main__":
        return False
    file = getattr(module, "__file__", None)
    return file is None or _is_library_file(file)


@cache
def _is_library_file(name: str) -> bool:
    file = Path(name)
    installed = {"site-packages", "dist-packages"} & set(file.parts) or file.is_relative_to(
        sysconfig.get_path("stdlib")
    )
    return bool(installed) or file in solving_files()


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
