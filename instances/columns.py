"""The columns of each table, and the conversion of raw cells to checked values."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from roadopt.instances.errors import InputError, listing, suggestion
from roadopt.instances.files import Source


@dataclass(frozen=True)
class Column:
    """`amount` is a number that is not negative, and `name` is an integer or text."""

    kind: Literal["name", "text", "number", "amount", "flag"]
    required: bool = False
    default: float | None = None


_NAME, _AMOUNT, _NEEDED_AMOUNT = Column("name", True), Column("amount"), Column("amount", True)
_EXPANSION = {"expand_cost": _AMOUNT, "expand_min": _AMOUNT, "expand_max": _AMOUNT}

LINKS = {
    "from": _NAME,
    "to": _NAME,
    "capacity": _NEEDED_AMOUNT,
    "free_flow_time": _NEEDED_AMOUNT,
    "length": _AMOUNT,
    "b": Column("amount", default=0.15),
    "power": Column("amount", default=4.0),
    "toll": _AMOUNT,
    "max_toll": _AMOUNT,
    "build_cost": _AMOUNT,
    "population": _AMOUNT,
    **_EXPANSION,
}
DEMAND = {
    "origin": _NAME,
    "destination": _NAME,
    "trips": _NEEDED_AMOUNT,
    "class": Column("text"),
    "period": Column("name"),
    "linear_slope": _AMOUNT,
    "exponential_rate": _AMOUNT,
}
NODES = {
    "node": _NAME,
    "x": Column("number"),
    "y": Column("number"),
    "through": Column("flag", default=1),
    "capacity": _AMOUNT,
    "passing_time": _AMOUNT,
    "b": _AMOUNT,
    "power": _AMOUNT,
    **_EXPANSION,
}

_BLANKS = {"", "na", "nan", "n/a", "none", "<na>"}
_FLAGS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_INTEGER = re.compile(r"(0|-?[1-9][0-9]{0,17})(\.0+)?")


def convert(raw: pd.DataFrame, columns: Mapping[str, Column], source: Source) -> pd.DataFrame:
    """A checked copy of a table. Columns that `columns` does not know are kept."""
    table = _with_known_headers(raw, columns, source)
    for name in table.columns:
        if name in columns:
            table[name] = _values(table[name], columns[name], source)
        elif table[name].dtype == object:
            table[name] = inferred(table[name])
    for name, column in columns.items():
        if name not in table and column.default is not None:
            table[name] = bool(column.default) if column.kind == "flag" else column.default
    return table


def refuse(faulty: pd.Series | np.ndarray, source: Source, cause: str, cells: pd.Series | None = None) -> None:
    """Raise an error that names the faulty rows, if there are any."""
    rows = np.flatnonzero(faulty)
    if len(rows):
        shown = "" if cells is None else f": {cells.iloc[rows[:1]].tolist()[0]!r}"
        more = f" (and in {len(rows) - 1} more)" if len(rows) > 1 else ""
        raise InputError(f"{source.row(rows[0])}: {cause}{shown}{more}")


def inferred(cells: pd.Series) -> pd.Series:
    """Numbers if every cell is one, else the cells as they are. Codes such as 007 stay text."""
    numbers, unreadable = _numbers(cells)
    text = cells.astype(str)
    if unreadable.any() or text.str.match(r"0\d").any():
        return cells.infer_objects()
    return text.astype("int64") if text.str.fullmatch(r"-?\d{1,18}").all() else numbers


def _with_known_headers(raw: pd.DataFrame, columns: Mapping[str, Column], source: Source) -> pd.DataFrame:
    def known(header: object) -> str:
        plain = str(header).strip().lower().replace(" ", "_")
        return plain if plain in columns else str(header)

    table = raw.rename(columns=known).reset_index(drop=True)
    if table.columns.has_duplicates:
        raise InputError(f"{source.name}: column {table.columns[table.columns.duplicated()][0]!r} comes twice")
    for name, column in columns.items():
        if column.required and name not in table:
            hint = suggestion(name, table.columns).replace("did you mean", "is it")
            found = listing(list(table.columns), 12)
            raise InputError(f"{source.name}: column {name!r} is missing{hint}; found {found}")
    return table


def _values(cells: pd.Series, column: Column, source: Source) -> pd.Series:
    if column.kind in ("name", "text"):
        return _names(cells, column, source)
    if column.kind == "flag" and not pd.api.types.is_numeric_dtype(cells):
        cells = cells.map(lambda cell: _FLAGS.get(str(cell).lower(), cell))
    numbers, unreadable = _numbers(cells)
    refuse(unreadable, source, f"{cells.name} is not a number", cells)
    refuse(np.isinf(numbers), source, f"{cells.name} is not finite", cells)
    if column.required:
        refuse(numbers.isna(), source, f"{cells.name} is blank")
    if column.default is not None:
        numbers = numbers.fillna(column.default)
    if column.kind == "amount":
        refuse(numbers < 0, source, f"{cells.name} is negative", numbers)
    if column.kind == "flag":
        refuse(numbers.notna() & ~numbers.isin([0, 1]), source, f"{cells.name} must be 1 or 0", cells)
        return numbers if column.default is None else numbers == 1
    return numbers


def _numbers(cells: pd.Series) -> tuple[pd.Series, pd.Series]:
    """The cells as floats, with NaN for blanks, and which cells are neither."""
    try:
        return cells.astype(float), pd.Series(False, index=cells.index)
    except (ValueError, TypeError):
        blank = cells.isna() | cells.astype(str).str.strip().str.lower().isin(_BLANKS)
        readable = pd.to_numeric(cells.mask(blank), errors="coerce").notna()
        # `astype` rounds correctly where `to_numeric` may be off in the last digit.
        return cells.astype(object).where(readable, np.nan).astype(float), ~blank & ~readable


def _names(cells: pd.Series, column: Column, source: Source) -> pd.Series:
    if column.kind == "name" and cells.dtype == np.int64:
        return cells
    codes, distinct = pd.factorize(cells)
    texts = [str(cell).strip() for cell in distinct]
    blank = np.array([not text for text in texts] + [True])[codes]
    if not column.required and len(cells) and blank.all():
        return pd.Series(np.nan, index=cells.index)
    refuse(blank, source, f"{cells.name} is blank")
    if column.kind == "name":
        integers = [_INTEGER.fullmatch(text) for text in texts]
        texts = [found[1] if found else text for found, text in zip(integers, texts, strict=True)]
        if all(integers):
            return pd.Series(np.array([int(text) for text in texts], dtype=np.int64)[codes])
    return pd.Series(np.array(texts, dtype=object)[codes]).astype(str)
