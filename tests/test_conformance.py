"""One suite for every solver. The commercial ones take part wherever their pip editions are installed."""

import contextlib
import os
import random
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec

import numpy as np
import pyomo.environ as pyo
import pytest
from conftest import need
from networks import table, tolled_city
from scipy.optimize import linprog
from test_backends import knapsack

import roadopt
from roadopt import InfeasibleError, InputError, SolverError
from roadopt.solvers.backends import background, ipopt, named
from roadopt.solvers.backends.answer import Answer, Effort, NoSolutionError, Verdict
from roadopt.solvers.backends.probe import abilities, solver_version
from roadopt.solvers.backends.solving import solve_model
from roadopt.solvers.run import Run

COMMERCIAL = [name for name in ("gurobi", "cplex", "xpress") if named.interface_of(name)]
MILP = ["highs", "cbc", "glpk", "scip", *COMMERCIAL]
SMOOTH = ["ipopt", "cyipopt"]
# `roadopt solvers` says of these that they take a start, a seed and a node limit, and survive Ctrl-C.
STEERABLE = [name for name in MILP if any(abilities(name).values())]
QUADRATIC = ["scip", *COMMERCIAL]


def on(solvers):
    return pytest.mark.parametrize("solver", solvers, indirect=True)


@pytest.fixture
def solver(request):
    need(solver_version(request.param), f"{request.param} is not installed")
    return request.param


def solve(model, solver, **options):
    return roadopt.solve(model, solver=solver, threads=1, progress=False, **options)


