"""Who may use a GMNS link: `allowed_uses`, with `use_definition.csv` and `use_group.csv`."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from roadopt.instances.columns import Column, convert
from roadopt.instances.consistency import values
from roadopt.instances.errors import InputError, going_on, listing
from roadopt.instances.files import Source, Table, find_file, read_table
from roadopt.instances.formats.access import with_closures
from roadopt.instances.instance import VehicleClass
from roadopt.instances.reading import Reading

_DEFINITIONS = {"use": Column("text", True), "pce": Column("amount")}
_GROUPS = {"use_group": Column("text", True), "uses": Column("text", True)}
# What files call a car with its driver alone, and the groups that the specification's examples put it in.
_CAR = ("sov", "car", "cars", "auto", "a", "p", "passenger", "drive", "da", "vehicle", "motor_vehicle")
_EVERY_MOTOR_VEHICLE = {"auto", "vehicle", "motor_vehicle"}
_OFF_ROAD = {"walk", "w", "ped", "pedestrian", "bike", "b", "bicycle", "rail", "train", "tram", "bus", "transit"}
_OFF_ROAD |= {"none", "shoulder", "parking"}
_SPECIAL = re.compile(r"hov.*|hot|sr\d.*|truck.*|trk|hgv|lgv|van|freight|taxi|motorcycle.*|c?av|emergency")


def _words(cell: object) -> list[str]:
    text = "" if pd.isna([cell])[0] else str(cell).lower()
    return [word.strip() for word in re.split(r"[,;|]" if re.search("[,;|]", text) else r"\s", text) if word.strip()]


@dataclass(frozen=True)
class Uses:
    """`pce` has the uses that are defined, and `named` those that some link names."""

    groups: dict[str, list[str]]
    pce: dict[str, float]
    named: frozenset[str]
    classes: list[str]
    place: str

    @classmethod
    def of(cls, folder: Path, links: pd.DataFrame, classes: list[str]) -> "Uses":
        groups, defined = _table(folder, "use_group", _GROUPS), _table(folder, "use_definition", _DEFINITIONS)
        cells = links["allowed_uses"].unique() if "allowed_uses" in links else []
        return cls(
            dict(zip(groups["use_group"].str.lower(), map(_words, groups["uses"]), strict=True)),
            dict(zip(defined["use"].str.lower(), values(defined, "pce").tolist(), strict=True)),
            frozenset(word for cell in cells for word in _words(cell)),
            classes,
            str(folder / "use_definition.csv"),
        )

    def settings(self, reading: Reading) -> dict[str, Any]:
        """The classes with the pce of their uses, unless the user has declared them."""
        pce = {name: self.pce.get(name.lower(), np.nan) for name in self.classes}
        if reading.classes or not (given := [f"{name} {each:g}" for name, each in pce.items() if each > 0]):
            return {}
        Source(self.place).used(f"the classes' pce: {listing(given, 12)}")
        return {"classes": [VehicleClass(name, pce=each if each > 0 else 1.0) for name, each in pce.items()]}

    def admits(self, cell: object, vehicle: str) -> bool:
        """A class that is no use is a car. Without groups, `auto` takes every motor vehicle that no link names."""
        allowed, name = self._expanded(_words(cell)), vehicle.lower()
        if not allowed or name in allowed or ("all" in allowed and "all" not in self.groups):
            return True
        if self._is_car(name):
            return bool(allowed.intersection(_CAR)) or any(map(self._is_strange, allowed))
        if name in self.groups:  # A class of several uses needs them all.
            return self._expanded([name]) - self.groups.keys() <= allowed
        loose = allowed - self.groups.keys()
        if name.startswith(("hov", "sr")):
            return bool(loose & ({*_CAR} - {"sov", "da"})) or ("hov" in loose)
        return bool(loose & _EVERY_MOTOR_VEHICLE) and name not in self.named

    def roads(self, links: pd.DataFrame, source: Source) -> Table:
        """Without footpaths, tracks and busways that no class may use, and with the closures of the other links."""
        classes, unused = self.classes, values(links, "lanes") == 0
        if self.named:
            codes, cells = pd.factorize(links["allowed_uses"].astype(object).fillna(""))
            admitted = np.array([[self.admits(cell, name) for cell in cells] for name in classes])
            off_road = np.array([self._expanded(_words(cell)) - self.groups.keys() <= _OFF_ROAD for cell in cells])
            unused |= (off_road & ~admitted.any(axis=0))[codes]
            closed = {name: ~each[codes] & ~unused for name, each in zip(classes, admitted, strict=True)}
            links = with_closures(links, closed, "allowed_uses", source)
            self._voice_guesses(closed, source)
        if unused.all():
            raise InputError(f"{source.name}: there are no links for cars")
        if unused.any():
            text = f"{unused.sum()} links with 0 lanes, or whose allowed_uses bar cars, are left out"
            source.unused(text, unused.argmax())
        return links[~unused].reset_index(drop=True), source.only(~unused)

    def _voice_guesses(self, closed: dict[str, np.ndarray], source: Source) -> None:
        if unknown := sorted(filter(self._is_strange, self.named)):
            text = f"the uses {listing(unknown)} of allowed_uses are not known, and are taken to admit cars"
            source.assumed(f"{text}; use_definition.csv and use_group.csv define them")
        for name in (name for name in self.classes if self._is_car(name.lower()) and name.lower() not in _CAR):
            text = f"the class {name} is no use of allowed_uses, so it goes where a car with one occupant may"
            source.assumed(text, aloud=bool(closed[name].any()))

    def _expanded(self, words: list[str]) -> set[str]:
        """With the members of each group, and theirs."""
        found, waiting = set[str](), list(words)
        while waiting:
            if (word := waiting.pop()) not in found:
                found.add(word)
                waiting += self.groups.get(word, [])
        return found

    def _is_known(self, use: str) -> bool:
        members = (member for group in self.groups.values() for member in group)
        return use in {"all", *_CAR, *_OFF_ROAD, *self.pce, *self.groups, *members} or bool(_SPECIAL.fullmatch(use))

    def _is_strange(self, use: str) -> bool:
        return not self._is_known(use) and use not in map(str.lower, self.classes)

    def _is_car(self, name: str) -> bool:
        return name in ("all", *_CAR) or not (self._is_known(name) or name in self.named)


def _table(folder: Path, stem: str, schema: dict[str, Column]) -> pd.DataFrame:
    with going_on():
        if path := find_file(folder, stem):
            raw, source = read_table(path, list(schema))
            return convert(raw, schema, source).astype({next(iter(schema)): str})
    return pd.DataFrame({name: pd.Series([], dtype=str) for name in schema})
