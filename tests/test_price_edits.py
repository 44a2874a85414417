"""An edit is never ignored, whatever the method."""

import functools

import pyomo.environ as pyo
import pytest
from networks import tolled_city

import roadopt
from roadopt import InfeasibleError
from roadopt.models import pricing

CITY = tolled_city(11, tolled=4)
TOLLED = list(range(10, 14))


@functools.cache
def unedited(method):
    return roadopt.price(CITY, method=method, lines=4)


@pytest.fixture(params=["hybrid", "milp", "binary-search"])
def price(request, few_halvings):
    def run(customize=None, city=CITY, **options):
        if customize is None and not options:
            return unedited(request.param)
        return roadopt.price(city, method=request.param, lines=4, customize=customize, threads=1, **options)

    return run


def busiest(result):
    return int(result.links.flow[TOLLED].idxmax())


def test_a_constraint_on_access(price):
    link = busiest(price())
    result = price(lambda m: m.add_component("shut", pyo.Constraint(expr=m.open[link, "c0"] == 0)))
    assert result.links.flow[link] == 0


@pytest.mark.parametrize("formulation", ["tight", "paper"])
def test_fixed_variables_and_bounds(price, formulation):
    def edit(model):
        model.toll[10].fix(0.123)
        model.toll[11].setub(0.05)
        model.build[12].fix(1)

    result = price(edit, formulation=formulation)
    assert (result.links.toll[10], result.links.built[12], result.links.built[13]) == (0.123, 1, 0)
    assert result.links.toll[11] <= 0.05
    assert not result.notes


def test_constraints_that_tie_tolls_together(price):
    def edit(model):
        model.same = pyo.Constraint(expr=model.toll[10] == model.toll[11])
        model.cap = pyo.Constraint(expr=sum(model.toll.values()) <= 1.5)

    toll = price(edit).links.toll
    assert toll[10] == pytest.approx(toll[11], abs=1e-5)
    assert toll.sum() <= 1.5 + 1e-5


def test_a_constraint_on_flow_holds_at_the_true_equilibrium(price):
    free = price()
    link = busiest(free)
    limit = 0.7 * free.links.flow[link]
    result = price(lambda m: m.add_component("cap", pyo.Constraint(expr=m.flow[link] <= limit)))
    assert result.links.flow[link] <= limit * (1 + 1e-5)
    assert result.figures["equilibrium_gap"] < 1e-10


def test_a_new_objective_ranks_the_designs(price):
    free = price()
    link = busiest(free)

    def quiet_street(model):
        model.profit.deactivate()
        model.nuisance = pyo.Objective(expr=model.risk + 100 * model.flow[link])

    result = price(quiet_street)
    assert result.objective == pytest.approx(result.figures["risk"] + 100 * result.links.flow[link])
    assert result.links.flow[link] == 0 < free.links.flow[link]


def test_variables_of_the_users_own(price):
    def one_toll_point(model):
        model.charged = pyo.Var(model.tollable, within=pyo.Binary)
        model.gate = pyo.Constraint(model.tollable, rule=lambda m, a: m.toll[a] <= m.toll[a].ub * m.charged[a])
        model.few = pyo.Constraint(expr=sum(model.charged.values()) <= 1)
        model.profit.expr -= 0.5 * sum(model.charged.values())

    result = price(one_toll_point)
    assert (result.links.toll > 1e-6).sum() == 1
    assert result.objective == pytest.approx(result.figures["profit"] - 0.5)


def test_a_removed_constraint_no_longer_binds(price):
    def edit(model):
        model.budget.deactivate()
        model.profit.expr += 1000 * sum(model.build.values())

    assert price(edit).links.built.sum() == 2


def test_a_builder_of_the_users_own(price):
    def without_building(instance, lines, levels):
        model = pricing.build(instance, lines, levels)
        model.none = pyo.Constraint(expr=model.building_cost == 0)
        return model

    assert price().links.built.sum() == 1
    result = price(builder=without_building)
    assert result.links.built.sum() == 0
    assert not result.notes


@pytest.mark.parametrize(
    "edit",
    [
        lambda m: m.strong_duality.deactivate(),
        lambda m: m.commodity_load[0, 10].fix(0),
        lambda m: m.add_component("top", pyo.Constraint(expr=m.level[10, 0] == 1)),
        lambda m: m.time_cost.set_value(0.5 * m.time_cost.expr),
    ],
)
def test_an_edit_to_the_follower_leaves_the_model_alone_in_charge(price, edit):
    result = price(edit)
    assert "model alone" in result.notes[0]
    assert result.objective == pytest.approx(pyo.value(result.model.profit))
    assert result.links.flow[10] == pytest.approx(pyo.value(result.model.flow[10]))


def test_conflicting_edits_are_named(price):
    with pytest.raises(InfeasibleError) as caught:
        price(lambda m: m.add_component("both", pyo.Constraint(expr=sum(m.build.values()) >= 2)))
    assert sorted(caught.value.conflict) == ["both", "budget"]


def test_an_impossible_flow_is_named(price):
    city = tolled_city(11, tolled=2)  # Every pattern of access is tried before the search gives up.
    with pytest.raises(InfeasibleError, match="flood"):
        price(lambda m: m.add_component("flood", pyo.Constraint(expr=m.flow[10] >= 1e4)), city)
