"""Capacity design and staging.

python benchmarks/expansion.py methods|bounds|chicago
"""

import argparse
import itertools
import warnings

from common import SHARED, Table, in_new_process, number, rey_instance

import roadopt
from roadopt.instances import Expansion

BEST_KNOWN = {
    "harker-friesz-low": 199.6253,
    "harker-friesz-high": 522.6439,
    "sioux-expansion": 80.7406,
    "sioux-nodes": 14_970_262,
}


def methods(options):
    table = Table(
        "instance", "method", "objective", "to the best known", "gap to the bound", "seconds", "times descent"
    )
    for name, known in BEST_KNOWN.items():
        first = None
        for method in ("descent", "alternating", "model"):
            result = roadopt.expand(
                SHARED / "instances" / name, method=method, time_limit=options.time_limit, certify=False, progress=False
            )
            first = first or result.seconds
            value = number(result.objective, 4 if known < 1e4 else 0), f"{result.objective / known - 1:+.1e}"
            table.row(
                name, method, *value, f"{result.gap:.1%}", number(result.seconds, 1), number(result.seconds / first, 2)
            )


def levin_rey(name, factor):
    with warnings.catch_warnings(action="ignore"):
        return rey_instance(name).replace(expansion=Expansion(cost_weight=factor))


def bounds(options):
    files = [f"SF_CNDP_{links}_{file}" for links in (10, 20) for file in (1, 2, 3)]
    cases = [*itertools.product(files, (1, 100)), *((f"{city}_CNDP_30_1", 1) for city in ("EM", "A", "BMC"))]
    cities = {f"{name} × {factor}": levin_rey(name, factor) for name, factor in (*cases, ("BMC_CNDP_30_1", 0.1))}
    cities |= {name: roadopt.load(SHARED / "instances" / name) for name in BEST_KNOWN}
    cities["sasaki-10"] = roadopt.load("sasaki-10")
    table = Table("instance", "objective", "gap without a limit", "seconds", "gap", "boxes", "seconds")
    for name, city in cities.items():
        if name.startswith(tuple(options.cases)):
            quick = roadopt.expand(city, progress=False)
            result = roadopt.expand(city, gap=1e-3, time_limit=options.time_limit, progress=False)
            table.row(
                name, f"{result.objective:,.7g}", f"{quick.gap:.2%}", number(quick.seconds, 1), f"{result.gap:.2%}",
                number(result.figures.get("boxes")), number(result.seconds),
            )  # fmt: skip


def _chicago(task):
    """The budget would add a twentieth to the capacity of every link that has a free-flow time."""
    city = roadopt.load(SHARED / "data/tntp/Chicago-Sketch")
    roads = city.links[city.links.free_flow_time > 0]
    budget, options = (0.05 * (roads.capacity @ roads.length), {"cost_per_length": 1, "gap": 1e-4, "progress": False})
    if task == "assignment":
        result = roadopt.assign(city, progress=False)
    elif task == "four stages":
        result = roadopt.stage(city.replace(budget=budget), growth=[1, 1.05, 1.1, 1.15], **options)
    else:
        result = roadopt.expand(city, budget=budget, follower=task.split()[0], time_limit=600, certify=False, **options)
    at_equilibrium = result.figures.get("user_total_time", result.figures.get("total_time"))
    return result.status, result.objective, at_equilibrium, result.gap, result.seconds


def chicago(_):
    table, first = (
        Table(
            "task",
            "status",
            "objective",
            "time when drivers choose",
            "gap",
            "seconds",
            "times the assignment",
            "peak MB",
        ),
        None,
    )
    for task in ("assignment", "system design", "four stages", "user design"):
        (status, objective, selfish, gap, seconds), peak = in_new_process(_chicago, task)
        first = first or seconds
        table.row(
            task,
            status,
            number(objective),
            number(selfish),
            f"{gap:.0e}",
            number(seconds, 1),
            number(seconds / first),
            number(peak),
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (methods, bounds, chicago)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("cases", nargs="*", default=[""], help="for bounds, the beginnings of their names")
    parser.add_argument("--time-limit", type=float, default=60)
    arguments = parser.parse_args()
    roadopt.expand("sasaki-10", progress=False)  # Compiles the kernel.
    parts[arguments.part](arguments)
