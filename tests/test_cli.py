import json
import signal
import subprocess
import sys

import pandas as pd
import pytest
from click.testing import CliRunner
from networks import tolled_city
from pandas.testing import assert_frame_equal

import roadopt
from roadopt import InputError
from roadopt.cli import main

COMMAND = [sys.executable, "-m", "roadopt"]


def run(*arguments):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, check=False)


@pytest.fixture
def city(tmp_path):
    roadopt.save(tolled_city(1, tolled=3).replace(name="$x_{$ town"), tmp_path / "city")
    return tmp_path / "city"


def test_help_imports_nothing_heavy():
    code = "import sys, roadopt.cli; print([m for m in ('numpy', 'pandas', 'pyomo', 'numba') if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
    assert "--time-limit" in run("price", "--help").stdout


def test_the_main_job_beats_the_best_known_profit(tmp_path):
    done = CliRunner().invoke(main, ["price", "sioux-pricing-8", "--out", str(tmp_path)])
    assert done.exit_code == 0
    assert all(word in done.stdout for word in ("build", "admit", "toll", "profit"))
    summary, links = (json.loads((tmp_path / "summary.json").read_text("utf-8")), pd.read_csv(tmp_path / "links.csv"))
    assert summary["objective"] >= 175_254
    assert {"status", "bound", "gap", "seconds", "options", "versions", "format_version"} <= set(summary)
    assert list(links)[:8] == ["from", "to", "flow", "time", "toll", "built", "open_ordinary", "open_hazmat"]
    assert_frame_equal(links[["from", "to"]], roadopt.load("sioux-pricing-8").links[["from", "to"]])
    again = roadopt.price("sioux-pricing-8", design=tmp_path / "links.csv")
    assert again.objective == pytest.approx(summary["objective"], rel=1e-8)


def test_a_result_reads_back_whole(city, tmp_path):
    result = roadopt.price(city, out=tmp_path / "out")
    stored = roadopt.load_result(tmp_path / "out")
    assert (str(stored), stored.options) == (str(result), result.options)
    assert_frame_equal(stored.links, result.links, check_exact=True)
    assert (tmp_path / "out/design.png").read_bytes().startswith(b"\x89PNG")


def test_bad_input_exits_with_2_and_one_line(city):
    (city / "links.csv").write_text("from,to,capacity\n1,2,3\n")
    done = run("assign", city)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.count("\n") == 1
    assert "column 'free_flow_time' is missing" in done.stderr


@pytest.mark.usefixtures("blank_pictures")
def test_no_input_is_overwritten(city, tmp_path):
    with pytest.raises(InputError, match="choose another folder"):
        roadopt.price(city, out=city)
    roadopt.price(city, out=tmp_path / "out")
    with pytest.raises(InputError, match=r"holds the input links.csv"):
        roadopt.price(city, design=tmp_path / "out/links.csv", out=tmp_path / "out")
    with pytest.raises(InputError, match="holds a result"):
        roadopt.save(roadopt.load(city), tmp_path / "out")
    with pytest.raises(InputError, match="cannot be a folder"):
        roadopt.price(city, out=city / "links.csv/deeper")


@pytest.mark.parametrize(("method", "sign"), [("milp", b"HiGHS: best"), ("hybrid", b"searching")])
def test_ctrl_c_returns_the_best_design_so_far(tmp_path, method, sign):
    arguments = ["price", "sioux-pricing-16", "--method", method, "--time-limit", "300", "--out", str(tmp_path)]
    arguments += ["--start", "paper"]
    with subprocess.Popen([*COMMAND, *arguments], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        seen = b""
        while sign not in seen and process.poll() is None:
            seen += process.stderr.read1()
        process.send_signal(signal.SIGINT)
        process.communicate()
    result = roadopt.load_result(tmp_path)
    assert (process.returncode, result.status) == (0, "interrupted")
    assert result.objective == pytest.approx(roadopt.price("sioux-pricing-16", design=result.links).objective)
