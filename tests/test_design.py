"""Problems of the user's own, against closed forms, and the parts that all design problems share."""

import functools
import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings, strategies as st
from networks import random_city, table, tolled_city

import roadopt
from roadopt import InfeasibleError, InputError, Instance, VehicleClass
from roadopt.formulations.assignment.setting import Setting
from roadopt.models.design import build_planner
from roadopt.solvers.design.general import OwnDesign
from roadopt.solvers.edits import Edits
from roadopt.solvers.outer_approximation import OuterApproximation
from roadopt.solvers.run import Run

design = functools.partial(roadopt.design, threads=1, progress=False)


def two_roads(demand=None, **settings):
    """10 + 0.02 x and 5 + 0.01 y. Of 1,000 trips, y = (25 − toll) / 0.03 take the second; the optimum has 750."""
    links = table("from to capacity free_flow_time b power", (1, 2, 500, 10, 1, 1), (1, 2, 500, 5, 1, 1))
    return Instance(links, table("origin destination trips", (1, 2, 1000)) if demand is None else demand, **settings)


def travel_time(second):
    return (1000 - second) * (10 + 0.02 * (1000 - second)) + second * (5 + 0.01 * second)


def toll(model):
    model.toll = pyo.Var(bounds=(0, 50))
    model.added_toll[1, "all"] = model.toll


def test_a_toll_for_the_least_travel_time():
    result = design(two_roads(value_of_time=2), customize=toll)
    assert (result.model.toll.value, result.objective) == pytest.approx((5, travel_time(750)), rel=1e-5)
    assert (result.status, result.bound) == ("feasible", None)
    assert result.figures["travel_time_today"] == pytest.approx(travel_time(2500 / 3))
    assert pyo.value(result.model.trip_cost[1, 2, "all"]) == pytest.approx(15, rel=1e-5)


def test_tolls_on_every_link_reach_the_system_optimum():
    def tolls(model):
        model.toll = pyo.Var(model.links, within=pyo.NonNegativeReals)
        for a in model.links:
            model.added_toll[a, "c0"] = model.toll[a]

    city = random_city(3, nodes=4, classes=1, extra=2)
    optimum = roadopt.assign(city, objective="system").figures
    assert optimum["price_of_anarchy"] > 1.002
    assert design(city, customize=tolls).objective == pytest.approx(optimum["total_time"], rel=1e-5)


def test_a_cordon_charge():
    """Two like roads of 5 + 0.02 y enter the centre, beside the ring road. They add up to the second of two_roads."""
    links = table(
        "from to capacity free_flow_time b power",
        ("out", "work", 500, 10, 1, 1), ("out", "in", 250, 5, 1, 1), ("out", "in", 250, 5, 1, 1),
        ("in", "work", 1, 0, 0, 1),
    )  # fmt: skip

    def cordon(model):
        model.charge = pyo.Var(bounds=(0, 1e6))
        for a in model.links:
            if model.head[a] == "in":
                model.added_toll[a, "all"] = model.charge

    result = design(Instance(links, table("origin destination trips", ("out", "work", 1000))), customize=cordon)
    assert result.links.added_toll.tolist() == pytest.approx([0, 2.5, 2.5, 0], rel=1e-4)
    assert pyo.value(result.model.node_flow["in"]) == pytest.approx(750, rel=1e-5)


def test_an_equity_limit_on_trip_costs():
    """A trip costs 10 + 0.02 x, so a limit of 14 keeps x at 200."""

    def fair(model):
        toll(model)
        model.fair = pyo.Constraint(expr=model.trip_cost[1, 2, "all"] <= 14)

    result = design(two_roads(), customize=fair)
    assert (result.model.toll.value, result.objective) == pytest.approx((1, travel_time(800)), rel=1e-4)


def test_whole_lanes_within_a_budget():
    def lanes(model):
        model.lanes = pyo.Var(model.links, within=pyo.NonNegativeIntegers)
        model.budget = pyo.Constraint(expr=2 * model.lanes[0] + 3 * model.lanes[1] <= 8)
        for a in model.links:
            model.added_capacity[a] = 100 * model.lanes[a]

    def closed_form(first, second):
        slopes = 10 / (500 + 100 * first), 5 / (500 + 100 * second)
        return 1000 * (5 + slopes[1] * min((5 + 1000 * slopes[0]) / sum(slopes), 1000))

    best = min(
        (closed_form(*each), each) for each in itertools.product(range(5), range(3)) if np.dot(each, (2, 3)) <= 8
    )
    result = design(two_roads(), customize=lanes)
    assert (result.status, result.objective, result.bound) == ("optimal", *[pytest.approx(best[0])] * 2)
    assert tuple(result.tables["decisions"].value) == best[1]


