"""Write an instance in any format."""

from collections.abc import Callable
from os import PathLike
from pathlib import Path

from roadopt.instances.errors import InputError, check_choice
from roadopt.instances.files import write_files
from roadopt.instances.formats.folder import folder_files
from roadopt.instances.formats.geojson import geojson_files
from roadopt.instances.formats.gmns_writing import gmns_files
from roadopt.instances.formats.tntp_writing import tntp_files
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
    in_place = to == "csv" and (Path(folder) / "links.csv").exists()
    write_instance(instance, Path(folder), to, [] if in_place else files_read(instance))


def write_instance(instance: Instance, folder: Path, to: str, inputs: list[Path]) -> list[Path]:
    check_choice("format", to, FORMATS)
    if (folder / "summary.json").exists():
        raise InputError(f"{folder}: this folder holds a result, whose links would be lost")
    other = {"csv": "link.csv", "gmns": "links.csv"}.get(to)
    if other and (folder / other).exists():
        raise InputError(
            f"{folder}: holds the {other} of another format, whose demand would be lost; choose another folder"
        )
    files = FORMATS[to](instance)
    write_files(folder, files, inputs)
    return [folder / name for name in files]


def files_read(instance: Instance) -> list[Path]:
    return [Path(source.name) for source in instance.read_from.values() if source.lines is not None]