def market_split(slack, rows=6):
    """Without slack no solver finds a solution in minutes, and with it none proves the optimum."""
    chance, model = random.Random(1), pyo.ConcreteModel()
    model.x = pyo.Var(range(10 * rows - 10), within=pyo.Binary)
    model.slack = pyo.Var(range(rows), bounds=(0, None if slack else 0))
    model.rows = pyo.ConstraintList()
    for row in range(rows):
        weights = [chance.randint(0, 99) for _ in model.x]
        model.rows.add(pyo.sum_product(weights, model.x, index=model.x) + model.slack[row] == sum(weights) // 2)
    model.cost = pyo.Objective(expr=sum(model.slack.values()))
    return model


def holds(model):
    return all(pyo.value(row.body) == pytest.approx(row.ub, abs=1e-4) for row in model.rows.values())


@on(MILP)
def test_optimum_and_bound(solver):
    model, best = knapsack(3)
    model.free, model.below = pyo.Var(within=pyo.Integers), pyo.Var(within=pyo.Integers, bounds=(None, -2.5))
    model.between = pyo.Constraint(expr=(-7.5, model.free + model.below, -5.5))
    model.never, model.empty = (pyo.Constraint(expr=row) for row in (model.free <= np.inf, 0 * model.free <= 1))
    model.value.expr += model.free + 2 * model.below
    found = solve(model, solver)
    assert (found.status, found.objective, pyo.value(model.value)) == ("optimal", best - 9, best - 9)
    assert found.bound == pytest.approx(best - 9, rel=1e-5)


@on([*MILP, *SMOOTH])
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_duals(solver, sense):
    rng, model = np.random.default_rng(1), pyo.ConcreteModel()
    rows, cost = rng.uniform(0.1, 1, (6, 5)), -rng.uniform(1, 2, 5)
    model.x = pyo.Var(range(5), within=pyo.NonNegativeReals)
    sums = [pyo.sum_product(row.tolist(), model.x, index=model.x) for row in (*rows, cost)]
    model.rows = pyo.Constraint(range(6), rule=lambda _, i: [sums[i] <= 1, -sums[i] >= -1, (-9, sums[i], 1)][i % 3])
    model.single = pyo.Constraint(expr=model.x[2] == 0.05)
    model.goal, model.dual = (
        pyo.Objective(expr=sense * sums[-1] + 4, sense=sense),
        pyo.Suffix(direction=pyo.Suffix.IMPORT),
    )
    right, found = linprog(cost, rows, np.ones(6), [np.eye(5)[2]], [0.05]), solve(model, solver)
    assert found.objective == pytest.approx(sense * right.fun + 4, abs=1e-6)
    duals = [*(right.ineqlin.marginals * [1, -1, 1, 1, -1, 1]), *right.eqlin.marginals]
    assert [sense * model.dual[row] for row in (*model.rows.values(), model.single)] == pytest.approx(duals, abs=1e-5)


def with_nodes(model, solver, nodes, seed=0):
    return solve_model(model, Run(solver=solver, threads=1, seed=seed), Effort(node_limit=nodes))


@on(STEERABLE)
def test_a_node_limit_keeps_the_incumbent_and_the_seed_decides_it(solver):
    def point(seed):
        found = with_nodes(model := market_split(slack=True, rows=5), solver, 200, seed)
        assert (found.status, holds(model), found.bound < found.objective) == ("feasible", True, True)
        return tuple(model.x[:].value)

    first = point(1)
    assert point(1) == first
    assert any(point(seed) != first for seed in range(2, 8))
    with pytest.raises(NoSolutionError):
        with_nodes(market_split(slack=False), solver, 5)


@on(STEERABLE)
def test_a_start_reaches_the_solver(solver):
    """No solver finds the planted point by itself, and the proof is at once since nothing is better."""
    model, planted = market_split(slack=False), np.random.default_rng(0).integers(0, 2, 50).tolist()
    model.x.set_values(dict(enumerate(planted)))
    model.slack[:].value = 0
    for row in model.rows.values():
        row.set_value(row.body == pyo.value(row.body))
    assert with_nodes(model, solver, 50).status == "optimal"


def with_an_incumbent(attempt):
    """The answer of `attempt(seconds)` for the first of ever longer times within which the solver finds a point."""
    for seconds in (0.3, 0.6, 1.5):
        with contextlib.suppress(SolverError):
            return attempt(seconds)
    return attempt(4)


@on(MILP)
def test_a_time_limit_with_and_without_an_incumbent(solver):
    model = market_split(slack=True)
    found = with_an_incumbent(lambda seconds: solve(model, solver, time_limit=seconds))
    assert (found.status, holds(model), found.bound <= found.objective) == ("time_limit", True, True)
    with pytest.raises(SolverError, match="before it found a solution"):
        solve(model := market_split(slack=False), solver, time_limit=0.3)
    assert model.x[0].value is None


@on(MILP)
def test_ctrl_c(solver):
    """There is no other limit, so a solver that ignored it would never end."""

    def press(seconds):
        while signal.getsignal(signal.SIGINT) is handler:  # Before the call listens, it would end the tests.
            time.sleep(0.01)
        time.sleep(seconds)
        os.kill(os.getpid(), signal.SIGINT)

    def pressed_after(seconds):
        threading.Thread(target=press, args=[seconds], daemon=True).start()
        return solve(model, solver)

    model, handler = market_split(slack=True), signal.getsignal(signal.SIGINT)
    if solver not in STEERABLE:
        model.x[:].value = 0
    solve(knapsack()[0], solver)  # The imports come first.
    found = with_an_incumbent(pressed_after) if solver in STEERABLE else pressed_after(1.5)
    assert (found.status, holds(model)) == ("interrupted", True)
    assert signal.getsignal(signal.SIGINT) is handler


@on([*MILP, *SMOOTH])
@pytest.mark.parametrize("integer", [False, True])
def test_infeasible_and_unbounded_are_told_apart(solver, integer):
    model = pyo.ConcreteModel()
    model.x = pyo.Var("abc", within=pyo.NonNegativeIntegers if integer and solver in MILP else pyo.NonNegativeReals)
    model.row = pyo.Constraint(expr=model.x["a"] - model.x["b"] <= 1)
    model.gain = pyo.Objective(expr=model.x["a"] + model.x["b"], sense=pyo.maximize)
    with pytest.raises(InputError, match="unbounded"):
        solve(model, solver)
    model.never = pyo.Constraint(expr=model.x["c"] <= -1)
    with pytest.raises(InfeasibleError) as error:
        solve(model, solver)
    assert error.value.conflict == ["never"]


@on([*MILP, *SMOOTH])
def test_a_misspelt_option_is_refused_before_the_work(solver):
    command, city = (roadopt.price, tolled_city(0)) if solver in MILP else (roadopt.assign, "hou-7")
    with pytest.raises(InputError, match="timelimt"):
        command(city, solver=solver, solver_options={"timelimt": 3}, progress=False)


@pytest.mark.parametrize(
    ("solver", "missing"), [("ipopt", "ma97"), ("ipopt", "pardiso"), ("cyipopt", "ma57")], indirect=["solver"]
)
def test_a_solver_that_cannot_start_is_an_error(solver, missing):
    with pytest.raises(InputError, match="linear_solver"):
        roadopt.reliability("hou-7", method="model", solver=solver, solver_options={"linear_solver": missing})


@on(MILP)
@pytest.mark.parametrize("coefficient", [1e-9, 1e-13])
def test_a_tiny_coefficient_counts(solver, coefficient):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(0, 5 / coefficient)), pyo.Var(bounds=(0, 10))
    model.row = pyo.Constraint(expr=model.y <= coefficient * model.x)
    model.gain = pyo.Objective(expr=model.y, sense=pyo.maximize)
    found = solve(model, solver)
    assert (found.objective, found.duals[model.row]) == pytest.approx((5, 1))


