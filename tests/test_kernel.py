import subprocess
import sys

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, strategies as st
from networks import random_city
from oracles import bpr, risk_range, wardrop_gap

import roadopt
from roadopt.solvers.equilibrium.by_source import SourceKernel
from roadopt.solvers.equilibrium.kernel import Kernel
from roadopt.solvers.equilibrium.sensitivity import class_response
from roadopt.solvers.equilibrium.split import Splits
from roadopt.solvers.equilibrium.trees import NONE, make_graph, make_scratch, update_ordered_tree

seeds = st.integers(0, 10**6)


def random_surcharge(city, random, by_class=True):
    """Tolls anywhere, and closures on the chords, so that the ring keeps every trip possible."""
    shape = (len(city.classes), len(city.links))
    tolls = np.broadcast_to(random.uniform(0, 3, shape if by_class else shape[1]), shape)
    chord = np.isin(np.arange(shape[1]), range(12, 20))
    return np.where(chord & (random.random(shape) < 0.3), np.inf, tolls)


@given(seeds)
def test_updated_trees_are_shortest_at_costs_of_any_scale(seed):
    random = np.random.default_rng(seed)
    tail, head = random.integers(0, 40, (2, 120))
    graph, tree, order = (
        make_graph(tail, head, np.full(40, NONE)),
        np.full(40, NONE, np.int32),
        np.arange(40, dtype="u4"),
    )
    for spread in (0.1, 30, 1):
        cost = np.exp(random.normal(0, spread, 120)) * random.choice([0, 1, np.inf], 120, p=[0.1, 0.8, 0.1])
        roads = nx.MultiDiGraph()
        roads.add_weighted_edges_from([(0, 0, 0), *zip(tail, head, cost, strict=True)])
        least = nx.single_source_dijkstra_path_length(roads, 0)
        update_ordered_tree(graph, scratch := make_scratch(graph, cost), 0, tree, order)
        assert scratch.distance.tolist() == [least.get(n, np.inf) for n in range(40)]


@given(seeds)
def test_wardrop_holds_cold_and_after_each_change(seed):
    city, random = random_city(seed, classes=3, pce=True, zones=True), np.random.default_rng(seed)
    kernel = Kernel.of(city.network)
    for _ in range(3):
        kernel.surcharge[:] = random_surcharge(city, random)
        assert kernel.solve(1e-10) <= 1e-10
        cost = bpr(city, kernel.flow) + kernel.surcharge
        assert abs(wardrop_gap(city, kernel.class_flow / city.network.pce[:, None], cost)) < 1e-9


@given(seeds)
def test_the_kernel_without_paths_keeps_every_trip_and_measures_its_gap_truly(seed):
    city, random = random_city(seed, classes=3, zones=True), np.random.default_rng(seed)
    kernel, reference = SourceKernel.of(city.network), Kernel.of(city.network)
    for gap in (1e-10, 1e-2, 1e-5, 1e-10):
        kernel.surcharge[:] = reference.surcharge[:] = random_surcharge(city, random, by_class=gap < 1e-3)
        reached, cost = kernel.solve(gap), bpr(city, kernel.flow) + kernel.surcharge
        true_gap = wardrop_gap(city, kernel.class_flow, cost)
        assert reached <= gap
        assert true_gap == pytest.approx(reached, rel=2 * gap, abs=1e-12)
        assert kernel.source_flow.min() >= 0
        reference.solve(1e-12)
        incidence = np.eye(len(city.nodes))[city.network.head] - np.eye(len(city.nodes))[city.network.tail]
        assert kernel.source_flow @ incidence == pytest.approx(kernel.flows_on(reference.paths) @ incidence, abs=1e-8)
    assert kernel.flow == pytest.approx(reference.flow, abs=0.05)


def test_a_small_change_takes_fewer_rounds_than_a_cold_start():
    kernel, cold, warm = Kernel.of(roadopt.load("sioux-falls").network), [], []
    kernel.solve(1e-10, cold.append)
    kernel.surcharge[0, 10] = 0.1
    kernel.solve(1e-10, warm.append)
    assert warm[0] < 1e-3
    assert len(warm) < len(cold)


