"""What an instance holds, which problems it supports, and all its faults."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from roadopt.instances import Instance, load
from roadopt.instances.errors import InputError, all_faults, listing
from roadopt.instances.instance import SCHEMAS
from roadopt.instances.network import refuse_stranded
from roadopt.registry import PROBLEMS
from roadopt.result import Folder


@dataclass
class Findings:
    """`problems` gives each command's reason to refuse the instance with its default options, or None.

    With `faults` there is no `instance`, and no command takes it.
    """

    instance: Instance | None = None
    read: list[str] = field(default_factory=list)
    problems: dict[str, str | None] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        verdicts = [f"{name:<14} {f'no: {reason}' if reason else 'yes'}" for name, reason in self.problems.items()]
        read = "Read, as far as the faults allow" if self.faults else "Read"
        sections = {read: self.read, "Problems": verdicts, "Warnings": self.warnings, "Faults": self.faults}
        parts = ["\n  ".join([title, *lines]) for title, lines in sections.items() if lines]
        return "\n\n".join(parts + ["No faults."] * (not self.faults))


def check(instance: Instance | Folder, *, trips: Folder | pd.DataFrame | None = None) -> Findings:
    """Read an instance, and report on it rather than raise an error."""
    findings = Findings()
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        try:
            with all_faults():
                city = load(instance, trips)
                findings.read = _summary(city)
                if not (city.nodes["node"] == "").any():  # A missing name would explain a missing route.
                    refuse_stranded(city, city.network.stranded(city.network.base_time))
        except InputError as error:
            findings.faults = error.faults
        else:
            findings.instance = city
            preflights = {name: entry.hook("preflight") for name, entry in PROBLEMS.items()}
            findings.problems = {name: _refusal(steps, city) for name, steps in preflights.items() if steps}
    remarks = (str(warning.message) for warning in caught or () if warning.category is UserWarning)
    findings.warnings = list(dict.fromkeys(remarks))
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
        others = [name for name in names if name not in SCHEMAS[table]]
        lines += [f"{'':<14} also kept {listing(others, 30)}"] * bool(others)
    periods = city.demand.get("period", pd.Series([np.nan])).dropna().unique().tolist()
    settings = {
        "classes": listing([vehicle.name for vehicle in city.classes], 10) * (len(city.classes) > 1),
        "periods": listing(periods, 10),
        **{name: getattr(city, name) for name in ("time_unit", "length_unit", "crs", "value_of_time", "budget")},
    }
    return lines + [f"{name:<14} {value}" for name, value in settings.items() if value not in (None, "")]


def _remark(count: float, what: str) -> str:
    return f" ({count:,.10g} {what})" if count else ""
