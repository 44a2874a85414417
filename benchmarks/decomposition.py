"""Geographic decomposition beside the direct kernel, and focusing beside solving everything again.

python benchmarks/decomposition.py benders|focusing [SECONDS]
"""

import sys

import numpy as np
from common import SHARED, Table, in_new_process, number

import roadopt

CITIES = {
    "Sioux Falls": (lambda: roadopt.load("sioux-falls"), 2),
    "six towns of 60 nodes, synthetic": (roadopt.joined_towns, "region"),
    "Chicago-Sketch": (lambda: roadopt.load(SHARED / "data/tntp/Chicago-Sketch"), 4),
}
FORMS = {
    "direct kernel": None,
    "version I": {},
    "version II": {"benders_version": 2},
    "version I, plain": {"stabilise": False},
    "version II, plain": {"benders_version": 2, "stabilise": False},
}
AREA_NODES, AREAS = {"Chicago-Sketch": 60, "Berlin-Center": 400}, 3


def assigned(city, form, seconds):
    load, regions = CITIES[city]
    options = {} if FORMS[form] is None else {"method": "geographic", "regions": regions, **FORMS[form]}
    result = roadopt.assign(load(), gap=1e-4, time_limit=seconds, progress=False, **options)
    last = result.tables["bounds"].iloc[-1] if options else None
    bounds = "" if last is None else f"{1 - last.lower_bound / last.upper_bound:.1e}"
    return result.seconds, result.gap, bounds, len(result.tables["convergence"]) - 1, result.figures.get("cut_links")


def benders(seconds=30):
    table = Table("network", "form", "cut links", "iterations", "s", "× direct", "MB", "relative gap", "bounds' gap")
    for city in CITIES:
        for form in FORMS:
            (took, gap, bounds, iterations, cut), peak = in_new_process(assigned, city, form, float(seconds))
            if FORMS[form] is None:
                direct = took
            cells = (iterations, number(took, 2), number(took / direct), number(peak), f"{gap:.1e}", bounds)
            table.row(city, form, number(cut), *cells)


def cases(city, size):
    """Areas around roads drawn in proportion to their delay. The worst road is closed, or the worst three widened."""
    base, network, random = roadopt.assign(city, gap=1e-6, progress=False).links, city.network, np.random.default_rng(0)
    delay = (base.flow * (base.time - network.base_time)).clip(lower=0).to_numpy()
    place = city.node_values("x") + 1j * city.node_values("y")
    for road in random.choice(len(delay), AREAS, replace=False, p=delay / delay.sum()):
        nearest = np.argsort(np.abs(place - place[network.tail[road]]))
        core = np.isin(network.tail, nearest[: size // 4]) & np.isin(network.head, nearest[: size // 4])
        worst = city.links.iloc[np.argsort(-delay * core)[:3]][["from", "to", "capacity"]].rename_axis("link")
        changes = {"closure": worst[:1].assign(capacity=0.0), "widening": worst.assign(capacity=2 * worst.capacity)}
        yield roadopt.Area(city, nodes=city.nodes.node.iloc[nearest[:size]], progress=False), changes


def cold(city, change):
    links = city.links.assign(open_all=1)
    links.loc[change.index, "open_all"] = (change.capacity > 0).astype(int)
    links.loc[change.index, "capacity"] = change.capacity.where(change.capacity > 0, 1.0)
    return roadopt.assign(city.replace(links=links), gap=1e-8, progress=False)


def error(flow, truth, inside):
    return f"{(flow - truth).abs()[inside].sum() / truth[inside].sum():.2%}"


def focusing():
    ways = ("focusing", "extraction", "whole")
    table = Table("network", "change", "cold, s", "no new solve", *ways, "whole, to 1e-7")
    for name, size in AREA_NODES.items():
        city = roadopt.load(SHARED / "data/tntp" / name)
        for area, changes in cases(city, size):
            for kind, change in changes.items():
                truth, cells = cold(city, change), []
                for method, gap in [*((way, {}) for way in ways), ("whole", {"gap": 1e-7})]:
                    try:
                        result = area.solve(change.reset_index(), method=method, progress=False, **gap)
                    except roadopt.InputError:
                        cells.append("no route")
                        continue
                    links, share = result.links, result.seconds / truth.seconds
                    cells.append(f"{error(links.flow, truth.links.flow, links.in_area)} in {share:.2f}")
                unsolved = error(links.flow - links.flow_change, truth.links.flow, links.in_area)

                table.row(name, kind, number(truth.seconds, 2), unsolved, *cells)


if __name__ == "__main__":
    {"benders": benders, "focusing": focusing}[sys.argv[1]](*sys.argv[2:])
