"""Open an instance from whatever names it."""

from __future__ import annotations

import re
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from roadopt.instances import columns
from roadopt.instances.bundled import BUNDLED
from roadopt.instances.errors import InputError, all_faults, going_on, listing, suggestion
from roadopt.instances.files import TABLE_SUFFIXES, Source, Table, accessing, find_file, read_table, read_text
from roadopt.instances.formats import folder, gmns, graphs, omx, tntp
from roadopt.instances.instance import Instance

if TYPE_CHECKING:
    import networkx as nx

_OMX = re.compile(r"(.*?\.omx)(?::([^:]*))?(?::(.*))?", re.IGNORECASE)


def load(
    source: Instance | str | PathLike[str] | pd.DataFrame | nx.Graph,
    trips: str | PathLike[str] | pd.DataFrame | None = None,
) -> Instance:
    """Open a bundled name, an instance folder or workbook, TNTP, GMNS, a table of links or a NetworkX graph.

    `trips` is the demand, as rows or a matrix, in a table or a file, or as TNTP or `FILE.omx:MATRIX`. An
    `Instance` is checked again.
    """
    with all_faults():
        demand = None if trips is None else _read_demand(trips)
        if isinstance(source, str) and source in BUNDLED and not _is_own_folder(Path(source)):
            source = BUNDLED[source]()
        if isinstance(source, Instance):
            changes = (
                {} if demand is None else {"demand": demand[0], "read_from": {**source.read_from, "demand": demand[1]}}
            )
            return source.replace(**changes)
        if isinstance(source, str | PathLike):
            with accessing(source, "read"):
                return _read_path(Path(source), demand)
        if isinstance(source, pd.DataFrame):
            return folder.instance_of({"links": (source, Source("links")), "demand": _needed(demand, "a table")}, {})
        if hasattr(source, "to_directed"):
            return graphs.from_graph(source, _needed(demand, "a graph"))
        raise InputError(f"an instance cannot be made of a {type(source).__name__}")


def _is_own_folder(path: Path) -> bool:
    """A result folder that is named after a bundled instance does not hide it."""
    return path.is_dir() and find_file(path, "demand", (*TABLE_SUFFIXES, ".omx")) is not None


def _read_path(path: Path, demand: Table | None) -> Instance:
    if not path.exists():
        raise InputError(
            f"{path}: no such file, folder or bundled instance{suggestion(str(path), BUNDLED)}; "
            f"the bundled ones are {', '.join(BUNDLED)}"
        )
    if path.is_dir():
        return _read_folder(path, demand)
    suffix = path.suffix.lower()
    if suffix == ".toml" or path.name.lower() == "link.csv":
        raise InputError(f"{path}: name the instance's folder, not one of its files")
    if suffix == ".graphml":
        return graphs.read_graphml(path, _needed(demand, str(path)))
    return folder.read_links(path, demand) if suffix in TABLE_SUFFIXES else tntp.read_tntp(path, demand)


def _read_folder(path: Path, demand: Table | None) -> Instance:
    if find_file(path, "links"):
        return folder.read_folder(path, demand)
    if network := tntp.network_file(path):
        return tntp.read_tntp(network, demand)
    if find_file(path, "link"):
        return gmns.read_gmns(path, demand)
    found = listing(sorted(file.name for file in path.iterdir()), 8) or "nothing"
    raise InputError(f"{path}: there is no links.csv, no link.csv of GMNS and no NAME_net.tntp in it; found {found}")


def _read_demand(trips: str | PathLike[str] | pd.DataFrame) -> Table:
    if isinstance(trips, pd.DataFrame):
        return trips, Source("demand")
    if not isinstance(trips, str | PathLike):
        raise InputError(f"trips must be a file or a pandas DataFrame, not a {type(trips).__name__}")
    path = Path(trips)
    with going_on():
        if named := _OMX.fullmatch(str(path)):
            return omx.read_omx(Path(named[1]), named[2] or "", named[3] or "")
        is_table = path.suffix.lower() in TABLE_SUFFIXES or (path.suffix.lower() == ".txt" and not _is_tntp(path))
        return read_table(path, columns.headers(columns.DEMAND), "demand") if is_table else tntp.read_trips(path)
    return folder.no_demand()


def _is_tntp(path: Path) -> bool:
    return bool(
        re.search(r"^[ \t]*(<|origin[ \t]*(\d|\S+\s+\S+\s*:))", read_text(path)[:10_000], re.IGNORECASE | re.MULTILINE)
    )


def _needed(demand: Table | None, network: str) -> Table:
    if demand is None:
        raise InputError(f"{network} holds no demand; name it with --trips, or in Python with trips")
    return demand
