"""The columns of each table, and the conversion of raw cells to checked values."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from roadopt.instances.errors import InputError, fault, listing
from roadopt.instances.files import Source, refuse
from roadopt.instances.tables.headers import known_names, meant, without_unnamed
from roadopt.instances.tables.numerals import Notation, plain_numbers


@dataclass(frozen=True)
class Column:
    """`amount` is a number that is not negative. `name` is an integer or text, and so is `label`, which may be blank.

    `other` is checked by the problem that reads it. `aliases` are the headers that other programs use. A `required`
    column has no blanks, unless `blanks` leaves them to a later check.
    """

    kind: Literal["name", "label", "text", "number", "amount", "flag", "other"]
    required: bool = False
    default: float | None = None
    aliases: tuple[str, ...] = ()
    blanks: bool = False


def _spellings(stems: str, endings: str) -> tuple[str, ...]:
    return tuple(f"{stem}_{ending}" for stem in stems.split() for ending in endings.split())


_AMOUNT = Column("amount")
_TIMES = ("fftt", "fft", "t0", "ftime", *_spellings("free ff freeflow free_flow_travel base", "time"))
_ZONES = "id taz zone zone_id node node_id"
_EXPANSION = {"expand_cost": _AMOUNT, "expand_min": _AMOUNT, "expand_max": _AMOUNT}

LINKS = {
    "from": Column("name", True, aliases=("from_id", *_spellings("a from init start tail", "node node_id"))),
    "to": Column("name", True, aliases=("to_id", *_spellings("b to term end head", "node node_id"))),
    "capacity": Column("amount", True, aliases=("cap", "link_capacity", "total_capacity"), blanks=True),
    "free_flow_time": Column("amount", True, aliases=_TIMES),
    "length": _AMOUNT,
    "b": Column("amount", default=0.15),
    "power": Column("amount", default=4.0),
    "toll": _AMOUNT,
    "max_toll": _AMOUNT,
    "build_cost": _AMOUNT,
    "population": _AMOUNT,
    "preload": _AMOUNT,
    **_EXPANSION,
    **dict.fromkeys(("built", "dedicable", "expand_time"), Column("other")),
}
DEMAND = {
    "origin": Column("name", True, aliases=("o", "from", *_spellings("o orig origin from", _ZONES))),
    "destination": Column("name", True, aliases=("d", "to", *_spellings("d dest destination to", _ZONES))),
    "trips": Column("amount", True, aliases=("demand", "volume", "total", "ton")),
    "class": Column("text"),
    "period": Column("name"),
    "period_weight": _AMOUNT,
    "linear_slope": _AMOUNT,
    "exponential_rate": _AMOUNT,
}
NODES = {
    "node": Column("name", True, aliases=("node_id", "node_no", "node_number")),
    "x": Column("number"),
    "y": Column("number"),
    "through": Column("flag", default=1),
    "capacity": _AMOUNT,
    "passing_time": _AMOUNT,
    "b": _AMOUNT,
    "power": _AMOUNT,
    **_EXPANSION,
    "region": Column("label"),
}
TURNS = {
    **{end: Column("name", True, aliases=_spellings(end, "node node_id")) for end in ("from", "via", "to")},
    "penalty": Column("amount", default=0.0),
    "banned": Column("flag", default=0),
}

_NUMERIC = ("number", "amount", "flag")
_AMBIGUOUS = "is ambiguous (thousands or decimals? write it like 1600 or 1.6000, or --assume decimal=point or comma)"
_FLAGS = {"true": "1", "yes": "1", "y": "1", "false": "0", "no": "0", "n": "0"}
_INTEGER = re.compile(r"(0|-?[1-9][0-9]{0,17})(\.0+)?")
_INTEGER_OR_COMMA = re.compile(r"(0|-?[1-9][0-9]{0,17})(\.0+|,00?)?")
_FORMATTED = re.compile(r"\d([.,]\d+)?E\+\d\d|[1-9]\d{0,2}([.,\s]\d{3})+(?<!\.000)")


def convert(raw: pd.DataFrame, columns: Mapping[str, Column], source: Source) -> pd.DataFrame:
    """A checked copy of a table. Columns that `columns` does not know are kept.

    Within `all_faults`, a faulty cell becomes blank, or 1 if it must be a number, so that other checks can follow.
    """
    table, cells = with_known_headers(raw, columns), dict[Any, pd.Series]()
    for name, column in table.items():
        cells.setdefault(name, column)
    for name in table.columns[table.columns.duplicated()].unique() if len(cells) < table.shape[1] else ():
        fault(InputError(f"{source.name}: column {name!r} comes twice"))
    kinds = {name: columns[name].kind if name in columns else "other" for name in cells}
    numeric = [cells[name] for name, kind in kinds.items() if kind in _NUMERIC]
    notation, checked = Notation.of(numeric, source.delimiter, source.decimal), dict[str, Any]()
    for name, kind in kinds.items():
        if kind in _NUMERIC:
            checked[name] = _numbers(cells[name], columns[name], notation, source)
        elif kind != "other":
            checked[name] = _names(cells[name], columns[name], source)
        else:
            checked[name] = _kept(cells[name], source) if cells[name].dtype == object else cells[name]
    return pd.DataFrame(checked | _missing(list(checked), columns, source), index=table.index)


def with_known_headers(raw: pd.DataFrame, columns: Mapping[str, Column]) -> pd.DataFrame:
    table = without_unnamed(raw)
    aliases, written = aliases_of(columns), table.columns.tolist()
    present = known_names(written, columns, aliases)
    table = table if present == written else table.set_axis(present, axis=1)
    named = any(name is not None for name in table.index.names)
    in_index = [name for name in known_names(table.index.names, columns, aliases) if name in columns] if named else []
    if len(in_index) == table.index.nlevels and not set(in_index) & set(present):
        return table.rename_axis(in_index).reset_index()
    return table.reset_index(drop=True)


def aliases_of(columns: Mapping[str, Column]) -> dict[str, str]:
    return {alias: name for name, column in columns.items() for alias in column.aliases}


def headers(columns: Mapping[str, Column]) -> list[str]:
    """The headers by which a table is recognised."""
    return [header for name, column in columns.items() if column.required for header in (name, *column.aliases)]


def inferred(cells: pd.Series) -> pd.Series:
    """Numbers if every cell is one, else the cells as they are. Codes such as 007 stay text."""
    numbers, unreadable = plain_numbers(cells)
    text = cells.astype(str)
    distinct = text.drop_duplicates()
    if unreadable.any() or distinct.str.match(r"0\d").any():
        return cells.infer_objects()
    return text.astype("int64") if distinct.str.fullmatch(r"-?[0-9]{1,18}").all() else pd.Series(numbers, cells.index)


def _kept(cells: pd.Series, source: Source) -> pd.Series:
    """A column of the user's own. Commas in a comma-separated file are more likely lists than decimals."""
    if source.delimiter != "," and any("," in str(cell) for cell in cells.tolist()):
        numbers, unreadable, either = Notation.of([cells], source.delimiter).read(cells)
        return cells.infer_objects() if (unreadable | either).any() else pd.Series(numbers, cells.index)
    return inferred(cells)


