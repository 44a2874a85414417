"""An answer outlives the time limit, a solver's failure and a failed save."""

import contextlib
import functools
import os
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from click.testing import CliRunner
from networks import tolled_city

import roadopt
from roadopt import InputError, SolverError
from roadopt.cli import main
from roadopt.models.pricing import build
from roadopt.solvers import run
from roadopt.solvers.backends.derivatives import Smooth
from roadopt.solvers.branching import Branch, Brancher, Tree
from roadopt.solvers.dedication import strategies
from roadopt.solvers.equilibrium import kernel
from roadopt.solvers.equilibrium.newton import balance
from roadopt.solvers.interruption import interruptible


def endless(*_):
    """It never looks at the clock, and Pyomo is in the middle of a component."""
    model = pyo.ConcreteModel()
    model.row = pyo.Constraint(rule=lambda _: sum(1 for _ in iter(int, 1)))


def test_a_model_that_is_being_built_is_given_up(caplog):
    with pytest.raises(SolverError, match="time limit came while the model was being built"):
        roadopt.assign("hou-7", builder=endless, time_limit=0.1, progress=False)
    assert not caplog.records
    assert roadopt.assign("hou-7", method="model", time_limit=60, progress=False).status == "optimal"


def test_a_builder_that_swallows_the_stop_is_stopped_again_and_may_clean_up():
    steps = []

    def stubborn(*_):
        with contextlib.suppress(BaseException):
            endless()
        try:
            for _ in range(1000):
                time.sleep(0.01)
            steps.append("finished")
        finally:
            time.sleep(0.2)
            steps.append("cleaned up")

    with pytest.raises(SolverError, match="while the model was being built"):
        roadopt.assign("hou-7", builder=stubborn, time_limit=0.1, progress=False)
    assert steps == ["cleaned up"]


def test_a_stop_is_not_repeated_while_it_is_on_its_way(monkeypatch):
    """CasADi frees a half-made function without Python's lock, before any handler has seen the stop."""
    monkeypatch.setattr("roadopt.solvers.interruption._ALWAYS_SECONDS", 0.0)

    class SlowToFree:
        __del__ = staticmethod(functools.partial(time.sleep, 0.3))

    @interruptible()
    def work():
        return SlowToFree(), time.sleep(0.3)

    with run.Run(time_limit=0).watched(progress=False), pytest.raises(SolverError, match="was being built"):
        work()


def test_the_models_of_a_sweep_are_given_up_together(monkeypatch):
    """Each alone is quick enough to be finished after the stop."""
    monkeypatch.setattr("roadopt.solvers.interruption._ALWAYS_SECONDS", 2.0)
    built = []

    def slow_edit(model):
        built.append(began := time.process_time())
        while time.process_time() < began + 0.5:
            pass
        model.dedicate[0].fix(0)

    rates = np.linspace(0.1, 0.9, 9).tolist()
    with pytest.raises(SolverError, match="while the model was being built"):
        roadopt.dedicate(roadopt.town(4), rate=rates, customize=slow_edit, time_limit=0, progress=False)
    assert len(built) < len(rates)


def test_ctrl_c_while_a_later_model_is_built_keeps_the_design():
    built = []

    def builder(*arguments):
        if built:
            threading.Timer(0.1, os.kill, (os.getpid(), 2)).start()
            endless()
        built.append(build(*arguments))
        return built[0]

    result = roadopt.price(city := tolled_city(0), builder=builder, threads=1, progress=False)
    assert result.status == "interrupted"
    assert roadopt.price(city, design=result.links, progress=False).objective == pytest.approx(result.objective)


@pytest.mark.parametrize("command", ["price", "select", "dedicate", "expand"])
def test_an_equilibrium_that_is_cut_short_is_said_to_be_and_proves_nothing(shared, monkeypatch, command):
    city = roadopt.load(shared / "data/tntp/Barcelona")
    new = city.links[city.network.delay > 0][:2].assign(max_toll=1.0, build_cost=1.0)
    links = city.links.assign(expand_cost=new.build_cost) if command == "expand" else pd.concat([city.links, new])
    monkeypatch.setattr(run, "_GRACE", 0.0)
    monkeypatch.setattr("roadopt.solvers.interruption._ALWAYS_SECONDS", np.inf)
    options = {"rate": 0.5} if command == "dedicate" else {}
    result = getattr(roadopt, command)(city.replace(links=links, budget=1), time_limit=0, progress=False, **options)
    assert (result.status, result.bound) == ("time_limit", None)
    assert any("reached only the gap" in note for note in result.notes)


