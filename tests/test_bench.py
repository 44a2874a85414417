"""Benchmarks: the measurements, the checks and the summaries."""

import math
import shutil

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from click.testing import CliRunner
from conftest import need
from hypothesis import given, strategies as st
from networks import tolled_city
from scipy.stats import gmean

import roadopt
from roadopt.cli import main
from roadopt.experiments import comparison, measuring
from roadopt.experiments.benchmark import _compared
from roadopt.solvers.backends import probe
from roadopt.solvers.backends.answer import Solution
from roadopt.solvers.backends.interfaces import cbc

pytestmark = pytest.mark.usefixtures("one_pool")


def knapsack(seed=0, sense=pyo.maximize, items=12):
    """Hard enough to branch on. Minimising, it is the same problem negated."""
    weights = np.random.default_rng(seed).integers(50, 100, (3, items))
    model = pyo.ConcreteModel()
    model.take = pyo.Var(range(items), within=pyo.Binary)
    loads = [sum(int(w) * x for w, x in zip(row, model.take.values(), strict=True)) for row in weights]
    model.room = pyo.Constraint(range(3), rule=lambda _, i: loads[i] <= int(weights[i].sum()) // 2)
    model.value = pyo.Objective(expr=-int(sense) * (sum(loads) + 10 * sum(model.take.values()) + 500), sense=sense)
    return model


def test_solvers_are_measured_and_agree(tmp_path):
    need(shutil.which("cbc") and shutil.which("glpsol"), "CBC or GLPK is not installed")
    city = tolled_city(2)
    solvers = ["highs presolve=off", "cbc", "glpk", "ipopt"]
    found = roadopt.bench("price", [city], solvers=solvers, options={"lines": 3}, out=tmp_path, workers=1)
    runs, model = found.runs[:3], roadopt.price_model(city, lines=3)
    direct = roadopt.price(city, method="milp", lines=3)
    assert found.runs["status"].tolist() == ["optimal"] * 3 + ["unsupported"]
    assert runs["objective"].tolist() == pytest.approx([direct.figures["model_objective"]] * 3, rel=1e-5)
    assert runs["true_objective"][0] == pytest.approx(direct.objective, rel=1e-6)
    assert direct.objective != pytest.approx(direct.figures["model_objective"], rel=1e-3)
    assert set(runs["constraints"]) == {model.nconstraints()}
    assert set(runs["integers"]) == {sum(x.is_integer() and not x.fixed for x in model.component_data_objects(pyo.Var))}
    assert runs[["build_seconds", "nodes", "gap", "version_solver"]].notna().all(axis=None)
    assert (runs["first_solution_seconds"] <= runs["solve_seconds"]).tolist() == [True, True, False]
    assert found.summary[["contender", "solved"]].to_numpy().tolist() == [[name, 1] for name in solvers[:3]]
    assert found.disagreements.empty
    assert pd.read_csv(tmp_path / "summary.csv")["seconds"].tolist() == pytest.approx(runs["solve_seconds"].tolist())
    assert (tmp_path / "profiles.png").read_bytes().startswith(b"\x89PNG")


def test_a_model_of_ones_own_is_left_as_it_is_and_not_solved_twice(tmp_path):
    model = knapsack(items=8)
    first, again = (roadopt.bench(model, grid={"gap": [0, 0.5]}, out=tmp_path, workers=1).runs for _ in range(2))
    assert model.take[0].value is None
    assert first["contender"].tolist() == ["highs gap=0", "highs gap=0.5"]
    assert first["objective"][0] == pytest.approx(roadopt.solve(model, threads=1).objective)
    pd.testing.assert_frame_equal(first, again)


def test_a_selection_is_valued_at_its_true_equilibrium():
    options = {"budget_share": 0.5, "lines": 3}
    row = measuring.measure("select", {"instance": tolled_city(2), **options}, "highs", 1, {})
    direct = roadopt.select(tolled_city(2), method="milp", **options)
    assert row["true_objective"] == pytest.approx(direct.objective) != row["objective"]
    assert row["objective"] == pytest.approx(direct.figures["model_objective"], rel=1e-5)


def test_both_ipopt_routes_reach_the_equilibrium(ipopt):
    row = measuring.measure("assign", {"instance": roadopt.load("hou-7")}, ipopt, 1, {})
    assert (row["kind"], row["status"]) == ("NLP", "locally_optimal")
    assert row["objective"] == pytest.approx(roadopt.assign("hou-7").objective, rel=1e-6)


@pytest.mark.parametrize("sense", [pyo.maximize, pyo.minimize])
def test_a_search_that_stops_early_has_a_valid_bound(other_solver, sense):
    best = roadopt.solve(knapsack(sense=sense), gap=0, threads=1).objective
    early = {"cbc": {"maxNodes": 1, "cuts": "off"}, "glpk": {"mipgap": 0.1}}[other_solver]
    found = roadopt.solve(knapsack(sense=sense), solver=other_solver, solver_options=early)
    assert abs(found.objective) <= abs(best) < abs(found.bound) < 1.2 * abs(best)
    assert found.bound * best > 0


def test_cbc_at_a_wide_gap_proves_only_that_gap():
    log = (
        "Cbc0011I Exiting as integer gap of 2.5 less than 1e-10 or 50%\nCbc0001I Search completed - best objective -10,"
    )
    assert cbc._bound(log) == -12.5


@pytest.mark.parametrize("value", [1, 0.25, 2], ids=["constraint", "integer", "bound"])
def test_a_solver_that_lies_is_caught(value, monkeypatch):
    def lie(model, **_):
        for i, x in model.take.items():
            x.set_value(value if value == 1 or i == 0 else 0, skip_validation=True)
        return Solution("optimal", 1e6, 1e6)

    monkeypatch.setattr(measuring, "solve", lie)
    row = measuring.measure(knapsack, {}, "highs", 1, {})
    assert row["status"] == "invalid" and "objective" not in row


def compared(*rows):
    runs = pd.DataFrame(rows, columns=["model", "contender", "status", "objective", "bound", "solve_seconds"])
    settings = runs[["model", "contender"]].assign(seed=0, option_gap=1e-6, time_limit=15, outcome="finished")
    return _compared(settings.join(runs.iloc[:, 2:]).assign(kind="MILP", sense="max", error=""))


def test_contradicted_claims_are_flagged_and_solve_nothing():
    found = compared(
        ("m", "right", "optimal", 100, 100, 1),
        ("m", "close", "optimal", 99.9999, 99.9999, 1),
        ("m", "wide gap", "optimal", 95, 101, 1),
        ("m", "slow", "time_limit", 90, 120, 15),
        ("m", "wrong", "optimal", 99, 99, 1),
        ("m", "low bound", "time_limit", 90, 98, 15),
        ("m", "denies", "infeasible", None, None, 1),
        ("m", "breaks", "invalid", None, 200, 1),
        ("m", "local", "locally_optimal", 80, None, 1),
    )
    assert found.disagreements["contender"].tolist() == ["wrong", "low bound", "denies", "breaks", "local"]
    assert found.runs.query("solved")["contender"].tolist() == ["right", "close", "wide gap", "local"]
    assert "Solvers disagree" in str(found)


def test_finding_no_solution_does_not_improve_the_mean_gap():
    rows = [("m", "finds", "time_limit", 90, 120, 15), ("m", "gives up", "no_solution", None, 120, 15)]
    runs = compared(*rows, *(("n", name, "optimal", 5, 5, 1) for name in ("finds", "gives up"))).runs
    summary = comparison.summary(runs.assign(gap=(runs.bound - runs.objective) / runs.objective))
    assert summary.mean_gap.tolist() == pytest.approx([1 / 6, 1 / 2])


def test_the_summary_and_the_profiles_of_known_times():
    found = compared(
        ("m1", "a", "optimal", 1, 1, 1),
        ("m1", "$b^$", "optimal", 1, 1, 3),
        ("m2", "a", "optimal", 1, 1, 7),
        ("m2", "$b^$", None, None, None, None),
    )
    assert found.summary["seconds"].tolist() == pytest.approx([math.sqrt(2 * 8) - 1, math.sqrt(4 * 16) - 1])
    assert found.summary[["solved", "fastest"]].to_numpy().tolist() == [[2, 2], [1, 0]]
    figure = found.profiles()
    figure.draw_without_rendering()
    a, b = (line.get_xydata().tolist() for line in figure.axes[0].lines)
    assert (a[0], b[:2], b[-1][1]) == ([1, 1], [[1, 0], [3, 0.5]], 0.5)


@given(st.lists(st.floats(0, 1e4), min_size=1), st.floats(0.1, 100))
def test_the_shifted_geometric_mean(values, shift):
    expected = gmean(np.add(values, shift)) - shift
    assert comparison.shifted_geometric_mean(pd.Series(values), shift) == pytest.approx(expected, abs=1e-9)


def test_the_list_of_solvers():
    done = CliRunner().invoke(main, ["solvers", "highs", "ipopt", "no-such-solver"])
    rows = {line.split()[0]: line.split()[-9:] for line in done.stdout.splitlines() if line}
    assert " ".join(rows["solver"]) == "LP MILP NLP MINLP duals start seed node_limit ctrl_c"
    assert " ".join(rows["highs"]) == "yes yes no no yes yes yes yes yes"
    assert " ".join(rows["ipopt"]) == "yes no yes no yes yes no no yes"
    assert "Not installed: no-such-solver" in done.stdout


def test_a_solver_with_wrong_answers_does_not_count_as_working(monkeypatch):
    assert [probe.fault("bonmin", kind) for kind in probe.OPTIMA] == [""] * 4
    monkeypatch.setattr(probe, "solve_model", lambda *_: Solution("optimal", 10.0, None))
    assert probe.fault("highs", "MILP") == "it found 10, not 9"
