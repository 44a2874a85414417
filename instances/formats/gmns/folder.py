"""Reading a GMNS folder."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from roadopt.instances import columns, units
from roadopt.instances.columns import Column, convert
from roadopt.instances.consistency import values
from roadopt.instances.errors import InputError, going_on
from roadopt.instances.files import Source, Table, find_file, name_other_files, read_table, refuse
from roadopt.instances.formats.access import class_names
from roadopt.instances.formats.centroids import closed_if_routable
from roadopt.instances.formats.folder import OF_THE_MODEL, demand_in, instance_of, optional_tables, stem_of
from roadopt.instances.formats.gmns.curves import Vdf, with_capacities, with_times
from roadopt.instances.formats.gmns.lengths import Scale, with_lengths
from roadopt.instances.formats.gmns.movements import with_movements
from roadopt.instances.formats.gmns.uses import Uses
from roadopt.instances.formats.gmns.zones import Zones
from roadopt.instances.formats.spreadsheet import demand_rows
from roadopt.instances.instance import Instance
from roadopt.instances.reading import Reading
from roadopt.instances.tables.rows import plain

LINK_NAMES = {"from_node_id": "from", "to_node_id": "to"}
NODE_NAMES = {"node_id": "node", "x_coord": "x", "y_coord": "y"}
_LINKS = {
    **dict.fromkeys(LINK_NAMES, Column("name", True)),
    **{name: column for name, column in columns.LINKS.items() if not column.required},
    **dict.fromkeys(("capacity", "lanes", "free_speed", "free_flow_time", "b", "power"), Column("amount")),
    "directed": Column("flag"),
    "allowed_uses": Column("other", aliases=("allowed_use",)),
    **dict.fromkeys(("link_id", "name", "geometry", "facility_type", "dir_flag"), Column("other")),
}
_NODES = {
    "node_id": Column("name", True),
    **dict.fromkeys(("x_coord", "y_coord"), Column("number")),
    **dict.fromkeys(("zone_id", "region"), Column("label")),
    "node_type": Column("other"),
}
_CONFIG = ("dataset_name", "long_length", "speed", "crs", "short_length", "version_number")
_READ = ("link", "node", "config", "demand", "turns", "instance", "use_definition", "use_group")
_OF_THE_MODEL = (
    rf"^(?!zone\.|.*performance|.*accessib)(.*({OF_THE_MODEL}|_tod|mode_type|movement)|segment|signal_timing)"
)


def read_gmns(folder: Path, demand: Table | None, reading: Reading) -> Instance:
    """Times come out in minutes. What GMNS has no field for may stand in an `instance.toml` beside the tables."""
    config, given = _config(folder), demand or demand_in(folder, reading)
    links, source = _table(folder, "link", _LINKS, LINK_NAMES, reading)
    nodes, node_source = _nodes(folder, links, reading)
    trips, trip_source = demand_rows(_without_blank_volumes(*given), reading)
    settings: dict[str, Any] = {
        "name": config.get("dataset_name") or folder.resolve().name,
        "crs": config.get("crs", "").removesuffix(".0"),
    }
    uses, every_id = Uses.of(folder, links, class_names(trips, reading)), links.get("link_id")
    settings |= uses.settings(reading)
    links, source = uses.roads(links, source)
    for end, name in LINK_NAMES.items():
        unknown = ~links[name].astype(str).isin([*nodes["node"].astype(str), ""])
        refuse(unknown, source, f"{end} is not in {Path(node_source.name).name}", links[name])

    vdf = Vdf.of(links, source, trips, reading)
    stated = Scale(
        reading.settings.get("length_unit") or config.get("long_length", ""),
        reading.assumed("speed_unit") or config.get("speed", ""),
    )
    links, scale = with_lengths(links, nodes, vdf, stated, (settings | reading.settings)["crs"], source)
    settings["length_unit"] = scale.length
    if np.isnan(values(links, "free_flow_time")).any():
        settings["time_unit"] = "minute"
    links = with_capacities(with_times(links, vdf, scale, source, reading), vdf, source, reading)

    zones, signs = Zones(nodes, node_source, reading), "through" not in nodes
    if signs and "node_type" in nodes:
        nodes["through"] = nodes["node_type"].map(plain) != "centroid"
        node_source.used("no route may pass a node whose node_type is centroid", about=["node_type"])
    by_node = {"origin", "destination"} <= set(map(plain, given[0]))
    read = zones.joined(_one_way(links, source), (trips, trip_source), by_node)
    read |= optional_tables(folder, "turns")
    reading.understood |= {"links", "nodes"}
    instance = instance_of({name: (_without_empty(cells), of) for name, (cells, of) in read.items()}, settings, reading)
    if signs:
        instance = closed_if_routable(instance, zones.centroids(instance), "whose node_id is their zone_id", reading)
    movements = None if "turns" in read else find_file(folder, "movement")
    name_other_files(folder, [*_READ, *stem_of(demand), *["movement"] * bool(movements)], _OF_THE_MODEL)
    return with_movements(instance, movements, every_id, uses, reading) if movements else instance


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


def _table(folder: Path, stem: str, schema: dict[str, Column], names: dict[str, str], reading: Reading) -> Table:
    raw = read_table(find_file(folder, stem) or folder / f"{stem}.csv", [*names])
    cells, source = reading.mapped(f"{stem}s", raw, schema)
    table = convert(cells, schema, source)
    clashing = {ours: f"{ours}_{stem}" for theirs, ours in names.items() if theirs in table}
    return table.rename(columns=clashing | names), source


def _nodes(folder: Path, links: pd.DataFrame, reading: Reading) -> Table:
    if find_file(folder, "node"):
        return _table(folder, "node", _NODES, NODE_NAMES, reading)
    return pd.DataFrame({"node": pd.concat([links["from"], links["to"]]).unique()}), Source("nodes")


def _without_blank_volumes(demand: pd.DataFrame, source: Source) -> Table:
    """Some of Path4GMNS's data has a row for every pair, with a blank volume where there are no trips."""
    if list(demand.columns).count("volume") != 1 or not (blank := (demand["volume"] == "").to_numpy()).any():
        return demand, source
    source.assumed(f"volume is blank in {blank.sum():,} rows, which are taken to have no trips", blank.argmax())
    return demand[~blank], source.only(~blank)


