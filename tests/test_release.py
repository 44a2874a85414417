"""All that version 0.1.0 promised still holds. `stored/v1` is that version's own record, and is never rewritten."""

import dataclasses
import json
import pkgutil
import runpy
import shutil
from pathlib import Path

import pandas as pd
import pyomo.environ as pyo
import pytest
import release

import roadopt

STORED = Path(__file__).parent / "stored/v1"
RELEASED = json.loads((STORED / "interface.json").read_text("utf-8"))


def test_public_names():
    assert [name for name in RELEASED["names"] if name not in roadopt.__all__ or not hasattr(roadopt, name)] == []
    errors = roadopt.InputError, roadopt.InfeasibleError, roadopt.SolverError
    assert all(issubclass(error, roadopt.RoadoptError) for error in errors)


@pytest.mark.parametrize("path", RELEASED["signatures"])
def test_signatures_only_gain_optional_parameters(path):
    then, now = RELEASED["signatures"][path], release.parameters(path)
    assert {name: now[name] for name in now if name in then} == then
    positional = [name for name, (kind, _) in then.items() if kind.startswith("POSITIONAL")]
    assert list(now)[: len(positional)] == positional
    added = {name: now[name] for name in now if name not in then}
    assert [name for name, (kind, default) in added.items() if default == "required" and "VAR" not in kind] == []


@pytest.mark.parametrize("path", RELEASED["fields"])
def test_fields(path):
    assert set(RELEASED["fields"][path]) <= {field.name for field in dataclasses.fields(pkgutil.resolve_name(path))}


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_flags(command):
    then, now = RELEASED["flags"][command], release.flags(command)
    assert {flag: now.get(flag) for flag in then} == then
    assert [flag for flag, (*_, required) in now.items() if required and flag not in then] == []


def lost_components(block, released):
    for name, then in released.items():
        part = block.component(name)
        if part is None:
            yield name
            continue
        yield from (f"{name}.{ability}" for ability in then["can"] if not hasattr(part, ability))
        keys = {repr(key): key for key in part.keys()} if part.is_indexed() else {}  # noqa: SIM118
        yield from (f"{name}[{index}]" for index in then["indices"] if index not in keys)
        if keys and not then["indices"]:
            yield f"{name} without an index"
        if "holds" in then and then["indices"][0] in keys:
            yield from lost_components(part[keys[then["indices"][0]]], then["holds"])


@pytest.mark.parametrize("name", RELEASED["components"])
def test_components_keep_their_names_and_indices(name):
    released = dict(RELEASED["components"][name])
    if name == "reliability":
        del released["travel_time"]  # The next test says what is promised of it.
    assert list(lost_components(release.MODELS[name](), released)) == []


def test_travel_time_still_reaches_the_time_rows_of_the_reliability_model():
    model = roadopt.reliability_model("hou-7")

    def active_rows():
        return len(list(model.component_data_objects(pyo.Constraint, active=True)))

    before = active_rows()
    model.travel_time[0].deactivate()
    assert active_rows() == before - 1
    model.travel_time.deactivate()
    assert active_rows() == before - len(model.links)


@pytest.mark.parametrize("name", RELEASED["objectives"])
def test_a_copy_of_a_released_builder_gives_its_answer(name):
    result = release.result_with_copy(STORED, name)
    assert result.objective == pytest.approx(RELEASED["objectives"][name], rel=1e-3)
    assert not [note for note in result.notes if "drivers' part" in note]


@pytest.mark.parametrize(
    ("name", "module", "builder", "arguments"),
    [
        ("price operator", "pricing", "build_operator", [release.TOLLED]),
        ("price follower", "pricing", "build_follower", [release.TOLLED, release.LINES, release.UNTOLLED]),
        ("price follower dual", "pricing", "build_follower_dual", [release.TOLLED, release.LINES, release.UNTOLLED]),
        ("dedicate planner", "dedication", "build_planner", [release.TOWN, release.Stage(0.5)]),
        ("expand planner", "expansion", "build_planner", [release.Sites.of(release.EXPANDABLE)]),
        ("select planner", "selection", "build_planner", [release.TOLLED]),
    ],
)
def test_a_copy_of_a_builder_that_no_command_takes_builds_its_model(name, module, builder, arguments):
    model = runpy.run_path(str(STORED / "builders" / f"{module}.py"))[builder](*arguments)
    assert list(lost_components(model, RELEASED["components"][name])) == []


@pytest.mark.parametrize(
    "command", ["assign", "focus", "price", "dedicate", "expand", "stage", "reliability", "select"]
)
def test_a_result_opens_whole(command):
    result, summary = (
        roadopt.load_result(STORED / command),
        json.loads((STORED / command / "summary.json").read_bytes()),
    )
    kept = summary.keys() - {"format_version", "tables"}
    assert {name: getattr(result, name) for name in kept} == {name: summary[name] for name in kept}
    assert list(result.tables) == summary["tables"]
    for name, table in {"links": result.links, **result.tables}.items():
        written = pd.read_csv(STORED / command / f"{name}.csv")
        pd.testing.assert_frame_equal(table.mask(table == ""), written, check_dtype=False)
    assert str(result).startswith(command)


@pytest.mark.parametrize("command", ["experiment", "bench"])
def test_a_folder_of_runs_opens_whole(command):
    table, written = roadopt.load_experiment(STORED / command), pd.read_csv(STORED / command / "runs.csv")
    assert set(written) - set(table) <= {"solved", "disagrees", "note"}  # `bench` adds these when it compares.
    assert list(table["outcome"]) == list(written["outcome"])
    assert list(table["objective"]) == pytest.approx(list(written["objective"]), nan_ok=True)


@pytest.mark.parametrize("folder", ["gmns", "tntp"])
def test_a_converted_instance_opens(folder):
    city, original = roadopt.load(STORED / folder), roadopt.load("hou-7")
    assert city.network.capacity == pytest.approx(original.network.capacity)
    assert city.demand["trips"].sum() == pytest.approx(original.demand["trips"].sum())


def test_a_reproduction_is_recognised_and_its_runs_open(tmp_path):
    folder = shutil.copytree(STORED / "reproduce", tmp_path / "report")
    with pytest.raises(roadopt.InputError, match="holds the report on the paper reliability"):
        roadopt.reproduce("av", out=folder)
    assert {roadopt.load_run(folder, file.stem).problem for file in (folder / "runs").iterdir()} == {"reliability"}
