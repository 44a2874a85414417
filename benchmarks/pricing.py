"""The pricing methods side by side.

python benchmarks/pricing.py methods|unseen|build [--time-limit SECONDS] [--method NAME ...] [--seed N]
"""

import argparse
import math
import random
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from common import Table, number

import roadopt
from roadopt.formulations.pricing.design import OperatorChoice, TollLevels, controlled
from roadopt.models.pricing import FORMULATIONS
from roadopt.solvers.pricing.problem import Pricing
from roadopt.solvers.run import available_cores

BUNDLED = ["sioux-pricing-8", "sioux-pricing-16", "sioux-pricing-24"]
UNSEEN = [
    {"candidates": 8, "value_of_time": 0.001, "risk_cost": 0.001, "budget_share": 0.9, "seed": 201},
    {"candidates": 16, "value_of_time": 0.005, "risk_cost": 0.01, "budget_share": 0.1, "seed": 202},
    {"candidates": 24, "value_of_time": 0.05, "risk_cost": 0.005, "budget_share": 0.5, "seed": 203},
]


def methods(options):
    table = Table("instance", "method", "true profit", "model objective", "model gap", "seconds")
    for name in BUNDLED:
        for method in options.method:
            result = roadopt.price(
                name, method=method, time_limit=options.time_limit, seed=options.seed, progress=False
            )
            model, gap = (result.figures.get(figure) for figure in ("model_objective", "model_gap"))
            table.row(name, method, number(result.objective), number(model), number(gap, 2), number(result.seconds))


def unseen(options):
    table = Table("generator settings", "hybrid", "plain annealing", "difference")
    for settings in UNSEEN:
        city = roadopt.pricing_instance(roadopt.load("sioux-falls"), **settings)
        ours = roadopt.price(city, time_limit=options.time_limit, seed=options.seed, progress=False).objective
        with ThreadPoolExecutor(cores := available_cores()) as pool:
            plain = max(pool.map(anneal, [city] * cores, [options.time_limit] * cores, range(cores)))
        table.row(", ".join(f"{k} {v}" for k, v in settings.items()), number(ours), number(plain), number(ours - plain))


def anneal(city, seconds, seed):
    """The baseline: one random toll or access change at a time, each evaluated exactly."""
    chance, problem, links = random.Random(seed), Pricing(city), np.flatnonzero(controlled(city)).tolist()
    highest, cost = city.link_values("max_toll", 0), city.link_values("build_cost", 0)
    design = OperatorChoice.uniform(city, 1.0)
    accounts = problem.accounts(problem.judge.evaluate(problem.decisions_of(design)))
    profit = best = accounts["profit"]
    started = time.perf_counter()
    while (elapsed := (time.perf_counter() - started) / seconds) < 1:
        toll, is_open, link = design.toll.copy(), design.open.copy(), chance.choice(links)
        if chance.random() < 0.5:
            toll[link] = np.clip(toll[link] + chance.gauss(0, 0.3) * highest[link], 0, highest[link])
        else:
            is_open[:, link] = np.arange(len(is_open)) < chance.randint(0, len(is_open))
        if cost @ is_open[0] <= city.budget:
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
    parts = {part.__name__: part for part in (methods, unseen, build)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--time-limit", type=float, default=30)
    parser.add_argument("--method", nargs="+", default=["hybrid", "milp", "binary-search"])
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    roadopt.price(BUNDLED[0], time_limit=0)  # Compiles the kernel.
    parts[arguments.part](arguments)
