"""Demand as a matrix, with origins down the side and destinations along the top."""

import re

import numpy as np
import pandas as pd

from roadopt.instances import columns
from roadopt.instances.errors import InputError
from roadopt.instances.files import Source, Table, refuse


def as_rows(raw: pd.DataFrame, source: Source) -> Table:
    """A matrix as one row for each pair that has trips. Any other table is returned as it is."""
    known = set(columns.with_known_headers(raw.iloc[:0], columns.DEMAND).columns)
    if raw.empty or known & {"destination", "trips"}:
        return raw, source
    if source.lines is None and _labels(raw.index) == _labels(raw.columns):
        return _stacked(raw, source)
    origins, destinations = _labels(raw.iloc[:, 0]), _labels(raw.columns[1:])
    corner_is_free = "origin" in known or re.fullmatch(r"(Unnamed: 0)?", str(raw.columns[0]))
    if origins == destinations or (corner_is_free and origins & destinations):
        return _stacked(raw.iloc[:, 1:].set_axis(raw.iloc[:, 0]), source)
    if source.lines is None and raw.index.name is not None and raw.columns.name is not None:  # A pivot table.
        return _stacked(raw, source)
    if all(re.fullmatch(r"[\d.,]*", str(header)) for header in raw.columns):
        raise InputError(
            f"{source.name}: has no header; rows need origin, destination and trips above them, "
            "and a matrix needs the same zones along its first row and its first column"
        )
    return raw, source


def _labels(names: pd.Index | pd.Series) -> set[str]:
    return {re.sub(r"\.0+$", "", str(name).strip()) for name in names.tolist()}


def _stacked(matrix: pd.DataFrame, source: Source) -> Table:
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
