"""Demand as a matrix, with origins down the side and destinations along the top."""

import re

import numpy as np
import pandas as pd

from roadopt.instances import columns
from roadopt.instances.errors import InputError
from roadopt.instances.files import Source, Table, refuse
from roadopt.instances.tables.headers import without_unnamed


def as_rows(raw: pd.DataFrame, source: Source) -> Table:
    """A matrix as one row for each pair that has trips. Any other table is returned as it is."""
    known = set(columns.with_known_headers(raw.iloc[:0], columns.DEMAND).columns)
    if raw.empty or "destination" in known or {"origin", "trips"} <= known:
        return raw, source
    is_pivot = raw.index.name is not None and raw.columns.name is not None
    if source.lines is None and (is_pivot or _labels(raw.index) == _labels(raw.columns)):
        return _stacked(raw, source)
    if re.fullmatch(r"[\d.,]+", str(raw.columns[0])):  # A symmetric matrix without zones looks like one with them.
        raise InputError(
            f"{source.name}: is ambiguous without a header; rows need origin, destination and trips above them, and "
            "a matrix needs its zones along the first row and the first column, with no number in the corner"
        )
    matrix = without_unnamed(raw.set_axis(["origin", *raw.columns[1:]], axis=1)).iloc[:, 1:].set_axis(raw.iloc[:, 0])
    numbered = all(label.isdecimal() for label in _labels(matrix.columns))
    is_matrix = len(matrix.columns) and (numbered or _labels(matrix.index) & _labels(matrix.columns))
    return _stacked(matrix, source) if is_matrix else (raw, source)


def _labels(names: pd.Index | pd.Series) -> set[str]:
    return {re.sub(r"\.0+$", "", str(name).strip()) for name in names.tolist()}


def _stacked(matrix: pd.DataFrame, source: Source) -> Table:
    if isinstance(matrix.index, pd.RangeIndex) and isinstance(matrix.columns, pd.RangeIndex) and 0 in matrix.index:
        source.warn("the matrix has no labels, so its zones are taken to be the nodes from 0")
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
