"""How the kernel's functions are compiled."""

import contextlib
import hashlib
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import is_jitted

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function, **extra: bool) -> _Function:
    """Compile on first use, keep the machine code on disk, and let other threads run meanwhile."""
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **extra}
    # Numba names its files after this. By itself it would notice changes only in the function's own file.
    function.__qualname__ += f"_{_stamp(function.__module__)}"
    try:
        return cast(_Function, numba.njit(function, cache=True, **options))
    except RuntimeError:  # No folder is writable, so there is nowhere to keep it.
        return cast(_Function, numba.njit(function, **options))


def brief(function: _Function) -> _Function:
    """For one that ends sooner than Python's lock could be handed to another thread and back."""
    return compiled(function, nogil=False)


def uncounted(function: _Function) -> _Function:
    """For an inner loop that makes no array. Counting references to the ones that it gets can double its time."""
    return compiled(function, _nrt=False)


def nested(function: _Function) -> _Function:
    """For one that only compiled code calls, which spares compiling the way in from Python."""
    return compiled(function, no_cpython_wrapper=True)


def internal(function: _Function) -> _Function:
    """Both `uncounted` and `nested`."""
    return compiled(function, no_cpython_wrapper=True, _nrt=False)


def inlined(function: _Function) -> _Function:
    """Compile a small helper that makes no array into its callers."""
    return compiled(function, forceinline=True, no_cpython_wrapper=True, _nrt=False)


@cache
def _stamp(module: str) -> str:
    """A hash of a module's source, and of the compiled code and the constants that it has imported."""
    names = dict(vars(sys.modules[module]))
    used = {value.py_func.__module__ for value in names.values() if is_jitted(value)} - {module}
    constants = {name: value for name, value in names.items() if isinstance(value, int | float)}
    source = Path(names["__file__"])
    imported = repr([constants, *map(_stamp, sorted(used))]).encode()
    stamp = hashlib.sha256(source.read_bytes() + Path(__file__).read_bytes() + imported).hexdigest()[:10]
    for file in source.parent.glob(f"__pycache__/{source.stem}.*.nb[ci]"):
        if stamp not in file.name:
            with contextlib.suppress(OSError):
                file.unlink()
    return stamp