@pytest.mark.parametrize(("limit", "bans", "lorries"), [(1e4, 0, 733.3), (100, 1, 0)])
def test_a_lorry_ban_that_limits_emissions(limit, bans, lorries):
    """There are too few cars to fill the second road, so without a ban at least 733 lorries take it."""
    demand = table("origin destination class trips", (1, 2, "car", 100), (1, 2, "lorry", 900))

    def ban(model):
        model.ban = pyo.Var(within=pyo.Binary)
        model.closed[1, "lorry"] = model.ban
        model.clean = pyo.Constraint(expr=model.class_flow[1, "lorry"] * model.time[1] <= limit)

    result = design(two_roads(demand), customize=ban)
    assert (result.status, result.model.ban.value) == ("optimal", bans)
    assert result.links.flow_lorry[1] <= max(750 * (1 - bans), 0) and result.links.flow_lorry[1] >= lorries


def test_many_decisions_return_a_true_design_at_any_limit():
    city = roadopt.load("sioux-falls")

    def lanes(model):
        model.lanes = pyo.Var(model.links, within=pyo.Binary)
        model.few = pyo.Constraint(expr=sum(model.lanes.values()) == 5)
        for a in model.links:
            model.added_capacity[a] = 2000 * model.lanes[a]

    result = design(city, customize=lanes, time_limit=0)
    wider = city.replace(links=city.links.assign(capacity=city.links.capacity + result.links.added_capacity))
    assert (result.status, result.links.added_capacity.sum()) == ("time_limit", 10_000)
    assert result.objective == pytest.approx(roadopt.assign(wider).figures["total_time"], rel=1e-7)


def test_own_variables_in_nonlinear_rules():
    """z is at least the second road's flow, less a convex fee for going below: min z + (833.3 − z)² / 100."""

    def soft(model):
        model.z, model.short = pyo.Var(), pyo.Var()
        model.gap = pyo.Constraint(expr=model.short >= model.flow[1] - model.z)
        model.goal.expr = model.z + model.short**2 / 100

    assert design(two_roads(), customize=soft).objective == pytest.approx(2500 / 3 - 25, rel=1e-6)


def test_the_planner_chooses_among_tied_routes():
    links = table("from to capacity free_flow_time b", (1, 2, 1, 3, 0), (1, 2, 1, 3, 0))
    city = Instance(links, table("origin destination trips", (1, 2, 10)))

    def share(model):
        model.even = pyo.Constraint(expr=model.flow[0] == 4)

    assert design(city, customize=share).links.flow.tolist() == pytest.approx([4, 6])


@given(st.integers(0, 10_000))
@settings(max_examples=8)
def test_the_gradient_of_every_outcome_against_finite_differences(seed):
    city, random = random_city(seed, nodes=4, extra=3, pce=True), np.random.default_rng(seed)
    city = city.replace(
        demand=city.demand.assign(linear_slope=np.where(np.arange(len(city.demand)) % 3, np.nan, 0.1)),
        nodes=city.nodes.assign(passing_time=0.5, capacity=30.0),
        turns=table("from via to penalty", (0, 1, 2, 0.7)),
        classes=[city.classes[0], VehicleClass("c1", pce=1.5, value_of_time=2.0)],
    )

    def everything(model):
        model.toll, model.wider = pyo.Var(model.links, model.classes), pyo.Var(model.links)
        for a, v in model.toll:
            model.added_toll[a, v], model.added_capacity[a] = model.toll[a, v] ** 2, model.wider[a]
        names = ("flow", "class_flow", "node_flow", "time", "vehicle_time", "trip_cost", "net_benefit")
        model.goal.expr = sum(random.normal() * entry for name in names for entry in model.component(name).values())

    judge = OwnDesign(city, Setting(), build_planner, Edits(customize=everything)).judge
    judge.gap, at, way = (
        1e-15,
        random.uniform(0.5, 1, judge.planner.decisions),
        random.normal(size=judge.planner.decisions),
    )
    up, down = (judge.evaluate(at + step * way).score.cost for step in (1e-5, -1e-5))
    trial = judge.evaluate(at)
    slope = judge.gradient(trial, judge.planner.formulas.slopes(trial.x, 0)) @ way
    assert slope == pytest.approx((up - down) / 2e-5, rel=1e-3, abs=1e-3)


