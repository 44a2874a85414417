"""The files among a run's options, which travel with it to a machine that may lack them or have others."""

import dataclasses
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from roadopt.experiments.tasks import Call

Contents = list[tuple[str, bytes | bool]]


def contents(path: Path) -> Contents:
    """Of a file, or of the files in a folder and below it, by name. What is no file has False."""
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    home = path if path.is_dir() else path.parent
    return [(file.relative_to(home).as_posix(), file.is_file() and file.read_bytes()) for file in files]


@dataclass(frozen=True)
class Parcel:
    path: str
    name: str
    is_folder: bool
    files: Contents

    def opened(self, scratch: Path) -> Path:
        """The path itself if it has the same contents here, as on a shared disk, and else a copy."""
        if Path(self.path).exists() and contents(Path(self.path)) == self.files:
            return Path(self.path)
        copy = Path(tempfile.mkdtemp(dir=scratch)) / self.name
        home = copy if self.is_folder else copy.parent
        home.mkdir(exist_ok=True)
        for name, content in self.files:
            if isinstance(content, bytes):
                (home / name).parent.mkdir(parents=True, exist_ok=True)
                (home / name).write_bytes(content)
        return copy


def wrapped(call: Call) -> Call:
    def parcel(value: Any) -> Any:
        if not (isinstance(value, PathLike) and (path := Path(value).resolve()).exists()):
            return value
        return Parcel(str(path), path.name or "root", path.is_dir(), contents(path))

    return _mapped(call, parcel)


def unwrapped(call: Call, scratch: Path) -> Call:
    return _mapped(call, lambda value: value.opened(scratch) if isinstance(value, Parcel) else value)


def _mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(value, Call):
        return dataclasses.replace(value, arguments=_mapped(dict(value.arguments), change))
    if type(value) is dict:
        return {key: _mapped(item, change) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_mapped(item, change) for item in value)
    return change(value)
