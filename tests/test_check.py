"""`check`, and the limits on size."""

import warnings

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, strategies as st
from networks import expandable_city, random_city, tolled_city

import roadopt
from roadopt import InputError
from roadopt.cli import main

FAULTY = {
    "links.csv": "from,to,capacity,free_flow_time,lenght\n"
    "1,2,-5,1,1\n2,3,ten,1,1\n2,1,0,1,1\n3,4\n3,2,-1,1,1\n5,1,1,1,1",
    "demand.csv": "origin,destination,class,trips\n1,9,car,5\n1,2,cars,5\n1,5,car,5\n2,1,car,\n",
    "nodes.csv": "node,through\n1,1\n1,1\n2,maybe\n",
    "instance.toml": "budgit = 3\nvalue_of_time = 0\n[classes.car]\npec = 2",
}
FAULTS = [
    "links.csv, row 2: capacity is negative",
    "links.csv, row 3: capacity is not a number",
    "links.csv, row 4: capacity is 0",
    "links.csv, row 5: 2 cells",
    "links.csv, row 6: capacity is negative",
    "demand.csv, row 2: destination is not a node",
    "demand.csv, row 3: unknown class 'cars'",
    "demand.csv, row 4: no route from 1 to 5",
    "demand.csv, row 5: trips is blank",
    "nodes.csv, row 3: this node is listed twice",
    "nodes.csv, row 4: through is not a number",
    "instance.toml: unknown setting 'budgit' (did you mean 'budget'?)",
    "instance.toml: value_of_time must be above 0",
    "instance.toml: unknown setting 'pec'",
]


def test_every_fault_is_listed_once(tmp_path, monkeypatch):
    for name, text in FAULTY.items():
        (tmp_path / name).write_text(text)
    findings = roadopt.check(tmp_path)
    assert [sum(part in fault for fault in findings.faults) for part in FAULTS] == [1] * len(findings.faults)
    assert "did you mean 'length'" in findings.warnings[0]
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)  # The command line replaces it.
    done = CliRunner().invoke(main, ["check", str(tmp_path)])
    assert (done.exit_code, done.stdout) == (2, f"{findings}\n")
    done = CliRunner().invoke(main, ["check", "sioux-pricing-8"])
    assert done.exit_code == 0
    assert all(part in done.stdout for part in ("84 links", "360,600 trips", "ordinary, hazmat", "No faults"))


def _cases():
    plain, wide = random_city(1, classes=1), expandable_city(1)
    yield from (plain, random_city(1, pce=True), tolled_city(1), tolled_city(1, classes=1), wide)
    yield wide.replace(budget=None)
    yield wide.replace(budget=0.01)
    yield plain.replace(demand=plain.demand.assign(period=np.arange(len(plain.demand)) % 2))
    yield plain.replace(demand=plain.demand.assign(linear_slope=0.1))
    yield plain.replace(demand=plain.demand.assign(trips=0))
    yield plain.replace(links=plain.links.assign(length=np.arange(len(plain.links))))
    yield plain.replace(links=plain.links.assign(build_cost=1, max_toll=1))
    yield plain.replace(links=plain.links.assign(dedicable=2))
    yield wide.replace(links=wide.links.assign(open_c0=0))


def test_check_and_the_commands_refuse_alike():
    with_models = {name for name in main.commands if f"{name}_model" in roadopt.__all__}
    verdicts = set()
    for city in _cases():
        for name, reason in roadopt.check(city).problems.items():
            verdicts.add((name, reason is None))
            try:
                getattr(roadopt, name)(city, time_limit=0.01, threads=1, progress=False)
                refusal = None
            except roadopt.SolverError:  # No answer in so short a time.
                refusal = None
            except InputError as error:
                refusal = str(error)
            assert refusal == reason, name
    assert verdicts >= {(name, taken) for name in with_models for taken in (True, False)}


