"""Paths, select-link analysis, skims, and pairs without a route."""

import h5py
import numpy as np
import pytest
from click.testing import CliRunner
from networks import random_city, table
from oracles import least_cost

import roadopt
from roadopt import InputError, Instance
from roadopt.cli import main


@pytest.mark.parametrize("seed", range(3))
def test_paths_and_selected_links_add_up(seed):
    city = random_city(seed, pce=True, zones=True)
    city = city.replace(demand=city.demand.assign(linear_slope=0.1 * seed), nodes=city.nodes.assign(passing_time=0.5))
    chosen = int(roadopt.assign(city).links.flow.idxmax())
    result = roadopt.assign(city, keep_paths=True, select_links=[chosen], gap=1e-13)
    paths, keys = result.tables["paths"], ["origin", "destination", "class"]
    routes = [list(map(int, links.split())) for links in paths.links]
    uses = np.array([np.bincount(route, minlength=len(city.links)) for route in routes])
    assert paths.flow @ uses == pytest.approx(result.links.flow.to_numpy())
    assert paths.nodes.tolist() == [
        "-".join(map(str, [origin, *city.links["to"][route]]))
        for origin, route in zip(paths.origin, routes, strict=True)
    ]
    pairs = paths.merge(result.tables["pairs"], on=keys, suffixes=("", "_least"))
    assert pairs.cost.tolist() == pytest.approx(pairs.cost_least.tolist())
    assert pairs.flow.tolist() == pytest.approx(
        (pairs.share * pairs.trips * (1 + 0.5 * (pairs["class"] == "c1"))).tolist()
    )

    over = paths.assign(flow=paths.flow * uses[:, chosen]).query("flow > 0")
    selected = result.tables["select_link_pairs"].set_index(keys).flow
    assert selected.to_dict() == pytest.approx(over.groupby(keys).flow.sum().to_dict())
    flows = result.tables["select_link_flows"]
    assert np.bincount(flows.link, flows.flow, len(city.links)) == pytest.approx(over.flow @ uses[over.index])
    assert any("not unique" in note for note in result.notes)


@pytest.mark.parametrize("method", ["paths", "frank-wolfe"])
def test_skims_make_up_the_least_cost(method):
    city = random_city(0, zones=True)
    city = city.replace(links=city.links.assign(toll=city.links.population / 5, toll_c1=1.0))
    result = roadopt.assign(city, skims=True, distance_factor=0.3, method=method)
    skims = result.tables["skims"]
    assert (skims.time + 2 * skims.toll + 0.3 * skims.distance).tolist() == pytest.approx(skims.cost.tolist())
    cost = result.links.time + 2 * city.links.toll + 0.3 * city.links.length
    for row in skims[skims["class"] == "c0"].itertuples():
        assert row.cost == pytest.approx(least_cost(city, row.origin, row.destination, cost))


def line(*demand, columns="origin destination trips"):
    links = table(
        "from to capacity free_flow_time b length toll", ("a", "b", 1, 2, 0, 5, 1), ("b", "c", 1, 3, 0, None, 0)
    )
    return Instance(links, table(columns, *demand), turns=table("from via to penalty", ("a", "b", "c", 4)))


def test_skims_are_written_as_omx(tmp_path):
    city = line(("a", "c", "am", 1), ("a", "b", "pm", 1), columns="origin destination period trips")
    roadopt.assign(city, skims=True).to_omx(tmp_path / "skims.omx")
    with h5py.File(tmp_path / "skims.omx") as file:
        assert (file.attrs["OMX_VERSION"], file.attrs["SHAPE"].tolist()) == (b"0.2", [3, 3])
        assert file["lookup/zone"][:].tolist() == [b"a", b"b", b"c"]
        np.testing.assert_array_equal(file["data/time_am"], [[0, 2, 9], [np.nan, 0, 3], [np.nan, np.nan, 0]])
        np.testing.assert_array_equal(file["data/distance_pm"][0], [0, 5, np.nan])
        np.testing.assert_array_equal(file["data/toll_pm"][0], [0, 1, 1])


def test_pairs_without_a_route_can_be_dropped():
    city = line(("a", "c", 1), ("c", "a", 2), ("b", "a", 4))
    result = roadopt.assign(city, drop_stranded=True)
    assert (result.objective, result.figures["trips"], result.figures["dropped_trips"]) == (9, 1, 6)
    assert result.tables["dropped"].to_numpy().tolist() == [["c", "a", 2], ["b", "a", 4]]
    assert "from c to a, from b to a" in result.notes[-1]
    banned = roadopt.assign(city.replace(turns=city.turns.assign(banned=1)), drop_stranded=True, keep_paths=True)
    assert (banned.figures["dropped_trips"], len(banned.tables["paths"])) == (7, 0)


def test_the_command_line_writes_them_all(tmp_path):
    roadopt.save(line(("a", "c", 0.5), ("c", "a", 2)), tmp_path / "city")
    flags = "--curve conical --keep-paths --select-link a,b --select-link 1 --skims --drop-stranded --no-progress"
    done = CliRunner().invoke(main, ["assign", str(tmp_path / "city"), *flags.split(), "--out", str(tmp_path / "out")])
    assert done.exit_code == 0, done.output
    tables = roadopt.load_result(tmp_path / "out").tables
    assert tables["select_link_pairs"].to_numpy().tolist() == [[0, "a", "c", 0.5], [1, "a", "c", 0.5]]
    assert (tables["paths"].nodes[0], tables["turns"].flow[0]) == ("a-b-c", 0.5)
    assert (tmp_path / "out/skims.omx").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep_paths": True, "method": "frank-wolfe"}, "need the method paths"),
        ({"skims": True, "theta": 1}, "no theta"),
        ({"select_links": [2]}, "position from 0 to 1"),
        ({"select_links": [("a", "c")]}, "no link leads from a to c"),
        ({"select_links": 1}, "must be a list"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        roadopt.assign(line(("a", "c", 1)), **options)
