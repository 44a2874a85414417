"""Compile all that a search on the kernel needs. Numba compiles in one thread, so a second process takes half."""

import functools
import gc
import subprocess
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, cast

import numpy as np

from roadopt.solvers.equilibrium.by_source import SourceKernel, settle_sources
from roadopt.solvers.equilibrium.kernel import load_kernel, two_links


@functools.cache
def load_for_search(threads: int, load_more: Callable[[], None] = lambda: None, program: str = __name__) -> None:
    """The other process runs a `program`. What that leaves undone is compiled here, so it may fail without harm."""
    with _other_half(program) if threads > 1 and _is_first_run() else nullcontext():
        load_kernel()
        load_more()
    SourceKernel(two_links()).solve()


def _is_first_run() -> bool:
    folder = cast(Any, settle_sources).stats.cache_path
    return folder is not None and not any(Path(folder).glob(f"by_source.{settle_sources.__qualname__}-*"))


def _other_half(program: str) -> AbstractContextManager[Any]:
    try:
        return subprocess.Popen([sys.executable, "-P", "-m", program], stderr=subprocess.DEVNULL)
    except OSError:
        return nullcontext()


if __name__ == "__main__":
    # Without trips the arguments get their types, and nothing of the first half has to run.
    empty = SourceKernel(two_links(pairs=0))
    empty.settle(empty.source_flow, 1.0, np.zeros((1, 2)))
    gc.freeze()  # The exit is then quick.
