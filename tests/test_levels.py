"""An edit of the drivers' rows is noticed, however little of the row it changes."""

import pyomo.environ as pyo
import pytest

from roadopt.solvers.design.levels import Levels


def small_model():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3), bounds=(1, 5))
    model.rate = pyo.Param(initialize=2.0, mutable=True)
    model.part = pyo.Expression(expr=model.x[1] ** 2)
    model.row = pyo.Constraint(expr=model.rate * model.x[0] + model.part + pyo.exp(model.x[2]) <= 9)
    return model


def rewritten(row):
    return lambda model: model.row.set_value(row(model, model.x))


CHANGES = {
    "parameter": lambda model: model.rate.set_value(2.5),
    "named part": lambda model: model.part.set_value(model.x[1] ** 3),
    "variable": rewritten(lambda m, x: m.rate * x[1] + m.part + pyo.exp(x[2]) <= 9),
    "function": rewritten(lambda m, x: m.rate * x[0] + m.part + pyo.log(x[2]) <= 9),
    "bound": rewritten(lambda m, x: m.rate * x[0] + m.part + pyo.exp(x[2]) <= 8),
    "sense": rewritten(lambda m, x: m.rate * x[0] + m.part + pyo.exp(x[2]) >= 9),
    "equality": rewritten(lambda m, x: m.rate * x[0] + m.part + pyo.exp(x[2]) == 9),
    "one more term": rewritten(lambda m, x: m.rate * x[0] + m.part + pyo.exp(x[2]) + x[1] <= 9),
}
SAME = {
    "untouched": lambda _: None,
    "another order": rewritten(lambda m, x: m.part + pyo.exp(x[2]) + m.rate * x[0] <= 9),
    "a number for the parameter": rewritten(lambda m, x: 2 * x[0] + m.part + pyo.exp(x[2]) <= 9),
    "a shared variable is fixed": lambda model: model.x[0].fix(3),
}


@pytest.mark.parametrize("name", CHANGES | SAME)
def test_a_row_counts_as_changed_only_if_its_terms_or_bounds_are(name):
    (CHANGES | SAME)[name](model := small_model())
    levels = Levels(model, small_model(), rule_names=(), shared=["x"])
    assert levels.change == ("row is changed or removed" if name in CHANGES else "")
