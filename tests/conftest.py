import contextlib
import gc
import os
import shutil
import signal
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

# The test processes fill the cores, so more threads in each would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The many processes that tests start would otherwise each compile the package's source again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# Pyomo makes many small objects, and at the default threshold of 700 the collector takes a twentieth of the time.
gc.set_threshold(50_000)
# A background job of a shell starts with Ctrl-C ignored, and several tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)

SHARED = Path(__file__).resolve().parents[2] / "shared"

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def need(present, reason):
    """Skip for want of something, except in CI, where nothing may skip."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def pytest_collection_finish():
    gc.freeze()  # What has been imported need not be searched for cycles again and again.


@pytest.fixture(scope="session", autouse=True)
def half_of_the_kernel(worker_id):
    """On a first run, two test processes compile a half each. Left to their tests, both would compile the whole."""
    if worker_id == "gw0":
        from roadopt.solvers.equilibrium.kernel import load_kernel

        load_kernel()
    elif worker_id == "gw1":
        from roadopt.solvers.pricing.loading import load_loops

        load_loops()


@pytest.fixture(scope="session")
def pool():
    from roadopt.experiments.processes import Pool

    with contextlib.closing(Pool()) as pool:
        yield pool


@pytest.fixture(scope="module")
def one_pool(pool):
    """Experiments share their worker process, as the runs of one do, since starting it takes seconds."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("roadopt.experiments.runner.Pool", lambda: SimpleNamespace(run=pool.run, close=lambda: None))
        yield


@pytest.fixture(scope="session")
def shared():
    need(SHARED.is_dir(), "the folder ../shared, with the public networks, is absent")
    return SHARED


@pytest.fixture
def few_halvings(monkeypatch):
    """For claims about every iteration of Algorithm 1. It would take twenty more for the last digits of its tolls."""
    monkeypatch.setattr("roadopt.solvers.pricing.paper._MOST_HALVINGS", 4)


@pytest.fixture
def blank_pictures(monkeypatch):
    """For tests that write a result and look at none of its pictures, which take most of that time."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


@pytest.fixture(params=[("cbc", "cbc"), ("glpk", "glpsol")], ids=["cbc", "glpk"])
def other_solver(request):
    name, program = request.param
    need(shutil.which(program), f"{program} is not installed")
    return name


@pytest.fixture(params=["ipopt", "cyipopt"])
def ipopt(request):
    need(request.param == "ipopt" or find_spec("cyipopt"), "the extra cyipopt is not installed")
    return request.param
