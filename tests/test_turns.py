"""Turns, preload and the weights of periods."""

import itertools

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from networks import random_city, table
from pandas.testing import assert_frame_equal

import roadopt
from roadopt import InputError, Instance
from roadopt.models import assignment


def fork(*turns):
    """From 1 to 4 by way of 2: straight on in 1 + x, or through 3 in 3 + x. There is a road back from 3 to 2."""
    links = table(
        "from to capacity free_flow_time b power",
        *[(1, 2, 1, 0, 0, 1), (2, 4, 1, 1, 1, 1), (2, 3, 1, 0, 0, 1), (3, 4, 3, 3, 1, 1), (3, 2, 1, 1, 0, 1)],
    )
    demand = table("origin destination trips", (1, 4, 10))
    return Instance(links, demand, turns=table("from via to penalty banned", *turns))


@pytest.mark.parametrize("method", ["paths", "frank-wolfe", "convex-simplex", "model"])
def test_a_penalty_and_a_ban_meet_their_closed_forms(method):
    slowed = roadopt.assign(fork((1, 2, 4, 0.5, 0)), method=method, gap=1e-8)
    assert slowed.links.flow.tolist() == pytest.approx([10, 5.75, 4.25, 4.25, 0], abs=1e-4)
    assert (slowed.figures["total_time"], slowed.tables["turns"].flow[0]) == pytest.approx((72.5, 5.75), abs=1e-4)
    turned = roadopt.assign(fork((1, 2, 4, None, 1)), method=method, gap=1e-8)
    assert turned.links.flow.tolist() == pytest.approx([10, 5.5, 10, 4.5, 5.5], abs=1e-4)
    with pytest.raises(InputError, match="no route from 1 to 4"):
        roadopt.assign(fork((1, 2, 4, None, 1), (1, 2, 3, None, 1)), method=method)


@pytest.mark.parametrize("method", ["paths", "frank-wolfe", "model"])
def test_a_route_that_passes_a_slow_node_twice_pays_twice(method):
    """With x trips turning back, node 2 takes 1 + (10 + x) / 10, and 1 + that + 1 + x = 3 + 10 − x."""
    city = fork((1, 2, 4, None, 1)).replace(nodes=table("node passing_time capacity b power", (2, 1, 10, 1, 1)))
    result = roadopt.assign(city, method=method, gap=1e-8)
    assert (result.links.flow[4], result.tables["nodes"].flow[0]) == pytest.approx((9 / 2.1, 10 + 9 / 2.1), abs=1e-4)
    with pytest.raises(InputError, match="use paths"):
        roadopt.assign(city, method="convex-simplex")


def turning_city(seed):
    city, random = random_city(seed, pce=True, zones=True), np.random.default_rng(seed)
    ends = city.links[["from", "to"]].drop_duplicates()
    turns = ends.rename(columns={"to": "via"}).merge(ends.rename(columns={"from": "via"}))
    turns = turns.sample(frac=0.4, random_state=seed)
    turns = turns.assign(penalty=random.uniform(0, 4, len(turns)), banned=random.random(len(turns)) < 0.3)
    nodes = city.nodes.assign(passing_time=random.choice([0, 1], len(city.nodes)), capacity=30.0, b=1.0, power=2.0)
    return city.replace(turns=turns, nodes=nodes, links=city.links.assign(preload=city.links.length))


def least_costs(city, flow, node_flow):
    """By shortest paths in the graph whose nodes are the links."""
    links, nodes, graph = city.links, city.nodes.set_index("node"), nx.DiGraph()
    time = links.free_flow_time * (1 + links.b * ((flow + links.preload) / links.capacity) ** links.power)
    passing = nodes.passing_time * (1 + (node_flow / nodes.capacity) ** 2)
    rules = {tuple(row[:3]): np.inf if row.banned else row.penalty for row in city.turns.itertuples(index=False)}
    ends = list(enumerate(zip(links["from"], links["to"], strict=True)))
    for a, (start, end) in ends:
        graph.add_edge(("from", start), a, weight=passing[start] + time[a])
        graph.add_edge(a, ("to", end), weight=passing[end])
    for (a, (start, via)), (b, (same, end)) in itertools.product(ends, ends):
        if via == same and nodes.through[via]:
            graph.add_edge(a, b, weight=rules.get((start, via, end), 0) + passing[via] + time[b])
    pairs = zip(city.demand.origin, city.demand.destination, strict=True)
    return np.array([nx.shortest_path_length(graph, ("from", o), ("to", d), "weight") for o, d in pairs])


@pytest.mark.parametrize("seed", range(6))
def test_wardrop_holds_with_turns_preload_and_node_times(seed):
    city = turning_city(seed)
    result = roadopt.assign(city, gap=1e-12, keep_paths=True)
    flow, load = result.links.flow, city.demand.trips * city.demand["class"].map({"c0": 1, "c1": 1.5})
    node_flow = pd.concat([flow.set_axis(city.links["to"]), load.set_axis(city.demand.origin)]).groupby(level=0).sum()
    least = least_costs(city, flow, node_flow)
    assert result.figures["total_time"] == pytest.approx(load @ least, rel=1e-9)
    paths = result.tables["paths"].merge(city.demand.assign(least=least))
    assert paths.cost.tolist() == pytest.approx(paths.least.tolist())
    assert not result.tables["turns"].query("banned").flow.any()


