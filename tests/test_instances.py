import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from networks import random_city, table
from pandas.testing import assert_frame_equal

import roadopt
from roadopt import InputError
from roadopt.solvers.pricing.problem import Pricing

LINKS = "from,to,capacity,free_flow_time\n1,2,10,1\n2,3,10,1\n"
DEMAND = "origin,destination,trips\n1,3,5\n"


def folder_with(path, links=LINKS, demand=DEMAND, **others):
    for name, text in {"links": links, "demand": demand, **others}.items():
        (path / ("instance.toml" if name == "toml" else f"{name}.csv")).write_text(text, encoding="utf-8")
    return path


def assert_same(one, other):
    for name in ("links", "demand", "nodes"):
        assert_frame_equal(getattr(one, name), getattr(other, name), check_exact=True)
    for name in ("classes", "name", "source", "time_unit", "value_of_time", "budget", "expansion"):
        assert getattr(one, name) == getattr(other, name)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"links": LINKS + "\n3,1,-5,1\n"}, r"links.csv, row 5: capacity is negative: -5"),
        ({"links": LINKS + "3,1,0,1\n"}, r"links.csv, row 4: capacity is 0"),
        ({"links": LINKS + "3,1,ten,1\n"}, r"row 4: capacity is not a number: 'ten'"),
        ({"links": LINKS + "3,1,inf,1\n"}, r"row 4: capacity is not finite"),
        ({"links": LINKS + "3,1,,1\n"}, r"row 4: capacity is blank"),
        ({"links": LINKS + "3,,1,1\n"}, r"row 4: to is blank"),
        ({"links": LINKS + "3,1,1\n"}, r"row 4: 3 cells"),
        ({"links": LINKS.replace("capacity", "capcity")}, r"links.csv: column 'capacity' is missing.*'capcity'"),
        ({"links": ""}, r"links.csv: the file is empty"),
        ({"links": LINKS.splitlines()[0]}, r"links.csv: there are no links"),
        ({"demand": DEMAND + "1,9,5\n"}, r"demand.csv, row 3: destination is not a node of the network: 9"),
        ({"nodes": "node\n1\n1\n"}, r"nodes.csv, row 3: this node is listed twice"),
        ({"nodes": "node,through\n1,2\n"}, r"nodes.csv, row 2: through must be 1 or 0"),
        ({"toml": "budgit = 3"}, r"instance.toml: unknown setting 'budgit' \(did you mean 'budget'"),
        ({"toml": "budget = -3"}, r"instance.toml: budget must be at least 0"),
        ({"toml": "budget = "}, r"instance.toml: Invalid value"),
        ({"toml": "format_version = 99"}, r"format_version is 99"),
        ({"toml": "[classes.a]\npce = 0"}, r"pce of class 'a' must be above 0"),
        ({"toml": "[classes.a]\n[classes.b]"}, r"column 'class' is missing"),
        (
            {"toml": "[classes.hazmat]", "demand": "origin,destination,class,trips\n1,3,hazmt,5\n"},
            r"demand.csv, row 2: unknown class 'hazmt' \(did you mean 'hazmat'",
        ),
    ],
)
def test_a_fault_is_named_with_its_place(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        roadopt.load(folder_with(tmp_path, **files))


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'sioux-pricing-8'"):
        roadopt.load("sioux-pricing8")


def test_headers_marks_and_node_numbers_as_spreadsheets_save_them(tmp_path):
    clean = roadopt.load(folder_with(tmp_path))
    messy = "\ufeff From ,TO,Capacity,Free Flow Time\r\n1.0,2.0,10,1\r\n,,,\r\n2,3,10,1\r\n"
    assert_same(roadopt.load(folder_with(tmp_path, links=messy)), clean)


def test_text_names_and_other_columns_are_kept(tmp_path):
    links = "from,to,capacity,free_flow_time,code,lanes\nNA,007,1,1,01,2\n007,7,1,1,02,3\n"
    city = roadopt.load(folder_with(tmp_path, links, "origin,destination,trips\nNA,7,1\n"))
    assert set(city.nodes.node) == {"NA", "007", "7"}
    assert city.links.code.tolist() == ["01", "02"]
    assert city.links.lanes.tolist() == [2, 3]
    assert city.link("007", 7) == 1


@given(st.integers(0, 10**6), st.sampled_from(["=cmd()", "'=x", "@a", "Zürich", 'a,"b"', "-x", "a\rb"]))
def test_a_folder_reads_back_as_it_was_written(tmp_path_factory, seed, name):
    city = random_city(seed, pce=True, zones=True)
    city = city.replace(**{
        part: getattr(city, part).astype(dict.fromkeys(columns, str)).replace({"1": name})
        for part, columns in {"links": ["from", "to"], "demand": ["origin", "destination"], "nodes": ["node"]}.items()
    })  # fmt: skip
    folder = tmp_path_factory.mktemp("city")
    roadopt.save(city, folder)
    assert_same(roadopt.load(folder), city)
    assert not any(line.startswith(tuple("=@-")) for line in (folder / "nodes.csv").read_text("utf-8").splitlines())


def test_an_instance_changed_in_place_is_checked_again():
    city = roadopt.load("sioux-pricing-8")
    city.links.loc[3, "capacity"] = -1.0
    with pytest.raises(InputError, match="capacity is negative"):
        roadopt.price(city)


def test_every_shared_folder_survives_a_round_trip(shared, tmp_path):
    folders = sorted((shared / "instances").iterdir())
    assert folders
    for folder in folders:
        roadopt.save(city := roadopt.load(folder), tmp_path / folder.name)
        assert_same(roadopt.load(tmp_path / folder.name), city)


@pytest.mark.parametrize("name", ["sioux-pricing-8", "sioux-pricing-16", "sioux-pricing-24"])
def test_bundled_instances_equal_the_shared_ones(shared, name):
    ours, theirs = roadopt.load(name), roadopt.load(shared / "instances" / name)
    assert_frame_equal(ours.links, theirs.links, rtol=1e-9)
    assert_frame_equal(ours.demand, theirs.demand, rtol=1e-9)
    assert_frame_equal(ours.nodes, theirs.nodes, rtol=0, atol=1e-5)
    assert (ours.classes, ours.budget, ours.value_of_time) == (theirs.classes, theirs.budget, theirs.value_of_time)


def test_bundled_sioux_falls_equals_the_tntp_files(shared):
    ours, theirs = roadopt.load("sioux-falls"), roadopt.load(shared / "data/tntp/SiouxFalls")
    assert_frame_equal(ours.links, theirs.links[ours.links.columns], rtol=1e-9)
    assert_frame_equal(ours.demand, theirs.demand)
    assert_frame_equal(ours.nodes, theirs.nodes, rtol=0, atol=1e-5)  # Ours have five decimals.


def test_tntp_zones_cannot_be_passed_through(shared):
    city = roadopt.load(shared / "data/tntp/Anaheim/Anaheim_net.tntp")
    assert (len(city.links), (~city.nodes.through).sum()) == (914, 38)
    assert city.demand.trips.sum() == pytest.approx(104694.4)


def test_tntp_faults_are_named(tmp_path):
    net, trips = tmp_path / "a_net.tntp", tmp_path / "other.tntp"
    net.write_text("<NUMBER OF LINKS> 1\n~ header\n1 2 10 1 1 0.15 4;\n")
    with pytest.raises(InputError, match="--trips"):
        roadopt.load(net)
    trips.write_text("Origin 1\n2 : 5; 1 3;\n")
    with pytest.raises(InputError, match=r"other.tntp, row 2"):
        roadopt.load(net, trips)
    trips.write_text("<TOTAL OD FLOW> 9\nOrigin 1\n2 : 5\n")
    with pytest.warns(UserWarning, match="says 9"):
        assert roadopt.load(net, trips).demand.trips.tolist() == [5]
    net.write_text("<NUMBER OF LINKS> 2\n1 2 10 1 1 0.15 4;\n")
    with pytest.raises(InputError, match="has 1 links, but <NUMBER OF LINKS> says 2"), pytest.warns(UserWarning):
        roadopt.load(net, trips)


def test_parallel_links_have_no_single_position():
    links = table("from to capacity free_flow_time", (1, 2, 1, 1), (1, 2, 1, 1))
    with pytest.raises(InputError, match="positions 0, 1"):
        roadopt.Instance(links, table("origin destination trips", (1, 2, 1))).link(1, 2)


@given(st.integers(0, 10**6), st.booleans())
def test_generated_instances_keep_a_toll_free_route_and_every_trip(seed, zones):
    city = random_city(seed, nodes=8, zones=zones)
    made = roadopt.pricing_instance(city, candidates=3, tolled_share=0.6, budget_share=0.4, seed=seed)
    Pricing(made)
    assert made.links.build_cost.notna().sum() == 3
    assert made.links.max_toll.notna().sum() > 3
    assert made.budget == pytest.approx(0.4 * made.links.build_cost.sum())
    assert made.demand.groupby("class").trips.sum().tolist() == pytest.approx(
        city.demand.trips.sum() * np.array([0.3, 0.7])
    )
    assert not made.links.duplicated(["from", "to"])[len(city.links) :].any()


def test_the_generator_follows_its_seed_and_table_2():
    city = roadopt.load("sioux-falls")
    one, again, other = (roadopt.pricing_instance(city, seed=seed) for seed in (1, 1, 2))
    assert_same(one, again)
    assert not pd.DataFrame.equals(one.links, other.links)
    assert one.links[["max_toll", "population", "build_cost"]].mean().tolist() == pytest.approx([1, 85, 462], rel=0.2)
    assert "Synthetic" in one.source
