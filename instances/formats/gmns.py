"""Reading the General Modeling Network Specification: `link.csv`, `node.csv` and `config.csv`."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from roadopt.instances import columns, units
from roadopt.instances.columns import Column, convert
from roadopt.instances.errors import InputError, going_on
from roadopt.instances.files import Source, Table, find_file, read_table, refuse
from roadopt.instances.formats.folder import demand_in, instance_of, optional_tables
from roadopt.instances.formats.gmns_lengths import checked_lengths
from roadopt.instances.formats.settings import read_settings
from roadopt.instances.instance import Instance
from roadopt.instances.matrices import as_rows
from roadopt.instances.tables.rows import plain

LINK_NAMES = {"from_node_id": "from", "to_node_id": "to"}
NODE_NAMES = {"node_id": "node", "x_coord": "x", "y_coord": "y"}
_LINKS = {
    **dict.fromkeys(LINK_NAMES, Column("name", True)),
    **{name: column for name, column in columns.LINKS.items() if not column.required},
    **dict.fromkeys(("capacity", "lanes", "free_speed", "free_flow_time"), Column("amount")),
    "b": Column("amount", aliases=("vdf_alpha",)),
    "power": Column("amount", aliases=("vdf_beta",)),
    "directed": Column("flag"),
    **dict.fromkeys(("link_id", "name", "geometry", "allowed_uses"), Column("other")),
}
_NODES = {
    "node_id": Column("name", True),
    **dict.fromkeys(("x_coord", "y_coord"), Column("number")),
    **dict.fromkeys(("zone_id", "region"), Column("label")),
    "node_type": Column("other"),
}
_CONFIG = ("dataset_name", "long_length", "speed", "crs", "short_length", "version_number")
_NOT_MOTORISED = {"walk", "ped", "pedestrian", "bike", "bicycle", "rail", "train", "tram", "bus", "transit"}


def read_gmns(folder: Path, demand: Table | None = None) -> Instance:
    """Times come out in minutes. What GMNS has no field for may stand in an `instance.toml` beside the tables."""
    config = _config(folder)
    settings = {
        "name": config.get("dataset_name") or folder.resolve().name,
        "crs": config.get("crs", "").removesuffix(".0"),
    }
    settings |= {"length_unit": config.get("long_length", ""), **read_settings(folder)}
    nodes, node_source = _table(folder, "node", _NODES, NODE_NAMES)
    links, source = _roads(*_table(folder, "link", _LINKS, LINK_NAMES))
    for end, name in LINK_NAMES.items():
        unknown = ~links[name].astype(str).isin([*nodes["node"].astype(str), ""])
        refuse(unknown, source, f"{end} is not in {Path(node_source.name).name}", links[name])
    links["length"] = checked_lengths(links, nodes, settings["length_unit"], settings["crs"], source)
    if (untimed := np.isnan(_column(links, "free_flow_time"))).any():
        per_unit = units.minutes(settings.setdefault("time_unit", "minute")) or 1.0
        time = _minutes(links, untimed, config, source) / per_unit
        links["free_flow_time"] = np.where(untimed, time, _column(links, "free_flow_time"))
    links["capacity"] = _column(links, "capacity") * np.nan_to_num(_column(links, "lanes"), nan=1.0)
    if "node_type" in nodes and "through" not in nodes:
        nodes["through"] = nodes["node_type"].map(plain) != "centroid"
    read = {"links": _one_way(links, source), "nodes": (_without_empty(nodes), node_source)}
    read |= optional_tables(folder, "turns")
    if "turns" not in read and (movements := find_file(folder, "movement")):
        Source(str(movements)).warn("is not read; give turn penalties and bans in a turns.csv")
    return instance_of(read | {"demand": _at_nodes(*(demand or demand_in(folder)), nodes)}, settings)


def _config(folder: Path) -> dict[str, str]:
    with going_on():
        if path := find_file(folder, "config"):
            table, source = read_table(path, _CONFIG)
            if len(table) != 1:
                raise InputError(f"{source.name}: must have one row under its header, not {len(table)}")
            table = columns.with_known_headers(table, dict.fromkeys(_CONFIG, Column("other")))
            given = {str(name): text for name, text in table.iloc[0].items() if text not in ("", "NaN")}
            for name, size in (("long_length", units.metres), ("speed", units.metres_per_minute)):
                if name in given and size(given[name]) is None:
                    raise InputError(
                        f"{source.row(0)}: unknown {name} {given[name]!r}; write it like mile, mph, km or kph"
                    )
            return given
    return {}


def _table(folder: Path, stem: str, schema: dict[str, Column], names: dict[str, str]) -> Table:
    raw, source = read_table(find_file(folder, stem) or folder / f"{stem}.csv", [*names])
    table = convert(raw, schema, source)
    clashing = {ours: f"{ours}_{stem}" for theirs, ours in names.items() if theirs in table}
    return table.rename(columns=clashing | names), source


def _roads(links: pd.DataFrame, source: Source) -> Table:
    """Footpaths, tracks and busways carry no cars."""
    uses = [set(re.findall(r"\w+", str(cell).lower())) for cell in links.get("allowed_uses", [""] * len(links))]
    closed = np.array([bool(each) and each <= _NOT_MOTORISED for each in uses], dtype=bool)
    closed |= _column(links, "lanes") == 0
    if closed.all():
        raise InputError(f"{source.name}: there are no links for cars")
    if closed.any():
        source.warn(f"{closed.sum()} links with 0 lanes, or whose allowed_uses bar cars, are left out", closed.argmax())
    return links[~closed].reset_index(drop=True), source.only(~closed)


def _minutes(links: pd.DataFrame, needed: np.ndarray, config: dict[str, str], source: Source) -> np.ndarray:
    length, speed = _column(links, "length"), _column(links, "free_speed")
    unknown = np.isnan(length) | ~(speed > 0)
    refuse(needed & unknown, source, "a link needs a length and a free_speed above 0, or else a free_flow_time")
    far, fast = units.metres(config.get("long_length", "")), units.metres_per_minute(config.get("speed", ""))
    if not (far and fast):
        source.warn("config.csv does not give long_length and speed, so free_speed is taken to be lengths per hour")
    with np.errstate(all="ignore"):
        return np.where(unknown, 1.0, length / speed * (far / fast if far and fast else 60))


def _one_way(links: pd.DataFrame, source: Source) -> Table:
    """The way back of each undirected link comes after all the others, so that those keep their positions."""
    directed = _column(links, "directed")
    if (blank := np.isnan(directed)).any():
        source.warn(f"directed is blank in {blank.sum()} links, which are taken to be one-way", blank.argmax())
    undirected = np.flatnonzero(directed == 0)
    back = links.iloc[undirected].rename(columns={"from": "to", "to": "from"})
    both = pd.concat([links, back], ignore_index=True) if len(back) else links
    both = _without_empty(both.drop(columns="directed", errors="ignore"), kept=("capacity",))
    return both, source.at(np.append(np.arange(len(links)), undirected))


def _at_nodes(raw: pd.DataFrame, source: Source, nodes: pd.DataFrame) -> Table:
    """A zone stands for its centroid or its only node. Unless every zone has one, zones are taken to be node ids."""
    if "zone_id" not in nodes or {"origin", "destination"} <= set(map(plain, raw.columns)):
        return raw, source
    raw, source = as_rows(raw, source)
    demand, ends = convert(raw, columns.DEMAND, source), ["origin", "destination"]
    zoned = nodes.dropna(subset="zone_id")
    centroids = zoned[zoned["node_type"].map(plain) == "centroid"] if "node_type" in zoned else zoned[:0]
    node_of: dict[str, str] = {}
    for part in (zoned, centroids):
        alone = part.drop_duplicates("zone_id", keep=False)
        node_of |= dict(zip(alone["zone_id"].astype(str), alone["node"].astype(str), strict=True))
    zones = demand[ends].astype(str)
    if zones[demand["trips"] > 0].isin(node_of.keys()).all(axis=None):
        return demand.assign(**{end: zones[end].map(node_of).fillna(zones[end]) for end in ends}), source
    source.warn("not every zone has one node or one centroid, so the zones are read as node ids")
    return demand, source


def _column(table: pd.DataFrame, name: str) -> np.ndarray:
    return table[name].to_numpy(dtype=float) if name in table else np.full(len(table), np.nan)


def _without_empty(table: pd.DataFrame, kept: tuple[str, ...] = ()) -> pd.DataFrame:
    return table.drop(columns=[name for name in table if name not in kept and len(table) and table[name].isna().all()])