@on([*MILP, *SMOOTH])
@pytest.mark.parametrize("domain", [lambda: pyo.RangeSet(0, 10, 5), lambda: pyo.Set(initialize=[1, 2.5])])
def test_a_domain_with_gaps_is_not_relaxed(solver, domain):
    model = pyo.ConcreteModel()
    model.values_of_x = domain()
    model.x = pyo.Var(within=model.values_of_x)
    model.gain = pyo.Objective(expr=model.x)
    with pytest.raises(InputError, match="x has a domain with gaps"):
        solve(model, solver)


@on(SMOOTH)
def test_a_smooth_solver_starts_where_it_is_told_and_returns_where_it_was_stopped(solver, monkeypatch):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(-9, 9))
    model.cost = pyo.Objective(expr=(model.x**2 - 4) ** 2)
    for start in (-3, 3):
        model.x.value = start
        assert (solve(model, solver).status, model.x.value) == ("locally_optimal", pytest.approx(start * 2 / 3))
    go_on = ipopt._Watch.go_on

    def interrupt(watch, objective):
        os.kill(os.getpid(), signal.SIGINT)
        watch.run._interrupt.wait()
        return go_on(watch, objective)

    monkeypatch.setattr(ipopt._Watch, "go_on", interrupt)
    model.x.value = 8
    assert (solve(model, solver).status, model.x.value) == ("interrupted", pytest.approx(8))


@on(QUADRATIC)
def test_a_quadratic_model(solver):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(within=pyo.Integers, bounds=(-9, 9)), pyo.Var(bounds=(-9, 9))
    model.row = pyo.Constraint(expr=model.x + model.y == 4)
    model.gain = pyo.Objective(expr=7 - (model.x - 1.4) ** 2 - (model.y - 2) ** 2, sense=pyo.maximize)
    found = solve(model, solver)
    assert (found.status, model.x.value, found.objective, found.bound) == pytest.approx(
        ("optimal", 2, 6.64, 6.64), abs=1e-4
    )
    hard = market_split(slack=False)
    hard.cost.expr += hard.x[0] * hard.x[1]
    hard.x[:].value = hard.slack[:].value = 0
    with pytest.raises(NoSolutionError):
        solve(hard, solver, time_limit=0.5)


@on(QUADRATIC)
def test_a_special_ordered_set(solver):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3), bounds=(0, 1))
    model.one = pyo.SOSConstraint(var=model.x, sos=1)
    model.room = pyo.Constraint(expr=sum(model.x.values()) <= 9)
    model.gain = pyo.Objective(expr=model.x[0] + 3 * model.x[1] + 2 * model.x[2], sense=pyo.maximize)
    assert solve(model, solver).objective == pytest.approx(3)


