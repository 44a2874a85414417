"""Exported files, as other software reads them."""

import re
import shutil
import subprocess
from importlib.util import find_spec

import casadi
import highspy
import pyomo.environ as pyo
import pytest
from click.testing import CliRunner
from conftest import need
from hypothesis import example, given, strategies as st
from networks import tolled_city

import roadopt
from roadopt.cli import main


def by_highs(path):
    highs = highspy.Highs()
    highs.silent()
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    highs.setOptionValue("mip_rel_gap", 1e-8)
    highs.run()
    value = highs.getObjectiveValue()
    highspy.Highs.resetGlobalScheduler(True)
    return value


def by_scip(path):
    need(find_spec("pyscipopt"), "pyscipopt is not installed")
    from pyscipopt import Model

    scip = Model()
    scip.hideOutput()
    scip.readProblem(str(path))
    scip.optimize()
    return scip.getObjVal()


def by_program(*command):
    need(shutil.which(command[0]), f"{command[0]} is not installed")
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def by_cbc(path):
    log = by_program("cbc", path, "solve")
    assert "nvalid" not in log  # It would then drop the names.
    return float(re.search(r"Objective value: +(\S+)", log)[1])


def by_glpk(path):
    log = by_program("glpsol", {".lp": "--lp", ".mps": "--freemps"}[path.suffix], path, "-o", "/dev/stdout")
    return float(re.search(r"Objective: .* = (\S+)", log)[1])


def by_ipopt(path):
    nl = casadi.NlpBuilder()
    nl.import_nl(str(path))
    problem = {"x": casadi.vertcat(*nl.x), "f": nl.f, "g": casadi.vertcat(*nl.g)}
    options = {"print_level": 0, "bound_relax_factor": 0, "mu_strategy": "adaptive"}
    ipopt = casadi.nlpsol("s", "ipopt", problem, {"expand": True, "print_time": False, "ipopt": options})
    found = ipopt(x0=nl.x_init, lbx=nl.x_lb, ubx=nl.x_ub, lbg=nl.g_lb, ubg=nl.g_ub)
    assert ipopt.stats()["success"]
    return float(found["f"])


READERS = [(kind, read) for kind in ("lp", "mps") for read in (by_highs, by_cbc, by_glpk, by_scip)] + [("nl", by_scip)]


@pytest.fixture(scope="module")
def awkward_city():
    city = tolled_city(1)
    nodes = dict(enumerate(["a b", "a_b", "東京", "Conceição: [1], *2", "x" * 300]))
    classes = {"c0": "heavy goods", "c1": "heavy\ngoods"}
    city = city.replace(
        links=city.links.replace({"from": nodes, "to": nodes}),
        demand=city.demand.replace({"origin": nodes, "destination": nodes, "class": classes}),
        nodes=city.nodes.replace({"node": nodes}),
        classes=[roadopt.VehicleClass(classes[one.name], one.risk_cost) for one in city.classes],
    )
    return city, roadopt.solve(roadopt.price_model(city, lines=3), threads=1).objective


@pytest.mark.filterwarnings("ignore:the model maximises")
@pytest.mark.parametrize(("kind", "read"), READERS)
def test_a_reader_finds_the_same_optimum(kind, read, awkward_city, tmp_path):
    city, optimum = awkward_city
    minimize = kind == "mps" and read in (by_cbc, by_glpk)
    files = roadopt.export("price", city, lines=3, out=tmp_path / f"model.{kind}", minimize=minimize)
    assert read(files[0]) == pytest.approx(-optimum if minimize else optimum, rel=1e-5)
    text = files[-1].read_text("ascii")
    assert all(name in text for name in ("build(11)", "open(10,heavy_goods)", "u6771u4eac", "Conceicao"))