MODELS = {
    "price": lambda city: roadopt.price_model(city, lines=100, levels=2),
    "price, conical": lambda city: roadopt.price_model(city, lines=100, levels=2, curve="conical"),
    "select": lambda city: roadopt.select_model(city, lines=100),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_outcomes_of_a_plain_milp_approach_the_true_ones(name):
    city = tolled_city(1, classes=1)
    model = MODELS[name](city)
    roadopt.solve(model, progress=False)
    links = city.links.assign(
        built=[round(pyo.value(model.build[a])) if a in model.build else 1 for a in model.links],
        toll=[pyo.value(model.toll[a]) if a in model.tollable else 0 for a in model.links],
        open_c0=[round(pyo.value(model.open[a, "c0"])) if a in model.tollable else 1 for a in model.links],
    )
    true = roadopt.assign(city.replace(links=links), curve="conical" if "conical" in name else "bpr")
    costs = true.tables["pairs"].set_index(["origin", "destination"]).cost
    assert pyo.value(model.travel_time) == pytest.approx(true.figures["total_time"], rel=0.02)
    assert [cost() for cost in model.trip_cost.values()] == pytest.approx(
        [costs[o, d] for o, d, _ in model.trip_cost], rel=0.05
    )
    assert [time() for time in model.time.values()] == pytest.approx(true.links.time.tolist(), rel=0.05)


@pytest.mark.parametrize("formulation", ["tight", "paper"])
def test_the_outcomes_of_the_plain_dedication_model_are_the_true_ones(formulation):
    city = two_roads(value_of_time=1)
    model = roadopt.dedicate_model(city, 0.5, formulation=formulation)
    model.dedicate[0].fix(0), model.dedicate[1].fix(1)
    OuterApproximation(model, Run(threads=1), 1e-12).solve()
    true = roadopt.dedicate(city, rate=0.5, customize=lambda m: (m.dedicate[0].fix(0), m.dedicate[1].fix(1))).model
    for name in ("flow", "class_flow", "node_flow", "time", "vehicle_time", "travel_time", "trip_cost"):
        ours, theirs = (
            [pyo.value(entry) for entry in each.period["all"].component(name).values()] for each in (model, true)
        )
        assert ours == pytest.approx(theirs, rel=1e-3, abs=0.1), name


@pytest.mark.parametrize("add", [setattr, lambda model, *given: model.add_component(*given)])
def test_a_component_of_the_users_own_may_take_an_outcomes_name(add, caplog):
    def own(model):
        add(model, "time", pyo.Var(bounds=(0, 3)))
        add(model, "travel_time", pyo.Constraint(expr=model.toll[1] <= model.time))

    city = two_roads(value_of_time=1)
    result = roadopt.price(city.replace(links=city.links.assign(max_toll=[None, 20])), customize=own)
    assert (result.links.toll[1], result.notes, caplog.text) == (pytest.approx(3), [], "")


def test_swept_data_reach_the_objective_and_the_figures():
    city = tolled_city(11, tolled=4)
    dearer = city.replace(classes=[city.classes[0], VehicleClass("c1", risk_cost=0.5)], budget=0)

    def sweep(model):
        model.risk_cost["c1"], model.budget_limit = 0.5, 0

    result = roadopt.price(city, customize=sweep, threads=1)
    same = roadopt.price(dearer, design=result.links)
    assert (result.objective, result.figures["risk"]) == pytest.approx((same.objective, same.figures["risk"]))
    assert result.objective == pytest.approx(roadopt.price(dearer, threads=1).objective, rel=1e-4)  # Two searches.


def test_an_edit_that_changes_nothing_is_told_so():
    assert "changed nothing" in design(two_roads(), customize=lambda model: len(model.flow)).notes[0]
    with pytest.warns(UserWarning, match="changed nothing"):
        roadopt.assign(two_roads(), customize=lambda model: model)


@pytest.mark.parametrize(
    ("edit", "error", "message"),
    [
        (lambda m: m.added_toll.__setitem__((0, "all"), m.flow[0]), InputError, "depends on an outcome"),
        (lambda m: m.time.__setitem__(0, 3), InputError, r"time\[0\] is an outcome"),
        (lambda m: m.flow[0] <= 3, InputError, "in no model"),
        (lambda m: m.added_toll.__setitem__((1, "all"), -6), InputError, "subsidy"),
        (
            lambda m: m.add_component("cap", pyo.Constraint(expr=m.flow[0] <= 1)),
            InfeasibleError,
            "no design keeps.*cap",
        ),
        (lambda m: m.closed.store_values(dict.fromkeys(m.closed, 1)), InfeasibleError, "without a route"),
    ],
)
def test_what_cannot_be_done_is_named(edit, error, message):
    with pytest.raises(error, match=message):
        design(two_roads(), customize=edit)


def test_a_result_is_saved_with_its_map(tmp_path):
    result = design(two_roads(), customize=toll, out=tmp_path)
    assert roadopt.load_result(tmp_path).links.added_toll.tolist() == pytest.approx(result.links.added_toll.tolist())
    assert (tmp_path / "design.png").stat().st_size > 1000


def test_a_large_formulation_is_built_only_for_an_edit_that_needs_it(monkeypatch):
    monkeypatch.setattr("roadopt.solvers.design.problem._MOST_WORK_TO_FORMULATE", 0)
    city = tolled_city(0)
    assert roadopt.select(city, customize=lambda m: m.build[11].fix(1)).model.component("balance") is None
    assert "strong_duality" in roadopt.select(city, customize=lambda m: m.strong_duality.deactivate()).notes[-1]
    elastic = city.replace(demand=city.demand.assign(linear_slope=0.1))
    with pytest.raises(InputError, match=r"strong_duality.*no place for elastic demand"):
        roadopt.select(elastic, customize=lambda m: m.strong_duality.deactivate())