@pytest.fixture
def stopped_after_one_part(shared, monkeypatch):
    """Barcelona with something to expand, where Ctrl-C comes as the second stage or point of a sweep begins."""
    shares = run.Run.shared

    def interrupted(whole, tasks):
        for done, each in enumerate(shares(whole, tasks)):
            if done == 1:
                whole._interrupt.set()
            yield each

    monkeypatch.setattr(run.Run, "shared", interrupted)
    monkeypatch.setattr("roadopt.solvers.design.answer._MOST_LATE_WORK", 0)
    city = roadopt.load(shared / "data/tntp/Barcelona")
    return city.replace(links=city.links.assign(expand_cost=np.where(city.network.delay > 0, 1.0, np.nan)), budget=9)


def test_the_stages_that_are_left_take_known_routes_for_their_own_trips(stopped_after_one_part):
    options = {"budgets": [3, 6, 9], "growth": [0.5, 0.8, 1], "gap": 1e-3, "progress": False}
    result = roadopt.stage(stopped_after_one_part, **options)
    flow = result.tables["periods"].flow.to_numpy().reshape(3, -1)
    assert (result.status, result.figures["equilibrium_gap"]) == ("interrupted", 1.0)
    assert [note[:28] for note in result.notes if "no equilibrium" in note] == [
        f"No time was left for stage {t}" for t in (1, 2)
    ]
    assert flow[:2] == pytest.approx(np.outer([0.5, 0.8], flow[2]))
    assert result.tables["stages"].spending.tolist() == pytest.approx([0, 0, 9])


def test_a_stopped_sweep_on_a_large_network_says_what_it_left_out(stopped_after_one_part):
    options = {"follower": "system", "gap": 1e-3, "progress": False}
    result = roadopt.expand(stopped_after_one_part, sweep_budgets=[3, 6], **options)
    assert "The run stopped after 0 of 2 points of the sweep." in result.notes
    assert result.figures["spending"] == pytest.approx(9)


@pytest.mark.parametrize(
    ("strategy", "solves", "shown", "rates"),
    [
        ("optimal", 2, "optimal", [0.25, 0.5]),
        ("incremental", 1, "incremental", [0.25]),
        ("long-term", 2, "long-term", [0.5, 0.75]),
        ("hybrid", 2, "hybrid", [0.25, 0.75]),
        ("joint", 1, "optimal", [0.25]),
        ("joint", 3, "optimal", [0.25, 0.5, 0.75]),
        ("all", 2, "base", [0.25, 0.5]),
        ("all", 5, "optimal", [0.25, 0.5, 0.75]),
    ],
)
def test_a_stopped_dedication_of_a_large_network_has_the_stages_that_it_came_to(
    monkeypatch, strategy, solves, shown, rates
):
    best_roads, done = strategies.best_roads, []

    def then_ctrl_c(stage, limits, part, gap):
        done.append(best_roads(stage, limits, part, gap))
        if len(done) == solves:
            part._interrupt.set()
        return done[-1]

    monkeypatch.setattr(strategies, "best_roads", then_ctrl_c)
    monkeypatch.setattr("roadopt.solvers.design.answer._MOST_LATE_WORK", 0)
    monkeypatch.setattr("roadopt.solvers.design.drivers.SMALL_WORK", 0)
    weights = {0.25: 1, 0.5: 10, 0.75: 100}
    options = {"rate": list(weights), "weights": list(weights.values()), "strategy": strategy, "progress": False}
    result = roadopt.dedicate(roadopt.town(5), **options)
    stages = result.tables["stages"].query("strategy == @shown")
    assert (result.status, stages.rate.tolist()) == ("interrupted", rates)
    assert result.objective == pytest.approx(stages.cost @ stages.rate.map(weights))
    assert any("no figure includes them" in note for note in result.notes) == (len(rates) < 3)
    assert any(f"the plan of {shown}" in note for note in result.notes) == (shown != strategy)


