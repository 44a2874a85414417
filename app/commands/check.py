"""What an instance holds, which problems it supports, and all its faults."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from roadopt.instances import Instance, load
from roadopt.instances.errors import InputError, all_faults, listing
from roadopt.instances.instance import AMOUNTS, SCHEMAS
from roadopt.instances.remarks import listening, warnings_among
from roadopt.instances.stranded import refuse_stranded
from roadopt.registry import PROBLEMS
from roadopt.result import Folder


@dataclass
class Findings:
    """`problems` gives each command's reason to refuse the instance with its default options, or None.

    `used`, `assumed` and `unused` say what was made of the files. `warnings` has those of these remarks that every
    command would make aloud, and all doubts. With `faults` there is no `instance`, and no command takes it.
    """

    instance: Instance | None = None
    read: list[str] = field(default_factory=list)
    problems: dict[str, str | None] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    used: list[str] = field(default_factory=list)
    assumed: list[str] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        verdicts = [f"{name:<14} {f'no: {reason}' if reason else 'yes'}" for name, reason in self.problems.items()]
        read = "Read, as far as the faults allow" if self.faults else "Read"
        doubts = [text for text in self.warnings if text not in (*self.assumed, *self.unused)]
        remarks = {"Used": self.used, "Assumed": self.assumed, "Not used": self.unused}
        folder = f"{Path(self.instance.source_of('links').name).parent}{os.sep}" if self.instance else ""
        sections = {read: self.read} | {
            title: [text.removeprefix(folder) for text in texts] for title, texts in remarks.items()
        }
        sections |= {"Problems": verdicts, "Warnings": doubts, "Faults": self.faults}
        parts = ["\n  ".join([title, *lines]) for title, lines in sections.items() if lines]
        return "\n\n".join(parts + ["No faults."] * (not self.faults))


def check(
    instance: Instance | Folder,
    *,
    trips: Folder | pd.DataFrame | None = None,
    columns: Mapping[str, str] | None = None,
    assume: Mapping[str, Any] | None = None,
) -> Findings:
    """Read an instance, and report on it rather than raise an error."""
    findings = Findings()
    with listening(quietly=True) as heard:
        try:
            with all_faults():
                city = load(instance, trips, columns=columns, assume=assume)
                heard[:0] = city.remarks
                findings.read = _summary(city)
                if not (city.nodes["node"] == "").any():  # A missing name would explain a missing route.
                    refuse_stranded(city, city.network.stranded(city.network.base_time))
        except InputError as error:
            findings.faults = error.faults
        else:
            findings.instance = city
            preflights = {name: entry.hook("preflight") for name, entry in PROBLEMS.items()}
            findings.problems = {name: _refusal(steps, city) for name, steps in preflights.items() if steps}
    findings.warnings = warnings_among(heard)
    findings.used, findings.assumed, findings.unused = (
        list(dict.fromkeys(each.text for each in heard if each.kind == kind)) for kind in ("used", "assumed", "unused")
    )
    return findings


def _refusal(preflight: Callable[[Instance], object], city: Instance) -> str | None:
    try:
        preflight(city)
    except InputError as error:
        return str(error)
    return None


def _summary(city: Instance) -> list[str]:
    trips, pairs = city.demand["trips"], city.network.pairs
    within = trips[city.demand["origin"] == city.demand["destination"]].sum()
    counts = {
        "links": f"{len(city.links):,} links",
        "nodes": f"{len(city.nodes):,} nodes" + _remark((~city.network.through).sum(), "that no route may pass"),
        "demand": f"{trips.sum():,.10g} trips in {len(pairs):,} pairs" + _remark(within, "within one node"),
    }
    counts |= (
        {"turns": f"{len(city.turns):,} turns" + _remark(city.turns["banned"].sum(), "banned")}
        if len(city.turns)
        else {}
    )
    lines = [f"{'name':<14} {city.name}"]
    for table, count in counts.items():
        source, names = city.source_of(table), list(getattr(city, table).columns)
        lines += [f"{table:<14} {count}" + f", from {source.name}" * (source.name != table)]
        lines += [f"{'':<14} columns {listing([name for name in names if name in SCHEMAS[table]], 30)}"]
    periods = city.demand.get("period", pd.Series([np.nan])).dropna().unique().tolist()
    settings = {
        "classes": listing([vehicle.name for vehicle in city.classes], 10) * (len(city.classes) > 1),
        "periods": listing(periods, 10),
        **{name: getattr(city, name) for name in ("time_unit", "length_unit", "crs", *AMOUNTS)},
    }
    return lines + [f"{name:<14} {value}" for name, value in settings.items() if value not in (None, "")]


def _remark(count: float, what: str) -> str:
    return f" ({count:,.10g} {what})" if count else ""
