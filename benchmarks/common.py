"""What the benchmarks share."""

import platform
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
