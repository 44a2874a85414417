"""Traffic assignment beside its peers.

python benchmarks/assignment.py peers [--tap-b PATH] [--networks NAME ...]
python benchmarks/assignment.py warm|command|classic|curves|turns
"""

import argparse
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import peers as others
from common import SHARED, Table, in_new_process, number
from release_cases import dndp, tntp

import roadopt
from roadopt.solvers.equilibrium.kernel import Kernel

GAPS = {"Barcelona": 1e-10, "Winnipeg": 1e-10, "Chicago-Sketch": 1e-10, "Berlin-Center": 1e-6}


def ours(folder, gap, threads):
    """Seconds to read and to solve, and the objective."""
    roadopt.assign("sioux-falls")
    started = time.perf_counter()
    city = roadopt.load(folder)
    reading = time.perf_counter() - started
    results = [roadopt.assign(city, gap=gap, threads=threads, progress=False) for _ in range(1 if gap > 1e-8 else 3)]
    return reading, statistics.median(result.seconds for result in results), results[0].objective


def peers(options):
    table = Table("network", "threads", "solver", "gap", "seconds", "times ours", "Beckmann", "reading s", "peak MB")
    for name in options.networks:
        folder, gap = SHARED / "data/tntp" / name, GAPS[name]
        for threads in (1, 2):
            (reading, seconds, objective), peak = in_new_process(ours, folder, gap, threads)
            table.row(
                name,
                threads,
                "roadopt",
                gap,
                number(seconds, 2),
                1,
                number(objective, 2),
                number(reading, 2),
                number(peak),
            )
            runs = {"tap-b": others.tap_b} if options.tap_b else {}
            if threads == 2:
                runs |= {peer: getattr(others, peer) for peer in ("aequilibrae", "pytraf") if find_spec(peer)}
            for peer, run in runs.items():
                try:
                    theirs, reached, value = run(folder, gap, threads, options)
                except Exception as error:
                    table.row(name, threads, peer, f"failed: {str(error)[:60]}", *[""] * 5)
                else:
                    cells = f"{reached:.0e}", number(theirs, 2), number(theirs / seconds, 1), number(value, 2)
                    table.row(name, threads, peer, *cells, "", "")


def warm(_):
    network, warm_times, cold_times = roadopt.load("sioux-falls").network, [], []
    kernel = Kernel.of(network)
    for link in range(len(network.tail)):
        kernel.surcharge[:] = 0
        kernel.solve(1e-8)
        for solver, times in ((kernel, warm_times), (Kernel.of(network), cold_times)):
            solver.surcharge[0, link] = 2.0
            started = time.perf_counter()
            solver.solve(1e-8)
            times.append(1000 * (time.perf_counter() - started))
    table = Table("start, after a toll of 2 minutes on each link in turn", "median ms", "worst ms", "median to cold")
    for name, times in (("warm", warm_times), ("cold", cold_times)):
        median = statistics.median(times)
        table.row(name, number(median, 2), number(max(times), 2), number(median / statistics.median(cold_times), 2))


def command(_):
    def seconds(*arguments, **environment):
        started = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=os.environ | environment)
        return time.perf_counter() - started

    assign = ("-m", "roadopt", "assign", "sioux-falls")
    with tempfile.TemporaryDirectory() as empty:
        first = seconds(*assign, NUMBA_CACHE_DIR=empty)
        later = statistics.median(seconds(*assign, NUMBA_CACHE_DIR=empty) for _ in range(5))
    imports = statistics.median(seconds("-c", "import numba, pandas") for _ in range(5))
    table = Table("command", "seconds", "times importing Numba and pandas")
    for name, value in (("first run, with compilation", first), ("later runs", later)):
        table.row(name, number(value, 2), number(value / imports, 1))


def classic(_):
    table, methods = Table("method", "gap", "iterations", "seconds", "times paths"), []
    for method in ("paths", "frank-wolfe", "convex-simplex", "convex-gub", "model"):
        roadopt.assign("sioux-falls", method=method, gap=1e-2, progress=False)  # Compiles.
        result = roadopt.assign("sioux-falls", method=method, gap=1e-6, progress=False)
        methods.append(result.seconds)
        iterations = len(result.tables["convergence"]) - 1 or ""
        table.row(
            method, f"{result.gap:.0e}", iterations, number(result.seconds, 3), number(result.seconds / methods[0], 1)
        )


def timed(city, **options):
    """The median seconds of five runs after a first one, and a result."""
    results = [roadopt.assign(city, progress=False, **options) for _ in range(6)]
    return statistics.median(result.seconds for result in results[1:]), results[0]


def curves(_):
    def on_arrays(flow, link):
        return link["free_flow_time"] * (1 + link["b"] * (flow / link["capacity"]) ** link["power"])

    def on_numbers(flow, link):
        return link["free_flow_time"] * (1 + link["b"] * math.pow(flow / link["capacity"], link["power"]))

    cases = {  # Each with its number of runs, of which the quickest counts.
        "assign, Anaheim": (partial(roadopt.assign, tntp("Anaheim")), 5),
        "price, sioux-tolls-8": (partial(roadopt.price, SHARED / "instances/sioux-tolls-8"), 1),
        "select, SF_DNDP_10_1": (partial(roadopt.select, dndp("10_1"), budget_share=0.5), 3),
        "expand, sioux-expansion": (partial(roadopt.expand, SHARED / "instances/sioux-expansion"), 1),
    }
    table = Table(
        "BPR in", "columns, s", "function of arrays, times that", "function with math", "objectives differ by"
    )
    for name, (command, runs) in cases.items():
        plain, *functions = (
            min((command(curve=curve, threads=1, progress=False) for _ in range(runs)), key=lambda run: run.seconds)
            for curve in ("bpr", on_arrays, on_numbers)
        )
        ratios = (number(other.seconds / plain.seconds, 1) for other in functions)
        difference = max(abs(other.objective / plain.objective - 1) for other in functions)
        table.row(name, number(plain.seconds, 2), *ratios, f"{difference:.0e}")


def turns(_):
    city = roadopt.load(SHARED / "data/tntp/Chicago-Sketch")
    roads = city.links.loc[city.links.free_flow_time > 0, ["from", "to"]].drop_duplicates()
    every = roads.rename(columns={"to": "via"}).merge(roads.rename(columns={"from": "via"}))
    every = every.assign(penalty=0.2, banned=every["from"] == every["to"])
    some = every[every.via.isin(every.via.drop_duplicates().sample(frac=0.1, random_state=0))]
    cases = {"none": every[:0], "at a tenth of the junctions": some, "at all junctions": every}
    table = Table("turns on Chicago-Sketch", "rows", "threads", "seconds", "times none", "Beckmann")
    for threads in (1, 2):
        runs = {name: timed(city.replace(turns=rows), threads=threads) for name, rows in cases.items()}
        for name, (seconds, result) in runs.items():
            cells = number(seconds, 2), number(seconds / runs["none"][0], 1), number(result.objective, 2)
            table.row(name, number(len(cases[name])), threads, *cells)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peers, warm, command, classic, curves, turns)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--tap-b", type=Path, help="a tap-b binary")
    parser.add_argument("--networks", nargs="+", default=list(GAPS), choices=GAPS)
    parser.add_argument("--peer-iterations", type=int, default=200, help="the most for AequilibraE")
    arguments = parser.parse_args()
    parts[arguments.part](arguments)
