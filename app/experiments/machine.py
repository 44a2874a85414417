"""The software and hardware that a run had."""

import hashlib
import platform
import re
from collections.abc import Mapping
from functools import cache
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

import psutil

import roadopt
from roadopt.solvers.run import available_cores

_PACKAGES = ("roadopt", "pyomo", "highspy", "casadi", "numba", "numpy", "scipy", "pandas")
_LAYERS = ("instances", "formulations", "models", "solvers", "registry", "reports", "steps", "commands")


@cache
def solving_files() -> tuple[Path, ...]:
    """The package's code and data, but for the command line and what is built on the runner."""
    folders = [Path(import_module(f"roadopt.{name}").__path__[0]) for name in _LAYERS]
    inner = [
        file for folder in folders for file in sorted(folder.rglob("*")) if file.suffix in (".py", ".csv", ".toml")
    ]
    return (*sorted(Path(roadopt.__path__[0]).glob("*.py")), *inner)


@cache
def versions() -> dict[str, str]:
    """`source` is a hash, since editing a formulation in a checkout changes no version number."""
    source = hashlib.sha256(b"".join(file.read_bytes() for file in solving_files())).hexdigest()[:12]
    packages = {name: metadata.version(name) for name in _PACKAGES}
    return {"python": platform.python_version(), **packages, "source": source}


def solver_versions(arguments: Mapping[str, Any]) -> dict[str, str | None]:
    """Of the solver that a task names, if it does."""
    if not isinstance(arguments.get("solver"), str):
        return {}
    from roadopt.solvers.backends.probe import solver_version

    return {"solver": solver_version(arguments["solver"])}


@cache
def hardware() -> dict[str, Any]:
    details = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", details.read_text()) if details.exists() else None
    return {
        "host": platform.node(),
        "system": platform.platform(),
        "processor": model[1] if model else platform.processor() or platform.machine(),
        "cores": available_cores(),
        "memory_gigabytes": round(psutil.virtual_memory().total / 1e9, 1),
    }
