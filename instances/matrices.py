"""Demand as a matrix, with origins down the side and destinations along the top."""

import re

import numpy as np
import pandas as pd

from roadopt.instances import columns
from roadopt.instances.errors import InputError
from roadopt.instances.files import Source, Table, refuse
from roadopt.instances.tables.headers import without_unnamed
from roadopt.instances.totals import may_be_total, without_margins


def as_rows(raw: pd.DataFrame, source: Source) -> Table:
    """A matrix as one row for each pair that has trips. Any other table is returned as it is."""
    if source.lines is None and _has_own_index(raw):
        return _stacked(raw, source)
    if _has_headers_of_rows(raw):
        return raw, source
    if re.fullmatch(r"[\d.,]+", str(raw.columns[0])):  # A symmetric matrix without zones looks like one with them.
        raise InputError(
            f"{source.name}: is ambiguous without a header; rows need origin, destination and trips above them, and "
            "a matrix needs its zones along the first row and the first column, with no number in the corner"
        )
    return _stacked(_indexed(raw), source) if is_matrix(raw) else (raw, source)


def is_matrix(raw: pd.DataFrame) -> bool:
    if _has_own_index(raw):
        return True
    if _has_headers_of_rows(raw):
        return False
    matrix = _indexed(raw)
    top = _zones(matrix.columns)
    return bool(top) and (all(map(str.isdecimal, top)) or bool(top & _zones(matrix.index.unique())))


def _has_own_index(raw: pd.DataFrame) -> bool:
    """As a DataFrame from Python may, whose origins are its index."""
    if raw.empty or "destination" in raw or raw.index.nlevels > 1:
        return False
    is_pivot = raw.index.name is not None and raw.columns.name is not None
    labels = _labels if isinstance(raw.index, pd.RangeIndex) else _zones
    return is_pivot or (abs(len(raw) - raw.shape[1]) <= 1 and labels(raw.index) == labels(raw.columns))


def _has_headers_of_rows(raw: pd.DataFrame) -> bool:
    if raw.empty or "destination" in raw:
        return True
    known = set(columns.with_known_headers(raw.iloc[:0], columns.DEMAND).columns)
    return ("destination" in known or {"origin", "trips"} <= known) and not _has_zones_on_top(raw)


def _indexed(raw: pd.DataFrame) -> pd.DataFrame:
    return without_unnamed(raw.set_axis(["origin", *raw.columns[1:]], axis=1)).iloc[:, 1:].set_axis(raw.iloc[:, 0])


def _has_zones_on_top(raw: pd.DataFrame) -> bool:
    """A zone called D, or a column of totals, must not make a matrix pass for rows."""
    top = _zones(raw.columns[1:])
    return len(top) > 1 and (all(map(str.isdecimal, top)) or top <= _labels(raw.iloc[:, 0].drop_duplicates()))


def _zones(names: pd.Index) -> set[str]:
    return {label for label in _labels(names) if not may_be_total(label)}


def _labels(names: pd.Index | pd.Series) -> set[str]:
    return {re.sub(r"\.0+$", "", str(name).strip()) for name in names.tolist()}


def _stacked(matrix: pd.DataFrame, source: Source) -> Table:
    if isinstance(matrix.index, pd.RangeIndex) and isinstance(matrix.columns, pd.RangeIndex) and 0 in matrix.index:
        source.warn("the matrix has no labels, so its zones are taken to be the nodes from 0")
    matrix, source = without_margins(matrix, source)
    refuse(matrix.index.duplicated(), source, "this origin comes twice", matrix.index.to_series())
    if matrix.columns.has_duplicates:
        raise InputError(f"{source.name}: destination {matrix.columns[matrix.columns.duplicated()][0]!r} comes twice")
    row, column = np.nonzero((matrix.notna() & ~matrix.isin(["", "0", 0])).to_numpy(dtype=bool))
    rows = {"origin": matrix.index[row], "destination": matrix.columns[column], "trips": matrix.to_numpy()[row, column]}
    return with_trips(pd.DataFrame(rows), source.at(row))


def with_trips(raw: pd.DataFrame, source: Source) -> Table:
    """Checked demand, without the zeros that formats with a cell for every pair are full of."""
    demand = columns.convert(raw, columns.DEMAND, source)
    some = (demand["trips"] > 0).to_numpy()
    return demand[some], source.only(some)
