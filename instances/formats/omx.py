"""Demand and skims in the Open Matrix format, which is HDF5 with the groups `data` and `lookup`."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from roadopt.instances.errors import InputError, check_choice, listing, optional
from roadopt.instances.files import Source, Table
from roadopt.instances.limits import FILE_SIZE


def read_omx(path: Path, matrix: str = "", lookup: str = "") -> Table:
    """One matrix as rows. The names may be left out where the file has only one."""
    h5py = optional("h5py", "omx")
    try:
        with h5py.File(path, "r") as file:
            cells = _chosen(file["data"], matrix, "matrix", f"{path}:")
            source = Source(f"{path}:{cells.name.rpartition('/')[2]}")
            if cells.ndim != 2 or cells.shape[0] != cells.shape[1] or cells.dtype.kind not in "fiu":
                raise InputError(f"{source.name}: not a square matrix of numbers")
            trips, zones = _values(cells, source), _zones(file.get("lookup", {}), lookup, len(cells), source)
    except InputError:
        raise
    except Exception as error:  # h5py turns each error of the HDF5 library into one of many built-in types.
        raise InputError(f"{path}: cannot be read as OMX: {error}") from error
    origin, destination = np.nonzero(trips)
    faulty = np.flatnonzero(~(trips[origin, destination] > 0) | np.isinf(trips[origin, destination]))
    if len(faulty):
        cases = [
            f"{trips[origin[at], destination[at]]} from {zones[origin[at]]} to {zones[destination[at]]}"
            for at in faulty[:3]
        ]
        raise InputError(f"{source.name}: {len(faulty)} cells are no number of trips, such as {listing(cases)}")
    rows = {"o_zone_id": zones[origin], "d_zone_id": zones[destination], "trips": trips[origin, destination]}
    return pd.DataFrame(rows), source


def _chosen(group: Any, name: str, kind: str, prefix: str) -> Any:
    if not name and len(group) != 1:
        raise InputError(
            f"{prefix} name the {kind}, as in {prefix}NAME; there are {listing(list(group), 30) or 'none'}"
        )
    check_choice(kind, name := name or next(iter(group)), group)
    return group[name]


def _zones(lookups: Any, name: str, size: int, source: Source) -> np.ndarray:
    if not name and not len(lookups):
        source.warn(f"there is no lookup, so the zones are taken to be 1 to {size}")
        return np.arange(1, size + 1)
    zones = _values(_chosen(lookups, name, "lookup", f"{source.name}:"), source)
    if zones.shape != (size,) or len(set(zones.tolist())) != size:
        raise InputError(f"{source.name}: the lookup does not give each of the {size} zones a name of its own")
    return np.array([zone.decode() if isinstance(zone, bytes) else zone for zone in zones.tolist()])


def _values(dataset: Any, source: Source) -> np.ndarray:
    FILE_SIZE.check(dataset.size * dataset.dtype.itemsize / 1e6, f"{source.name}: unpacks to")
    return dataset[()]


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
