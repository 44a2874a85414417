"""Logit equilibrium, and design for unblocked reliability.

python benchmarks/reliability.py paper|equilibrium|design|sweep
"""

import argparse
from functools import partial

import pandas as pd
from common import SHARED, Table, in_new_process, number

import roadopt

TABLE_6 = pd.DataFrame(
    [(1, 3, 1000), (3, 1, 1000), (2, 7, 375), (7, 2, 375), (3, 4, 125), (4, 3, 125)],
    columns=["from", "to", "expansion"],
)
assign = partial(roadopt.assign, threads=1, progress=False)
reliability = partial(roadopt.reliability, threads=1, progress=False)


def paper():
    table, result = Table("figure", "roadopt", "paper"), reliability("hou-7", design=TABLE_6)
    paths, links = result.tables["paths"], result.links.set_index(["from", "to"])
    table.row("simple paths", len(paths), 116)
    table.row("paths used, here with a share of 0.1% or more", (paths.share_today >= 0.001).sum(), 28)
    for theta, printed in ((0, "8,167"), (0.1, "3,287"), (0.2, "2,707"), (0.95, "2,511")):
        hours = assign("hou-7", theta=theta).figures["total_time"] / 60
        table.row(f"total hours at θ = {theta}", number(hours, 1), printed)
    route = paths.set_index("nodes").loc["2-6-5"]
    for name, share, printed in (
        ("network reliability today", result.figures["reliability_today"], "25.8%"),
        ("network reliability with Table 6", result.figures["reliability"], "40.1%"),
        ("expansion ratio of Table 6", result.figures["expansion_ratio"], "10.6%"),
        ("share of route 2-6-5 today", route.share_today, "45.2%"),
        ("share of route 2-6-5 with Table 6", route.share, "37.6%"),
        ("reliability of link 2-7 today", links.reliability_today[2, 7], "9.2%"),
        ("reliability of link 2-7 with Table 6", links.reliability[2, 7], "23.7%"),
    ):
        table.row(name, f"{share:.2%}", printed)
    table.row("F with Table 6", number(result.objective, 6), "0.295, as 40.1% − 10.6%")


def _logit(name, theta, method):
    city = roadopt.load(SHARED / "data/tntp/Anaheim" if name == "Anaheim" else name)
    result, limit = assign(city, theta=theta, method=method), assign(city, gap=1e-13).links.flow
    flow, exact = result.links.flow, assign(city, theta=theta).links.flow
    distances = (f"{(flow - other).abs().max() / other.max():.0e}" for other in (exact, limit))
    return number(result.figures["paths"]), f"{result.gap:.0e}", *distances, number(result.seconds, 2)


def equilibrium():
    table = Table(
        "network", "θ", "method", "paths", "gap", "from newton", "from user equilibrium", "seconds", "peak MB"
    )
    for name in ("hou-7", "sioux-falls", "Anaheim"):
        others = ["successive-averages", "model"] if name != "Anaheim" else ["successive-averages"]
        for theta, method in [*((0.95, method) for method in ["newton", *others]), (10_000, "newton")]:
            cells, peak = in_new_process(_logit, name, theta, method)
            table.row(name, theta, method, *cells, number(peak))


def design():
    table = Table("network", "d", "method", "F", "reliability", "expansion ratio", "status", "seconds")
    for name, control in (("hou-7", 1), ("sioux-falls", 1), ("sioux-falls", 0.2)):
        for method in ("gradient", "hooke-jeeves", "model"):
            result = reliability(name, control=control, method=method, time_limit=60)
            shares = (f"{result.figures[figure]:.2%}" for figure in ("reliability", "expansion_ratio"))
            cells = number(result.objective, 6), *shares, result.status, number(result.seconds, 1)
            table.row(name, control, method, *cells)


def sweep():
    controls = [0.25, 0.5, 1, 2]
    table = Table("θ", *(f"d = {control}: gradient, Hooke-Jeeves" for control in controls))
    for theta in (0.1, 0.95, 10):
        found = (
            reliability("hou-7", theta=theta, control=controls, method=method).tables["sweep"].objective
            for method in ("gradient", "hooke-jeeves")
        )
        table.row(theta, *(f"{ours:.5f}, {theirs:.5f}" for ours, theirs in zip(*found, strict=True)))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (paper, equilibrium, design, sweep)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    arguments = parser.parse_args()
    assign("hou-7", theta=1, paths=2)  # Compiles the kernel.
    parts[arguments.part]()