def test_kept_paths_restore_a_solution_exactly():
    kernel = Kernel.of(roadopt.load("sioux-falls").network)
    kernel.solve()
    paths, flow = kernel.paths, kernel.flow
    kernel.surcharge[0, 10] = np.inf
    kernel.solve()
    kernel.paths, kernel.surcharge[0, 10] = paths, 0.0
    kernel.solve()
    assert (kernel.flow == flow).all()


@pytest.mark.parametrize("method", [Kernel, SourceKernel])
def test_a_pair_without_a_route_gives_an_infinite_gap_and_loses_no_trip(method):
    city = roadopt.load("sioux-falls")
    kernel = method.of(city.network)
    kernel.solve()
    kernel.surcharge[0, city.links["to"] == 1] = np.inf
    assert kernel.solve() == np.inf
    kernel.surcharge[:] = 0.0
    assert kernel.solve() <= 1e-10
    assert kernel.flow @ kernel.time == pytest.approx(7_480_225.34, rel=1e-7)


def test_threads_do_not_change_the_answer(shared):
    network = roadopt.load(shared / "data/tntp/Barcelona").network
    one, two = Kernel.of(network, 1), Kernel.of(network, 2)
    assert one.solve(1e-6) == two.solve(1e-6)
    assert (one.flow == two.flow).all()


@given(seeds)
def test_the_response_matches_finite_differences(seed):
    city, random = random_city(seed, pce=True), np.random.default_rng(seed)
    kernel, base = Kernel.of(city.network), random_surcharge(city, random, by_class=False)
    weight, nudge = random.normal(size=(2, len(city.links)))

    def value(step):
        kernel.surcharge[:] = base + step * nudge
        kernel.solve(1e-15)
        return weight @ kernel.flow

    difference = (value(1e-5) - value(-1e-5)) / 2e-5
    value(0.0)
    response = class_response(kernel.trips, kernel.paths, kernel.surcharge, kernel.links, weight)
    assert response.sum(axis=0) @ nudge == pytest.approx(difference, rel=1e-3, abs=1e-3)


@given(seeds)
def test_the_splits_match_an_lp_over_all_paths(seed):
    city = random_city(seed, classes=3, pce=True, zones=seed % 2 == 0)
    city = city.replace(demand=city.demand.assign(trips=3 * city.demand.trips))
    kernel = Kernel.of(city.network)
    kernel.surcharge[:] = random_surcharge(city, np.random.default_rng(seed), by_class=False)
    kernel.solve(1e-13)
    risk = np.outer([vehicle.risk_cost / vehicle.pce for vehicle in city.classes], city.links.population)
    splits = Splits.of(kernel)
    found = [(risk * (splits.least(sign * risk)[0] if splits else kernel.class_flow)).sum() for sign in (1, -1)]
    assert found == pytest.approx(risk_range(city, np.isfinite(kernel.surcharge), kernel.flow), rel=1e-6)


def test_compiled_code_follows_an_edit_of_what_it_calls(tmp_path):
    """Numba alone would go on using the caller that it has kept on disk."""
    head = "from roadopt.solvers.equilibrium.compiled import compiled\n"
    (tmp_path / "outer.py").write_text(f"{head}from inner import one\n@compiled\ndef two():\n    return 2 * one()\n")
    command = [sys.executable, "-B", "-c", "from outer import two; print(two(), len(two.stats.cache_hits))"]
    said = []
    for value in (1, 1, 30):
        if value not in [int(words[0]) // 2 for words in said]:
            (tmp_path / "inner.py").write_text(f"{head}@compiled\ndef one():\n    return {value}\n")
        said.append(subprocess.check_output(command, cwd=tmp_path, text=True).split())
    assert said == [["2", "0"], ["2", "1"], ["60", "0"]]
    assert len(list(tmp_path.glob("__pycache__/outer.*.nbi"))) == 1
