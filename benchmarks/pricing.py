"""The pricing methods, on Sioux Falls, on the public benchmark without congestion, and on large networks.

python benchmarks/pricing.py methods|bounds|seeds|threads|uncongested|light|large|first|build [CASE ...] [--threads N]

A case is named by its beginning, such as `sioux-pricing-8` or `g30`.
"""

import argparse
import dataclasses
import json
import math
import os
import random
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
from common import SHARED, Table, number

import roadopt
from roadopt.formulations.pricing.design import OperatorChoice, TollLevels, controlled
from roadopt.models.pricing import FORMULATIONS
from roadopt.solvers.pricing.annealing import Annealing
from roadopt.solvers.pricing.problem import Pricing
from roadopt.solvers.run import Run, available_cores

BUNDLED = ["sioux-pricing-8", "sioux-pricing-16", "sioux-pricing-24"]
GENERATED = {
    "generated-301": {"candidates": 16, "value_of_time": 0.005, "risk_cost": 0.01, "budget_share": 0.1, "seed": 301},
    "generated-302": {"candidates": 24, "value_of_time": 0.01, "risk_cost": 0.005, "budget_share": 0.9, "seed": 302},
    "generated-303": {"candidates": 24, "value_of_time": 0.005, "risk_cost": 0.005, "budget_share": 0.5, "seed": 303},
    "generated-304": {"candidates": 16, "value_of_time": 0.001, "risk_cost": 0.001, "budget_share": 0.9, "seed": 304},
}
# The best profit that any run has reached. None is a proven optimum.
BEST_KNOWN = {
    "sioux-pricing-8": 184_313,
    "sioux-pricing-16": 370_968,
    "sioux-pricing-24": -3_729,
    "generated-301": -70_734,
    "generated-302": 6_582,
    "generated-303": 100_033,
    "generated-304": 73_039,
}
# The best revenues of Bui, Gendron and Carvalho (2022), on CPLEX within an hour.
PUBLISHED = {
    f"{family}-0{number}": revenue
    for family, revenues in {
        "g30": (89_657.6, 85_647.0, 108_069, 94_443.9, 71_931.8),
        "d30": (124_364, 102_517, 105_078, 111_088, 102_873),
        "h30": (139_947, 87_576, 80_052.8, 208_783, 157_793),
        "v30": (260_716, 364_525, 197_174, 285_267, 287_171),
    }.items()
    for number, revenue in enumerate(revenues, start=1)
}


def chosen(names, options):
    return [name for name in names if name.startswith(tuple(options.cases))]


def price(city, options, seconds, **more):
    return roadopt.price(city, time_limit=seconds, progress=False, **{"threads": options.threads, **more})


def sioux(name):
    if name in BUNDLED:
        return roadopt.load(name)
    return roadopt.pricing_instance(roadopt.load("sioux-falls"), **GENERATED[name])


def full_tolls(city):
    """The profit with full tolls on the existing links and nothing built, from which a gain is counted."""
    problem = Pricing(city)
    return -problem.judge.evaluate(problem.decisions_of(OperatorChoice.uniform(city, 1.0))).score.cost


def gains(name, city, profits):
    """Each profit, with its share of the best known gain."""
    start, best = full_tolls(city), max(BEST_KNOWN.get(name, -math.inf), *profits)
    return [f"{number(profit)} ({(profit - start) / (best - start):.1%})" for profit in profits]


def methods(options):
    ways = [("binary-search", "search"), ("binary-search", "model"), ("milp", "search")]
    table = Table("instance", *(f"{method}, start {start}" for method, start in ways))
    for name in chosen([*BUNDLED, *GENERATED], options):
        city = sioux(name)
        profits = [price(city, options, 120, method=method, start=start).objective for method, start in ways]
        table.row(name, *gains(name, city, profits))


