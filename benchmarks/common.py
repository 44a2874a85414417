"""What the benchmarks share."""

import platform
import resource
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import roadopt
from roadopt.solvers.run import available_cores

SHARED = Path(__file__).resolve().parents[2] / "shared"
# How Rey and Levin's files are named, with their trips and the factors on those for selection and for expansion.
_REY_TRIPS = {
    "SF": ("tntp/SiouxFalls/*trips*", 1, 1),
    "EM": ("tntp/Eastern-Massachusetts/*trips*", 4, 4),
    "A": ("tntp/Anaheim/*trips*", 4, 4),
    "B": ("tntp/Barcelona/*trips*", 2, 2),
    "BMC": ("dndp-cities/BMC_trips.txt", 2, 4),
}


def rey_instance(name):
    """One of the files of Rey and Levin, such as EM_DNDP_20_1, with its trips scaled as they scale them."""
    pattern, *factors = _REY_TRIPS[name.partition("_")[0]]
    city = roadopt.load(next(SHARED.glob(f"data/*/{name}.txt")), next(SHARED.glob(f"data/{pattern}")))
    return city.replace(demand=city.demand.assign(trips=city.demand.trips * factors["CNDP" in name]))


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
