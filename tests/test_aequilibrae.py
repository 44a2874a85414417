"""The projects in AequilibraE's package, which is found without being imported."""

import sqlite3
import zipfile
from contextlib import closing
from importlib.util import find_spec
from pathlib import Path

import h5py
import numpy as np
import pytest
from conftest import need
from networks import table

import roadopt
from roadopt import InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TYPICAL = {"speed": "typical", "lane_capacity": "typical"}


@pytest.fixture
def projects():
    need(spec := find_spec("aequilibrae"), "aequilibrae is not installed; pip install --no-deps aequilibrae is enough")
    return Path(spec.origin).parent / "reference_files"


def unpacked(archive, folder, *changes):
    """The triggers call SpatiaLite, which is not there."""
    zipfile.ZipFile(archive).extractall(folder)
    with closing(sqlite3.connect(folder / "project_database.sqlite")) as database, database:
        triggers = database.execute("select name from sqlite_master where type = 'trigger'").fetchall()
        database.executescript(";".join([*(f'drop trigger "{name}"' for (name,) in triggers), *changes]))
    return folder


def test_sioux_falls_has_the_published_equilibrium(projects, tmp_path):
    for source in (projects / "sioux_falls.zip", unpacked(projects / "sioux_falls.zip", tmp_path)):
        assert roadopt.assign(source, gap=1e-10, progress=False).objective == pytest.approx(
            4_231_335.28710744, rel=1e-9
        )
    places = [roadopt.load(source).nodes[["x", "y"]].to_numpy() for source in (tmp_path, "sioux-falls")]
    assert places[0] == pytest.approx(places[1], abs=1e-4)


def test_modes_are_classes(projects, tmp_path):
    unpacked(projects / "sioux_falls.zip", tmp_path, "update links set modes = 'cM' where link_id = 3")
    city = roadopt.load(tmp_path, matrices := tmp_path / "matrices/demand_mc.omx", assume={"matrices": "class"})
    with h5py.File(matrices) as file:
        totals = {name: matrix[()].sum() for name, matrix in file["data"].items()}
    assert city.demand.groupby("class").trips.sum().to_dict() == pytest.approx(totals)
    assert {vehicle.name: vehicle.pce for vehicle in city.classes} == {"car": 1, "motorcycle": 0.2, "trucks": 2.5}
    assert np.flatnonzero(city.links.open_trucks == 0).tolist() == [2, 9, 30]  # The last two are closed as it comes.


def test_directions_and_turns(projects, tmp_path):
    unpacked(
        projects / "sioux_falls.zip",
        tmp_path,
        "update links set direction = -1, capacity_ba = 7 where a_node = 24 and b_node = 23",
        "update links set direction = 0, capacity_ba = 8 where a_node = 24 and b_node = 21",
        "insert into turn_restrictions (from_node, via_node, to_node, penalty, modes)"
        "values (1, 2, 6, 2.5, 'c'), (1, 3, 4, null, 'cT'), (3, 4, 5, 9, 'T')",
    )
    city = roadopt.load(tmp_path, table("origin destination trips", (1, 6, 1)))
    assert city.links[city.links.capacity < 9][["from", "to", "capacity"]].to_numpy().tolist() == [
        [23, 24, 7],
        [21, 24, 8],
    ]
    turns = city.turns[city.turns["from"] != city.turns["to"]]
    assert turns.to_numpy().tolist() == [[1, 2, 6, 2.5, False], [1, 3, 4, 0, True]]
    assert roadopt.assign(city, progress=False).figures["total_time"] == pytest.approx(6 + 2.5 + 5)


@pytest.mark.parametrize("name", ["nauru", "coquimbo"])
def test_projects_from_openstreetmap_need_assumptions(projects, tmp_path, name):
    with pytest.raises(InputError, match="name the demand with --trips") as error:
        roadopt.load(unpacked(projects / f"{name}.zip", tmp_path))
    assert any("link_id" in fault and "--assume lane_capacity=" in fault for fault in error.value.faults)
    city = roadopt.load(tmp_path, table("origin destination trips"), assume=TYPICAL)
    with closing(sqlite3.connect(tmp_path / "project_database.sqlite")) as database:
        query = (
            "select sum(1 + (direction = 0)), sum(distance * (1 + (direction = 0))) from links where modes glob '*c*'"
        )
        assert (len(city.links), city.links.length.sum()) == pytest.approx(database.execute(query).fetchone())
        assert (~city.nodes.through).sum() == database.execute("select sum(is_centroid) from nodes").fetchone()[0]
