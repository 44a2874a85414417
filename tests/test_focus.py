"""Focusing and extraction against solving the changed network from nothing."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings, strategies as st
from networks import expandable_city, table

import roadopt

CENTRE = [10, 11, 14, 15, 16, 17, 19]


@pytest.fixture(scope="module")
def centre():
    return roadopt.Area("sioux-falls", nodes=CENTRE)


@pytest.fixture
def bypassed():
    """The trips from 1 to 4 keep off the slow road from 2 to 3, which those from 2 to 3 have to use."""
    links = table(
        "from to capacity free_flow_time b power",
        (1, 4, 10, 10, 1, 1),
        (1, 2, 1, 1, 0, 1),
        (2, 3, 1, 30, 0, 1),
        (3, 4, 1, 1, 0, 1),
    )
    return roadopt.Instance(links, table("origin destination trips", (1, 4, 10), (2, 3, 1)))


def test_outside_traffic_enters_under_focusing_but_not_under_extraction(bypassed):
    area, faster = roadopt.Area(bypassed, nodes=[2, 3]), [{"from": 2, "to": 3, "free_flow_time": 12}]
    assert area.solve(faster, gap=1e-9).links.flow.tolist() == pytest.approx([4, 6, 7, 6])
    extracted = area.solve(faster, method="extraction")
    assert extracted.links.flow.tolist() == pytest.approx([10, 0, 1, 0])
    assert (extracted.status, extracted.gap) == ("feasible", pytest.approx(60 / 212))


def test_an_area_without_traffic_can_draw_some(bypassed):
    city = bypassed.replace(demand=bypassed.demand[:1])
    result = roadopt.focus(city, nodes=[2, 3], changes=[{"from": 2, "to": 3, "free_flow_time": 12}], gap=1e-9)
    assert result.links.flow.tolist() == pytest.approx([4, 6, 6, 6])


def test_closing_widening_and_adding_in_sioux_falls(centre):
    changes = table(
        "from to closed capacity free_flow_time", (10, 15, 1, None, None), (16, 17, 0, 9000, None), (11, 15, 0, 5000, 4)
    )
    city = roadopt.load("sioux-falls")
    links = pd.concat([city.links.assign(open_all=1), changes[2:].drop(columns="closed")], ignore_index=True)
    links.loc[city.link(10, 15), "open_all"], links.loc[city.link(16, 17), "capacity"] = 0, 9000
    truth, errors = roadopt.assign(city.replace(links=links)), {}
    for method in ("focusing", "extraction", "whole"):
        result = centre.solve(changes, method=method)
        inside = result.links.in_area
        errors[method] = (result.links.flow - truth.links.flow)[inside].abs().sum() / truth.links.flow[inside].sum()
        assert result.bound <= truth.objective <= result.objective
        assert result.links.flow[city.link(10, 15)] == 0
    assert max(errors["focusing"], errors["whole"]) < 0.01 < 0.05 < errors["extraction"]


@settings(max_examples=15)
@given(st.integers(0, 10_000), st.sampled_from(["user", "system"]))
def test_bounds_hold_with_classes_zones_and_node_times(seed, objective):
    city = expandable_city(seed)
    area = roadopt.Area(city, nodes=[0, 1, 2, 3, 6], objective=objective, distance_factor=0.2)
    links = city.links.copy()
    links.loc[1, ["capacity", "free_flow_time"]] = 30.0, 0.5
    truth = roadopt.assign(city.replace(links=links), objective=objective, distance_factor=0.2)
    change = links.loc[[1], ["from", "to", "capacity", "free_flow_time"]].assign(link=1)
    for method in ("extraction", "focusing", "whole"):
        result = area.solve(change, method=method, gap=1e-9)
        assert result.bound * (1 - 1e-9) <= truth.objective <= result.objective * (1 + 1e-9)
    assert result.figures["total_time"] == pytest.approx(truth.figures["total_time"], rel=1e-4)


@settings(max_examples=15)
@given(st.integers(0, 10_000))
def test_an_unchanged_area_alone_repeats_its_flows(seed):
    city, nodes = expandable_city(seed), [0, 1, 3, 4, 6]
    city = city.replace(demand=city.demand.assign(period=np.arange(len(city.demand)) % 2))
    alone = roadopt.Area(city, nodes=nodes).extract()
    assume(alone.demand.period.nunique() == 2)
    whole, part = roadopt.assign(city), roadopt.assign(alone)
    inside = whole.links[whole.links["from"].isin(nodes) & whole.links["to"].isin(nodes)]
    assert part.links.flow[: len(inside)].tolist() == pytest.approx(inside.flow.tolist(), abs=0.02)
    at_nodes = [result.tables["nodes"].groupby("node").flow.sum()[nodes].tolist() for result in (whole, part)]
    assert at_nodes[1] == pytest.approx(at_nodes[0], abs=0.02)


def test_a_saved_area_is_ready_for_design(tmp_path):
    (tmp_path / "changes.csv").write_text("from,to,closed\n10,15,1\n")
    result = roadopt.focus(
        "sioux-nodes", nodes=CENTRE, changes=tmp_path / "changes.csv", save_area=tmp_path / "area", out=tmp_path / "out"
    )
    assert roadopt.load_result(tmp_path / "out").objective == result.objective
    area = roadopt.load(tmp_path / "area")
    assert not len(area.links.query("`from` == 10 and to == 15"))
    design = roadopt.expand(area, follower="system")
    assert design.objective < roadopt.assign(area, objective="system").objective
    with pytest.raises(roadopt.InputError, match="new or empty folder"):
        roadopt.focus("sioux-falls", nodes=CENTRE, save_area=tmp_path / "area")


def test_a_box_picks_the_nodes_in_it():
    city = roadopt.load("sioux-falls")
    x, y = city.nodes.x, city.nodes.y
    by_box = roadopt.Area(city, box=(x.max(), y.min(), x.median(), y.median())).extract()
    assert set(by_box.nodes.node) == set(city.nodes.node[(x >= x.median()) & (y <= y.median())])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either by its nodes or by a box"),
        ({"nodes": [10, 99]}, "not in the network: 99"),
        ({"nodes": [1, 24]}, "the area is empty"),
        ({"box": (0, 0, 1, 1)}, "the box is empty"),
        ({"box": (0, 0, 1)}, "four numbers"),
        ({"nodes": CENTRE, "changes": [{"from": 10, "to": 9, "closed": 1}]}, "to lies outside the chosen area: 9"),
        ({"nodes": CENTRE, "changes": [{"from": 99, "to": 10, "closed": 1}]}, "from is not a node"),
        ({"nodes": CENTRE, "changes": [{"from": 10, "to": 19, "closed": 1}]}, "no link leads from 10 to 19"),
        ({"nodes": CENTRE, "changes": [{"from": 10, "to": 15, "capacty": 1}]}, "did you mean 'capacity'"),
        ({"nodes": CENTRE, "changes": [{"from": 10, "to": 15, "capacity": 1}] * 2}, "changed twice"),
        ({"nodes": [1, 2, 3], "changes": [{"from": 1, "to": to, "closed": 1} for to in (2, 3)]}, "no route is left"),
        ({"nodes": [1, 2], "changes": [{"from": 1, "to": 2, "closed": 1}], "method": "extraction"}, "no route"),
    ],
)
def test_bad_areas_and_changes_are_named(options, message):
    with pytest.raises(roadopt.InputError, match=message):
        roadopt.focus("sioux-falls", **options)
