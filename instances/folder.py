"""The instance folder: three CSV tables and `instance.toml`."""

import dataclasses
import tomllib
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from roadopt.instances.errors import InputError, check_choice
from roadopt.instances.files import Source, check_format_version, csv_bytes, read_table, read_text, write_files
from roadopt.instances.instance import Expansion, Instance, VehicleClass, check_amount

FORMAT_VERSION = 1
_TEXTS = ("name", "source", "time_unit")
_AMOUNTS = ("value_of_time", "budget")


def read_folder(folder: Path, demand: tuple[pd.DataFrame, Source] | None = None) -> Instance:
    read = {"links": read_table(folder / "links.csv"), "demand": demand or read_table(folder / "demand.csv")}
    if (folder / "nodes.csv").exists():
        read["nodes"] = read_table(folder / "nodes.csv")
    arguments: dict[str, Any] = {table: cells for table, (cells, _) in read.items()}
    arguments |= {"name": folder.resolve().name, **_read_settings(folder / "instance.toml")}
    return Instance(**arguments, read_from={table: source for table, (_, source) in read.items()})


def save(instance: Instance, folder: str | PathLike[str]) -> None:
    """Write an instance folder, which `load` reads back whole."""
    if (Path(folder) / "summary.json").exists():
        raise InputError(f"{folder}: this folder holds a result, whose links.csv would be lost")
    settings: dict[str, Any] = {"format_version": FORMAT_VERSION}
    settings |= {key: getattr(instance, key) for key in _TEXTS if getattr(instance, key)}
    settings |= _given({key: getattr(instance, key) for key in _AMOUNTS})
    settings["classes"] = {
        vehicle.name: _given(dataclasses.asdict(vehicle) | {"name": None}) for vehicle in instance.classes
    }
    if instance.expansion != Expansion():
        settings["expansion"] = _given(dataclasses.asdict(instance.expansion))
    files = {f"{table}.csv": csv_bytes(getattr(instance, table)) for table in ("links", "demand", "nodes")}
    write_files(Path(folder), {**files, "instance.toml": tomli_w.dumps(settings).encode()})


def _given(numbers: dict[str, Any]) -> dict[str, float]:
    return {key: float(value) for key, value in numbers.items() if value is not None}


def _read_settings(path: Path) -> dict[str, Any]:
    if not path.exists():
        return {}
    try:
        settings = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {error}") from error
    check_format_version(settings.pop("format_version", 1), FORMAT_VERSION, path)
    try:
        return _checked(settings)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _checked(settings: dict[str, Any]) -> dict[str, Any]:
    _section(settings, "the file", (*_TEXTS, *_AMOUNTS, "classes", "expansion"))
    for key, value in settings.items():
        if key in _TEXTS and not isinstance(value, str):
            raise InputError(f"{key} must be text in quotes, not {value!r}")
        if key in _AMOUNTS:
            check_amount(key, value, positive=key == "value_of_time")
    classes = [
        VehicleClass(name, **_section(values, f"classes.{name}", ("risk_cost", "pce", "value_of_time")))
        for name, values in _section(settings.get("classes", {}), "classes").items()
    ]
    expansion = _section(settings.get("expansion", {}), "expansion", ("cost_power", "cost_weight"))
    return settings | {"classes": classes, "expansion": Expansion(**expansion)}


def _section(values: object, name: str, known: Iterable[str] | None = None) -> dict[str, Any]:
    if not isinstance(values, dict):
        raise InputError(f"{name} must be a table, such as [{name}], not {values!r}")
    for key in values:
        check_choice("setting", key, known or values)
    return values