@pytest.mark.parametrize("solver", [*COMMERCIAL, "mock"])
def test_a_licence_that_is_too_small_loses_no_design(solver, monkeypatch):
    """A full licence solves the model, and then there is nothing to note."""

    def size_limited(interface, file, *rest, unlimited=named.Scip.solve):
        if len(file.columns) > 1000:
            raise RuntimeError("the licence is too small")
        return unlimited(interface, file, *rest)

    if solver == "mock":
        solver = "scip"
        monkeypatch.setattr(named.Scip, "solve", size_limited)
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(6000), bounds=(1, 2))
    model.rows = pyo.Constraint(range(5999), rule=lambda m, i: m.x[i] + m.x[i + 1] >= 1)
    model.cost = pyo.Objective(expr=sum(model.x.values()))
    try:
        assert solve(model, solver).objective == 6000
    except SolverError as error:
        assert any(word in str(error).lower() for word in ("licen", "community", "maximum"))
        result = roadopt.select("sioux-pricing-8", method="milp", solver=solver, budget_share=0.2, progress=False)
        assert str(error)[:25] in " ".join(result.notes)
        assert result.objective <= roadopt.assign("sioux-pricing-8", progress=False).figures["total_time"] * (1 + 1e-6)


@on([*MILP, "ipopt", "bonmin"])
def test_threads_leave_output_and_signals_alone(solver, capfd):
    def one(seed):
        model, best = knapsack(seed, 6)
        if solver == "ipopt":
            model.take[:].domain = pyo.UnitInterval
        return solve(model, solver).objective >= best - 1e-5

    stdout = sys.stdout
    with ThreadPoolExecutor(3) as pool:
        assert all(pool.map(one, range(6)))
    assert sys.stdout is stdout
    assert capfd.readouterr().out == ""
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)


def test_a_job_that_ignores_ctrl_c_still_does_after_a_solver_with_a_handler_of_its_own():
    previous = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        with ThreadPoolExecutor(1) as pool:
            pool.submit(solve, knapsack(0, 6)[0], "bonmin").result()
        assert background._get_handler(signal.SIGINT) == signal.SIG_IGN
    finally:
        signal.signal(signal.SIGINT, previous)


@on(MILP)
def test_a_pricing_model_with_an_empty_row(solver):
    """Without candidates the budget row has no variable."""
    links = table("from to capacity free_flow_time max_toll", (1, 2, 100, 10, None), (1, 2, 100, 5, 5))
    city = roadopt.Instance(links, table("origin destination trips", (1, 2, 150)))
    found, right = (solve(roadopt.price_model(city), each).objective for each in (solver, "highs"))
    assert found == pytest.approx(right, rel=1e-5)


@pytest.mark.parametrize("curved", [False, True])
def test_a_point_that_breaks_the_rows_is_never_returned(monkeypatch, curved):
    need(find_spec("pyscipopt"), "pyscipopt is not installed")
    monkeypatch.setattr(named.Scip, "solve", lambda _, file, __: Answer(Verdict.OPTIMAL, np.ones(len(file.columns))))
    model = knapsack()[0]
    model.value.expr += model.take[0] * model.take[1] * int(curved)
    with pytest.raises(SolverError, match="breaks the constraints"):
        solve(model, "scip")
    assert model.take[0].value is None


def test_any_other_solver_goes_through_pyomo():
    for threads in (2, 1):
        model, best = knapsack()
        assert roadopt.solve(model, solver="appsi_highs", time_limit=30, threads=threads).objective == best


def test_a_two_sided_condition():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(-5, 5), initialize=0.5)
    model.cost = pyo.Objective(expr=pyo.Expr_if(pyo.inequality(0, model.x, 2), (model.x - 1) ** 2, model.x**2 + 5))
    assert solve(model, "ipopt").objective == pytest.approx(0, abs=1e-8)