@given(st.integers(0, 10**6), st.floats(0, 1))
def test_the_quick_search_strands_the_pairs_that_the_full_one_does(seed, closed):
    network = random_city(seed, zones=True).network
    cost = np.where(np.random.default_rng(seed).random(len(network.tail)) < closed, np.inf, network.base_time)
    every = network.shortest_costs(cost, np.arange(len(network.through)))[
        network.pairs.origin, network.pairs.destination
    ]
    assert network.stranded(cost).tolist() == np.isinf(every).tolist()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("roadopt.instances.network._MOST_COSTS_AT_ONCE", 2 * len(network.through))
        assert network.pair_costs(cost).tolist() == every.tolist()


def test_a_huge_file_is_refused_unread(tmp_path, monkeypatch):
    roadopt.save(roadopt.load("hou-7"), tmp_path)
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(501_000_000)  # Sparse, so it takes no space.
    with pytest.raises(InputError, match=r"big.csv: has 501 MB, above the limit of 500; .* ROADOPT_MAX_FILE_MB"):
        roadopt.load(tmp_path, tmp_path / "big.csv")
    monkeypatch.setenv("ROADOPT_MAX_FILE_MB", "plenty")
    with pytest.raises(InputError, match="ROADOPT_MAX_FILE_MB must be a number"):
        roadopt.load(tmp_path)


def test_a_packed_matrix_counts_at_its_full_size(tmp_path):
    import h5py

    with h5py.File(tmp_path / "a.omx", "w") as file:
        file.create_dataset("data/am", shape=(10**5, 10**5), dtype=float, chunks=True)
    with pytest.raises(InputError, match="unpacks to 80,000 MB"):
        roadopt.load("hou-7", tmp_path / "a.omx")


def test_a_huge_model_is_refused_unbuilt(shared):
    city = roadopt.load(shared / "data/tntp/Berlin-Center")
    with pytest.raises(
        InputError, match=r"about 20,\d{3},\d{3} flow variables.*ROADOPT_MAX_VARIABLES.*paths for assign"
    ):
        roadopt.assign_model(city)
    with pytest.raises(InputError, match="merge zones"):
        roadopt.dedicate(city, rate=0.5, method="outer-approximation")


@pytest.mark.parametrize(
    ("command", "method"), [("price", "milp"), ("select", "milp"), ("expand", "model"), ("stage", "weighted")]
)
def test_no_equilibrium_is_solved_before_a_model_is_refused(monkeypatch, command, method):
    monkeypatch.setenv("ROADOPT_MAX_VARIABLES", "10")
    monkeypatch.delattr("roadopt.solvers.run.Run.watched")
    with pytest.raises(InputError, match="flow variables"):
        getattr(roadopt, command)(tolled_city(1) if method == "milp" else expandable_city(1), method=method)


def test_the_stages_of_a_model_count_together(monkeypatch):
    size = len(roadopt.expand_model("sasaki-10", follower="system").arcs)
    monkeypatch.setenv("ROADOPT_MAX_VARIABLES", str(2 * size))
    assert roadopt.stage_model("sasaki-10", budgets=[1e3] * 2).nvariables() > 2 * size
    with pytest.raises(InputError, match=f"at least {3 * size:,} flow variables"):
        roadopt.stage_model("sasaki-10", budgets=[1e3] * 3)


def test_the_limits_on_paths(monkeypatch):
    with pytest.raises(InputError, match=r"528 pairs with 100,000 each make 52,800,000 paths.*ROADOPT_MAX_PATHS"):
        roadopt.assign("sioux-falls", theta=1, paths=100_000)
    every = roadopt.assign("hou-7", theta=1, paths="all").objective
    assert roadopt.assign("hou-7", theta=1, paths=10**9).objective == every
    monkeypatch.setenv("ROADOPT_MAX_SIMPLE_PATHS", "5")
    with pytest.raises(InputError, match=r"limit is 5 paths.*ROADOPT_MAX_SIMPLE_PATHS"):
        roadopt.assign("hou-7", theta=1, paths="all")
