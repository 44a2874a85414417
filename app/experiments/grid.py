"""From an experiment's file, or the same settings in Python, to the list of its runs."""

import dataclasses
import itertools
import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from roadopt.experiments.problems import Function, check_options, function_reader, name_of
from roadopt.experiments.records import FORMAT_VERSION
from roadopt.experiments.tasks import Call
from roadopt.instances import Instance, load, pricing_instance, town
from roadopt.instances.bundled import BUNDLED
from roadopt.instances.errors import InputError, check_choice
from roadopt.instances.files import check_format_version, read_table, read_text
from roadopt.instances.towns import joined_towns
from roadopt.result import load_result

GENERATORS: dict[str, Function] = {"town": town, "joined_towns": joined_towns, "pricing_instance": pricing_instance}
_SETTINGS = ("problem", "instances", "grid", "options", "deadline", "memory")


@dataclass(frozen=True, eq=False)
class Case:
    """One run. `columns` are its settings as the table shows them, and `arguments` as its function takes them."""

    problem: str | Function
    columns: dict[str, Any]
    arguments: dict[str, Any]
    deadline: float | None
    memory: float | None


def read_cases(problem: str | PathLike[str] | Function, **settings: Any) -> list[Case]:
    """`problem` may be a TOML file, and the settings that are given then replace or add to the file's."""
    given = {name: value for name, value in settings.items() if value is not None}
    if callable(problem) or not (isinstance(problem, PathLike) or str(problem).endswith(".toml")):
        return list(_Reader(Path()).cases({"problem": problem, **given}))
    path = Path(problem)
    text = read_text(path)
    try:
        common = tomllib.loads(text)
        check_format_version(common.pop("format_version", 1), FORMAT_VERSION, Path(path.name))
        parts, reader = _values("part", common.pop("part", [{}])), _Reader(path.parent)
        return [case for part in parts for case in reader.cases(_merged(_merged(common, part), given))]
    except (tomllib.TOMLDecodeError, InputError) as error:
        raise InputError(f"{path}: {error}") from error


def typed(text: str) -> Any:
    """A number or a truth value if the text reads as one."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return {"true": True, "false": False}.get(text, text)


class _Reader:
    """Reads every file here, relative to `folder`, so that runs are known by content and workers need no disk."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._function = folder, function_reader(folder)
        self._load: Callable[..., Instance] = cache(self._instance)

    def cases(self, settings: Mapping[str, Any]) -> Iterator[Case]:
        for name in settings:
            check_choice("setting", name, _SETTINGS)
        if "problem" not in settings:
            raise InputError('the problem is missing, as in problem = "price"')
        problem, points = self._function(settings["problem"]), _points(settings)
        entries = settings.get("instances", [None])
        entries = [entries] if isinstance(entries, str | PathLike | Instance) else _values("instances", entries)
        instances = [instance for entry in entries for instance in self._instances(entry)]
        for (columns, instance), point in itertools.product(instances, points):
            arguments = _with_solver_options({name: self._argument(name, value) for name, value in point.items()})
            columns = {"problem": name_of(problem) if callable(problem) else problem, **columns, **point}
            yield Case(problem, _shown(columns), instance | arguments, settings.get("deadline"), settings.get("memory"))

    def _instances(self, entry: Any) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
        """The columns that name each instance of an entry, and its argument."""
        if entry is None:
            yield {}, {}
        elif isinstance(entry, Mapping) and "generator" in entry:
            yield from self._generated(entry)
        elif isinstance(entry, Mapping):
            if "path" not in entry or set(entry) - {"path", "trips", "columns", "assume"}:
                raise InputError(
                    f"an instance's table has a generator, or a path, trips, columns and assume, not {entry}"
                )
            yield (
                {f"instance_{k}".removesuffix("_path"): v for k, v in entry.items()},
                {"instance": (self._load if set(entry) <= {"path", "trips"} else self._instance)(**entry)},
            )
        elif isinstance(entry, str | PathLike | Instance):
            yield {"instance": entry}, {"instance": self._load(entry)}
        else:
            raise InputError(f"an instance is a name, a path or a table, not {entry!r}")

    def _generated(self, entry: Mapping[str, Any]) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
        generator = self._function(entry["generator"])
        if not callable(generator):
            check_choice("generator", generator, GENERATORS)
            generator = GENERATORS[generator]
        axes = {name: _values(name, value) if _is_many(value) else [value] for name, value in entry.items()}
        del axes["generator"]
        check_options(generator, axes)
        for point in _product(axes):
            arguments = {name: self._load(value) if name == "network" else value for name, value in point.items()}
            columns = {"instance": name_of(generator), **{f"instance_{name}": value for name, value in point.items()}}
            yield columns, {"instance": Call(generator, arguments)}

    def _instance(self, path: Any, trips: Any = None, **reading: Any) -> Instance:
        named = isinstance(path, Instance) or (path in BUNDLED and not (self._folder / path / "demand.csv").exists())
        return load(path if named else self._folder / path, trips and self._folder / trips, **reading)

    def _argument(self, name: str, value: Any) -> Any:
        if name in ("out", "save_area", "progress", "instance", "trips", "columns", "assume"):
            hint = f"; write an instance as {{ path = ..., {name} = ... }}" * (name in ("trips", "columns", "assume"))
            raise InputError(f"{name} is not an option of the runs{hint}")
        if name in ("design", "changes") and isinstance(value, str | PathLike):
            return read_table(self._folder / value)[0]
        if name == "final" and value is not None:
            result = load_result(self._folder / value) if isinstance(value, str | PathLike) else value
            return dataclasses.replace(result, model=None, pictures={})
        return self._function(value)


