"""Experiments: the file, the grid and the table."""

from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner
from networks import random_city

import roadopt
from roadopt.cli import main
from roadopt.experiments.grid import read_cases

STUDY = """
problem = "assign"
instances = ["city", { generator = "town", nodes = 5, seed = [1, 2] }]

[options]
gap = 1e-9

[[part]]
grid = { objective = ["user", "system", "selfish"] }

[[part]]
instances = ["city"]
options = { customize = "edits.py:closed", seed = 4, gap = 1e-5 }
"""


def test_a_file_gives_the_table_of_the_direct_calls(tmp_path):
    roadopt.save(random_city(0), tmp_path / "city")
    (tmp_path / "edits.py").write_text("def closed(model):\n    model.link_load[0].setub(1e-3)")
    (tmp_path / "study.toml").write_text(STUDY)
    arguments = ["experiment", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out"), "--workers", "1"]
    done = CliRunner().invoke(main, arguments)
    assert done.exit_code == 0 and "7 finished, 3 refused" in done.stdout and "'selfish'" in done.stdout
    table = pd.read_csv(tmp_path / "out/runs.csv", dtype={"run": str})
    cities = [random_city(0), roadopt.town(5, seed=1), roadopt.town(5, seed=2)]
    direct = [roadopt.assign(city, objective=who, gap=1e-9) for city in cities for who in ("user", "system")]
    finished = table[table["outcome"] == "finished"]
    assert finished["objective"][:6].tolist() == pytest.approx([result.objective for result in direct])
    assert finished["option_objective"][:2].tolist() == ["user", "system"]
    assert table["instance_seed"][3:9].tolist() == [1, 1, 1, 2, 2, 2]
    assert table["seed"].tolist() == [0] * 9 + [4]
    assert set(table["version_highspy"]) == {direct[0].versions["highspy"]}
    assert table[["processor", "cores", "threads", "wall_seconds"]].notna().all(axis=None)

    first, edited = (roadopt.load_run(tmp_path / "out", run) for run in table["run"].iloc[[0, -1]])
    pd.testing.assert_frame_equal(first.links, direct[0].links, atol=1e-5)
    assert edited.links["flow"][0] < 0.1 < first.links["flow"][0]
    with pytest.raises(roadopt.InputError, match=r"has no result.*selfish"):
        roadopt.load_run(tmp_path / "out", table["run"][2])


def test_a_solver_carries_its_options_and_files_are_read_at_once(tmp_path):
    (tmp_path / "plan.csv").write_text("from,to,toll\n1,2,3")
    options = {"solver_options": {"a": 1, "b": 2}, "design": str(tmp_path / "plan.csv")}
    plain, tuned = read_cases(
        "price", instances="hou-7", grid={"solver": ["cbc", "highs b=off c=0.5"]}, options=options
    )
    assert plain.arguments["solver_options"] == {"a": 1, "b": 2}
    assert (tuned.arguments["solver"], tuned.arguments["solver_options"]) == ("highs", {"a": 1, "b": "off", "c": 0.5})
    assert tuned.arguments["design"]["toll"].tolist() == ["3"]


GOOD = 'problem = "assign"\ninstances = ["hou-7"]\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("problem = ", "study.toml: Invalid value"),
        ("", "the problem is missing"),
        ('problem = "asign"', "did you mean 'assign'"),
        ("problem = [1]", "unknown problem"),
        ('problem = "assign"', "needs an instance"),
        ('problem = "assign"\ninstances = []', "instances must be a list"),
        ('problem = "assign"\ninstances = [3]', "an instance is a name"),
        ('problem = "assign"\ninstances = ["nowhere"]', "nowhere: no such file"),
        ('problem = "assign"\ninstances = [{ generator = "town", node = 5 }]', "did you mean 'nodes'"),
        (GOOD + "format_version = 2", "format_version is 2"),
        (GOOD + "grids = {}", "did you mean 'grid'"),
        (GOOD + "grid = 3", "grid must be a table"),
        (GOOD + "grid = { seed = 3 }", "seed must be a list"),
        (GOOD + "grid = { sed = [3] }", "did you mean 'seed'"),
        (GOOD + "grid = { seed = [3] }\noptions = { seed = 1 }", "both in the grid and"),
        (GOOD + 'options = { out = "x" }', "out is not an option"),
        (GOOD + 'options = { solver = "hihgs" }', "'hihgs' is unknown or not installed"),
        (GOOD + 'options = { solver = "highs presolve" }', "NAME OPTION=VALUE"),
        (GOOD + 'options = { customize = "none.py:edit" }', "none.py: no such file"),
        (GOOD + 'options = { time_limit = "long" }', "time_limit must be a finite number"),
        (GOOD + "memory = 0", "memory must be above 0"),
    ],
)
def test_a_bad_file_is_refused_before_any_run(text, message, tmp_path):
    (tmp_path / "study.toml").write_text(text)
    done = CliRunner().invoke(main, ["experiment", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out")])
    assert done.exit_code == 2 and message in done.stderr
    assert not (tmp_path / "out").exists()


def test_the_users_own_table_is_not_overwritten(tmp_path):
    (tmp_path / "runs.csv").write_text("mine")
    with pytest.raises(roadopt.InputError, match="not an experiment's"):
        roadopt.experiment("assign", ["hou-7"], out=tmp_path)
    assert (tmp_path / "runs.csv").read_text() == "mine"


def test_version_1_of_experiments():
    folder = Path(__file__).parent / "stored/v1/experiment"
    table = roadopt.load_experiment(folder)
    assert table["outcome"].tolist() == ["finished", "refused"]
    result = roadopt.load_run(folder, table["run"][0])
    assert result.objective == table["objective"][0] == pytest.approx(roadopt.assign("hou-7").objective)
    assert len(result.links) == 18