def bounds(options):
    """The generated instances are like the two named ones: tolls and access on existing roads, and nothing to build."""
    cities = {name: roadopt.load(SHARED / "instances" / name) for name in ("sioux-tolls-4", "sioux-tolls-8")}
    plain = roadopt.load("sioux-falls")
    for links, seed in ((2, 1), (4, 1), (4, 2), (6, 1), (8, 1), (12, 1), (16, 1)):
        economy = {"candidates": 0, "value_of_time": 0.05, "risk_cost": 0.0005, "tolled_share": links / 76}
        cities[f"generated-{links}-{seed}"] = roadopt.pricing_instance(plain, seed=seed, **economy)
    table = Table("instance", "controlled links", "profit", "first gap", "bound", "gap", "boxes", "seconds")
    for name in chosen(cities, options):
        result = price(cities[name], options, options.time_limit or 120, gap=1e-3)
        first = roadopt.price(cities[name], design=result.links, progress=False)
        table.row(
            name, cities[name].links.max_toll.count(), number(result.objective), f"{first.gap:.0%}",
            number(result.bound), f"{result.gap:.2%}", number(result.figures["boxes"]), number(result.seconds),
        )  # fmt: skip


def seeds(options):
    table = Table("instance", "seed 1", "seed 2", "seed 3", "plain annealing")
    for name in chosen([*BUNDLED, *GENERATED], options):
        city = sioux(name)
        profits = [price(city, options, 30, seed=seed).objective for seed in (1, 2, 3)]
        table.row(name, *gains(name, city, [*profits, baseline(city, options, 30)]))


def threads(options):
    """One and two threads take five turns each at the same seeded work."""
    table = Table("instance", "part", "seconds on one thread", "times that on two", "least and most of the turns")
    parts = {"search": search_seconds, "whole call": lambda name, n: price(name, options, None, threads=n).seconds}
    for name in chosen(BUNDLED, options):
        for part, seconds in parts.items():
            one, two = np.transpose([[seconds(name, n) for n in (1, 2)] for _ in range(5)])
            spread = f"{min(one / two):.2f} to {max(one / two):.2f}"
            table.row(name, part, number(one.mean(), 1), number(one.sum() / two.sum(), 2), spread)


def search_seconds(name, threads):
    """Of the annealing, crossing and refining, on which a run with a time limit spends nearly all of it."""
    problem = Pricing(roadopt.load(name))
    start = problem.judge.evaluate(problem.decisions_of(OperatorChoice.uniform(problem.instance, 1.0)))
    annealing, started = Annealing(problem, start, Run(threads=threads)), time.perf_counter()
    list(annealing.phases())
    return time.perf_counter() - started


def netpricing(name, b=0.0, capacity=1.0):
    problem = json.loads((SHARED / "data/netpricing" / f"{name}.json").read_text())["problem"]
    arcs, trips = pd.DataFrame(problem["A"]), pd.DataFrame(problem["K"])
    links = pd.DataFrame({"from": arcs.src, "to": arcs.dst, "free_flow_time": arcs.cost, "capacity": capacity, "b": b})
    links["max_toll"] = np.where(arcs.toll, arcs.cost.sum(), np.nan)  # The benchmark has no cap.
    demand = pd.DataFrame({"origin": trips.orig, "destination": trips.dest, "trips": trips.demand})
    return roadopt.Instance(links, demand, value_of_time=1.0, name=name)


def uncongested(options):
    table = Table("case", "revenue", "share of the published", "gap", "status", "seconds")
    for name in chosen(PUBLISHED, options):
        result = price(netpricing(name), options, options.time_limit or 60)
        shares = f"{result.objective / PUBLISHED[name]:.2%}", f"{result.gap:.1%}"
        table.row(name, number(result.objective), *shares, result.status, number(result.seconds))


def light(options):
    table = Table("case", "revenue", "share of the published without congestion", "plain annealing")
    for name in chosen(PUBLISHED, options):
        city = netpricing(name, b=0.15, capacity=300.0)
        revenue = price(city, options, 20).objective
        table.row(name, number(revenue), f"{revenue / PUBLISHED[name]:.1%}", number(baseline(city, options, 20)))


