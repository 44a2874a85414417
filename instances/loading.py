"""Open an instance from whatever names it."""

from __future__ import annotations

import re
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from roadopt.instances import columns
from roadopt.instances.audit import audit
from roadopt.instances.bundled import BUNDLED
from roadopt.instances.errors import InputError, all_faults, faults_so_far, going_on, listing, suggestion
from roadopt.instances.files import TABLE_SUFFIXES, Source, Table, accessing, find_file, read_table, read_text
from roadopt.instances.formats import aequilibrae, folder, graphs, omx
from roadopt.instances.formats.centroids import with_assumed_centroids
from roadopt.instances.formats.gmns.folder import read_gmns
from roadopt.instances.formats.settings import read_settings
from roadopt.instances.formats.spreadsheet import understood
from roadopt.instances.formats.tntp.network import network_file, read_tntp
from roadopt.instances.formats.tntp.trips import read_trips
from roadopt.instances.instance import Instance, VehicleClass
from roadopt.instances.reading import Reading
from roadopt.instances.remarks import listening

if TYPE_CHECKING:
    import networkx as nx

    Origin: TypeAlias = Instance | str | PathLike[str] | pd.DataFrame | nx.Graph
    Trips: TypeAlias = str | PathLike[str] | pd.DataFrame | None

_OMX = re.compile(r"(.*?\.omx)(?::([^:]*))?(?::(.*))?", re.IGNORECASE)


def load(
    source: Origin,
    trips: Trips = None,
    *,
    columns: Mapping[str, str] | None = None,
    assume: Mapping[str, Any] | None = None,
) -> Instance:
    """Open a bundled name, an instance folder or workbook, TNTP, GMNS, AequilibraE, a table of links or a graph.

    `trips` is the demand, as rows or a matrix, in a table or a file, or as TNTP or `FILE.omx:MATRIX`. `columns` gives
    the header of each column that has an unusual one, and `assume` settles what the files leave open. An `Instance` is
    checked again.
    """
    return read_instance(source, trips, Reading(columns, assume))


def read_instance(source: Origin, trips: Trips, reading: Reading) -> Instance:
    with all_faults():
        try:
            with listening() as heard:
                instance = with_assumed_centroids(_read(source, trips, reading), reading)
                reading.finish()
                if not faults_so_far():
                    audit(instance.relabelled(remarks=(*instance.remarks, *heard)))
        except MemoryError:
            raise InputError("there is not enough memory to read this instance") from None
        return instance.relabelled(remarks=tuple(dict.fromkeys([*instance.remarks, *heard])))


def _read(source: Origin, trips: Trips, reading: Reading) -> Instance:
    if isinstance(source, str) and source in BUNDLED and not _is_own_folder(Path(source)):
        source = BUNDLED[source]()
    if isinstance(source, str | PathLike):
        with accessing(source, "read"):
            return _read_path(Path(source), trips, reading)
    if isinstance(source, Instance):
        return _changed(source, trips, reading)
    demand = _read_demand(trips, reading)
    if isinstance(source, pd.DataFrame):
        return folder.instance_of(
            {"links": (source, Source("links")), "demand": _needed(demand, "a table")}, {}, reading
        )
    if hasattr(source, "to_directed"):
        return graphs.from_graph(source, _needed(demand, "a graph"), reading)
    raise InputError(f"an instance cannot be made of a {type(source).__name__}")


def _changed(instance: Instance, trips: Trips, reading: Reading) -> Instance:
    reading.classes = [vehicle.name for vehicle in instance.classes]
    if (demand := _read_demand(trips, reading)) is None:
        return instance.replace(**reading.settings)
    rows, source = understood("demand", demand, reading)
    old = instance.source_of("demand").name
    remarks = [each for each in instance.remarks if not each.text.startswith((f"{old}:", f"{old},"))]
    read_from = {**instance.read_from, "demand": source}
    unnamed = instance.classes == (VehicleClass("all"),) and not {"toll_all", "open_all"} & set(instance.links)
    changes = {"classes": () if unnamed else instance.classes, **reading.settings}
    return instance.replace(demand=rows, read_from=read_from, remarks=remarks, **changes)


def _is_own_folder(path: Path) -> bool:
    """A result folder that is named after a bundled instance does not hide it."""
    return path.is_dir() and find_file(path, "demand", (*TABLE_SUFFIXES, ".omx")) is not None


def _read_path(path: Path, trips: Trips, reading: Reading) -> Instance:
    if not path.exists():
        raise InputError(
            f"{path}: no such file, folder or bundled instance{suggestion(str(path), BUNDLED)}; "
            f"the bundled ones are {', '.join(BUNDLED)}"
        )
    if path.is_dir():
        reading.adopt(read_settings(path))
    demand, suffix = _read_demand(trips, reading), path.suffix.lower()
    if path.is_dir():
        return _read_folder(path, demand, reading)
    if suffix == ".toml" or path.name.lower() == "link.csv":
        raise InputError(f"{path}: name the instance's folder, not one of its files")
    if suffix == ".graphml":
        return graphs.read_graphml(path, _needed(demand, str(path)), reading)
    if suffix in (".sqlite", ".zip"):
        return aequilibrae.read_project(path, demand, reading)
    return folder.read_links(path, demand, reading) if suffix in TABLE_SUFFIXES else read_tntp(path, demand, reading)


def _read_folder(path: Path, demand: Table | None, reading: Reading) -> Instance:
    if find_file(path, "links"):
        return folder.read_folder(path, demand, reading)
    if network := network_file(path):
        return read_tntp(network, demand, reading)
    if find_file(path, "link"):
        return read_gmns(path, demand, reading)
    if (path / aequilibrae.DATABASE).exists():
        return aequilibrae.read_project(path / aequilibrae.DATABASE, demand, reading)
    found = listing(sorted(file.name for file in path.iterdir()), 8) or "nothing"
    raise InputError(
        f"{path}: there is no links.csv, no link.csv of GMNS, no NAME_net.tntp and no {aequilibrae.DATABASE} in it; "
        f"found {found}"
    )


def _read_demand(trips: Trips, reading: Reading) -> Table | None:
    if trips is None:
        return None
    if isinstance(trips, pd.DataFrame):
        return trips, Source("demand")
    if not isinstance(trips, str | PathLike):
        raise InputError(f"trips must be a file or a pandas DataFrame, not a {type(trips).__name__}")
    path = Path(trips)
    with going_on():
        if named := _OMX.fullmatch(str(path)):
            return omx.read_omx(Path(named[1]), reading, named[2] or "", named[3] or "")
        is_table = path.suffix.lower() in TABLE_SUFFIXES or (path.suffix.lower() == ".txt" and not _is_tntp(path))
        return read_table(path, columns.headers(columns.DEMAND), "demand") if is_table else read_trips(path)
    return folder.no_demand()


def _is_tntp(path: Path) -> bool:
    return bool(
        re.search(r"^[ \t]*(<|origin[ \t]*(\d|\S+\s+\S+\s*:))", read_text(path)[:10_000], re.IGNORECASE | re.MULTILINE)
    )


def _needed(demand: Table | None, network: str) -> Table:
    if demand is None:
        raise InputError(f"{network} holds no demand; name it with --trips, or in Python with trips")
    return demand
