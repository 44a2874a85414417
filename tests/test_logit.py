import subprocess
import sys

import networkx as nx
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, strategies as st
from networks import random_city, table
from scipy.optimize import brentq

import roadopt
from roadopt import InputError, Instance
from roadopt.solvers.logit import equilibrium

SEEDS = st.integers(0, 10_000)


def assign(city, **options):
    return roadopt.assign(city, progress=False, threads=1, **options)


def links_of(paths):
    return [tuple(map(int, text.split())) for text in paths["links"]]


def simple_paths(city, origin, destination):
    """By NetworkX, on the network without the zones that a trip may not pass through."""
    graph = nx.MultiDiGraph()
    graph.add_edges_from((*ends, a) for a, ends in enumerate(city.links[["from", "to"]].to_numpy().tolist()))
    graph.remove_nodes_from(set(city.nodes["node"][~city.nodes["through"]]) - {origin, destination})
    return {tuple(a for *_, a in path) for path in nx.all_simple_edge_paths(graph, origin, destination)}


def two_roads(**links):
    roads = table("from to capacity free_flow_time", (1, 2, 10, 5), (1, 2, 20, 7)).assign(**links)
    return Instance(roads, table("origin destination trips", (1, 2, 30)))


@pytest.mark.parametrize(("theta", "hours"), [(0, 8157.1), (0.1, 3280.7), (0.2, 2705.9), (0.95, 2506.1)])
def test_total_hours_on_the_papers_network(theta, hours):
    result = assign("hou-7", theta=theta)
    assert (result.status, result.figures["paths"]) == ("optimal", 116)
    assert result.gap <= 1e-10
    assert result.figures["total_time"] / 60 == pytest.approx(hours, abs=0.05)


def test_paths_come_in_the_papers_depth_first_order():
    nodes = assign("hou-7", theta=1).tables["paths"].query("origin == 2 and destination == 5")["nodes"]
    assert len(nodes) == 6
    assert nodes.tolist()[:2] == ["2-6-1-3-4-5", "2-6-1-3-4-7-5"]


@pytest.mark.parametrize("method", ["newton", "successive-averages", "model"])
def test_two_tolled_roads_against_a_root_of_one_equation(method):
    def excess(x):
        difference = 5 * (1 + 0.15 * (x / 10) ** 4) + 2 - 7 * (1 + 0.15 * ((30 - x) / 20) ** 4)
        return x - 30 / (1 + np.exp(0.4 * difference))

    result = assign(two_roads(toll=[4, 0]), theta=0.4, toll_factor=0.5, method=method, gap=1e-6)
    assert result.status == "optimal"
    assert result.links["flow"][0] == pytest.approx(brentq(excess, 0, 30), rel=1e-5)


@pytest.mark.parametrize("theta", [0, 0.95, 5])
def test_the_methods_agree(theta, ipopt):
    flows = assign("hou-7", theta=theta).links["flow"].to_numpy()
    averaged = assign("hou-7", theta=theta, method="successive-averages", gap=1e-5)
    assert averaged.links["flow"].to_numpy() == pytest.approx(flows, rel=1e-4)
    assert assign("hou-7", theta=theta, solver=ipopt).links["flow"].to_numpy() == pytest.approx(flows, rel=1e-6)


@given(SEEDS, st.sampled_from([0, 0.01, 0.5, 20, 1000]))
def test_flows_are_the_logit_loading_of_all_simple_paths(seed, theta):
    city = random_city(seed, nodes=5, extra=3, pce=True, zones=True)
    result = assign(city, theta=theta, distance_factor=0.3)
    cost, loaded = (result.links["time"].to_numpy() + 0.3 * city.link_values("length"), np.zeros(len(city.links)))
    pce, count = {vehicle.name: vehicle.pce for vehicle in city.classes}, 0
    for origin, destination, name, trips in city.demand.itertuples(index=False):
        paths = [list(path) for path in simple_paths(city, origin, destination)]
        costs = np.array([cost[path].sum() for path in paths])
        weights, count = np.exp(-theta * (costs - costs.min())), count + len(paths)
        for path, weight in zip(paths, weights, strict=True):
            loaded[path] += pce[name] * trips * weight / weights.sum()
    assert result.figures["paths"] == count
    assert result.links["flow"].to_numpy() == pytest.approx(loaded, abs=1e-6)


@given(SEEDS, st.integers(1, 6))
def test_generated_paths_are_the_cheapest_simple_ones_without_congestion(seed, most):
    city = random_city(seed, classes=1, zones=True)
    city = city.replace(links=city.links.assign(b=0.0))
    time = city.link_values("free_flow_time")
    for ends, paths in assign(city, theta=1, paths=most).tables["paths"].groupby(["origin", "destination"]):
        cheapest = sorted(simple_paths(city, *ends), key=lambda path: time[list(path)].sum())
        assert links_of(paths) == cheapest[:most]


@pytest.mark.parametrize("name", ["hou-7", "sioux-falls"])
def test_flows_approach_the_user_equilibrium(name):
    limit = assign(name, gap=1e-13).links["flow"]
    results = [assign(name, theta=theta) for theta in (1, 100, 1e4, 1e300)]
    errors = [np.abs(result.links["flow"] - limit).max() / limit.max() for result in results]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 1e-6
    assert "Theta was lowered" in " ".join(results[-1].notes)


def test_the_iterative_solve_for_large_networks_agrees(monkeypatch):
    direct = assign("hou-7", theta=3).links["flow"].to_numpy()
    monkeypatch.setattr(equilibrium, "_MOST_DENSE_LINKS", 0)
    assert assign("hou-7", theta=3).links["flow"].to_numpy() == pytest.approx(direct, rel=1e-9)


