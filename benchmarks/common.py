"""What the benchmarks share."""

import platform
import resource
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from roadopt.solvers.run import available_cores

SHARED = Path(__file__).resolve().parents[2] / "shared"


class Table:
    """A Markdown table that prints each row as it comes."""

    def __init__(self, *columns):
        print(f"\n{platform.machine()}, {available_cores()} cores, Python {platform.python_version()}\n")
        self.row(*columns)
        self.row(*["---"] * len(columns))

    def row(self, *cells):
        print("| " + " | ".join(str(cell) for cell in cells) + " |", flush=True)


def number(value, digits=0):
    return "" if value is None else f"{value:,.{digits}f}"


def in_new_process(function, *arguments):
    """What a function returns in a process of its own, and that process's peak memory in MB."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak(function, *arguments):
    return function(*arguments), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
