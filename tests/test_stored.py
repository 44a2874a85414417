"""Folders in each format version, as the package wrote them. They are never rewritten."""

import shutil
from pathlib import Path

import pytest

import roadopt

STORED = Path(__file__).parent / "stored"


def test_version_1_of_instances_and_results():
    city, result = roadopt.load(STORED / "v1/instance"), roadopt.load_result(STORED / "v1/price")
    assert [vehicle.pce for vehicle in city.classes] == [1, 1.5]
    assert set(result.tables) == {"design", "classes", "history"}
    assert roadopt.price(city, design=result.links).objective == pytest.approx(result.objective)


def test_version_2_of_instances():
    """All trips take the first two links: 1 + (4 + x) / 10, a turn of 0.5, and 1 + x / 10."""
    city = roadopt.load(STORED / "v2/instance")
    assert roadopt.assign(city).figures["total_time"] == pytest.approx(2 * 6 * 4.1 + 0.5 * 2 * 3.3)


def test_version_3_of_instances():
    """The short link costs 12 + 1 / 4, and the quick one 10 + 20 / 4."""
    assert roadopt.assign(STORED / "v3/instance").links.flow.tolist() == [0, 6]


def test_version_1_of_saved_stages(tmp_path):
    shutil.copytree(STORED / "v1/stages", tmp_path / "stages")
    result = roadopt.dedicate(STORED / "v1/town", rate=0.5, out=tmp_path)
    assert "taken from an earlier run" in result.notes[0]
    assert result.objective == pytest.approx(roadopt.dedicate(STORED / "v1/town", rate=0.5).objective)
