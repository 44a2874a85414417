"""The single-level models whose dual or optimality conditions are derived from edited drivers."""

import numpy as np
import pyomo.environ as pyo
import pytest
from networks import table, tolled_city
from pytest import approx
from test_drivers import by_square, candidates, cap, capped, featured, overflowing, two_classes, two_roads, with_a_kink

import roadopt
from roadopt import InputError
from roadopt.experiments.problems import build_model
from roadopt.formulations.assignment.setting import Setting
from roadopt.formulations.optimality import Lagrangian
from roadopt.formulations.pricing.design import OperatorChoice
from roadopt.formulations.tangents import Tangents
from roadopt.instances import Expansion
from roadopt.models.derived import linear_drivers
from roadopt.models.pricing import build_follower_dual
from roadopt.solvers.own_drivers.editing import edited
from roadopt.solvers.own_drivers.single_level import BIG_M

pytestmark = pytest.mark.filterwarnings("ignore:With drivers=")


@pytest.mark.parametrize("seed", range(4))
def test_the_derived_dual_has_the_optimum_of_the_handwritten_one(seed):
    city, random = tolled_city(seed, tolled=3, pce=True, zones=seed % 2), np.random.default_rng(seed)
    city = city.replace(links=city.links.assign(build_cost=np.nan))
    lines, choice = Tangents.spread(city, 4, 0, 30), OperatorChoice.uniform(city, toll_share=random.random())
    choice.open[:, 10:13] = random.random((2, 3)) < 0.7

    def close(model):
        for v, a in np.argwhere(~choice.open[:, 10:13]).tolist():
            model.class_load[10 + a, f"c{v}"].setub(0)

    model = linear_drivers(city, Setting(), lines, lambda model, period: edited(model, close, period)).model
    for a, v in model.added_toll:
        model.added_toll[a, v] = float(choice.toll[a])
    primal = list(model.component_data_objects(pyo.Constraint))
    model.dual_value = pyo.Objective(expr=0, sense=pyo.maximize)
    model.dual_value.deactivate()
    model.dual_value.expr = Lagrangian(model, unit=7.0).worth()
    model.dual_value.activate()
    for row in primal:
        row.deactivate()
    handwritten = roadopt.solve(build_follower_dual(city, lines, choice)).objective
    assert 7.0 * city.value_of_time * roadopt.solve(model).objective == approx(handwritten, rel=1e-7)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_slack_edit_leaves_the_optimum_of_the_pricing_milp(seed):
    city = tolled_city(seed, nodes=4)
    plain, derived = (roadopt.solve(roadopt.price_model(city, lines=3, drivers=each)) for each in (None, cap(0, 1e4)))
    assert derived.objective == approx(plain.objective, rel=1e-5)


@pytest.mark.parametrize(("method", "scale"), [("milp", 1e-9), ("binary-search", 1e9)])
def test_the_pricing_milp_knows_a_hard_capacity(method, scale):
    """The free road takes at most 7 trips, so 3 pay whatever is asked."""
    city = two_roads(max_toll=[30.0, np.nan])
    result = roadopt.price(city, drivers=cap(1, 7, scale), method=method)
    assert (result.objective, result.figures["model_objective"]) == (approx(90), approx(90))
    assert BIG_M in result.notes
    assert pyo.value(result.model.trip_cost[1, 2, "car"]) == approx(34, rel=0.02)


def test_the_selection_milp_finds_the_proven_design():
    city = candidates(1)
    proven, found = (roadopt.select(city, drivers=capped(city), method=each) for each in ("branch-and-bound", "milp"))
    assert (found.status, found.bound, found.objective) == ("feasible", None, approx(proven.objective))
    assert found.figures["model_objective"] == approx(proven.objective, rel=0.05)


def test_the_milp_has_the_outcomes_of_the_edited_drivers():
    """Beyond 4 trips the first road costs 2 more, and at 7 its queue takes up the rest of the difference."""

    def edit(model):
        model.over = pyo.Var(bounds=(0, 3))
        model.soft = pyo.Constraint(expr=model.flow[0] <= 4 + model.over)
        model.link_term[0] += 2 * model.over + 5

    with pytest.warns(UserWarning, match="not known to be valid"):
        model = roadopt.select_model(two_roads(b=0.0, build_cost=[1.0, np.nan]), drivers=edit)
    model.build[0].fix(1)
    roadopt.solve(model)
    assert [pyo.value(each) for each in (model.flow[0], model.trip_cost[1, 2, "car"])] == approx([7, 4])
    assert pyo.value(model.travel_time) == approx(sum(pyo.value(model.flow[a] * model.time[a]) for a in model.links))
    assert pyo.value(model.travel_time) == approx(roadopt.design(two_roads(b=0.0), drivers=edit).objective)


def doubled(model):
    model.objective.expr = 2 * model.cost


def follows_the_closure(model):
    model.room = pyo.Constraint(expr=model.flow[1] <= 7 + 3 * model.closed[0, "car"])


