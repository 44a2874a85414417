"""Seeded generators of synthetic towns."""

import numpy as np
import pandas as pd

from roadopt.instances.errors import InputError
from roadopt.instances.instance import Instance, check_amount, check_count, check_share

# Delft's proportions in Conceição et al. (2024), which has 46 nodes, 61 roads, 12 centroids and 58 pairs.
_ROADS_PER_NODE, _KM_PER_ROAD, _LANE_CAPACITY, _SPEEDS = 61 / 46, 178.51 / 122, 1441.0, (50.0, 70.0)
_PAIRS_PER_NODE, _TRIPS_PER_PAIR, _ROWS_PER_PAIR = 58 / 46, 60_300 / 58, 2.6
_TWO_LANE_SHARE, _PEAK_TRIPS_PER_NODE = 0.2, 250.0
# How the day's trips spread over the hours from 7 to 21.
_HOURS, _PROFILE = np.arange(7, 22), np.array([6, 10, 15, 6, 5, 6, 6, 6, 7, 9, 10, 6, 4, 2, 2])


def town(nodes: int = 46, *, pairs: int | None = None, trips: float | None = None, seed: int = 0) -> Instance:
    """A synthetic town of two-way roads with hourly trips, in hours and kilometres.

    By default it has as many origin-destination `pairs` per node as Delft, and as many `trips` per pair.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import minimum_spanning_tree
    from scipy.spatial import Delaunay

    check_count("nodes", nodes, 4)
    check_count("seed", seed, 0)
    pairs = round(_PAIRS_PER_NODE * nodes) if pairs is None else pairs
    check_count("pairs", pairs, 1)
    trips = _TRIPS_PER_PAIR * pairs if trips is None else trips
    check_amount("trips", trips, positive=True)
    if pairs > nodes * (nodes - 1):
        raise InputError(f"{nodes} nodes make only {nodes * (nodes - 1)} pairs, not {pairs}")
    random = np.random.default_rng(seed)

    place = random.random((nodes, 2))
    corners = Delaunay(place).simplices
    ends = np.unique(np.sort(np.concatenate([corners[:, :2], corners[:, 1:], corners[:, ::2]])), axis=0)
    span = np.linalg.norm(place[ends[:, 0]] - place[ends[:, 1]], axis=1)
    tree = minimum_spanning_tree(csr_array((span, (ends[:, 0], ends[:, 1])), shape=(nodes, nodes)))
    in_tree = (tree + tree.T)[ends[:, 0], ends[:, 1]] > 0
    kept = np.argsort(np.where(in_tree, 0.0, span * random.uniform(1, 4, len(span))))[: round(_ROADS_PER_NODE * nodes)]
    scale = _KM_PER_ROAD / span[kept].mean()
    lanes = 1 + (random.random(len(kept)) < _TWO_LANE_SHARE)
    roads = pd.DataFrame({"from": ends[kept, 0] + 1, "to": ends[kept, 1] + 1, "capacity": _LANE_CAPACITY * lanes})
    roads = roads.assign(
        free_flow_time=scale * span[kept] / np.take(_SPEEDS, lanes - 1), length=scale * span[kept], lanes=lanes
    )
    links = pd.concat([roads, roads.rename(columns={"from": "to", "to": "from"})]).sort_index(kind="stable")

    centroids = random.choice(nodes, min(int(1.6 * np.sqrt(pairs)) + 1, nodes), replace=False) + 1
    possible = np.array([(o, d) for o in centroids for d in centroids if o != d])
    chosen = possible[random.choice(len(possible), pairs, replace=False)]
    rows = np.append(np.arange(pairs), random.integers(0, pairs, round((_ROWS_PER_PAIR - 1) * pairs)))
    size = random.uniform(200, 1300, len(rows))
    demand = pd.DataFrame({
        "origin": chosen[rows, 0],
        "destination": chosen[rows, 1],
        "period": random.choice(_HOURS, len(rows), p=_PROFILE / _PROFILE.sum()),
        "trips": trips * size / size.sum(),
    })  # fmt: skip
    demand = demand.groupby(["period", "origin", "destination"])["trips"].sum().reset_index()[demand.columns]
    places = pd.DataFrame({"node": np.arange(nodes) + 1, "x": scale * place[:, 0], "y": scale * place[:, 1]})
    name, source = f"town-{nodes}-seed-{seed}", "Synthetic: a random town."
    return Instance(links, demand, places, name=name, source=source, time_unit="h", value_of_time=10.0)


def joined_towns(count: int = 6, nodes: int = 60, *, outside_share: float = 0.1, seed: int = 0) -> Instance:
    """A synthetic peak hour in a ring of towns of `nodes` nodes, in which one road joins each town to the next.

    `outside_share` of the trips lead to the next town. The nodes' column `region` numbers the towns.
    """
    check_count("count", count, 2)
    check_share("outside_share", outside_share)
    parts = [town(nodes, pairs=3 * nodes, trips=_PEAK_TRIPS_PER_NODE * nodes, seed=seed + t) for t in range(count)]
    width = max(float(np.ptp(part.node_values("x"))) for part in parts)
    centres = 0.9 * width / np.sin(np.pi / count) * np.exp(2j * np.pi * np.arange(count) / count)
    place = np.array([part.node_values("x") + 1j * part.node_values("y") for part in parts]) + centres[:, None]
    random, links, demand = np.random.default_rng(seed), list[pd.DataFrame](), list[pd.DataFrame]()
    for t, part in enumerate(parts):
        first, following = t * nodes, (t + 1) % count
        links.append(part.links.assign(**{end: part.links[end] + first for end in ("from", "to")}))
        spans = np.abs(place[t, :, None] - place[following])
        ends = np.add(np.unravel_index(spans.argmin(), spans.shape), [first + 1, following * nodes + 1])
        road = {"capacity": 2 * _LANE_CAPACITY, "free_flow_time": spans.min() / _SPEEDS[1], "length": spans.min()}
        links.append(pd.DataFrame({"from": ends, "to": ends[::-1], **road, "lanes": 2}))
        trips = part.demand.groupby(["origin", "destination"])["trips"].sum().reset_index()
        leaving = random.random(len(trips)) < outside_share
        trips["origin"] += first
        trips["destination"] += np.where(leaving, following * nodes, first)
        demand.append(trips)
    places = pd.DataFrame({"node": np.arange(place.size) + 1, "x": place.real.ravel(), "y": place.imag.ravel()})
    places["region"] = np.repeat(np.arange(count) + 1, nodes)
    name, source = f"towns-{count}x{nodes}-seed-{seed}", "Synthetic: a ring of random towns."
    return Instance(
        pd.concat(links), pd.concat(demand), places, name=name, source=source, time_unit="h", value_of_time=10.0
    )
