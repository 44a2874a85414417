"""Open an instance from whatever names it."""

from os import PathLike
from pathlib import Path

import pandas as pd

from roadopt.instances import tntp
from roadopt.instances.bundled import BUNDLED
from roadopt.instances.errors import InputError, suggestion
from roadopt.instances.files import Source, read_table
from roadopt.instances.folder import read_folder
from roadopt.instances.instance import Instance


def load(source: Instance | str | PathLike[str], trips: str | PathLike[str] | None = None) -> Instance:
    """Open a bundled name, an instance folder, or a TNTP file or folder. An `Instance` is checked again.

    `trips` names a TNTP or CSV file to use as the demand.
    """
    demand = None if trips is None else _read_demand(Path(trips))
    if isinstance(source, Instance):
        instance = source
    elif isinstance(source, str) and source in BUNDLED and not (Path(source) / "demand.csv").exists():
        instance = BUNDLED[source]()
    else:
        return _read_path(Path(source), demand)
    if demand is None:
        return instance.replace()
    return instance.replace(demand=demand[0], read_from={**instance.read_from, "demand": demand[1]})


def _read_path(path: Path, demand: tuple[pd.DataFrame, Source] | None) -> Instance:
    if not path.exists():
        raise InputError(
            f"{path}: no such file, folder or bundled instance{suggestion(str(path), BUNDLED)}; "
            f"the bundled ones are {', '.join(BUNDLED)}"
        )
    if path.suffix.lower() in (".csv", ".toml") and path.is_file():
        raise InputError(f"{path}: name the instance's folder, not one of its files")
    network = path if path.is_file() else None if (path / "links.csv").exists() else tntp.network_file(path)
    return tntp.read_tntp(network, demand) if network else read_folder(path, demand)


def _read_demand(path: Path) -> tuple[pd.DataFrame, Source]:
    return read_table(path) if path.suffix.lower() == ".csv" else tntp.read_trips(path)
