"""Roads for automated vehicles.

python benchmarks/dedication.py public|stages|sweeps|towns|growth
"""

import argparse
import time
import warnings

from common import SHARED, Table, in_new_process, number

import roadopt

# At a rate of 0.5 and a value of time of 1, from annealing or from version 0.1.0.
BEST_KNOWN = {
    "tntp/SiouxFalls": 3_633_151.6,
    "tntp/Eastern-Massachusetts": 23_047.95,
    "tntp/Berlin-Friedrichshain": 551_569.2,
    "tntp/Anaheim": 1_143_232.6,
    "gmns/Lima": None,
    "tntp/Chicago-Sketch": None,
}


def _public(folder):
    warnings.simplefilter("ignore")
    result = roadopt.dedicate(SHARED / "data" / folder, rate=0.5, value_of_time=1, time_limit=60, progress=False)
    return result.objective, result.tables["stages"].cost[0], len(result.tables["roads"]), result.gap, result.seconds


def public(_):
    table = Table("network", "cost", "saving", "to the best known", "roads", "gap", "seconds", "peak MB")
    for folder, known in BEST_KNOWN.items():
        (cost, base, roads, gap, seconds), peak = in_new_process(_public, folder)
        costs = number(cost), f"{1 - cost / base:.2%}", f"{cost / known - 1:+.0e}" if known else ""
        table.row(folder.partition("/")[2], *costs, roads, f"{gap:.1e}", number(seconds, 1), number(peak))


def stages(_):
    table = Table("AV rate", "no dedicated road", "optimum", "proven gap", "seconds", "times building the model")
    for rate in (0.1, 0.25, 0.5, 0.75, 0.9):
        started = time.perf_counter()
        roadopt.dedicate_model("delft-standin", rate)
        building = time.perf_counter() - started
        result = roadopt.dedicate("delft-standin", rate=rate, progress=False)
        base = result.tables["stages"].cost[0]
        times = number(result.seconds, 1), number(result.seconds / building, 1)
        table.row(rate, number(base, 2), number(result.objective, 2), f"{result.gap:.0e}", *times)


def sweeps(_):
    result = roadopt.dedicate("delft-standin", strategy="all", progress=False)
    totals = result.tables["stages"].groupby("strategy", sort=False)[["cost", "seconds"]].sum()
    table = Table("strategy", "sum of stage costs", "% above the stage optima", "seconds")
    for name, (cost, seconds) in totals.iterrows():
        table.row(name, number(cost), number(100 * (cost / totals.cost["optimal"] - 1), 3), number(seconds))
    table.row("all together", "", "", number(result.seconds))


def towns(options):
    rates = (0.25, 0.5, 0.75)
    table = Table("seed", *(f"rate {rate}: roads, gap, seconds" for rate in rates))
    for seed in range(options.seeds):
        results = [
            roadopt.dedicate(roadopt.town(seed=seed), rate=rate, time_limit=120, progress=False) for rate in rates
        ]
        table.row(seed, *(f"{len(r.tables['roads'])}, {r.gap:.0e}, {r.seconds:.0f}" for r in results))


def _grown(factor, time_limit):
    city = roadopt.town(pairs=58 * factor, trips=60_300)
    result = roadopt.dedicate(city, rate=0.5, time_limit=time_limit, progress=False)
    return len(city.demand), result.status, result.gap, result.seconds


def growth(options):
    table, first = Table("rows of demand", "status", "gap", "seconds", "times the first", "peak MB"), None
    for factor in (1, 2, 5, 10):
        (rows, status, gap, seconds), peak = in_new_process(_grown, factor, options.time_limit)
        first = first or seconds
        table.row(rows, status, f"{gap:.0e}", number(seconds), number(seconds / first, 1), number(peak))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (public, stages, sweeps, towns, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--time-limit", type=float, default=180)
    arguments = parser.parse_args()
    roadopt.dedicate(roadopt.town(14), rate=0.5, progress=False)  # Compiles the kernel.
    parts[arguments.part](arguments)