@pytest.mark.parametrize(("seed", "objective"), [(0, "user"), (1, "system")])
def test_the_model_agrees_with_the_kernel(seed, objective):
    kernel, model = (roadopt.assign(turning_city(seed), objective=objective, method=m) for m in ("paths", "model"))
    assert (model.status, model.objective) == ("optimal", pytest.approx(kernel.objective, rel=1e-7))


def test_turns_are_never_ignored(monkeypatch, tmp_path):
    city = fork((1, 2, 4, 0.5, 0))
    for call in (
        lambda: roadopt.assign(city, regions=2),
        lambda: roadopt.focus(city, nodes=[2, 3]),
    ):
        with pytest.raises(InputError, match=r"does not take turn penalties or bans; .* method paths"):
            call()
    with pytest.warns(UserWarning, match="no place for the turns"):
        roadopt.convert(city, to="tntp", out=tmp_path)
    monkeypatch.setattr(assignment, "add_turns", lambda *_: None)
    with pytest.raises(InputError, match="call add_turns"):
        roadopt.assign(city, builder=assignment.build)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("to", ["csv", "gmns"])
def test_turns_are_saved_and_read(to, tmp_path):
    city = fork((1, 2, 4, 0.5, 0), (2, 3, 2, None, 1))
    roadopt.save(city, tmp_path, to)
    assert_frame_equal(roadopt.load(tmp_path).turns, city.turns)
    assert "format_version = 2" in (tmp_path / "instance.toml").read_text()
    assert "2 turns (1 banned)" in str(roadopt.check(tmp_path))
    roadopt.save(fork(), tmp_path, to)
    assert roadopt.load(tmp_path).turns.empty
    assert "format_version = 1" in (tmp_path / "instance.toml").read_text()


@pytest.mark.parametrize(
    ("turns", "message"),
    [
        ([(1, 2, 4, 1, 0), (1, 3, 4, 1, 0)], "position 1: the turn needs a link that is not there: 'from 1 to 3'"),
        ([(1, 2, "x", 1, 0)], "from 2 to x"),
        ([(1, 2, 4, 1, 0), (1, 2, 4, 2, 0)], "listed twice"),
        ([(1, 2, 4, -1, 0)], "penalty is negative"),
        ([(1, 2, 4, 1, 2)], "banned must be 1 or 0"),
    ],
)
def test_bad_turns_are_refused(turns, message):
    with pytest.raises(InputError, match=message):
        fork(*turns)


@pytest.mark.parametrize("options", [{}, {"method": "model"}, {"regions": 2, "gap": 1e-7}, {"theta": 0.7}])
@pytest.mark.parametrize("objective", ["user", "system"])
def test_a_preload_on_a_linear_link_equals_a_longer_free_flow_time(objective, options):
    options = options | ({} if "theta" in options else {"objective": objective})
    city = fork()
    loaded = city.replace(links=city.links.assign(preload=[0, 3, 0, 0, 0]))
    longer = city.replace(links=city.links.assign(free_flow_time=[0, 4, 0, 3, 1], capacity=[1, 4, 1, 3, 1]))
    ours, theirs = (roadopt.assign(each, **options) for each in (loaded, longer))
    assert ours.objective == pytest.approx(theirs.objective)
    assert ours.links[["flow", "time"]].to_numpy() == pytest.approx(theirs.links[["flow", "time"]].to_numpy(), abs=1e-3)


@pytest.mark.parametrize("objective", ["user", "system"])
def test_focus_takes_a_change_of_preload(objective):
    city, change = fork(), [{"from": 2, "to": 4, "preload": 3}]
    focused = roadopt.focus(city, nodes=[2, 3, 4], changes=change, objective=objective, gap=1e-10)
    whole = roadopt.assign(city.replace(links=city.links.assign(preload=[0, 3, 0, 0, 0])), objective=objective)
    assert focused.objective == pytest.approx(whole.objective)
    assert focused.links.time.tolist() == pytest.approx(whole.links.time.tolist())


def test_totals_weigh_the_periods():
    demand = table("origin destination period period_weight trips", (1, 4, "am", 2, 10), (1, 4, "pm", 0.5, 1))
    city = fork().replace(demand=demand)
    assert city.period_weights() == {"am": 2, "pm": 0.5}
    for options in ({}, {"theta": 1}):
        day, am, pm = (roadopt.assign(city, period=period, **options) for period in (None, "am", "pm"))
        for value in (lambda r: r.objective, lambda r: r.figures["total_time"], lambda r: r.links.flow[1]):
            assert value(day) == pytest.approx(2 * value(am) + 0.5 * value(pm))
        assert day.links.flow @ day.links.time == pytest.approx(day.figures["total_time"])
    assert roadopt.focus(city, nodes=[2, 3]).objective == pytest.approx(roadopt.assign(city).objective)
    for change, message in (({"period": "am"}, "position 1: period_weight differs"), ({"period_weight": 0}, "above 0")):
        with pytest.raises(InputError, match=message):
            city.replace(demand=demand.assign(**change))
