"""What each solver's interface provides."""

import math
import re
import shutil
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from roadopt.instances.errors import InputError, SolverError
from roadopt.solvers.backends.answer import Answer


class ModelFile(NamedTuple):
    """The names of the `columns` and `rows` whose values and duals are wanted, and a `start` for those columns."""

    path: Path
    columns: list[str]
    rows: list[str]
    integer: bool
    start: np.ndarray | None = None


class Controls(NamedTuple):
    """A solver's own names for them, or None if it has no such option."""

    time_limit: str
    gap: str
    threads: str | None
    node_limit: str | None
    seed: str | None


class Interface(ABC):
    """One solve. `solve` runs in a thread of its own, and `stop` is called from another.

    `curved` is the format in which it takes a model that is not linear, if any. `starts` is whether it takes a
    start, and `stops` whether it gives up its incumbent when asked.
    """

    name: ClassVar[str]
    controls: ClassVar[Controls]
    curved: ClassVar[str] = ""
    starts: ClassVar[bool] = True
    stops: ClassVar[bool] = True
    grace: ClassVar[float] = 1.0

    @classmethod
    @abstractmethod
    def installed(cls) -> bool: ...

    @classmethod
    @abstractmethod
    def version(cls) -> str: ...

    @abstractmethod
    def solve(self, file: ModelFile, options: Mapping[str, Any]) -> Answer:
        """The bound and the duals are in the sense of the file's objective."""

    @abstractmethod
    def stop(self, interrupted: bool) -> None:
        """Ask it to return what it has. It may not have begun yet, or have ended."""

    def abandon(self) -> None:  # noqa: B027
        """End what can be ended of a solve that has not stopped in time."""

    @contextmanager
    def setting(self, option: str, value: Any) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # Each solver has exceptions of its own.
            raise self.bad_option(option, value) from error

    def bad_option(self, option: str, value: Any) -> InputError:
        return InputError(f"{self.name} has no option {option!r} that takes the value {value!r}")


class Library(Interface):
    """A solver that is a Python package."""

    package: ClassVar[str]

    @classmethod
    def installed(cls) -> bool:
        return find_spec(cls.package) is not None

    @classmethod
    def version(cls) -> str:
        try:
            return f"{cls.package} {metadata.version(cls.package)}"
        except metadata.PackageNotFoundError:
            return "unknown"


class Program(Interface):
    """A solver that is a program on the path."""

    program: ClassVar[str]
    version_flag: ClassVar[str]
    process: "subprocess.Popen[str] | None" = None
    ended = False

    @classmethod
    def installed(cls) -> bool:
        return shutil.which(cls.program) is not None

    @classmethod
    def version(cls) -> str:
        try:
            said = subprocess.run([cls.program, cls.version_flag], capture_output=True, text=True, timeout=10).stdout
        except (OSError, subprocess.SubprocessError):
            said = ""
        return next(iter(re.findall(r"\d+(?:\.\d+)+", said)), "unknown")

    def output(self, *arguments: object) -> str:
        if self.ended:
            return ""
        self.process = subprocess.Popen(
            [self.program, *map(str, arguments)], text=True, errors="replace",
            stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT,
        )  # fmt: skip
        return self.process.communicate()[0]

    def abandon(self) -> None:
        self.ended = True
        if self.process is not None:
            self.process.kill()

    def failure(self, log: str) -> SolverError:
        code = self.process and self.process.returncode
        return SolverError(f"{self.name} failed with the exit code {code}: {' '.join(log.strip().splitlines()[-3:])}")


def picked(names: list[str], found: list[str], values: Any) -> np.ndarray:
    """The values in the order of `names`. A solver may add columns, and leave out those that are in no row."""
    by_name = dict(zip(found, values, strict=False))
    return np.array([by_name.get(name, 0.0) for name in names], dtype=float)


def finite(value: Any) -> float | None:
    """Solvers write infinity as 1e20 or more."""
    try:
        return float(value) if math.fabs(float(value)) < 1e20 else None
    except (TypeError, ValueError):
        return None
