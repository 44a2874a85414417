"""From an Excel workbook to rows."""

import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from typing import Any

from roadopt.instances.errors import InputError, listing
from roadopt.instances.limits import FILE_SIZE
from roadopt.instances.remarks import remark
from roadopt.instances.tables.rows import Row, matches, plain

SIGNATURE = b"PK\x03\x04"
_USUAL_TITLES = {
    "links": ("link", "network", "net", "roadnetwork", "roads", "edges", "arcs"),
    "demand": ("od", "trips", "matrix", "odmatrix", "oddemand", "odpairs", "triptable", "tripmatrix", "demands"),
    "nodes": ("node", "junctions", "coordinates"),
    "turns": ("turn", "turnpenalties"),
    "settings": ("setting", "parameters", "params", "config"),
}


def read_sheets(data: bytes, name: str) -> dict[str, list[Row]]:
    """The sheets that are not empty, by title."""
    import openpyxl

    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
        FILE_SIZE.check(unpacked / 1e6, f"{name}: unpacks to")
        with warnings.catch_warnings(action="ignore"):  # They are about styles and charts.
            books = [openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only) for only in (True, False)]
            sheets = {
                values.title: list(_rows(values, formulas, name))
                for values, formulas in zip(*(book.worksheets for book in books), strict=True)
            }
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its ZIP and XML readers raise.
        raise InputError(f"{name}: not an .xlsx workbook: {error}") from error
    return {title: _padded(rows, name) for title, rows in sheets.items() if rows}


def titled(sheets: Collection[str], title: str) -> list[str]:
    """The sheet with this title, or else those with one of the usual titles for such a table."""
    exact = [each for each in sheets if plain(each) == plain(title)]
    return exact or [each for each in sheets if plain(each) in _USUAL_TITLES.get(title, ())]


def choose_sheet(sheets: dict[str, list[Row]], expected: Collection[str], name: str, title: str) -> str:
    """The title of the sheet that is so `titled`, or else of the only one that has the expected headers."""
    fitting = (
        titled(sheets, title) or [each for each, rows in sheets.items() if any(matches(rows, expected))] or list(sheets)
    )
    if len(fitting) > 1:
        raise InputError(f"{name}: it is ambiguous which sheet to read of {listing(fitting)}; call one {title!r}")
    return fitting[0] if fitting else ""


def name_others(sheets: dict[str, list[Row]], read: Collection[str], name: str) -> None:
    """List the sheets that are not read, with a warning for those that hold more numbers than a note would."""
    for title in (title for title in sheets if title not in read):
        numbers = sum(bool(re.fullmatch(r"-?[\d.]+", cell)) for _, cells in sheets[title][:50] for cell in cells)
        notable = numbers > 1 or any(titled([title], table) for table in _USUAL_TITLES)
        remark(f"{name}: the sheet {title} is not read", "unused", aloud=notable)


def _rows(values: Any, formulas: Any, name: str) -> Iterator[Row]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # Some programs state them wrongly.
    for line, (row, typed) in enumerate(zip(values.rows, formulas.values, strict=True), start=1):
        for cell, formula in zip(row, typed, strict=True):
            if cell.value is None and formula is not None and cell.data_type == "n":
                raise InputError(f"{name}, row {line}: a formula has no value; save the file from a spreadsheet")
        cells = ["" if cell.value is None else str(cell.value) for cell in row]
        while cells and not cells[-1].strip():
            cells.pop()
        if cells:
            yield line, tuple(cells)


def _padded(rows: list[Row], name: str) -> list[Row]:
    width = max(len(cells) for _, cells in rows)
    FILE_SIZE.check(8 * width * len(rows) / 1e6, f"{name}: with {width:,} columns, a sheet unpacks to")
    return [(line, cells + ("",) * (width - len(cells))) for line, cells in rows]