def large(options):
    table = Table("network", "tollable links", "seconds to generate", "gain", "plain annealing's", "seconds")
    for name in chosen(["Anaheim", "Chicago-Sketch"], options):
        network, started = roadopt.load(SHARED / "data/tntp" / name), time.perf_counter()
        city = roadopt.pricing_instance(network, tolled_share=0.02)
        generated = time.perf_counter()
        profit = price(city, options, 60).objective
        seconds, start = time.perf_counter() - generated, full_tolls(city)
        both = number(profit - start), number(baseline(city, options, 60) - start)
        table.row(name, controlled(city).sum(), number(generated - started), *both, number(seconds))


def first(_):
    table = Table("run", "seconds")
    with tempfile.TemporaryDirectory() as folder:
        for name in ("first, with compilation", "later"):
            command, started = [sys.executable, "-m", "roadopt", "price", BUNDLED[0]], time.perf_counter()
            subprocess.run(command, env=os.environ | {"NUMBA_CACHE_DIR": folder}, capture_output=True, check=True)
            table.row(name, number(time.perf_counter() - started, 1))


def baseline(city, options, seconds):
    with ThreadPoolExecutor(cores := options.threads) as pool:
        return max(pool.map(anneal, [city] * cores, [seconds] * cores, range(cores)))


def anneal(city, seconds, seed):
    """One random toll or access change at a time, each evaluated exactly."""
    chance, problem, links = random.Random(seed), Pricing(city), np.flatnonzero(controlled(city)).tolist()
    highest, cost = problem.choice(problem.ranges[1]).toll, city.link_values("build_cost", 0)
    design = dataclasses.replace(OperatorChoice.uniform(city), toll=highest)
    accounts = problem.accounts(problem.judge.evaluate(problem.decisions_of(design)))
    profit = best = accounts["profit"]
    started = time.perf_counter()
    while (elapsed := (time.perf_counter() - started) / seconds) < 1:
        toll, is_open, link = design.toll.copy(), design.open.copy(), chance.choice(links)
        if chance.random() < 0.5:
            toll[link] = np.clip(toll[link] + chance.gauss(0, 0.3) * highest[link], 0, highest[link])
        else:
            is_open[:, link] = np.arange(len(is_open)) < chance.randint(0, len(is_open))
        if cost @ is_open[0] <= (city.budget or 0):
            trial = OperatorChoice(toll, is_open, is_open[0] & (cost > 0))
            value = problem.judge.objective(problem.judge.evaluate(problem.decisions_of(trial), gap=1e-8))
            if value > profit + 0.02 * accounts["revenue"] * 0.01**elapsed * math.log(1 - chance.random()):
                design, profit, best = trial, value, max(best, value)
    return best


def build(_):
    city = roadopt.load(BUNDLED[0])
    lines, levels = Pricing(city).tangents, TollLevels.uniform(city, 3)
    table = Table("formulation", "variables", "constraints", "seconds to build", "times the tight one")
    seconds = {}
    for name, builder in FORMULATIONS.items():
        started = time.perf_counter()
        model = builder(city, lines, levels)
        seconds[name] = time.perf_counter() - started
        sizes = number(model.nvariables()), number(model.nconstraints())
        table.row(name, *sizes, number(seconds[name], 2), number(seconds[name] / seconds["tight"], 1))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (methods, bounds, seeds, threads, uncongested, light, large, first, build)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("cases", nargs="*", default=[""])
    parser.add_argument("--threads", type=int, default=available_cores())
    parser.add_argument("--time-limit", type=float, help="for uncongested and bounds, in place of 60 and 120 seconds")
    arguments = parser.parse_args()
    roadopt.price(BUNDLED[0], time_limit=0, progress=False)  # Compiles the kernel.
    parts[arguments.part](arguments)
