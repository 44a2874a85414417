"""How the kernel's functions are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function, **extra: bool) -> _Function:
    """Compile on first use, keep the machine code on disk, and let other threads run meanwhile."""
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **extra}
    try:
        return cast(_Function, numba.njit(function, cache=True, **options))
    except RuntimeError:  # No folder is writable, so there is nowhere to keep it.
        return cast(_Function, numba.njit(function, **options))


def uncounted(function: _Function) -> _Function:
    """For an inner loop that makes no array. Counting references to the ones that it gets can double its time."""
    return compiled(function, _nrt=False)


def inlined(function: _Function) -> _Function:
    """Compile a small helper that makes no array into its callers."""
    return compiled(function, forceinline=True, no_cpython_wrapper=True, _nrt=False)