@pytest.mark.parametrize(
    ("edit", "cause"),
    [(by_square, "round is not linear"), (doubled, "objective is not linear"), (follows_the_closure, "room depends")],
)
def test_the_milp_names_what_it_cannot_take(edit, cause):
    with pytest.raises(InputError, match=f"{cause}.*; use the method hybrid"):
        roadopt.price(two_roads(max_toll=[30.0, np.nan]), drivers=edit, method="milp")


def toll_for_least_time(model):
    model.toll = pyo.Var(bounds=(0, 5))
    for name in model.classes:
        model.added_toll[0, name] = model.toll


def widen(model):
    model.more = pyo.Var(bounds=(0, 5))
    model.added_capacity[0] = model.more
    model.goal.expr += 9 * model.more


def growing_cap(model):
    model.cap = pyo.Constraint(expr=model.flow[0] <= 4 + 2 * model.added_capacity[0])


def widened_optimum():
    more = np.linspace(0, 5, 100_001)
    x = np.minimum(13 / (1 + 1 / (1 + more)), 4 + 2 * more)
    return (x * (1 + x / (1 + more)) + (10 - x) * (14 - x) + 9 * more).min()


@pytest.mark.parametrize(
    ("customize", "drivers", "optimum"),
    [
        (toll_for_least_time, None, 73.875),
        (toll_for_least_time, overflowing, 75),
        (widen, growing_cap, widened_optimum()),
    ],
)
def test_design_model_has_the_known_optimum(customize, drivers, optimum):
    model = roadopt.design_model(two_classes(), customize=customize, drivers=drivers)
    assert roadopt.solve(model).objective == approx(optimum, rel=1e-4)
    assert pyo.value(model.trip_cost[1, 2, "lorry"]) == approx(4 + pyo.value(model.flow[1]), rel=1e-4)


def test_design_widens_a_hard_capacity():
    assert roadopt.design(two_roads(), customize=widen, drivers=growing_cap).objective == approx(widened_optimum())


@pytest.mark.parametrize(("follower", "method"), [("user", "descent"), ("user", "model"), ("system", "model")])
def test_expand_widens_a_hard_capacity(follower, method):
    """At the optimum the capacity binds for drivers and planner alike."""
    city = two_roads(expand_cost=[9.0, np.nan], expand_max=[5.0, np.nan])
    result = roadopt.expand(city, follower=follower, method=method, cost_weight=1, drivers=growing_cap)
    assert result.objective == approx(widened_optimum(), rel=1e-6)


def test_expand_model_has_the_edited_drivers():
    city = two_roads(expand_cost=[9.0, np.nan], expand_max=[5.0, np.nan])
    model = roadopt.expand_model(city.replace(expansion=Expansion(cost_weight=1)), drivers=growing_cap)
    assert roadopt.solve(model).objective == approx(widened_optimum(), rel=1e-5)


def test_an_effect_that_comes_too_late_is_refused():
    model = roadopt.design_model(two_roads()).clone()
    with pytest.raises(InputError, match=r"set added_capacity\[0\] in design_model's customize"):
        widen(model)
    assert "more" in dir(build_model(roadopt.design_model, {"instance": two_roads(), "customize": widen}))


@pytest.mark.parametrize("name", ["junctions", "periods"])
def test_design_model_has_every_traffic_feature(name):
    city, setting = featured(name)
    if name == "periods":
        city = city.replace(demand=city.demand.assign(period=np.arange(len(city.demand)) % 2))

    def ban(model):
        model.closed[8, "c1"] = 1

    model = roadopt.design_model(city, customize=ban, curve=setting.curve)
    result = roadopt.design(city, customize=ban, curve=setting.curve)
    assert roadopt.solve(model).objective == approx(result.objective, rel=1e-5)
    assert [pyo.value(x) for x in model.node_flow.values()] == approx(
        [*map(pyo.value, result.model.node_flow.values())], rel=1e-3
    )


def test_design_model_closes_the_link_of_braess():
    links = table(
        "from to free_flow_time b capacity power",
        (1, 2, 1, 10, 1, 1), (2, 4, 50, 0.02, 1, 1), (1, 3, 50, 0.02, 1, 1), (3, 4, 1, 10, 1, 1), (2, 3, 5, 0.2, 1, 1),
    )  # fmt: skip

    def may_close(model):
        model.shut = pyo.Var(within=pyo.Binary)
        model.closed[4, "car"] = model.shut

    city = roadopt.Instance(links, table("origin destination trips", (1, 4, 6)), classes=two_roads().classes)
    model = roadopt.design_model(city, customize=may_close)
    assert (roadopt.solve(model, solver="bonmin").objective, model.shut.value) == (approx(6 * 84, rel=1e-5), 1)


def test_the_names_in_an_edit_are_the_users_own():
    def edit(model):
        model.optimality = pyo.Constraint(expr=model.flow[0] <= 5)
        model.closed = pyo.Constraint(expr=model.flow[1] <= 6)

    assert roadopt.solve(roadopt.design_model(two_roads(), drivers=edit)).objective == approx(75)


def test_design_model_names_a_term_that_it_cannot_differentiate():
    with pytest.raises(InputError, match="cannot differentiate"):
        roadopt.design_model(two_roads(), drivers=with_a_kink)
