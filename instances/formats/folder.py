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
    name_other_files,
    read_bytes,
    read_table,
    table_of,
)
from roadopt.instances.formats.omx import read_omx
from roadopt.instances.formats.settings import settings_bytes, settings_of_sheet
from roadopt.instances.formats.spreadsheet import in_common_units, understood
from roadopt.instances.instance import SCHEMAS, Instance
from roadopt.instances.reading import Reading
from roadopt.instances.remarks import remark
from roadopt.instances.tables import workbook
from roadopt.instances.tables.rows import Row, matches

# The names of further files that may hold part of the model.
OF_THE_MODEL = r"link|node|turn|demand|trip|(^|_)od|matri|zone|centroid|class|vehicle|toll|period|setting|config|\.toml"


def read_folder(folder: Path, demand: Table | None, reading: Reading) -> Instance:
    read = {"links": _table(find_file(folder, "links") or folder / "links.csv", "links")}
    read["demand"] = demand or demand_in(folder, reading)
    read |= optional_tables(folder, "nodes", "turns")
    name_other_files(folder, [*SCHEMAS, "instance", *stem_of(demand)], OF_THE_MODEL)
    return instance_of(read, {"name": folder.resolve().name}, reading)


def optional_tables(folder: Path, *tables: str) -> dict[str, Table]:
    read = {}
    for table in tables:
        if path := find_file(folder, table):
            with going_on():
                read[table] = _table(path, table)
    return read


def read_links(path: Path, demand: Table | None, reading: Reading) -> Instance:
    """One file: a workbook with a sheet for each table, or a table of links whose demand is given."""
    if path.suffix.lower() == ".xlsx":
        read = _sheets(path, demand, reading)
    elif demand is None:
        raise InputError(
            f"{path}: name the instance's folder, not one of its files, or add --trips to a table of links"
        )
    else:
        read = {"links": _table(path, "links"), "demand": demand}
    beside = [path.with_name(name) for name in ("nodes.csv", "turns.csv", "instance.toml")]
    if path.stem.lower() == "links" and (unread := [file.name for file in beside if file.exists()]):
        remark(f"{path}: {listing(unread)} beside it are read only if you name the folder", "unused")
    return instance_of(read, {"name": path.stem}, reading)


def folder_files(instance: Instance) -> dict[str, bytes]:
    files = {
        f"{table}.csv": csv_bytes(getattr(instance, table))
        for table in SCHEMAS
        if table != "turns" or len(instance.turns)
    }
    return {**files, "instance.toml": settings_bytes(instance)}


def demand_in(folder: Path, reading: Reading) -> Table:
    with going_on():
        path = find_file(folder, "demand", (*TABLE_SUFFIXES, ".omx"))
        if path is None:
            raise InputError(f"{folder}: there is no demand.csv in it; add one, or name the demand with --trips")
        return read_omx(path, reading) if path.suffix.lower() == ".omx" else _table(path, "demand")
    return no_demand()


def no_demand() -> Table:
    """It stands in for demand that cannot be read, while the network's faults are looked for."""
    return pd.DataFrame({"origin": [], "destination": [], "trips": []}), Source("demand")


def stem_of(demand: Table | None) -> list[str]:
    """Of the file from which the demand was read, if any."""
    return [Path(demand[1].name.partition(".omx")[0] + ".omx" * (".omx" in demand[1].name)).stem] if demand else []


def instance_of(read: dict[str, Table], implied: dict[str, Any], reading: Reading) -> Instance:
    """`implied` are the settings that follow from the format, which the user's own replace."""
    read = {name: understood(name, table, reading) for name, table in read.items()}
    settings = implied | reading.settings
    in_common_units(read, settings, reading)
    tables: dict[str, Any] = {name: cells for name, (cells, _) in read.items()}
    return Instance(**tables, **settings, read_from={name: source for name, (_, source) in read.items()})


def _sheets(path: Path, demand: Table | None, reading: Reading) -> dict[str, Table]:
    sheets = workbook.read_sheets(read_bytes(path), str(path))
    wanted = [table for table in (*SCHEMAS, "settings") if not (table == "demand" and demand)]
    titles = {table: _title(sheets, table, path) for table in wanted if workbook.titled(sheets, table)}
    for table in (table for table in ("links", "demand") if table in wanted and table not in titles):
        left = {title: rows for title, rows in sheets.items() if title not in titles.values()}
        if not any(_fits(rows, table) for rows in left.values()) and not (table == "links" and demand and left):
            raise InputError(f"{path}: needs sheets called links and demand, or --trips; it has {listing([*sheets])}")
        titles[table] = _title(left, table, path)
    workbook.name_others(sheets, [*titles.values(), *workbook.titled(sheets, "demand")], str(path))
    if title := titles.pop("settings", ""):
        reading.adopt(settings_of_sheet(sheets[title], f"{path}, sheet {title}"))
    read = {
        table: table_of(sheets[title], columns.headers(SCHEMAS[table]), f"{path}, sheet {title}")
        for table, title in titles.items()
    }
    return read | ({"demand": demand} if demand else {})


def _fits(rows: list[Row], table: str) -> bool:
    return any(matches(rows, columns.headers(SCHEMAS[table])))


def _title(sheets: dict[str, list[Row]], table: str, path: Path) -> str:
    return workbook.choose_sheet(sheets, columns.headers(SCHEMAS.get(table, {})), str(path), table)


def _table(path: Path, table: str) -> Table:
    return read_table(path, columns.headers(SCHEMAS[table]), table)