def _missing(present: list[str], columns: Mapping[str, Column], source: Source) -> dict[str, Any]:
    """What stands in for the missing columns. Headers that seem to be slips for them are pointed out."""
    missing, defaults = [name for name in columns if name not in present], dict[str, Any]()
    unknown = [header for header in present if header not in columns and not header.startswith("toll_")]
    slips, found = {meant(header, missing): header for header in unknown}, listing(present, 12)
    for name in missing:
        column = columns[name]
        if column.required:
            hint = f" (is it {slips[name]!r}?)" if name in slips else ""
            remedy = f"; name it with --column {name}=HEADER" * source.mapped
            fault(InputError(f"{source.name}: column {name!r} is missing{hint}; found {found}{remedy}"))
            defaults[name] = 1.0 if column.kind in _NUMERIC else ""
        elif name in slips:
            text = f"column {slips[name]!r} is kept but not used (did you mean {name!r}?)"
            source.unused(text + f"; --column {name}=HEADER uses it" * source.mapped, about=[slips[name]])
        if name in ("b", "power") and column.default is not None:
            source.assumed(f"{name} is {column.default:g}, since there is no such column", aloud=False)
        if column.default is not None:
            defaults[name] = bool(column.default) if column.kind == "flag" else column.default
    return defaults


def amounts(table: pd.DataFrame, name: str, source: Source) -> np.ndarray:
    """One column of a table that is not converted yet, with NaN for blanks or if it is absent."""
    if name not in table:
        return np.full(len(table), np.nan)
    if table.columns.tolist().count(name) > 1:
        raise InputError(f"{source.name}: column {name!r} comes twice")
    written = [cells for _, cells in table.items() if cells.dtype.kind == "O"] if table[name].dtype.kind == "O" else []
    notation = Notation.of(written, source.delimiter, source.decimal)
    return _numbers(table[name], _AMOUNT, notation, source)