def _merged(common: Mapping[str, Any], own: Any) -> dict[str, Any]:
    """A name in the one's grid or options takes the place of that name in both of the other's."""
    own = _table("part", own)
    named = {*_table("grid", own.get("grid", {})), *_table("options", own.get("options", {}))}
    merged = {**common, **own}
    for section in ("grid", "options"):
        kept = {name: value for name, value in _table(section, common.get(section, {})).items() if name not in named}
        merged[section] = kept | dict(own.get(section, {}))
    return merged


def _points(settings: Mapping[str, Any]) -> list[dict[str, Any]]:
    grid, options = (_table(name, settings.get(name, {})) for name in ("grid", "options"))
    for name in grid.keys() & options.keys():
        raise InputError(f"{name} is both in the grid and among the options")
    return [{**point, **options} for point in _product({name: _values(name, axis) for name, axis in grid.items()})]


def _product(axes: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def _is_many(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | Mapping)


def _values(name: str, axis: Any) -> list[Any]:
    values = [value.item() if isinstance(value, np.generic) else value for value in axis] if _is_many(axis) else []
    if not values:
        raise InputError(f"{name} must be a list with at least one value, not {axis!r}")
    return values


def _table(name: str, value: Any) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a table, not {value!r}")
    return value


def _with_solver_options(arguments: dict[str, Any]) -> dict[str, Any]:
    """A solver may carry options of its own, as in `highs presolve=off`."""
    text = arguments.get("solver")
    if text is None:
        return arguments
    name, *pairs = text.split() or [""] if isinstance(text, str) else [""]
    if not name or not all("=" in pair for pair in pairs):
        raise InputError(f"write a solver as NAME or as NAME OPTION=VALUE ..., not {text!r}")
    own = {option: typed(value) for option, _, value in (pair.partition("=") for pair in pairs)}
    options = {**_table("solver_options", arguments.get("solver_options") or {}), **own}
    return arguments | {"solver": name} | ({"solver_options": options} if options else {})


def _shown(columns: Mapping[str, Any]) -> dict[str, Any]:
    """Settings as cells of a table: numbers stay numbers, and all else becomes text."""
    return {name: _cell(value) for name, value in columns.items()}


def _cell(value: Any) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        return " ".join(f"{name}={_cell(item)}" for name, item in value.items())
    if isinstance(value, list | tuple | range | np.ndarray):
        return ",".join(str(_cell(item)) for item in value)
    if isinstance(value, PathLike | np.generic):
        return str(value)
    return value.name if isinstance(value, Instance) else name_of(value)
