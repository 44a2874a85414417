"""Reading `NAME_net.tntp` with the files beside it."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from roadopt.instances import columns, units
from roadopt.instances.errors import InputError, fault, going_on, listing
from roadopt.instances.files import Source, Table, find_file, name_other_files, refuse
from roadopt.instances.formats.folder import instance_of, no_demand, stem_of
from roadopt.instances.formats.tntp.file import File, read_file
from roadopt.instances.formats.tntp.header import LINK_COLUMNS, column_names, stated_units
from roadopt.instances.formats.tntp.trips import read_trips
from roadopt.instances.instance import Expansion, Instance, check_amount
from roadopt.instances.reading import Reading

_LEAST_COLUMNS = LINK_COLUMNS.index("free_flow_time") + 1
_NET = re.compile(r"_net(work)?(?=_|$)", re.IGNORECASE)
_TAGS = ("NUMBER OF LINKS", "NUMBER OF NEW LINKS", "FIRST THRU NODE", "TOLL FACTOR", "DISTANCE FACTOR")


def network_file(folder: Path) -> Path | None:
    """The TNTP network in a folder, if it has one."""
    found = sorted(path for path in folder.iterdir() if path.suffix.lower() == ".tntp" and _NET.search(path.stem))
    found = [path for path in found if path.stem.lower().endswith("_net")] or found
    if len(found) > 1:
        raise InputError(f"{folder}: holds several networks, so name one: {listing([p.name for p in found])}")
    return found[0] if found else None


def read_tntp(path: Path, demand: Table | None, reading: Reading) -> Instance:
    """Read `NAME_net.tntp`, with `NAME_node.tntp` and, unless `demand` is given, `NAME_trips.tntp`."""
    stems = {
        part: _NET.sub(f"_{part}", path.stem, count=1) if _NET.search(path.stem) else f"{path.stem}_{part}"
        for part in ("trips", "node", "nodes")
    }
    beside = {part: find_file(path.parent, stem, [path.suffix]) for part, stem in stems.items()}
    network = read_file(path)
    links, source = _links(network, reading)
    if demand is None:
        demand = no_demand()
        with going_on():
            if not (trips := beside["trips"]):
                missing = f"{stems['trips']}{path.suffix}"
                raise InputError(f"{path}: there is no {missing} beside it; name the demand with --trips")
            demand = read_trips(trips)
    nodes, node_source = _nodes(beside["node"] or beside["nodes"], links)
    if (first_through := network.number("FIRST THRU NODE")) is not None:
        nodes["through"] = ~(pd.to_numeric(nodes["node"], errors="coerce") < first_through)
    name = _NET.sub("", path.stem, count=1)
    settings = {"name": name, **_settings(network, source)}
    if "cost" in links.columns[len(LINK_COLUMNS) :] and "expand_cost" not in links:
        links, settings["expansion"] = _expandable(links, source), Expansion(cost_weight=1.0)
    network.name_other_tags(_TAGS)
    if _NET.search(path.stem):
        read = [path.stem, *stems.values(), *stem_of(demand), *["instance"] * bool(reading.settings)]
        name_other_files(path.parent, read, rf"^{re.escape(name)}_.*(toll|trips|turn)")
    return instance_of({"links": (links, source), "demand": demand, "nodes": (nodes, node_source)}, settings, reading)


def _settings(file: File, source: Source) -> dict[str, Any]:
    """The factors are time per unit of toll and of length."""
    stated, settings = stated_units(file), dict[str, Any]()
    if units.minutes(unit := stated.get("free_flow_time", "")):
        settings["time_unit"] = unit
    if units.metres(unit := stated.get("length", "")):
        settings["length_unit"] = unit
    for tag, name in (("TOLL FACTOR", "value_of_time"), ("DISTANCE FACTOR", "distance_factor")):
        if factor := file.number(tag):
            check_amount(f"{file.path}: <{tag}>", factor)
            settings[name] = 1 / factor if name == "value_of_time" else factor
            source.used(f"<{tag}> makes the {name} {settings[name]:g}")
    return settings


def _expandable(links: pd.DataFrame, source: Source) -> pd.DataFrame:
    source.assumed(
        "the column cost is read as in Levin and Rey (2025): a link with a cost may gain up to half its capacity, "
        "and expand adds that cost per unit to the total time",
        about=["cost", "column_11"],
    )
    cost = columns.amounts(links, "cost", source)
    links = links.rename(columns={"cost": f"column_{links.columns.tolist().index('cost') + 1}"})
    return links.assign(
        expand_cost=np.where(cost > 0, cost, np.nan), expand_max=(links["capacity"] / 2).where(cost > 0)
    )


def _links(file: File, reading: Reading) -> Table:
    if not file.rows:
        raise InputError(f"{file.path}: there are no links")
    rows, source = _link_cells(file)
    raw = pd.DataFrame(rows, columns=column_names(file, len(rows[0]), source), dtype=object)
    stated, new = file.number("NUMBER OF LINKS"), int(file.number("NUMBER OF NEW LINKS") or 0)
    if new and stated == len(file.rows) and raw.columns[-1] == "cost":
        source.warn(f"<NUMBER OF NEW LINKS> says {new}, but there are only the {stated:g} others, so none is new")
        new = 0
    if stated is not None and stated + new != len(file.rows):
        more = f" and <NUMBER OF NEW LINKS> {new}" if new else ""
        fault(InputError(f"{file.path}: has {len(file.rows)} links, but <NUMBER OF LINKS> says {stated:g}{more}"))
    if new:  # In Rey's design instances the last rows are candidates, and the last column is their cost.
        raw["build_cost"] = raw.pop(raw.columns[-1]).where(raw.index >= max(len(raw) - abs(new), 0), "")
    raw, source = reading.mapped("links", (raw, source), [*columns.LINKS, "lanes"])
    links = columns.convert(raw, columns.LINKS, source)
    if "lane" in stated_units(file).get("capacity", "") and not reading.assumed("capacity_per"):
        source.warn(
            "the original header calls the capacity per lane, but it is read as that of the link, as other programs "
            "do; --assume capacity_per=lane multiplies it by the lanes"
        )
    return links, source


def _link_cells(file: File) -> tuple[list[list[str]], Source]:
    """The rows that have as many values as most. In a row that is short of that, two tabs hold a blank."""
    rows, source = [text.replace(";", " ").split() for _, text in file.rows], file.source(file.rows)
    width = Counter(map(len, rows)).most_common(1)[0][0]
    if width < _LEAST_COLUMNS:
        needed = ", ".join(LINK_COLUMNS[:_LEAST_COLUMNS])
        raise InputError(f"{source.row([*map(len, rows)].index(width))}: a TNTP link needs at least {needed}")
    for at, (_, text) in enumerate(file.rows):
        if len(rows[at]) < width and len(cells := text.rstrip("; \t").split("\t")) == width:
            rows[at] = cells
    fitting = np.array([len(row) == width for row in rows])
    refuse(~fitting, source, f"the number of values differs from the {width} of most rows")
    return [row for row in rows if len(row) == width], source.only(fitting)


def _nodes(path: Path | None, links: pd.DataFrame) -> Table:
    ends = pd.DataFrame({"node": pd.concat([links["from"], links["to"]]).unique()})
    if path is None:
        return (ends if ends["node"].dtype == np.int64 else ends.astype(str)).sort_values("node"), Source("nodes")
    file = read_file(path)
    numbered = [(line, text) for line, text in file.rows if not text.lower().startswith("node")]
    rows = [[*text.replace(";", " ").split(), "", "", ""][:3] for _, text in numbered]
    source = file.source(numbered)
    nodes = columns.convert(pd.DataFrame(rows, columns=["node", "x", "y"], dtype=object), columns.NODES, source)
    unlisted = ends[~ends["node"].astype(str).isin(nodes["node"].astype(str))]
    return pd.concat([nodes, unlisted.assign(through=True)], ignore_index=True), source
