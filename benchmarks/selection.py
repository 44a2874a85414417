"""Rey's discrete network design instances on Sioux Falls, on one thread.

python benchmarks/selection.py 10    all thirty cases with 10 candidates, against enumeration on the same kernel
python benchmarks/selection.py 20    all thirty with 20 candidates, against the published designs
python benchmarks/selection.py milp  the MILP against the default, on the first file with 10 candidates
"""

import argparse
import time

import numpy as np
from common import SHARED, Table, number

import roadopt
from roadopt.solvers.equilibrium.kernel import Kernel, load_kernel

SHARES = (0.25, 0.5, 0.75)
# The best that Rey's CPLEX runs found in 600 s, by file, rounded to hundreds.
PUBLISHED = {
    1: (5_181_500, 4_281_900, 3_908_900),
    2: (5_030_400, 4_114_700, 3_922_000),
    3: (5_237_700, 4_308_800, 4_040_000),
    6: (5_104_700, 4_228_800, 4_007_000),
    8: (4_953_900, 4_057_500, 3_887_600),
}


def load(candidates, file):
    data = SHARED / "data"
    return roadopt.load(data / f"dndp/SF_DNDP_{candidates}_{file}.txt", data / "tntp/SiouxFalls/SiouxFalls_trips.tntp")


def timed(function, *arguments, **options):
    """What a function returns, and its CPU seconds."""
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def select(city, share, **options):
    return timed(roadopt.select, city, budget_share=share, threads=1, progress=False, **options)


def affordable(city, share):
    """The candidates, and all designs within the budget in the order of a Gray code, which keeps the kernel warm."""
    candidates = np.flatnonzero(city.links.build_cost.notna())
    cost, count = city.link_values("build_cost")[candidates], np.arange(2 ** len(candidates), dtype=np.int32)
    designs = ((count ^ count >> 1)[:, None] >> np.arange(len(candidates), dtype=np.int32) & 1).astype(bool)
    return candidates, designs[designs @ cost <= share * cost.sum()]


def enumerate_designs(city, share):
    kernel, (candidates, designs), best = Kernel.of(city.network), affordable(city, share), np.inf
    for built in designs:
        kernel.surcharge[:, candidates] = np.where(built, 0.0, np.inf)
        kernel.solve(1e-11)
        best = min(best, kernel.flow @ kernel.time)
    return best


def ten(options):
    table = Table("file", "budget", "status", "travel time", "by enumeration", "seconds", "CPU seconds", "speed-up")
    for file in options.files:
        city = load(10, file)
        for share in SHARES:
            (result, cpu), (best, slow) = select(city, share), timed(enumerate_designs, city, share)
            figures = number(result.objective), number(best), *(number(x, 2) for x in (result.seconds, cpu, slow / cpu))
            table.row(file, f"{share:.0%}", result.status, *figures)


def twenty(options):
    table = Table(
        "file", "budget", "status", "travel time", "published", "difference", "gap", "designs", "equilibria",
        "relaxations", "seconds", "CPU seconds",
    )  # fmt: skip
    for file in options.files:
        city = load(20, file)
        for share, published in zip(SHARES, PUBLISHED.get(file, [None] * 3), strict=True):
            result, cpu = select(city, share, time_limit=options.time_limit)
            difference = f"{result.objective - published:+,.0f}" if published else ""
            counts = len(affordable(city, share)[1]), result.figures["equilibria"], result.figures["relaxations"]
            table.row(
                file, f"{share:.0%}", result.status, number(result.objective), number(published), difference,
                f"{result.gap:.0e}", *map(number, counts), number(result.seconds, 1), number(cpu, 1),
            )  # fmt: skip


def milp(options):
    table = Table("budget", "status", "travel time", "optimum", "model objective", "model gap", "CPU seconds", "ratio")
    city = load(10, 1)
    for share in SHARES:
        (result, cpu), (best, quick) = (
            select(city, share, method="milp", time_limit=options.time_limit),
            select(city, share),
        )
        values = result.objective, best.objective, result.figures.get("model_objective")
        gap = number(result.figures.get("model_gap"), 4)
        table.row(f"{share:.0%}", result.status, *map(number, values), gap, number(cpu, 1), number(cpu / quick))


if __name__ == "__main__":
    parts = {"10": ten, "20": twenty, "milp": milp}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--files", type=int, nargs="+", default=range(1, 11))
    parser.add_argument("--time-limit", type=float, default=600)
    options = parser.parse_args()
    load_kernel()
    parts[options.part](options)