def flags(cells: pd.Series, source: Source, blank: bool) -> np.ndarray:
    """A column of yes and no that the table's schema does not list."""
    return _numbers(cells, Column("flag", default=blank), Notation(), source)


def _numbers(cells: pd.Series, column: Column, notation: Notation, source: Source) -> np.ndarray:
    if column.kind == "flag" and not pd.api.types.is_numeric_dtype(cells):
        cells = cells.astype(object).map(lambda cell: _FLAGS.get(str(cell).lower(), cell))
    numbers, unreadable, either = notation.read(cells)
    if example := notation.thousands_by_context(cells, numbers):
        text = (
            f"{cells.name} {example!r} is read as {re.sub('[.,]', '', example)}, as the table's other numbers suggest"
        )
        source.assumed(text, aloud="." in example)
    blank, faulty = np.isnan(numbers), np.zeros(len(cells), dtype=bool)
    checks: dict[str, tuple[np.ndarray, pd.Series | np.ndarray | None]] = {
        "is not a number": (unreadable, cells),
        _AMBIGUOUS: (either, cells),
        "is not finite": (np.isinf(numbers), cells),
        "is blank": (blank & (column.required and not column.blanks), None),
        "is negative": ((numbers < 0) & (column.kind == "amount"), numbers),
    }
    if column.kind == "flag":
        checks["must be 1 or 0"] = (~blank & (numbers != 0) & (numbers != 1), cells)
    for cause, (rows, shown) in checks.items():
        if rows.any():
            refuse(rows & ~faulty, source, f"{cells.name} {cause}", None if shown is None else pd.Series(shown))
            faulty |= rows
    numbers = np.where(faulty, 1.0 if column.required else np.nan, numbers)
    if column.default is None:
        return numbers
    numbers[np.isnan(numbers)] = column.default
    return numbers == 1 if column.kind == "flag" else numbers


def _names(cells: pd.Series, column: Column, source: Source) -> pd.Series:
    if column.kind != "text" and cells.dtype == np.int64:
        return cells
    codes, distinct = pd.factorize(cells)
    texts = [str(cell).strip() for cell in distinct.tolist()] + [""]  # The code of a missing cell is -1.
    blank = np.array([not text for text in texts])[codes]
    if not column.required and len(cells) and blank.all():
        return pd.Series(np.nan, index=cells.index)
    refuse(blank & (column.kind != "label"), source, f"{cells.name} is blank")
    if column.kind != "text":
        _check_numbered(cells, texts, codes, source)
        pattern = _INTEGER if source.delimiter != ";" else _INTEGER_OR_COMMA
        integers = [pattern.fullmatch(text or "0") for text in texts]
        texts = [found[1] if found and text else text for found, text in zip(integers, texts, strict=True)]
        if all(integers) and (column.kind == "label" or not blank.any()):
            whole = pd.Series(np.array([int(text or 0) for text in texts], dtype=np.int64)[codes])
            return whole.astype("Int64").mask(blank) if blank.any() else whole
    names = pd.Series(np.array(texts, dtype=object)[codes]).astype(str)
    return names.mask(blank) if column.kind == "label" else names


def _check_numbered(cells: pd.Series, texts: list[str], codes: np.ndarray, source: Source) -> None:
    """A spreadsheet that formats node numbers can merge two nodes, or make two of one."""
    if source.delimiter == ";" and source.decimal != ".":
        thousands = np.array([bool(re.fullmatch(r"[1-9]\d{0,2}\.000", text)) for text in texts])[codes]
        refuse(thousands, source, f"{cells.name} {_AMBIGUOUS}", cells)
    if source.lines is not None and (name := next(filter(_FORMATTED.fullmatch, texts), None)):
        source.warn(f"{cells.name} {name!r} is ambiguous: it is read as text, but looks like a formatted number")