def test_a_folder_that_cannot_be_written_is_refused_before_the_work(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr("tempfile.TemporaryFile", refuse)
    with pytest.raises(InputError, match="cannot be written: Permission denied"):
        roadopt.assign("hou-7", customize=pytest.fail, out=tmp_path / "new/out")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("name", ["links.csv", "summary.json"])
@pytest.mark.usefixtures("blank_pictures")
def test_a_file_that_is_open_elsewhere_leaves_the_old_result_and_the_new_one_in_hand(tmp_path, monkeypatch, name):
    roadopt.assign("hou-7", out=tmp_path, progress=False)
    before, replace = {path: path.read_bytes() for path in tmp_path.iterdir()}, Path.replace

    def locked(path, target):
        if name in (path.name, target.name):
            raise PermissionError(13, "Access is denied")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", locked)
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)  # The command line replaces it.
    with pytest.raises(InputError, match=f"{name}: cannot be replaced .*another program") as error:
        roadopt.assign("sioux-falls", out=tmp_path, skims=True, progress=False)
    assert error.value.result.objective == pytest.approx(4_231_335.287)
    done = CliRunner().invoke(main, ["assign", "sioux-falls", "--out", str(tmp_path)])
    assert (done.exit_code, "4,231,335.29" in done.stdout) == (2, True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.usefixtures("blank_pictures")
def test_a_stage_that_cannot_be_saved_does_not_end_the_run(tmp_path):
    (tmp_path / "stages").write_text("in the way")
    with pytest.warns(UserWarning, match="stage is not saved"):
        assert roadopt.dedicate(roadopt.town(5), rate=0.5, out=tmp_path, progress=False).status == "optimal"


def test_the_master_takes_no_theta():
    with pytest.raises(InputError, match="no theta"):
        roadopt.assign_model("hou-7", regions=2, theta=1.0)


@pytest.fixture
def overdue(monkeypatch):
    monkeypatch.setattr(run, "_GRACE", 0.0)
    with run.Run(time_limit=0).watched(progress=False) as late:
        yield late


def test_an_overdue_kernel_leaves_its_balancing_and_keeps_every_trip(shared, monkeypatch, overdue):
    network, pauses = roadopt.load(shared / "data/tntp/Barcelona").network, []

    def never_done(*arguments):
        pauses.append(balance(*arguments))
        return False

    monkeypatch.setattr(kernel, "balance", never_done)
    solved = kernel.Kernel.of(network)
    assert 0 < solved.solve(stop=lambda _: len(pauses) == 3) < 1
    assert np.add.reduceat(solved.paths.flow, solved.paths.first_path[:-1]) == pytest.approx(network.pair_load)


def test_a_node_whose_relaxation_is_given_up_keeps_its_bound(shared, overdue):
    relaxation = kernel.BoundingKernel.of(roadopt.load(shared / "data/tntp/Barcelona").network)

    class Relaxing(Brancher):
        def branches(self, bound, node):
            relaxation.solve()
            yield Branch(np.inf)

    assert Tree([Relaxing(0.0, 10.0)], overdue, 1, 0.0).search("root", bound=7.0) == 7.0


def test_ctrl_c_leaves_out_the_work_on_very_many_paths_and_says_so(monkeypatch):
    monkeypatch.setattr("roadopt.solvers.logit.path_sets._MOST_AFTER_CTRL_C", 10)
    monkeypatch.setattr("roadopt.solvers.interruption._ALWAYS_SECONDS", np.inf)
    monkeypatch.setattr(run.Run, "report", lambda self, text: "paths to node 9" in text and self._interrupt.set())
    result = roadopt.reliability("sioux-falls", paths=5, progress=False)
    paths = result.tables["paths"]
    assert (result.status, "nodes" in paths, paths["flow"].sum()) == ("interrupted", False, pytest.approx(360_600))
    assert sum("run was interrupted" in note for note in result.notes) == 2


def test_a_logit_equilibrium_on_unfinished_paths_is_not_optimal(monkeypatch):
    """With one path a pair it is reached at once."""
    monkeypatch.setattr(run.Run, "report", lambda self, text: "paths to node" in text and self._interrupt.set())
    result = roadopt.assign("sioux-falls", theta=0.5, paths=1, progress=False)
    assert (result.status, result.gap) == ("interrupted", pytest.approx(0))


def test_threads_take_turns_at_casadi(monkeypatch):
    build_smooth, inside, most = Smooth.__init__, [], []

    def counted(*arguments):
        inside.append(None)
        time.sleep(0.2)
        most.append(len(inside))
        build_smooth(*arguments)
        inside.pop()

    monkeypatch.setattr(Smooth, "__init__", counted)
    models = [roadopt.assign_model("hou-7") for _ in range(2)]
    with ThreadPoolExecutor(2) as pool:
        one, other = pool.map(lambda model: roadopt.solve(model, solver="ipopt"), models)
    assert (most, one.objective) == ([1, 1], pytest.approx(other.objective))
