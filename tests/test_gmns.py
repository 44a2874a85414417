"""GMNS as its tools write it. The right values follow from closed forms, or from the same network in TNTP."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

import roadopt
from roadopt import InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MILES = "long_length,speed\nmile,mph"
TWO_ROADS = {"from_node_id": 1, "to_node_id": 2, "directed": 1, "length": [5, 9], "capacity": 9000, "free_speed": 60}
TRIPS = "o_zone_id,d_zone_id,volume\n1,2,300"


def gmns(folder, link, node="node_id\n1\n2", demand=TRIPS, config=MILES, **others):
    link = pd.DataFrame(link)
    link = link if "link_id" in link else link.assign(link_id=link.index + 1)
    for name, text in {
        "link": link.to_csv(index=False),
        "node": node,
        "demand": demand,
        "config": config,
        **others,
    }.items():
        if text:
            (folder / f"{name}.csv").write_text(text)
    return folder


def roads(*ends, **columns):
    tails, heads = zip(*ends, strict=True)
    return TWO_ROADS | {"from_node_id": tails, "to_node_id": heads, "length": 1} | columns


def solved(folder, **options):
    return roadopt.assign(folder, progress=False, threads=1, **options)


def flows(folder, **options):
    return pytest.approx(solved(folder, **options).links.flow.tolist(), abs=1e-4)


def said(folder, **options):
    return "\n".join(roadopt.check(folder, **options).warnings)


@pytest.mark.parametrize(
    "names",
    [
        "VDF_fftt1 VDF_cap1 VDF_alpha1 VDF_beta1",
        "vdf_fftt vdf_capacity vdf_alpha vdf_beta",
        "VDF_FFTT_AM VDF_CAP_AM BPR_alpha BPR_beta",
    ],
)
def test_vdf_columns_come_before_length_speed_and_lanes(tmp_path, names):
    """10 + x / 10 = 20 + (300 - x) / 10."""
    vdf = dict(zip(names.split(), ([10, 20], [100, 200], 1, 1), strict=True))
    assert flows(gmns(tmp_path, TWO_ROADS | vdf | {"lanes": 3})) == [200, 100]


def test_the_period_chooses_the_vdf(tmp_path):
    vdf = {"VDF_fftt1": [1, 2], "VDF_fftt2": [2, 1], "vdf_alpha": 0}
    gmns(tmp_path, TWO_ROADS | vdf, demand="origin,destination,trips,period\n1,2,5,am\n1,2,7,pm")
    assert "VDF_fftt2 are not used; --assume vdf_period=2" in said(tmp_path)
    assert flows(tmp_path, period="am") == [5, 0]
    assert flows(tmp_path, period="pm") == [0, 7]
    assert flows(tmp_path, assume={"vdf_period": 2}) == [0, 12]
    with pytest.raises(InputError, match="unknown vdf_period '3'"):
        solved(tmp_path, assume={"vdf_period": 3})


def test_what_the_model_has_no_place_for_is_named(tmp_path):
    link = TWO_ROADS | {"vdf_plf": 0.9, "VDF_PHF1": 1, "VDF_penalty1": 2, "cost": 0, "street": "A4"}
    findings = roadopt.check(gmns(tmp_path, link, link_tod="a", demand_truck="b", readme="c"))
    assert [
        word in " ".join(findings.warnings) for word in ("vdf_plf", "VDF_penalty1", "link_tod", "demand_truck")
    ] == [True] * 4
    for word in ("VDF_PHF1", "cost", "street", "readme.csv"):
        assert (word in " ".join(findings.warnings), word in " ".join(findings.unused)) == (False, True)


CLASSES = "origin,destination,trips,class\n1,2,100,sov\n1,2,40,truck\n1,2,10,hov2"
GROUPS = 'use_group,uses\nauto,"car, truck, bus"\nall,"auto, walk"\ncar,"sov, hov2"'


@pytest.mark.parametrize(
    ("uses", "groups", "short"),
    [
        (["hov2, bus", "sov, hov2, truck"], "", 10),
        (["hov2;truck", ""], "", 50),
        (["car", "all"], GROUPS, 110),
        (["AUTO", "all"], GROUPS, 150),
        (["auto", "auto"], "", 150),
        (["auto", "auto,truck"], "", 110),
    ],
)
def test_allowed_uses_close_links_by_class(tmp_path, uses, groups, short):
    gmns(tmp_path, TWO_ROADS | {"allowed_uses": uses}, demand=CLASSES, use_group=groups)
    assert flows(tmp_path) == [short, 150 - short]


def test_uses_give_their_pce_and_trips_without_a_class_are_cars(tmp_path):
    gmns(tmp_path, TWO_ROADS | {"allowed_uses": ["hov2", "auto"]}, use_definition="use,pce\ntruck,2.5\nwalk,0")
    assert flows(tmp_path) == [0, 300]
    (tmp_path / "demand.csv").write_text(CLASSES)
    assert flows(tmp_path) == [10, 100 + 2.5 * 40]


BYPASS = roads((1, 2), (2, 3), (2, 4), (4, 3))
FOUR, ACROSS = "node_id\n1\n2\n3\n4", "origin,destination,trips\n1,3,100"
MOVEMENT = "node_id,ib_link_id,ob_link_id,penalty,allowed_uses\n"


@pytest.mark.parametrize(
    ("rows", "assume", "time"),
    [
        ("2,1,2,30,\n2,1,3,,", {}, 2.5),
        ("2,1,2,300,\n2,1,2,45,\n2,1,3,,", {}, 2.75),
        ("2,1,2,300,\n2,1,3,0,", {}, 3),
        ("2,1,3,,", {}, 3),
        ("2,1,3,,", {"movements": "partial"}, 2),
        ("2,1,2,,bike", {}, 3),
    ],
)
def test_movements_are_turns_with_penalties_in_seconds(tmp_path, rows, assume, time):
    gmns(tmp_path, BYPASS, FOUR, ACROSS, movement=MOVEMENT + rows)
    assert solved(tmp_path, assume=assume).figures["total_time"] == pytest.approx(100 * time)


def test_movements_that_cannot_be_meant(tmp_path):
    gmns(tmp_path, BYPASS, FOUR, "origin,destination,trips\n1,4,100", movement=MOVEMENT + "2,1,2,,\n3,1,4,,")
    assert flows(tmp_path) == [100, 0, 100, 0]
    assert all(words in said(tmp_path) for words in ("not listed are free", "1 movements are not used"))
    with pytest.raises(InputError, match="banned turns are in the way"):
        solved(tmp_path, assume={"movements": "complete"})
    with pytest.raises(InputError, match="row 2: ob_link_id is no link_id"):
        solved(gmns(tmp_path, BYPASS, FOUR, ACROSS, movement=MOVEMENT + "2,1,9,,"))


def test_gmns_plus_gives_the_published_equilibrium(shared, tmp_path):
    """Anaheim as in that collection: metres, kph, no config.csv, and centroids whose node_id is the zone_id."""
    city = roadopt.load(shared / "data/tntp/Anaheim")
    links, metres = city.links, 0.3048 * city.links.length
    link = {
        "from_node_id": links["from"], "to_node_id": links["to"], "dir_flag": 1, "length": metres, "lanes": 2,
        "capacity": links.capacity / 2, "free_speed": 0.06 * metres / links.free_flow_time,
        "vdf_length_mi": metres / 1609.344, "vdf_alpha": links.b, "vdf_beta": links.power,
    }  # fmt: skip
    node = pd.DataFrame({"node_id": city.nodes.node, "zone_id": city.nodes.node.mask(city.nodes.through)})
    demand = city.demand.set_axis(["o_zone_id", "d_zone_id", "volume"], axis=1)
    gmns(tmp_path, link, node.to_csv(index=False), demand.to_csv(index=False), config="")
    assert solved(tmp_path, gap=1e-10).objective == pytest.approx(1_286_032.17109602, rel=1e-9)
    assert solved(tmp_path, assume={"centroids": "open"}).objective < 1_250_000


@pytest.mark.parametrize("zones", [["1", "2", "3", "4"], ["1", "2", "3", ""]], ids=["all", "needed"])
def test_zones_that_must_be_junctions_stay_open(tmp_path, zones):
    node = "node_id,zone_id\n" + "\n".join(f"{at + 1},{zone}" for at, zone in enumerate(zones))
    assert flows(gmns(tmp_path, BYPASS, node, "o_zone_id,d_zone_id,volume\n1,3,100")) == [100, 100, 0, 0]


@given(st.integers(0, 10**6), st.sampled_from(["", "n"]))
def test_a_zone_of_several_nodes_is_left_and_reached_where_that_is_quickest(tmp_path_factory, seed, prefix):
    """On a ring that leads one way, the distances are known."""
    rng, size = np.random.default_rng(seed), 7
    length, zone = rng.integers(1, 9, size), rng.permutation([11, 11, 11, 12, 12, 13, 0])
    names = [f"{prefix}{at}" for at in range(size)]
    link = roads(*zip(names, np.roll(names, -1), strict=True), length=length, vdf_alpha=0)
    node = pd.DataFrame({"node_id": names, "zone_id": zone}).to_csv(index=False)
    folder = gmns(tmp_path_factory.mktemp("ring"), link, node, "o_zone_id,d_zone_id,volume\n11,12,1\n13,11,10\n11,11,5")
    place = np.cumsum(length) - length

    def distance(start, end):
        return ((place[zone == end] - place[zone == start, None]) % length.sum()).min()

    assert solved(folder).figures["total_time"] == pytest.approx(distance(11, 12) + 10 * distance(13, 11))


DEGREES = "node_id,x_coord,y_coord\n1,10,50\n2,10,50.009"  # They are 1,001 metres apart.


@pytest.mark.parametrize(
    ("columns", "node", "unit", "minutes"),
    [
        ({"length": 1100}, DEGREES, "meter", 1.1),
        ({"length": 1.1}, DEGREES, "km", 1.1),
        ({"length": 0.7}, DEGREES, "mile", 0.7),
        ({"length": 3520}, DEGREES, "foot", 2 / 3),
        ({"length": 1100}, "node_id,x_coord,y_coord\n1,500000,0\n2,501000,0", "meter", 1.1),
        ({"length": [5280, 2640], "vdf_fftt": [None, 0.5]}, "", "foot", 1),
        ({"length": [120, 60], "vdf_fftt": [None, 0.06]}, "", "meter", 0.12),
        ({"length": 120, "osm_way_id": 7}, "", "meter", 0.12),
        ({"length": 12}, "node_id,x_coord,y_coord\n1,200,0\n2,212,0", "", 12),
    ],
)
def test_units_without_a_config(tmp_path, columns, node, unit, minutes):
    city = roadopt.load(gmns(tmp_path, TWO_ROADS | {"link_id": [1, 2]} | columns, node, config=""))
    assert (city.length_unit, city.links.free_flow_time[0]) == (unit, pytest.approx(minutes))
    assert "--assume length_unit=" in said(tmp_path)
    stated = roadopt.load(tmp_path, assume={"length_unit": "km", "speed_unit": "kph"})
    assert stated.links.free_flow_time[0] == pytest.approx(stated.links.length[0])


@pytest.mark.parametrize(
    ("columns", "assume", "capacity", "warning"),
    [
        ({"osm_way_id": 7, "capacity": [3600, 1800]}, {}, [3600, 1800], "as osm2gmns 1.0 writes it"),
        ({"osm_way_id": 7, "capacity": [2000, 1000]}, {}, [2000, 1000], "as osm2gmns 1.0 writes it"),
        ({"osm_way_id": 7, "capacity": [1800, 1800]}, {}, [3600, 1800], "capacity_per=link"),
        ({"osm_way_id": 7, "capacity": [3600, 1800]}, {"capacity_per": "lane"}, [7200, 1800], ""),
        ({"capacity": [3600, 1800]}, {}, [7200, 1800], "capacity_per=link"),
        ({"capacity": [3600, 1800]}, {"capacity_per": "link"}, [3600, 1800], ""),
        ({"capacity": [None, 500]}, {"lane_capacity": 1000}, [2000, 500], ""),
        ({"capacity": None}, {"lane_capacity": "typical", "lane_capacity.Service": 50}, [2800, 50], ""),
    ],
)
def test_capacity_per_lane_or_per_link(tmp_path, columns, assume, capacity, warning):
    kinds = "primary" if "osm_way_id" in columns else ["primary", "service"]
    gmns(tmp_path, TWO_ROADS | {"lanes": [2, 1], "facility_type": kinds} | columns)
    assert roadopt.load(tmp_path, assume=assume).links.capacity.tolist() == capacity
    assert warning in said(tmp_path, assume=assume) if warning else not said(tmp_path, assume=assume)


def test_blank_speeds_need_the_users_word(tmp_path):
    gmns(tmp_path, TWO_ROADS | {"free_speed": [None, 0], "facility_type": ["tertiary", "ramp"]})
    with pytest.raises(InputError, match="--assume speed="):
        roadopt.load(tmp_path)
    (tmp_path / "instance.toml").write_text('[assume]\nspeed = "typical"\n"speed.ramp" = 27')
    assert roadopt.load(tmp_path).links.free_flow_time.tolist() == pytest.approx([60 * 5 * 1.609344 / 40, 20])
    assert roadopt.load(tmp_path, assume={"speed": 30}).links.free_flow_time.tolist() == [10, 20]


@pytest.mark.parametrize("config", ["", "long_length,speed\nmeter,mph"])
@pytest.mark.parametrize(("ids", "written"), [(["A7", "B9"], ["A7", "B9", "A7_back"]), ([9, 4], [9, 4, 10])])
def test_writing_keeps_ids_and_speeds(tmp_path, config, ids, written):
    link = roads((1, 2), (2, 3), link_id=ids, directed=[0, 1], free_speed=[30, 45])
    roadopt.save(roadopt.load(gmns(tmp_path, link, FOUR, config=config)), tmp_path / "out", "gmns")
    links = pd.read_csv(tmp_path / "out/link.csv")
    assert (links.link_id.tolist(), links.free_speed.tolist()) == (written, [30, 45, 30])


def test_an_edit_outlives_the_columns_that_it_contradicts(tmp_path):
    link = TWO_ROADS | {"VDF_fftt1": [10, 20], "VDF_cap1": [4000, 5000], "lanes": 2, "osm_way_id": 7}
    city = roadopt.load(gmns(tmp_path, link))
    roadopt.save(city.replace(links=city.links.assign(capacity=6000.0, free_flow_time=3.0)), tmp_path / "out", "gmns")
    with warnings.catch_warnings(action="error"):
        links = roadopt.load(tmp_path / "out").links
    assert (
        links[["capacity", "VDF_cap1", "free_flow_time", "VDF_fftt1"]].to_numpy().tolist() == [[6000, 6000, 3, 3]] * 2
    )
