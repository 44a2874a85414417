"""The cases of `release.py`. Each has a fixed effort, and uses only names that every release has.

As a program, this reads cases' names from standard input and writes each one's times and objective.
"""

import json
import os
import sys
import time
from functools import partial

import pyomo.environ as pyo
from common import SHARED

import roadopt


def tntp(name):
    return roadopt.load(SHARED / "data/tntp" / name)


def dndp(name):
    return roadopt.load(SHARED / f"data/dndp/SF_DNDP_{name}.txt", SHARED / "data/tntp/SiouxFalls/SiouxFalls_trips.tntp")


def expandable_chicago():
    city = tntp("Chicago-Sketch")
    roads = city.links.query("free_flow_time > 0")
    budget = float(roads.length @ roads.capacity) / 20
    return city.replace(links=city.links.assign(expand_cost=city.links.length), budget=budget)


def small_pricing():
    return roadopt.pricing_instance(roadopt.load("hou-7"), candidates=2, seed=1)


def rule(holds):
    return lambda model: model.add_component("mine", pyo.Constraint(expr=holds(model)))


def case(command, instance, **options):
    """`instance` is a name or a function, so that nothing is read until the case runs."""
    return command, instance if callable(instance) else partial(roadopt.load, instance), options


CASES = {
    "assign-barcelona": case("assign", partial(tntp, "Barcelona")),
    "assign-winnipeg": case("assign", partial(tntp, "Winnipeg")),
    "assign-chicago": case("assign", partial(tntp, "Chicago-Sketch")),
    "assign-model": case("assign", "sioux-falls", method="model"),
    "assign-geographic": case("assign", "sioux-falls", method="geographic"),
    "assign-logit": case("assign", "sioux-falls", theta=0.95),
    "price-sioux": case("price", "sioux-pricing-8"),
    "price-milp": case("price", small_pricing, method="milp"),
    "price-edited": case("price", small_pricing, customize=rule(lambda m: sum(m.build.values()) <= 1)),
    "select-10": case("select", partial(dndp, "10_5"), budget_share=0.5),
    "select-20": case("select", partial(dndp, "20_2"), budget_share=0.5),
    "select-edited": case(
        "select", partial(dndp, "10_5"), budget_share=0.5, customize=rule(lambda m: m.flow[15] <= 12_000)
    ),
    "dedicate-day": case("dedicate", "delft-standin", rate=0.5),
    "dedicate-edited": case(
        "dedicate", "delft-standin", rate=0.5, period=9, customize=rule(lambda m: sum(m.dedicate.values()) <= 12)
    ),
    "expand-descent": case("expand", SHARED / "instances/sioux-expansion"),
    "expand-alternating": case("expand", "sioux-nodes", method="alternating"),
    "expand-model": case("expand", SHARED / "instances/harker-friesz-high", method="model"),
    "expand-system": case("expand", expandable_chicago, follower="system", gap=1e-4),
    "expand-edited": case("expand", "sasaki-10", customize=rule(lambda m: sum(m.node_expansion.values()) == 0)),
    "stage-chicago": case("stage", expandable_chicago, growth=[1, 1.05, 1.1, 1.15], gap=1e-4),
    "reliability-hou": case("reliability", "hou-7"),
    "reliability-sioux": case("reliability", "sioux-falls", control=0.2),
    "reliability-edited": case("reliability", "hou-7", customize=rule(lambda m: m.expansion_ratio <= 0.08)),
}


def measure(name, threads):
    command, read, options = CASES[name]
    city, started, used = read(), time.perf_counter(), time.process_time()
    result = getattr(roadopt, command)(city, threads=threads, progress=False, **options)
    return {"wall": time.perf_counter() - started, "cpu": time.process_time() - used, "objective": result.objective}


if __name__ == "__main__":
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # What a solver prints must not pass for a reply.
    roadopt.price(small_pricing(), time_limit=1, progress=False)  # Compiles the kernel, and loads the solvers.
    print(json.dumps(roadopt.__file__), file=replies, flush=True)
    for line in sys.stdin:
        print(json.dumps(measure(line.strip(), int(sys.argv[1]))), file=replies, flush=True)