def _one_way(links: pd.DataFrame, source: Source) -> Table:
    """The way back of each undirected link comes after all the others, so that those keep their positions."""
    directed = values(links, "directed")
    flag = pd.to_numeric(links.get("dir_flag", pd.Series(np.nan, links.index)), errors="coerce").to_numpy(dtype=float)
    if "directed" not in links and (odd := np.isin(flag, (-1, 0, 2))).any():
        source.warn(
            f"dir_flag is not 1 in {odd.sum()} links. It only describes their shape, so they are taken to lead one way "
            "from from_node_id; if 0 means both ways, give --column directed=dir_flag",
            odd.argmax(),
        )
    elif (blank := np.isnan(directed)).any():
        text = f"directed is blank in {blank.sum()} links, which are taken to be one-way"
        source.assumed(text, blank.argmax(), aloud="directed" in links or "dir_flag" not in links)
    undirected = np.flatnonzero(directed == 0)
    back = links.iloc[undirected].rename(columns={"from": "to", "to": "from"})
    both = pd.concat([links, back], ignore_index=True) if len(back) else links
    return both.drop(columns="directed", errors="ignore"), source.at(np.append(np.arange(len(links)), undirected))


def _without_empty(table: pd.DataFrame) -> pd.DataFrame:
    empty = [name for name in table if name != "capacity" and len(table) and table[name].isna().all()]
    return table.drop(columns=empty) if table.columns.is_unique else table
