"""Write an instance in any format."""

import warnings
from collections.abc import Callable
from os import PathLike
from pathlib import Path

from roadopt.instances.errors import InputError, check_choice
from roadopt.instances.files import accessing, csv_bytes, find_file, write_files
from roadopt.instances.formats.folder import folder_files
from roadopt.instances.formats.geojson import geojson_files
from roadopt.instances.formats.gmns.writing import gmns_files
from roadopt.instances.formats.tntp.writing import tntp_files
from roadopt.instances.instance import Instance

FORMATS: dict[str, Callable[[Instance], dict[str, bytes]]] = {
    "csv": folder_files,
    "tntp": tntp_files,
    "gmns": gmns_files,
    "geojson": geojson_files,
}


def save(instance: Instance, folder: str | PathLike[str], to: str = "csv") -> None:
    """Write an instance folder, which `load` reads back whole, or else `tntp`, `gmns` or `geojson`.

    No file that the instance was read from is replaced, except that an instance folder may be saved over itself.
    """
    write_instance(instance, Path(folder), to, over_itself=to == "csv")


def write_instance(instance: Instance, folder: Path, to: str, over_itself: bool = False) -> list[Path]:
    check_choice("format", to, FORMATS)
    with accessing(folder, "written"):
        present = {name for name in ("summary.json", "links.csv", "link.csv") if (folder / name).exists()}
    if "summary.json" in present:
        raise InputError(f"{folder}: this folder holds a result, whose links would be lost")
    other = {"csv": "link.csv", "gmns": "links.csv"}.get(to)
    if other in present:
        raise InputError(
            f"{folder}: holds the {other} of another format, whose demand would be lost; choose another folder"
        )
    files = FORMATS[to](instance)
    if to == "geojson" and len(instance.turns):
        warnings.warn("GeoJSON has no place for the turns", stacklevel=2)
    elif to in ("csv", "gmns") and folder.is_dir() and find_file(folder, "turns"):
        files["turns.csv"] = csv_bytes(instance.turns)  # Even if there are none, or the old ones would be read back.
    inputs = [Path(source.name) for source in instance.read_from.values() if source.lines is not None]
    write_files(folder, files, [] if over_itself and "links.csv" in present else inputs)
    return [folder / name for name in files]