@given(st.lists(st.text(min_size=1), min_size=1, max_size=5, unique=True), st.sampled_from(READERS))
@example(["inflow", "free", "E1", "2x", "st", "End", "ONE_VAR_CONSTANT", "a b", "a_b", "a_b~2"], READERS[0])
@example(["inflow", "free", "E1", "2x", "st", "End", "ONE_VAR_CONSTANT", "a b", "a_b", "a_b~2"], READERS[1])
@example(["RHS", "BOUND", "MARKER", "x", "'", "$x", "*x"], READERS[5])
def test_any_names_with_every_kind_of_bound(tmp_path_factory, names, reader):
    """Each variable is held at -1, -2, ... by a range, so two with one name would change the optimum."""
    model = pyo.ConcreteModel(names[0])
    model.rest = pyo.Block()
    model.rest.whole, model.rest.fixed = pyo.Var(within=pyo.Integers, bounds=(-7, None)), pyo.Var(initialize=2)
    model.rest.fixed.fix()
    variables = [pyo.Var() for _ in names]
    for name, variable in zip(names, variables, strict=True):
        model.add_component(name + "_" * hasattr(model, name), variable)
    model.rest.held = pyo.Constraint(
        names, rule=lambda _, name: (-1 - names.index(name), variables[names.index(name)], 9)
    )
    model.rest.cost = pyo.Objective(expr=sum(variables) + model.rest.whole + model.rest.fixed + 100)
    path = roadopt.export(model, out=tmp_path_factory.mktemp("export") / f"model.{reader[0]}")[0]
    assert reader[1](path) == pytest.approx(95 - sum(range(len(names) + 1)))
    assert model.local_name == names[0]


@pytest.mark.parametrize(
    ("problem", "instance", "options"),
    [
        ("assign", "hou-7", {"objective": "system"}),
        ("expand", "sasaki-10", {"follower": "system"}),
        ("stage", "hou-7", {"budgets": [100, 200], "cost_per_length": 1}),
        ("reliability", "hou-7", {}),
    ],
)
def test_ipopt_reads_the_nonlinear_models(problem, instance, options, tmp_path):
    words = [f"--{name}={str(value).strip('[]').replace(' ', '')}" for name, value in options.items()]
    done = CliRunner().invoke(main, ["export", problem, instance, *words, "--out", str(tmp_path / "model.nl")])
    assert done.exit_code == 0, done.output
    optimum = roadopt.solve(getattr(roadopt, f"{problem}_model")(instance, **options), solver="ipopt").objective
    assert abs(by_ipopt(tmp_path / "model.nl")) == pytest.approx(abs(optimum), rel=1e-5)


def test_a_list_of_one_number(tmp_path):
    path = roadopt.export("stage", "hou-7", budgets=100, cost_per_length=1, out=tmp_path / "model.nl")[-1]
    assert set(re.findall(r"stage\((\d)", path.read_text())) == {"1"}


def test_highs_reads_a_selection(tmp_path):
    options = {"instance": tolled_city(2), "budget_share": 0.5, "lines": 3}
    optimum = roadopt.solve(roadopt.select_model(**options), threads=1).objective
    assert by_highs(roadopt.export("select", out=tmp_path / "m.mps", **options)[0]) == pytest.approx(optimum, rel=1e-5)


def test_scip_reads_an_edited_minlp(tmp_path):
    def one_road(model):
        model.one = pyo.Constraint(expr=sum(model.dedicate.values()) <= 0)

    town = roadopt.town(4, pairs=2)
    roadopt.export("dedicate", town, rate=0.5, customize=one_road, out=tmp_path / "model.nl")
    assert "one\n" in (tmp_path / "model.row").read_text()
    assert by_scip(tmp_path / "model.nl") == pytest.approx(
        roadopt.dedicate(town, rate=0.5, customize=one_road).objective, rel=1e-3
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("assign hou-7 --out old.lp", "objective is not linear; or write an .nl file"),
        ("assign hou-7 --out new.mps", "MPS files hold linear models"),
        ("assign hou-7 --out new.csv", "must end in .lp, .mps or .nl"),
        ("assign hou-7 --curv bpr --out new.nl", "did you mean 'curve'"),
        ("assign hou-7 --curve --out new.nl", "--curve needs a value"),
        ("assign hou-7 sioux-falls --out new.nl", "one instance"),
        ("dedicate hou-7 --out new.nl", "needs 'rate'"),
        ("assign old.lp --out ./old.lp", "is an input"),
        ("assign hou-7 --trips old.lp --out old.lp", "is an input"),
    ],
)
def test_a_refused_export_writes_nothing(words, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.lp").write_text("old")
    done = CliRunner().invoke(main, ["export", *words.split()])
    assert done.exit_code == 2 and message in done.stderr
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"old.lp": "old"}
