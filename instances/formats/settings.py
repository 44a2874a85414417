"""`instance.toml`: all that an instance has besides its tables."""

import dataclasses
import functools
import re
import tomllib
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from roadopt.instances.errors import InputError, check_choice, going_on, listing, suggestion
from roadopt.instances.files import check_format_version, find_file, read_text
from roadopt.instances.instance import AMOUNTS, TEXTS, Expansion, Instance, VehicleClass, check_setting
from roadopt.instances.reading import ASSUMPTIONS, Reading
from roadopt.instances.remarks import remark
from roadopt.instances.tables.headers import split_unit
from roadopt.instances.tables.numerals import number_or_text
from roadopt.instances.tables.rows import Row, plain

# Version 2 adds turns, preload and period_weight, and version 3 distance_factor. Only an instance that has them is
# written so, since an earlier reader would miss them.
FORMAT_VERSION = 3
_TOP = (*TEXTS, *AMOUNTS, "format_version")
_OF_CLASS, _OF_EXPANSION = ("risk_cost", "pce", "value_of_time"), ("cost_power", "cost_weight")
_HEADINGS = ("classes", "expansion", "columns", "assume")
_HOMES = {
    **dict.fromkeys(ASSUMPTIONS, "under [assume]"),
    **dict.fromkeys(_OF_CLASS, "under [classes.NAME]"),
    **dict.fromkeys(_OF_EXPANSION, "under [expansion]"),
    **dict.fromkeys(_TOP, "at the top of the file, above the first [heading]"),
}


def read_settings(folder: Path) -> dict[str, Any]:
    """The arguments of `Instance` that the folder's file gives, if it has one, and its `columns` and `assume`."""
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
    checked = _all_checked(settings, str(path))
    own = [vehicle.name for vehicle in checked.get("classes", ()) if vehicle.value_of_time]
    if "value_of_time" not in checked and len(own) == 1 and own[0] == checked["classes"][-1].name:
        others = len(checked["classes"]) > 1
        text = f"value_of_time stands under [classes.{own[0]}], so it is for that class alone"
        remark(f"{path}: {text}; the instance's own belongs {_HOMES['value_of_time']}", aloud=others)
    return checked


def settings_of_sheet(rows: Sequence[Row], name: str) -> dict[str, Any]:
    """Names with their values beside them, or under them. `classes.lorry.pce` is a setting under a heading."""
    filled = [[cell.strip() for cell in cells if cell.strip()] for _, cells in rows]
    across = len(filled) == 2 and len(filled[0]) > 1 and all(_key(cell) in _TOP for cell in filled[0][:2])
    pairs = zip(rows[0][1], rows[1][1], strict=True) if across else ([*cells, ""][:2] for cells in filled)
    settings: dict[str, Any] = {}
    for label, text in ((label, text) for label, text in pairs if text and plain(text) != "value"):
        *headings, key = label.split(".", 2 if plain(label).startswith("classes") else 1)
        headings, key = [*map(_key, headings[:1]), *headings[1:]], _key(key)
        if not (headings[0] in _HEADINGS if headings else key in _TOP):
            remark(
                f"{name}: {label!r} is not used{suggestion(key, _TOP)}; the settings are {listing(_TOP, 9)}", "unused"
            )
            continue
        section = functools.reduce(lambda table, heading: table.setdefault(heading, {}), headings, settings)
        section[key] = text if key in TEXTS or headings == ["columns"] else number_or_text(text)
    check_format_version(settings.pop("format_version", 1), FORMAT_VERSION, Path(name))
    return _all_checked(settings, name)


def _key(label: str) -> str:
    return re.sub(r"[\s-]+", "_", split_unit(label)[0].strip(": ").lower())


def _all_checked(settings: dict[str, Any], place: str) -> dict[str, Any]:
    checked = {}
    for key, value in settings.items():
        with going_on(place):
            checked[key] = _checked(key, value, place)
    return checked


def settings_bytes(instance: Instance) -> bytes:
    weighted = (instance.demand_values("period_weight", 1.0) != 1).any()
    newer = len(instance.turns) or instance.link_values("preload", 0.0).any() or weighted
    settings: dict[str, Any] = {"format_version": 3 if instance.distance_factor is not None else 2 if newer else 1}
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
    if key not in _HEADINGS and isinstance(value, dict) and (misplaced := sorted(value.keys() & set(_TOP))):
        _check_place(misplaced[0], f"under [{key}]", ())
    _check_place(key, "at the top", (*TEXTS, *AMOUNTS, *_HEADINGS))
    if key in ("columns", "assume"):
        for name in _section(value, key).keys() & set(_TOP) if key == "columns" else ():
            _check_place(name, "under [columns]", ())
        Reading(**{key: value})
        return value
    if key == "classes":
        for name in (
            name for name, values in _section(value, key).items() if name in _HOMES and not isinstance(values, dict)
        ):
            _check_place(name, "under [classes]", ())
        return [_vehicle_class(name, values, file) for name, values in value.items()]
    if key == "expansion":
        return Expansion(**_section(value, key, _OF_EXPANSION))
    if key in AMOUNTS:
        check_setting(key, value)
    elif not isinstance(value, str):
        raise InputError(f"{key} must be text in quotes, not {value!r}")
    return value


def _vehicle_class(name: str, values: object, file: str) -> VehicleClass:
    """A class with a faulty setting is still known by name, so that its trips are not reported too."""
    with going_on(file):
        return VehicleClass(name, **_section(values, f"classes.{name}", _OF_CLASS))
    return VehicleClass(name)


def _section(values: object, name: str, known: Collection[str] = ()) -> dict[str, Any]:
    if not isinstance(values, dict):
        raise InputError(f"{name} must be a table, such as [{name}], not {values!r}")
    for key in values if known else ():
        _check_place(key, f"under [{name}]", known)
    return values


def _check_place(key: str, place: str, known: Collection[str]) -> None:
    """In TOML, all that follows a heading belongs to it, which is easily overlooked."""
    if key not in known and key in _HOMES:
        raise InputError(f"{key} stands {place}, but belongs {_HOMES[key]}")
    check_choice("setting", key, known)
