"""`instance.toml`: all that an instance has besides its tables."""

import dataclasses
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import tomli_w

from roadopt.instances.errors import InputError, check_choice, going_on
from roadopt.instances.files import check_format_version, find_file, read_text
from roadopt.instances.instance import AMOUNTS, TEXTS, Expansion, Instance, VehicleClass, check_amount

# Version 2 adds turns, preload and period_weight. Only they need it: a reader of version 1 would miss them.
FORMAT_VERSION = 2


def read_settings(folder: Path) -> dict[str, Any]:
    """The arguments of `Instance` that the folder's file gives, if it has one."""
    if not (path := find_file(folder, "instance", [".toml"])):
        return {}
    settings: dict[str, Any] = {}
    with going_on():
        try:
            settings = tomllib.loads(read_text(path))
        except InputError:
            raise
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: {error}") from error
    check_format_version(settings.pop("format_version", 1), FORMAT_VERSION, path)
    checked = {}
    for key, value in settings.items():
        with going_on(str(path)):
            checked[key] = _checked(key, value, str(path))
    return checked


def settings_bytes(instance: Instance) -> bytes:
    weighted = (instance.demand_values("period_weight", 1.0) != 1).any()
    newer = len(instance.turns) or instance.link_values("preload", 0.0).any() or weighted
    settings: dict[str, Any] = {"format_version": FORMAT_VERSION if newer else 1}
    settings |= {key: getattr(instance, key) for key in TEXTS if getattr(instance, key)}
    settings |= _given({key: getattr(instance, key) for key in AMOUNTS})
    settings["classes"] = {
        vehicle.name: _given(dataclasses.asdict(vehicle) | {"name": None}) for vehicle in instance.classes
    }
    if instance.expansion != Expansion():
        settings["expansion"] = _given(dataclasses.asdict(instance.expansion))
    return tomli_w.dumps(settings).encode()


def _given(numbers: dict[str, Any]) -> dict[str, float]:
    return {key: float(value) for key, value in numbers.items() if value is not None}


def _checked(key: str, value: Any, file: str) -> Any:
    check_choice("setting", key, (*TEXTS, *AMOUNTS, "classes", "expansion"))
    if key == "classes":
        return [_vehicle_class(name, values, file) for name, values in _section(value, key).items()]
    if key == "expansion":
        return Expansion(**_section(value, key, ("cost_power", "cost_weight")))
    if key in AMOUNTS:
        check_amount(key, value, positive=key == "value_of_time")
    elif not isinstance(value, str):
        raise InputError(f"{key} must be text in quotes, not {value!r}")
    return value


def _vehicle_class(name: str, values: object, file: str) -> VehicleClass:
    """A class with a faulty setting is still known by name, so that its trips are not reported too."""
    with going_on(file):
        return VehicleClass(name, **_section(values, f"classes.{name}", ("risk_cost", "pce", "value_of_time")))
    return VehicleClass(name)


def _section(values: object, name: str, known: Collection[str] = ()) -> dict[str, Any]:
    if not isinstance(values, dict):
        raise InputError(f"{name} must be a table, such as [{name}], not {values!r}")
    for key in values if known else ():
        check_choice("setting", key, known)
    return values
