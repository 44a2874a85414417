import math

import numpy as np
import pyomo.environ as pyo
import pytest

import roadopt
from roadopt import InfeasibleError, InputError
from roadopt.solvers.backends.derivatives import Smooth


def hock_schittkowski_71():
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    model.product = pyo.Constraint(expr=pyo.prod(x.values()) >= 25)
    model.sphere = pyo.Constraint(expr=sum(v**2 for v in x.values()) == 40)
    model.cost = pyo.Objective(expr=x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])
    return model


def test_a_published_optimum(ipopt):
    model = hock_schittkowski_71()
    solution = roadopt.solve(model, solver=ipopt)
    assert (solution.status, solution.bound) == ("locally_optimal", None)
    assert solution.objective == pytest.approx(17.0140173)
    assert [v.value for v in model.x.values()] == pytest.approx([1, 4.7429994, 3.8211503, 1.3794082])


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_duals_are_derivatives_by_the_bound(ipopt, sense):
    model = pyo.ConcreteModel()
    model.x, model.dual = pyo.Var(initialize=5), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.floor = pyo.Constraint(expr=model.x >= 2)
    model.cost = pyo.Objective(expr=int(sense) * model.x**3, sense=sense)
    assert roadopt.solve(model, solver=ipopt).duals[model.floor] == pytest.approx(12 * int(sense))
    assert model.dual[model.floor] == pytest.approx(12 * int(sense))
    model.cost.expr = int(sense) * 3 * model.x
    assert roadopt.solve(model).duals[model.floor] == pytest.approx(3 * int(sense))


def test_values_and_derivatives_match_pyomo_for_every_kind_of_expression():
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(3), initialize=dict(enumerate([0.3, 0.7, 1.9])))
    model.fixed, model.p = pyo.Var(initialize=2), pyo.Param(initialize=1.5, mutable=True)
    model.fixed.fix()
    model.shared = pyo.Expression(expr=x[0] * x[1] + model.p)
    unary = [
        "exp",
        "log",
        "log10",
        "sqrt",
        "sin",
        "cos",
        "tan",
        "asin",
        "acos",
        "atan",
        "sinh",
        "cosh",
        "tanh",
        "asinh",
        "atanh",
    ]
    model.cost = pyo.Objective(
        expr=sum(getattr(pyo, name)(x[0] * x[1]) for name in unary)
        + pyo.acosh(x[2])
        + model.shared**model.fixed / x[2]
        - x[1] ** x[2] * model.shared
        + 2 ** x[0]
        + abs(x[0] - x[2]) * x[1]
        + pyo.Expr_if(x[0] <= x[1], x[2] ** 3, x[2])
    )
    problem = Smooth(model)
    gradient, _, hessian = problem.derivatives()
    at = problem.start()

    def value(point):
        problem.matrix.load(point)
        return pyo.value(model.cost)

    steps = 1e-4 * np.eye(3)
    assert problem.objective(at) == pytest.approx(value(at))
    assert gradient(at).full().ravel() == pytest.approx(
        [(value(at + h) - value(at - h)) / 2e-4 for h in steps], rel=1e-6
    )
    second = [
        [value(at + h + k) - value(at + h - k) - value(at - h + k) + value(at - h - k) for k in steps] for h in steps
    ]
    assert hessian(at, [], 1.0).full() == pytest.approx(np.tril(second) / 4e-8, rel=1e-4)


def test_infeasible_models_name_constraints(ipopt):
    model = hock_schittkowski_71()
    model.small = pyo.Constraint(expr=sum(model.x.values()) <= 3)
    with pytest.raises(InfeasibleError) as caught:
        roadopt.solve(model, solver=ipopt)
    assert caught.value.conflict == ["small"]
    model.small.set_value(sum(v**3 for v in model.x.values()) <= 10)
    with pytest.raises(InfeasibleError, match="no feasible point"):
        roadopt.solve(model, solver=ipopt)


def test_integers_and_unknown_options_are_refused(ipopt):
    model = hock_schittkowski_71()
    with pytest.raises(InputError, match="tolerance_typo"):
        roadopt.solve(model, solver=ipopt, solver_options={"tolerance_typo": 1.0})
    model.x[1].domain = pyo.Integers
    with pytest.raises(InputError, match=r"x\[1\] is an integer"):
        roadopt.solve(model, solver=ipopt)


def test_bonmin_keeps_integers(capfd):
    model = pyo.ConcreteModel()
    model.n, model.y = pyo.Var(within=pyo.Integers, bounds=(0, 9)), pyo.Var()
    model.above = pyo.Constraint(expr=model.y >= pyo.exp(model.n / 4))
    model.cost = pyo.Objective(expr=(model.n - 3.7) ** 2 + model.y)
    best = min((n - 3.7) ** 2 + math.exp(n / 4) for n in range(10))
    assert roadopt.solve(model, solver="bonmin").objective == pytest.approx(best)
    assert capfd.readouterr().out == ""
