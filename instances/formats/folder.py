"""The instance folder, with its tables and `instance.toml`, and a workbook with the tables as its sheets."""

from pathlib import Path
from typing import Any

import pandas as pd

from roadopt.instances import columns
from roadopt.instances.errors import InputError, going_on, listing
from roadopt.instances.files import (
    TABLE_SUFFIXES,
    Source,
    Table,
    csv_bytes,
    find_file,
    read_bytes,
    read_table,
    table_of,
)
from roadopt.instances.formats.omx import read_omx
from roadopt.instances.formats.settings import read_settings, settings_bytes
from roadopt.instances.instance import SCHEMAS, Instance
from roadopt.instances.tables.rows import plain
from roadopt.instances.tables.workbook import read_sheets


def read_folder(folder: Path, demand: Table | None = None) -> Instance:
    read = {"links": _table(find_file(folder, "links") or folder / "links.csv", "links")}
    read["demand"] = demand or demand_in(folder)
    read |= optional_tables(folder, "nodes", "turns")
    return instance_of(read, {"name": folder.resolve().name, **read_settings(folder)})


def optional_tables(folder: Path, *tables: str) -> dict[str, Table]:
    read = {}
    for table in tables:
        if path := find_file(folder, table):
            with going_on():
                read[table] = _table(path, table)
    return read


def read_links(path: Path, demand: Table | None) -> Instance:
    """One file: a workbook with a sheet for each table, or a table of links whose demand is given."""
    sheets = read_sheets(read_bytes(path), str(path)) if path.suffix.lower() == ".xlsx" else {}
    read = {
        table: table_of(rows, columns.headers(SCHEMAS[table]), f"{path}, sheet {title}")
        for title, rows in sheets.items()
        if (table := plain(title)) in SCHEMAS and not (table == "demand" and demand)
    }
    if demand is None and not {"links", "demand"} <= set(read):
        if sheets:
            raise InputError(f"{path}: needs sheets called links and demand, or --trips; it has {listing([*sheets])}")
        raise InputError(
            f"{path}: name the instance's folder, not one of its files, or add --trips to a table of links"
        )
    read["links"] = read.get("links") or _table(path, "links")
    return instance_of(read | ({"demand": demand} if demand else {}), {"name": path.stem})


def folder_files(instance: Instance) -> dict[str, bytes]:
    files = {
        f"{table}.csv": csv_bytes(getattr(instance, table))
        for table in SCHEMAS
        if table != "turns" or len(instance.turns)
    }
    return {**files, "instance.toml": settings_bytes(instance)}


def demand_in(folder: Path) -> Table:
    with going_on():
        path = find_file(folder, "demand", (*TABLE_SUFFIXES, ".omx"))
        if path is None:
            raise InputError(f"{folder}: there is no demand.csv in it; add one, or name the demand with --trips")
        return read_omx(path) if path.suffix.lower() == ".omx" else _table(path, "demand")
    return no_demand()


def no_demand() -> Table:
    """It stands in for demand that cannot be read, while the network's faults are looked for."""
    return pd.DataFrame({"origin": [], "destination": [], "trips": []}), Source("demand")


def instance_of(read: dict[str, Table], settings: dict[str, Any]) -> Instance:
    arguments: dict[str, Any] = {table: cells for table, (cells, _) in read.items()}
    return Instance(**arguments, **settings, read_from={table: source for table, (_, source) in read.items()})


def _table(path: Path, table: str) -> Table:
    return read_table(path, columns.headers(SCHEMAS[table]), table)
