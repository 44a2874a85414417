"""Rey's discrete network design instances on Sioux Falls, and Rey and Levin's on larger networks.

python benchmarks/selection.py 10      all thirty cases with 10 candidates, against enumeration on the same kernel
python benchmarks/selection.py 20      all thirty with 20 candidates, against the published designs
python benchmarks/selection.py 60      the local search, with 60 synthetic candidates
python benchmarks/selection.py cities  the larger networks
python benchmarks/selection.py milp    the MILP against the default, on the first file with 10 candidates
"""

import argparse
import time

import numpy as np
import pandas as pd
from common import Table, number, rey_instance

import roadopt
from roadopt.solvers.equilibrium.kernel import Kernel, load_kernel

SHARES = (0.25, 0.5, 0.75)
CITIES = ("EM_DNDP_20", "BMC_DNDP_20", "A_DNDP_20", "B_DNDP_10")
# The best that Rey's CPLEX runs found in 600 s, by file, rounded to hundreds.
PUBLISHED = {
    1: (5_181_500, 4_281_900, 3_908_900),
    2: (5_030_400, 4_114_700, 3_922_000),
    3: (5_237_700, 4_308_800, 4_040_000),
    6: (5_104_700, 4_228_800, 4_007_000),
    8: (4_953_900, 4_057_500, 3_887_600),
}


def load(candidates, file):
    return rey_instance(f"SF_DNDP_{candidates}_{file}")


def timed(function, *arguments, **options):
    """What a function returns, and its CPU seconds."""
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def select(city, share, threads=1, **options):
    return timed(roadopt.select, city, budget_share=share, threads=threads, progress=False, **options)


def affordable(city, share):
    """The candidates, and all designs within the budget in the order of a Gray code, which keeps the kernel warm."""
    candidates = np.flatnonzero(city.links.build_cost.notna())
    cost, count = city.link_values("build_cost")[candidates], np.arange(2 ** len(candidates), dtype=np.int32)
    designs = ((count ^ count >> 1)[:, None] >> np.arange(len(candidates), dtype=np.int32) & 1).astype(bool)
    return candidates, designs[designs @ cost <= share * cost.sum()]


def enumerate_designs(city, share):
    return best_among(Kernel.of(city.network), *affordable(city, share))


def best_among(kernel, candidates, designs):
    best = np.inf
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
            result, cpu = select(city, share, None, time_limit=options.time_limit)
            difference = f"{result.objective - published:+,.0f}" if published else ""
            counts = len(affordable(city, share)[1]), result.figures["equilibria"], result.figures["relaxations"]
            table.row(
                file, f"{share:.0%}", result.status, number(result.objective), number(published), difference,
                f"{result.gap:.0e}", *map(number, counts), number(result.seconds, 1), number(cpu, 1),
            )  # fmt: skip


def with_shortcuts(city, count, seed):
    """Each candidate joins the ends of two consecutive links, and takes 60 to 90% of their time."""
    links, random = city.links[["from", "to", "capacity", "free_flow_time"]], np.random.default_rng(seed)
    two = links.merge(links, left_on="to", right_on="from", suffixes=("", "_next")).query("`from` != to_next")
    two = two.drop_duplicates(["from", "to_next"]).sample(count, random_state=seed)
    time = (two.free_flow_time + two.free_flow_time_next) * random.uniform(0.6, 0.9, count)
    new = two.assign(to=two.to_next, free_flow_time=time, build_cost=time * two.capacity / 1000)
    return city.replace(links=pd.concat([links, new[[*links, "build_cost"]]]))


def sixty(options):
    """A neighbour adds a link, drops one, or exchanges one that is built for one that is not."""
    table = Table("seed", "budget", "travel time", "seconds", "neighbours", "best neighbour, % above", "their seconds")
    plain = roadopt.load("sioux-falls")
    for seed, share in zip((0, 1, 2), SHARES, strict=True):
        city = with_shortcuts(plain, 60, seed)
        result, _ = select(city, share, None, time_limit=min(options.time_limit, 20))
        kernel, candidates = Kernel.of(city.network), np.flatnonzero(city.links.build_cost.notna())
        built, cost, flips = (
            result.links.built.to_numpy()[candidates] > 0,
            city.link_values("build_cost")[candidates],
            np.eye(60) > 0,
        )
        exchanges = [built ^ drop ^ add for drop in flips[built] for add in flips[~built]]
        near = [each for each in (*(built ^ flips), *exchanges) if each @ cost <= share * cost.sum()]
        best, seconds = timed(best_among, kernel, candidates, near)
        found = result.tables["history"].set_index("phase").seconds["local search"]
        above = number(100 * (best / result.objective - 1), 3)
        table.row(
            seed, f"{share:.0%}", number(result.objective), number(found, 1), len(near), above, number(seconds, 1)
        )


def cities(options):
    table = Table("file", "status", "travel time", "gap", "seconds", "times one assignment")
    for name in (f"{prefix}_{file}" for prefix in options.cities for file in options.files if file <= 3):
        city = rey_instance(name)
        gap = {"gap": 0.01, "time_limit": 120} if name.startswith("B_") else {"gap": 1e-4, "time_limit": 60}
        result, plain = select(city, 0.5, None, **gap)[0], roadopt.assign(city, progress=False)
        times = number(result.seconds, 1), number(result.seconds / plain.seconds)
        table.row(name, result.status, number(result.objective, 1), f"{result.gap:.1e}", *times)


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
    parts = {"10": ten, "20": twenty, "60": sixty, "cities": cities, "milp": milp}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--files", type=int, nargs="+", default=range(1, 11))
    parser.add_argument("--cities", nargs="+", default=CITIES)
    parser.add_argument("--time-limit", type=float, default=600)
    options = parser.parse_args()
    load_kernel()
    parts[options.part](options)
