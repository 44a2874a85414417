"""Every variant at once, on random networks, against independent shortest paths and against the Pyomo model."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from networks import random_city
from oracles import bpr, least_cost

import roadopt
from roadopt import VehicleClass

seeds = st.integers(0, 10**6)


def busy_city(seed, elastic=True):
    city, random = random_city(seed, zones=True), np.random.default_rng(seed)
    links, rows = len(city.links), len(city.demand)
    kind = random.integers(0, 3, rows) * elastic
    return city.replace(
        links=city.links.assign(
            power=random.choice([0, 0.5, 1, 2.5, 4], links),
            toll=random.uniform(0, 1, links),
            toll_c1=np.where(random.random(links) < 0.3, 2.0, np.nan),
            open_c1=~np.isin(np.arange(links), random.choice(range(12, 20), 3)),
        ),
        nodes=city.nodes.assign(
            passing_time=random.choice([0, 1, 2], 8), capacity=random.uniform(110, 150, 8), b=3.0, power=2.0
        ),
        demand=city.demand.assign(linear_slope=0.4 * (kind == 1), exponential_rate=0.08 * (kind == 2)),
        classes=[VehicleClass("c0"), VehicleClass("c1", pce=1.5, value_of_time=2.0)],
    )


def check_wardrop(city, result, node_curve, tolerance):
    links, nodes = result.links, city.nodes
    served = city.demand.merge(result.tables["pairs"], on=["origin", "destination", "class"], suffixes=("_most", ""))
    pce = served["class"].map({"c0": 1, "c1": 1.5})
    passing = np.bincount(links["to"], links.flow, 8) + np.bincount(served.origin, pce * served.trips, 8)
    ratio = (passing / nodes.capacity) ** 2
    node_time = (nodes.passing_time * (1 + 3 * ratio if node_curve == "power" else 1 / (1 - ratio))).to_numpy()
    plain = bpr(city, links.flow) + node_time[links["to"]] + 0.1 * city.links.length
    costs = {
        "c0": (plain + city.links.toll / 0.5).to_numpy(),
        "c1": np.where(city.links.open_c1, plain + city.links.toll_c1.fillna(city.links.toll) / 2.0, np.inf),
    }
    for name, cost in costs.items():
        own, flow = served[served["class"] == name], links[f"flow_{name}"].to_numpy()
        net = np.bincount(links["from"], flow, 8) - np.bincount(links["to"], flow, 8)
        assert net == pytest.approx(
            np.bincount(own.origin, own.trips, 8) - np.bincount(own.destination, own.trips, 8), abs=1e-6
        )
        least = np.array([least_cost(city, o, d, cost) for o, d in zip(own.origin, own.destination, strict=True)])
        assert flow[flow > 0] @ cost[flow > 0] == pytest.approx(own.trips @ least, rel=tolerance, abs=tolerance)
        least += node_time[own.origin]
        assert own.cost.to_numpy() == pytest.approx(least)
        wanted = np.maximum(own.trips_most - own.linear_slope * least, 0) * np.exp(-own.exponential_rate * least)
        assert own.trips.to_numpy() == pytest.approx(wanted.to_numpy(), abs=100 * tolerance)


@given(seeds, st.sampled_from(["power", "queue"]), st.sampled_from(["paths", "convex-simplex", "convex-gub"]))
@settings(max_examples=60)
def test_wardrop_holds(seed, node_curve, method):
    city = busy_city(seed)
    result = roadopt.assign(city, method=method, node_curve=node_curve, distance_factor=0.1, gap=1e-11)
    assert result.status == "optimal"
    check_wardrop(city, result, node_curve, 1e-7)


@given(
    seeds,
    st.sampled_from(["user", "system"]),
    st.sampled_from(["bpr", "quadratic", "piecewise"]),
    st.sampled_from(["power", "queue"]),
)
@settings(max_examples=40)
def test_the_model_and_the_kernel_agree(seed, objective, curve, node_curve):
    city, options = busy_city(seed), {"objective": objective, "curve": curve, "node_curve": node_curve}
    kernel, model = (roadopt.assign(city, method=method, **options) for method in ("paths", "model"))
    assert kernel.status == "optimal"
    assert model.gap < 1e-6
    assert model.objective == pytest.approx(kernel.objective, abs=1e-4)
    assert roadopt.solve(roadopt.assign_model(city, **options), solver="ipopt").objective == pytest.approx(
        kernel.objective, abs=1e-3
    )


@given(seeds, st.booleans())
@settings(max_examples=10)
def test_frank_wolfe_brackets_the_optimum(seed, elastic):
    city = busy_city(seed, elastic)
    rough = roadopt.assign(city, method="frank-wolfe", gap=1e-3)
    assert rough.status == "optimal"
    assert rough.bound - 1e-6 <= roadopt.assign(city).objective <= rough.objective + 1e-6
