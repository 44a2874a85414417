"""The runner: what becomes of each run, what is saved, and what is never served again."""

import importlib
import json
import math
import os
import signal
import subprocess
import sys
import time
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from threading import Barrier, Thread, get_ident

import numpy as np
import pandas as pd
import psutil
import pytest
from conftest import need
from hypothesis import given, strategies as st
from networks import random_city

import roadopt
from roadopt.experiments import cluster, keys, runner
from roadopt.experiments.records import packed, read_record, save_record, unpacked
from roadopt.experiments.runner import Batch, Call, Task, run_tasks


def wait_for(condition):
    for _ in range(2400):
        if condition():
            return
        time.sleep(0.05)
    pytest.fail("waited in vain")


def gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def behave(how, note=None, threads=None):
    print("chatter on standard output")
    if how == "hang":
        Path(note).write_text(str(subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"]).pid))
    held = b"x" * 600_000_000 if how == "swell" else None
    if how in ("hang", "swell"):
        time.sleep(600)
    if how == "abort":
        os.abort()
    if how == "refuse":
        raise roadopt.InputError("no such road")
    return {"pid": os.getpid(), "threads": [threads, os.environ["OPENBLAS_NUM_THREADS"]], "held": held}


def test_every_ending_is_recorded_and_the_rest_go_on(tmp_path):
    tasks = [
        Task(behave, {"how": "well"}),
        Task(behave, {"how": "refuse"}),
        Task(behave, {"how": "well", "note": "again"}),
        Task(behave, {"how": "hang", "note": str(tmp_path / "child")}, deadline=2),
        Task(behave, {"how": "abort"}),
        Task(behave, {"how": "swell"}, deadline=100, memory=0.4),
        Task(lambda: 1 / 0),
    ]
    records = run_tasks(tasks, tmp_path, workers=1, progress=False)
    outcomes = ["finished", "refused", "finished", "timed_out", "crashed", "out_of_memory", "crashed"]
    assert [record.outcome for record in records] == outcomes
    assert records[0].value == records[2].value  # One process made both.
    assert records[0].value["threads"] == [1, "1"]
    assert records[1].error == "InputError: no such road"
    assert "signal 6" in records[4].error and "in behave" in records[4].log
    assert "ZeroDivisionError" in records[6].error
    wait_for(lambda: gone(int((tmp_path / "child").read_text())))

    again = run_tasks(tasks, tmp_path, progress=False)
    assert [(record.outcome, record.reused) for record in again] == [(outcome, True) for outcome in outcomes]
    assert [record.reused for record in run_tasks(tasks[:2], tmp_path, retry=True, progress=False)] == [True, False]


@pytest.mark.parametrize(("threads", "at_once"), [(1, 6), (2, 3), (4, 1)])
def test_the_cores_are_filled_but_not_oversubscribed(threads, at_once, tmp_path, monkeypatch):
    together, watchers = Barrier(at_once, timeout=60), set()

    def run(_pool, _job):
        watchers.add(get_ident())
        together.wait()
        return {"outcome": "finished"}

    monkeypatch.setattr(runner, "available_cores", lambda: 6)
    monkeypatch.setattr(runner.Pool, "run", run)
    run_tasks([Task(behave, {"how": n, "threads": threads}) for n in range(12)], tmp_path, progress=False)
    assert len(watchers) == at_once


STEPS = """
import os, pathlib, time

def step(number):
    with open("made", "a") as made:
        made.write(f"{number} {os.getpid()}\\n")
    while number == 2 and not pathlib.Path("go").exists():
        time.sleep(0.05)
    return {"square": number**2}
"""


def test_after_ctrl_c_or_a_kill_only_the_rest_is_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("steps.py").write_text(STEPS)
    Path("study.toml").write_text('problem = "steps.py:step"\ngrid = { number = [1, 2, 3] }')

    def made():
        return [tuple(map(int, line.split())) for line in Path("made").read_text().splitlines()]

    Path("made").touch()
    command = [sys.executable, "-m", "roadopt", "experiment", "study.toml", "--out", "out", "--workers", "1"]
    for begun, how in ((2, signal.SIGINT), (3, signal.SIGKILL)):
        with subprocess.Popen(command, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)) as program:
            try:
                wait_for(lambda begun=begun: len(made()) == begun and any(Path("out/runs").glob("*.json")))
            finally:
                program.send_signal(how)
        wait_for(lambda: gone(made()[-1][1]))
        assert roadopt.load_experiment("out")["outcome"].tolist() == ["finished", "pending", "pending"]
        assert Path("out/runs.csv").exists() == (how == signal.SIGINT)
    Path("go").touch()
    assert roadopt.experiment("study.toml", out="out", workers=1)["square"].tolist() == [1, 4, 9]
    assert [number for number, _ in made()] == [1, 2, 2, 2, 3]


def key(deadline=None, **arguments):
    return Batch([Task("roadopt:assign", {"instance": random_city(0), **arguments}, deadline)]).keys[0]


def defined(source):
    names = {"__name__": "__main__"}
    exec(source, names)
    return names["edit"]


def test_any_change_of_a_setting_changes_the_key(tmp_path, monkeypatch):
    city, trips = random_city(0), tmp_path / "trips.csv"
    nudged = city.links.assign(capacity=np.nextafter(city.links["capacity"], np.inf))
    sources = [
        "def edit(m): m.x.fix(1)",
        "def edit(m): m.x.fix(2)",
        "def edit(m): m.y.fix(1)",
        *(f"def edit(m, n={n}): m.x.fix(n)" for n in (1, 2)),
        *(f"N = {n}\ndef edit(m): [x.fix(N) for x in m]" for n in (1, 2)),
        *(f"def inner(k): return inner(k - {n})\ndef edit(m): inner(m)" for n in (1, 2)),
        *(f"edit = (lambda n: lambda m: m.x.fix(n))({n})" for n in (1, 2)),
        *(f"class Rule:\n def __call__(self, m): return {n}\nedit = Rule()" for n in (1, 2)),
        *(f"class Rule:\n _most = {n}\n def apply(self, m): return self._most\nedit = Rule().apply" for n in (1, 2)),
        *(f"import functools\n@functools.cache\ndef inner(): return {n}\ndef edit(m): inner()" for n in (1, 2)),
    ]
    found = [key(), key(deadline=5), key(seed=1), key(gap=1e-4), key(solver_options={"presolve": "off"})]
    found += [key(instance=city.replace(**change)) for change in ({"links": nudged}, {"value_of_time": 2})]
    found += [key(instance=Call("roadopt:town", {"seed": seed})) for seed in (0, 1)]
    found += [key(customize=defined(source)) for source in sources]
    found += [key(customize=partial(behave, note=note)) for note in "ab"]
    for text in "ab":
        trips.write_text(text)
        found.append(key(trips=trips))
    assert [key(customize=defined(source)) for source in sources] == found[9 : 9 + len(sources)]
    assert key(threads=1) == found[0]
    monkeypatch.setattr(keys, "versions", lambda: {"highspy": "0.1"})
    found.append(key())
    assert len(set(found)) == len(found)


@pytest.mark.parametrize("source", ["import rules\ndef edit(m): rules.most()", "def edit(m):\n import rules"])
def test_an_edit_of_an_imported_file_changes_the_key(source, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    found = []
    for most in (1, 22):
        (tmp_path / "rules.py").write_text(f"def most(): return {most}")
        importlib.invalidate_caches()
        found.append(key(customize=defined(source)))
        del sys.modules["rules"]
    assert found[0] != found[1]


plain = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text("a$é")
names = st.sampled_from(["a", "$float", "$table", 1, (1, 2)])


@given(st.recursive(plain, lambda inner: st.lists(inner) | st.dictionaries(names, inner), max_leaves=8))
def test_values_come_back_as_they_were(value):
    assert unpacked(json.loads(json.dumps(packed(value), allow_nan=False))) == value


def test_tables_come_back_and_a_damaged_record_does_not(tmp_path):
    table = pd.DataFrame({"node": ["007", "=1"], "flow": [0.1 + 0.2, math.nan], "n": [1, 2], "open": [True, False]})
    save_record(tmp_path, "a", {"outcome": "finished", "value": packed(table)})
    pd.testing.assert_frame_equal(read_record(tmp_path, "a").value, table, check_exact=True)
    (tmp_path / "a.json").write_text('{"format_version": 1, "outc')
    assert read_record(tmp_path, "a") is None
    (tmp_path / "a.json").write_text('{"format_version": 2}')
    with pytest.raises(roadopt.InputError, match="format_version is 2"):
        read_record(tmp_path, "a")


ON_CLUSTER = """
import os, pathlib, time
import only_here

def total(instance, number, note):
    if number == 0 and not pathlib.Path(note).exists():
        pathlib.Path(note).write_text(f"{os.getppid()} {os.getpid()}")
        time.sleep(600)
    if number == 3:
        os.abort()
    return {"total": only_here.times(number, instance.demand["trips"].sum()), "worker": os.getppid()}
"""


@pytest.fixture
def dask(tmp_path):
    """A scheduler and two workers on loopback. The workers start in an empty folder."""
    need(find_spec("distributed"), "the extra dask is not installed")
    from distributed import LocalCluster

    (tmp_path / "far").mkdir()
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=0, **loopback) as hub:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", hub.scheduler_address, "--host", "127.0.0.1"]
        command += ["--nthreads", "1", "--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        workers = {one.pid: one for one in (subprocess.Popen(command, cwd=tmp_path / "far") for _ in range(2))}
        try:
            wait_for(lambda: len(hub.scheduler.workers) == 2)
            yield hub.scheduler_address, workers
        finally:
            for worker in workers.values():
                worker.kill()
                worker.wait()


def test_on_dask_a_killed_worker_loses_nothing(dask, tmp_path, monkeypatch):
    (address, workers), note, city = dask, tmp_path / "note", random_city(0)
    monkeypatch.chdir(tmp_path)
    roadopt.save(city, "city")
    Path("only_here.py").write_text("def times(a, b): return a * b")
    Path("runs.py").write_text(ON_CLUSTER)

    def kill_the_worker():
        wait_for(lambda: note.exists() and note.read_text())
        workers[int(note.read_text().split()[0])].kill()

    killer = Thread(target=kill_the_worker, daemon=True)
    killer.start()
    settings = {"grid": {"number": range(4)}, "options": {"note": str(note)}, "scheduler": address, "out": "out"}
    table = roadopt.experiment("runs.py:total", ["city"], **settings)
    killed, its_child = map(int, note.read_text().split())
    assert table["outcome"].tolist() == ["finished"] * 3 + ["crashed"]
    assert table["total"][:3].tolist() == pytest.approx(np.arange(3) * city.demand["trips"].sum())
    assert table["worker"][0] in set(workers) - {killed}
    assert list(Path("far").iterdir()) == []
    wait_for(lambda: gone(its_child))

    other = cluster.versions() | {"highspy": "0.1"}
    monkeypatch.setattr(cluster, "versions", lambda: other)
    with pytest.raises(roadopt.InputError, match=r"highspy is .*, not 0\.1"):
        roadopt.experiment("runs.py:total", ["city"], retry=True, **settings)


def test_on_dask_files_travel_and_a_run_ends_with_its_client(dask, tmp_path, monkeypatch):
    def read(file, folder):
        return {"text": file.read_text() + (folder / "deep/b.txt").read_text()}

    monkeypatch.chdir(tmp_path)
    Path("data/deep").mkdir(parents=True)
    for name, text in {"a.txt": "1", "data/deep/b.txt": "2", "far/a.txt": "9"}.items():
        Path(name).write_text(text)
    batch = runner.Batch([Task(read, {"file": Path("a.txt"), "folder": Path("data")})])
    jobs = runner._jobs({"only": batch.tasks[0]}, batch._hashes, with_files=True)
    Path("a.txt").write_text("8")  # From here on the workers have another file of that name, and no such folder.
    Path("data").rename("gone")
    assert [fields["value"] for _, fields in cluster.on_cluster(jobs, dask[0], False)] == [{"text": "12"}]

    Path("runs.py").write_text(ON_CLUSTER)
    Path("only_here.py").write_text("")
    note = tmp_path / "note"
    Path("e.toml").write_text(
        f'problem = "runs.py:total"\ninstances = ["hou-7"]\n[options]\nnumber = 0\nnote = "{note}"'
    )
    client = subprocess.Popen(
        [sys.executable, "-m", "roadopt", "experiment", "e.toml", "--out", "out", "--scheduler", dask[0]]
    )
    try:
        wait_for(lambda: note.exists() and note.read_text())
    finally:
        client.terminate()
        client.wait()
    wait_for(lambda: gone(int(note.read_text().split()[1])))