def test_anaheim_converges_on_a_bounded_set_and_refuses_all_paths(shared):
    result = assign(shared / "data/tntp/Anaheim", theta=0.95)
    assert result.gap <= 1e-10
    assert result.tables["pairs"]["paths"].max() == 10
    assert f"{result.figures['paths']:,} paths (at most 10 per pair" in result.notes[0]
    with pytest.raises(InputError, match=r"too many simple paths.*20,000.*--paths 10"):
        assign(shared / "data/tntp/Anaheim", theta=0.95, paths="all")


def test_periods_are_solved_apart_and_closed_links_stay_empty():
    city = two_roads()
    demand = pd.concat([city.demand.assign(period="am"), city.demand.assign(period="pm", trips=5)])
    apart = [assign(city.replace(demand=demand), theta=1, period=name).links["flow"] for name in ("am", "pm")]
    assert assign(city.replace(demand=demand), theta=1).links["flow"].tolist() == sum(apart).tolist()
    for paths in ("all", 2):
        assert assign(two_roads(open_all=[0, 1]), theta=0, paths=paths).links["flow"].tolist() == [0, 30]


def test_an_edit_binds():
    def cap(model):
        model.cap = pyo.Constraint(expr=model.flow[0] <= 4)

    result = assign(two_roads(), theta=0.4, customize=cap)
    assert result.tables["paths"]["flow"].tolist() == pytest.approx([4, 26])
    assert (result.status, result.gap) == ("locally_optimal", None)


@pytest.mark.parametrize(
    ("limit", "status"), [({"time_limit": 0}, "time_limit"), ({"max_iterations": 1}, "iteration_limit")]
)
def test_a_run_cut_short_still_carries_every_trip(limit, status):
    result = assign(two_roads(), theta=50, **limit)
    assert result.status == status
    assert result.links["flow"].sum() == pytest.approx(30)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"theta": -1}, "theta must be at least 0"),
        ({"theta": np.nan}, "theta must be a finite number"),
        ({"paths": 3}, "needs a theta"),
        ({"theta": 1, "paths": 0}, "at least 1"),
        ({"theta": 1, "paths": "some"}, "unless it is all"),
        ({"theta": 1, "objective": "system"}, "objective user"),
        ({"theta": 1, "curve": "piecewise", "method": "model"}, "use the method newton"),
        ({"theta": 1, "method": "frank-wolfe"}, "choose from newton"),
        ({"theta": 1, "method": "newton", "customize": print}, "needs the method model"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        assign("hou-7", **options)


def test_only_the_model_imports_pyomo():
    code = "import sys, roadopt; roadopt.assign('hou-7', theta=1); print('pyomo' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.parametrize("method", ["newton", "model"])
def test_elastic_demand_follows_the_expected_least_cost(method):
    city = two_roads()
    result = assign(city.replace(demand=city.demand.assign(linear_slope=2)), theta=0.4, method=method)
    weights = np.exp(-0.4 * result.links["time"].to_numpy())
    trips = 30 + 2 * np.log(weights.sum()) / 0.4
    assert result.links["flow"].to_numpy() == pytest.approx(trips * weights / weights.sum())
    worth = trips * (30 - trips / 2) / 2
    assert result.figures["net_benefit"] == pytest.approx(worth - result.figures["total_time"])


@pytest.mark.parametrize("paths", ["all", 5])
def test_turns_and_slow_nodes_count_in_a_paths_time(paths):
    city = roadopt.load("hou-7")
    turns = table("from via to penalty banned", (2, 6, 5, 2, 0), (1, 3, 4, 0, 1))
    city = city.replace(turns=turns, nodes=city.nodes.assign(passing_time=0.5))
    result = assign(city, theta=0.5, paths=paths)
    found, time = result.tables["paths"], result.links["time"].to_numpy()
    assert not found["nodes"].str.contains("1-3-4").any()
    on_links = [time[list(path)].sum() + 0.5 * (len(path) + 1) for path in links_of(found)]
    assert found["time"].to_numpy() == pytest.approx(on_links + 2 * found["nodes"].str.contains("2-6-5"))
    weight = np.exp(-0.5 * found["time"])
    total = weight.groupby([found["origin"], found["destination"]]).transform("sum")
    assert found["share"].to_numpy() == pytest.approx(weight / total)


def test_a_ban_can_send_a_pair_round_the_block():
    links = table("from to", (1, 2), (2, 3), (2, 4), (4, 2)).assign(capacity=10, free_flow_time=1)
    turns = table("from via to banned", (1, 2, 3, 1))
    city = Instance(links, table("origin destination trips", (1, 3, 5)), turns=turns)
    assert assign(city, theta=1).tables["paths"]["nodes"].tolist() == ["1-2-4-2-3"]


def test_flows_stay_below_poles():
    result = assign(two_roads(capacity=[11, 20]), theta=0.4, curve="davidson")
    flow, time = result.links["flow"], result.links["time"]
    assert time.tolist() == pytest.approx([5, 7] * (1 + 0.25 * flow / ([11, 20] - flow)))
    assert flow[0] / flow[1] == pytest.approx(np.exp(0.4 * (time[1] - time[0])))
    with pytest.raises(InputError, match="do not fit"):
        assign(two_roads(capacity=[9, 20]), theta=0.4, curve="davidson")
    city = roadopt.load("hou-7")
    nodes = city.nodes.assign(passing_time=0.5, capacity=np.where(city.nodes["node"] == 6, 3000, 9000))
    assert assign(city.replace(nodes=nodes), theta=0.5, node_curve="queue").status == "optimal"
