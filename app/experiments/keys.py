"""A hash of all that decides a run, so that a changed setting never meets an old answer."""

import dataclasses
import hashlib
import inspect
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

from roadopt.experiments.machine import solving_files, versions
from roadopt.experiments.tasks import Call, Task
from roadopt.instances import Instance


class Keys:
    """Hashes values by content. A user's function counts with its code and all that the code refers to.

    `modules` collects the user's own modules that were met, which another machine may not have.
    """

    def __init__(self) -> None:
        self.modules: set[ModuleType] = set()
        self._instances: dict[Instance, str] = {}
        self._open: list[int] = []

    def of(self, task: Task) -> str:
        limits = [limit and float(limit) for limit in (task.deadline, task.memory)]
        return self.digest((task, limits, versions()))[:20]

    def digest(self, value: Any) -> str:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, str | bytes | int | float | Enum):
            return _hash(repr(value))
        if isinstance(value, Instance) and value in self._instances:
            return self._instances[value]
        if id(value) in self._open:  # It refers to itself, as a recursive function does.
            return str(self._open.index(id(value)))
        self._open.append(id(value))
        digest = _hash(" ".join([type(value).__name__, *map(self.digest, self._parts(value))]))
        self._open.pop()
        if isinstance(value, Instance):
            self._instances[value] = digest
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
                return [getattr(value, part.name) for part in dataclasses.fields(value) if part.name != "read_from"]
            case pd.DataFrame() | pd.Series():
                return [value.to_csv()]
            case np.ndarray():
                return [value.shape, str(value.dtype), value.tolist() if value.dtype == object else value.tobytes()]
            case PathLike():
                return _contents(Path(value))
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
        return [cloudpickle.dumps(value)]

    def _definition(self, value: ModuleType | FunctionType | type) -> list[Any]:
        if _is_library(value):
            return [getattr(value, "__module__", ""), getattr(value, "__qualname__", value.__name__)]
        module = inspect.getmodule(value)
        if module and module.__name__.partition(".")[0] not in ("__main__", "roadopt"):
            self.modules.add(module)
        if isinstance(value, ModuleType):
            return [value.__name__, *_contents(Path(inspect.getfile(value)))]
        if isinstance(value, type):
            members = {name: item for name, item in vars(value).items() if name[0] != "_" or inspect.isfunction(item)}
            return [value.__qualname__, value.__bases__, members]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *_referred_to(value)]


def _referred_to(function: FunctionType) -> Iterator[Any]:
    """The values of a function's closure and globals, and what it takes from the user's modules among them."""
    names = sorted(set(_names(function.__code__)))
    values = [cell.cell_contents for cell in function.__closure__ or ()]
    values += [function.__globals__[name] for name in names if name in function.__globals__]
    for value in values:
        yield value
        if isinstance(value, ModuleType) and not _is_library(value):
            yield [vars(value)[name] for name in names if name in vars(value)]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _names(inner)


def _is_library(definition: Any) -> bool:
    """Whether `versions` stands for this module, function or class."""
    if isinstance(definition, FunctionType):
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


def _contents(path: Path) -> list[Any]:
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    return [(file.name, file.is_file() and file.read_bytes()) for file in files]


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
