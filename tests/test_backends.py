import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

import roadopt
from roadopt import InfeasibleError, InputError, SolverError
from roadopt.solvers.backends import highs, solving
from roadopt.solvers.backends.answer import Answer, Verdict


def knapsack(seed=0, items=10):
    values, weights = np.random.default_rng(seed).integers(1, 50, (2, items)).tolist()
    model = pyo.ConcreteModel()
    model.take = pyo.Var(range(items), within=pyo.Binary)
    model.room = pyo.Constraint(expr=sum(w * model.take[i] for i, w in enumerate(weights)) <= 100)
    model.value = pyo.Objective(expr=7 + sum(v * model.take[i] for i, v in enumerate(values)), sense=pyo.maximize)
    choices = itertools.product([0, 1], repeat=items)
    return model, 7 + max(np.dot(values, take) for take in choices if np.dot(weights, take) <= 100)


@pytest.mark.parametrize("threads", [1, 2, 1])
def test_highs_matches_enumeration_at_any_number_of_threads(threads):
    model, best = knapsack(threads)
    solution = roadopt.solve(model, threads=threads)
    assert (solution.status, solution.objective, pyo.value(model.value)) == ("optimal", best, best)
    assert solution.bound == pytest.approx(best)


def test_other_solvers_work_by_name(other_solver):
    model, best = knapsack()
    solution = roadopt.solve(model, solver=other_solver, time_limit=30)
    assert (solution.status, solution.objective) == ("optimal", best)
    model.all_in = pyo.Constraint(expr=sum(model.take.values()) >= 10)
    with pytest.raises(InfeasibleError, match="all_in"):
        roadopt.solve(model, solver=other_solver)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "hihgs"}, "unknown solver 'hihgs'"),
        ({"solver_options": {"mip_rel_gapp": 0.1}}, "no option 'mip_rel_gapp'"),
        ({"time_limit": -1}, "time_limit must be at least 0"),
        ({"threads": 0}, "threads must be a whole number"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        roadopt.solve(knapsack()[0], **options)


@pytest.mark.parametrize(
    ("component", "message"),
    [
        (lambda m: pyo.Constraint(expr=1e15 * m.take[0] <= 1), "edit has the coefficient 1e\\+15"),
        (lambda m: pyo.Constraint(expr=m.take[0] * m.take[1] <= 0), "edit is not linear"),
        (lambda m: pyo.SOSConstraint(var=m.take, sos=1), "edit is a SOSConstraint"),
        (lambda m: pyo.Objective(expr=m.take[0]), "value and edit are all active"),
    ],
)
def test_what_highs_would_drop_is_refused(component, message):
    model, _ = knapsack()
    model.edit = component(model)
    with pytest.raises(InputError, match=message):
        roadopt.solve(model)


def fixed_charge():
    model = pyo.ConcreteModel()
    model.open, model.flow = pyo.Var(within=pyo.Binary), pyo.Var(bounds=(0, None))
    model.detour = pyo.Var(bounds=(0, None))
    model.carry = pyo.Constraint(expr=model.flow + model.detour == 1)
    model.big_m = pyo.Constraint(expr=model.flow <= 1e7 * model.open)
    model.cost = pyo.Objective(expr=100 * model.open + 5 * model.detour)
    return model


def test_a_leak_through_a_big_m_is_not_believed(monkeypatch):
    def leaking(matrix, run, options=None, start=None):
        if not matrix.integer.any():
            return highs.solve_matrix(matrix, run, options, start)
        leak = {"open": 1e-7, "flow": 1.0, "detour": 0.0}
        return Answer(Verdict.OPTIMAL, np.array([leak[variable.name] for variable in matrix.variables]), 1e-5)

    model = fixed_charge()
    assert roadopt.solve(model).objective == pytest.approx(5)
    monkeypatch.setattr(solving, "solve_matrix", leaking)
    solution = roadopt.solve(model := fixed_charge())
    assert (solution.status, solution.objective, model.flow.value) == ("feasible", 5, 0)


def test_presolve_alone_cannot_declare_a_model_infeasible(monkeypatch):
    real = highs._solve_once

    def erring(matrix, run, options, start):
        return real(matrix, run, options, start) if options.get("presolve") == "off" else Answer(Verdict.INFEASIBLE)

    monkeypatch.setattr(highs, "_solve_once", erring)
    model, best = knapsack()
    assert roadopt.solve(model).objective == best


def test_the_start_survives_a_solver_that_finds_nothing(monkeypatch):
    model, _ = knapsack()
    with pytest.raises(SolverError, match="before it found a solution"):
        roadopt.solve(model, time_limit=0)
    monkeypatch.setattr(solving, "solve_named", lambda *_, **__: Answer(Verdict.STOPPED))
    model.take[:].value = 0
    assert roadopt.solve(model, solver="cbc").objective == 7


def test_unused_variables_get_a_value_within_their_bounds():
    model, _ = knapsack()
    model.high, model.low = pyo.Var(bounds=(2, 3)), pyo.Var(bounds=(None, -1))
    roadopt.solve(model)
    assert (model.high.value, model.low.value) == (2, -1)


def test_an_unbounded_model_is_called_so():
    model = pyo.ConcreteModel()
    model.x = pyo.Var()
    model.cost = pyo.Objective(expr=model.x)
    with pytest.raises(InputError, match="unbounded"):
        roadopt.solve(model)


def test_the_conflict_is_minimal_even_if_only_integrality_causes_it():
    model, _ = knapsack()
    model.same = pyo.Constraint(expr=model.take[0] == model.take[1])
    model.one = pyo.Constraint(expr=model.take[0] + model.take[1] == 1)
    with pytest.raises(InfeasibleError) as caught:
        roadopt.solve(model)
    assert sorted(caught.value.conflict) == ["one", "same"]


def test_the_conflict_names_fixed_variables():
    model, _ = knapsack()
    model.take[0].fix(1)
    model.never = pyo.Constraint(expr=model.take[0] <= 0)
    with pytest.raises(InfeasibleError, match=r"never, take\[0\] fixed at 1"):
        roadopt.solve(model)
