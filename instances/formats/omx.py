"""Demand and skims in the Open Matrix format, which is HDF5 with the groups `data` and `lookup`."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from roadopt.instances.errors import InputError, check_choice, listing, optional
from roadopt.instances.files import Source, Table
from roadopt.instances.limits import FILE_SIZE, PAIRS
from roadopt.instances.reading import Reading

_CELLS_AT_ONCE = 1_000_000


def read_omx(path: Path, reading: Reading, matrices: str = "", lookup: str = "", content: bytes | None = None) -> Table:
    """Matrices as rows. Their names have commas between them, and may be left out where there is no choice."""
    h5py = optional("h5py", "omx")
    try:
        with h5py.File(path if content is None else io.BytesIO(content), "r") as file:
            labels = _labels(file["data"], matrices, path, reading)
            source = Source(f"{path}:{','.join(labels)}")
            chosen = [file["data"][name] for name in labels]
            size = _size(chosen, source)
            zones = _zones(file.get("lookup", {}), lookup, size, source)
            if sum(cells.size for cells in chosen) > PAIRS.value:
                count = sum(int(np.count_nonzero(block)) for cells in chosen for _, block in _blocks(cells))
                PAIRS.check(count, f"{source.name}: has", "merge zones")
            parts = [
                _rows(cells, zones, source).assign(**label)
                for cells, label in zip(chosen, labels.values(), strict=True)
            ]
            if others := [name for name in file["data"] if name not in labels]:
                source.unused(f"the matrices {listing(others, 30)}", aloud=False)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # h5py turns each error of the HDF5 library into one of many built-in types.
        raise InputError(f"{path}: cannot be read as OMX: {error}") from error
    return pd.concat(parts, ignore_index=True), source


def _labels(data: Any, given: str, path: Path, reading: Reading) -> dict[str, dict[str, str]]:
    """The matrices to read, each with the class or the period that its name stands for."""
    names = [given] if given in data else [name.strip() for name in given.split(",")] if given else list(data)
    for name in names:
        check_choice("matrix", name, data)
    are_classes = bool(names) and set(names) <= set(reading.classes)
    meaning = reading.assumed("matrices", "class" if are_classes else "")
    if len(names) != 1 and not (names and meaning):
        raise InputError(
            f"{path}: name the matrix, as in {path}:NAME, or take several with --assume matrices=class or period; "
            f"there are {listing(list(data), 30) or 'none'}"
        )
    columns = meaning.split("_") if meaning else []
    if odd := [name for name in names if name.count("_") < len(columns) - 1]:
        raise InputError(f"{path}: the matrix {odd[0]} is not named CLASS_PERIOD, as --assume matrices says")
    return {name: dict(zip(columns, name.rsplit("_", len(columns) - 1), strict=False)) for name in names}


def _size(matrices: list[Any], source: Source) -> int:
    for cells in matrices:
        if cells.shape != (matrices[0].shape or (0,))[:1] * 2 or cells.dtype.kind not in "fiu":
            raise InputError(f"{source.name}: not a square matrix of numbers")
        FILE_SIZE.check(cells.size * cells.dtype.itemsize / 1e6, f"{source.name}: unpacks to")
    return len(matrices[0])


def _blocks(cells: Any) -> Iterator[tuple[int, np.ndarray]]:
    """Some rows at a time, from the first that is given, with 0 in the cells that the attribute NA marks as missing."""
    missing, height = _missing(cells), max(1, _CELLS_AT_ONCE // max(len(cells), 1))
    height = max(height, cells.chunks[0]) if cells.chunks else height  # Or a chunk would be unpacked many times.
    for first in range(0, len(cells), height):
        block = cells[first : first + height]
        if missing is not None:
            block[np.isnan(block) if np.isnan(missing) else block == missing] = 0
        yield first, block


def _missing(cells: Any) -> float | None:
    mark = cells.attrs.get("NA", cells.file.attrs.get("NA"))
    try:
        return float(np.ravel(mark)[0])
    except (TypeError, ValueError, IndexError):  # R writes the text NA, for cells that are NaN.
        return None if mark is None else np.nan


def _rows(cells: Any, zones: np.ndarray, source: Source) -> pd.DataFrame:
    found = [(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0))]
    for first, block in _blocks(cells):
        row, column = np.nonzero(block)
        found.append((first + row, column, block[row, column]))
    origin, destination, trips = map(np.concatenate, zip(*found, strict=True))
    if len(faulty := np.flatnonzero(~(trips > 0) | np.isinf(trips))):
        cases = [f"{trips[at]} from {zones[origin[at]]} to {zones[destination[at]]}" for at in faulty[:3]]
        raise InputError(
            f"{source.name}: {len(faulty)} cells are no number of trips, such as {listing(cases)}; if that value marks "
            "a missing cell, make it the matrix's attribute NA"
        )
    if (missing := _missing(cells)) is not None:
        source.used(f"cells of {missing:g} have no trips, as the attribute NA says")
    return pd.DataFrame({"o_zone_id": zones[origin], "d_zone_id": zones[destination], "trips": trips}, copy=False)


def _zones(lookups: Any, name: str, size: int, source: Source) -> np.ndarray:
    if not name and not len(lookups):
        source.assumed(f"there is no lookup, so the zones are taken to be 1 to {size}")
        return np.arange(1, size + 1)
    if not name and len(lookups) > 1:
        raise InputError(
            f"{source.name}: name the lookup, as in {source.name}:NAME; there are {listing(list(lookups), 30)}"
        )
    check_choice("lookup", name := name or next(iter(lookups)), lookups)
    if lookups[name].shape != (size,) or len(set(zones := lookups[name][()].tolist())) != size:
        raise InputError(f"{source.name}: the lookup does not give each of the {size} zones a name of its own")
    return np.array([zone.decode() if isinstance(zone, bytes) else zone for zone in zones])


def omx_bytes(table: pd.DataFrame) -> bytes:
    """A table by origin and destination as an OMX file, with the lookup `zone`.

    Each other column is a matrix. With classes or periods there is one for each, named like `time_lorry_am`.
    """
    h5py, content = optional("h5py", "omx"), io.BytesIO()
    groups = [name for name in ("class", "period") if name in table]
    zones = pd.Index(pd.concat([table["origin"], table["destination"]]).unique())
    with h5py.File(content, "w") as file:
        file.attrs["OMX_VERSION"], file.attrs["SHAPE"] = np.bytes_("0.2"), np.array([len(zones)] * 2, dtype=np.int32)
        data, numbered = file.create_group("data"), pd.api.types.is_integer_dtype(zones)
        file["lookup/zone"] = zones.to_numpy() if numbered else np.array([str(zone).encode() for zone in zones], "S")
        for labels, rows in table.groupby(groups, sort=False) if groups else [((), table)]:
            cells = tuple(zones.get_indexer(pd.Index(rows[end])) for end in ("origin", "destination"))
            for column in rows.columns.drop(["origin", "destination", *groups]):
                matrix = np.full((len(zones), len(zones)), np.nan)
                matrix[cells] = rows[column]
                # Compression makes the matrix chunked, and other programs list only those.
                name = "_".join(map(str, [column, *labels])).replace("/", "_")
                data.create_dataset(name, data=matrix, compression="gzip", compression_opts=1)
    return content.getvalue()
