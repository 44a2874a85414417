"""`drivers=`, against closed forms, enumeration and the kernel."""

import dataclasses
import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from networks import random_city, table
from pytest import approx

import roadopt
from roadopt import InfeasibleError, InputError, Instance, SolverError, VehicleClass
from roadopt.formulations.assignment.setting import Setting
from roadopt.solvers.design.drivers import Wardrop
from roadopt.solvers.design.outcomes import common_outcomes
from roadopt.solvers.own_drivers import drivers as own_drivers
from roadopt.solvers.own_drivers.drivers import FAILED, NOT_CONVEX, OwnDrivers
from roadopt.solvers.own_drivers.editing import NO_CHANGE
from roadopt.solvers.parametric import solver

OUTCOMES = {outcome.name: outcome for outcome in common_outcomes(1.0)}


def two_roads(b=1.0, **columns):
    """Ten trips choose between the times 1 + x and 4 + x, so that 6.5 take the first road."""
    links = table("from to capacity free_flow_time b power", (1, 2, 1, 1, b, 1), (1, 2, 4, 4, b, 1)).assign(**columns)
    return Instance(
        links, table("origin destination trips", (1, 2, 10)), classes=[VehicleClass("car")], value_of_time=1
    )


def two_classes():
    demand = table("origin destination class trips", (1, 2, "car", 6), (1, 2, "lorry", 4))
    return two_roads().replace(demand=demand, classes=[VehicleClass("car"), VehicleClass("lorry")])


def cap(link, most, scale=1.0):
    def edit(model):
        model.add_component(f"cap_{link}", pyo.Constraint(expr=scale * model.flow[link] <= scale * most))

    return edit


def today(city, drivers, **options):
    return roadopt.design(city, drivers=drivers, **options)


def by_bound(model):
    model.link_load[0].setub(5 / pyo.value(model.flow_unit))


def by_square(model):
    model.round = pyo.Constraint(expr=model.flow[0] ** 2 <= 25)


def by_fixing(model):
    model.class_load[0, "car"].fix(5 / pyo.value(model.flow_unit))


@pytest.mark.parametrize("edit", [cap(0, 5), cap(0, 5, 1e9), cap(0, 5, 1e-9), by_bound, by_square, by_fixing])
def test_a_hard_capacity_reroutes_and_has_a_price(edit):
    result = today(two_roads(), edit)
    assert (result.links.flow.tolist(), result.links.time.tolist()) == (approx([5, 5]), approx([6, 9]))
    assert (result.objective, result.status) == (approx(75), "optimal")
    assert pyo.value(result.model.trip_cost[1, 2, "car"]) == approx(9)


def steeper(model):
    model.link_term[0] = model.flow[0] + model.flow[0] ** 2


def merging(model):
    model.link_term[0] += (model.flow[0] + 2 * model.flow[1]) ** 2 / 2


def overflowing(model):
    model.over = pyo.Var(within=pyo.NonNegativeReals)
    model.soft = pyo.Constraint(expr=model.flow[0] <= 5 + model.over)
    model.link_term[0] += model.over**2 / 2


def only_felt(model):
    model.objective.expr += 2 * model.flow[0]


def with_a_kink(model):
    model.link_term[0] += pyo.Expr_if(model.flow[0] >= 5, (model.flow[0] - 5) ** 2 / 2, 0)


@pytest.mark.parametrize(
    ("edit", "flow", "times", "trip"),
    [
        (steeper, 13 / 3, [29 / 3, 29 / 3], 29 / 3),
        (merging, 10, [21, 24], 21),
        (overflowing, 6, [8, 8], 8),
        (with_a_kink, 6, [8, 8], 8),
        (only_felt, 5.5, [6.5, 8.5], 8.5),
    ],
)
def test_times_are_those_of_the_edited_terms(edit, flow, times, trip):
    result = today(two_roads(), edit)
    assert (result.links.flow.tolist(), result.links.time.tolist()) == (approx([flow, 10 - flow]), approx(times))
    assert pyo.value(result.model.trip_cost[1, 2, "car"]) == approx(trip)


def test_a_linear_problem_and_a_minimum_flow():
    def edit(model):
        model.least = pyo.Constraint(expr=model.flow[1] >= 3)

    result = today(two_roads(b=0.0), edit)
    assert (result.links.flow.tolist(), result.objective) == (approx([7, 3]), approx(19))
    assert pyo.value(result.model.trip_cost[1, 2, "car"]) == approx(1)


def featured(name):
    city, setting = random_city(3, nodes=4, extra=3, pce=True, zones=name == "zones"), Setting()
    if name == "junctions":
        turns = table("from via to penalty banned", (0, 1, 2, 1.5, 0), (2, 1, 0, 0, 1))
        city = city.replace(nodes=city.nodes.assign(passing_time=1.0, capacity=40.0, b=0.5, power=2), turns=turns)
    if name in ("junctions", "elastic"):
        kind = np.arange(len(city.demand)) % 3
        city = city.replace(
            demand=city.demand.assign(linear_slope=0.3 * (kind == 0), exponential_rate=0.05 * (kind == 1))
        )
    if name == "davidson":
        city = city.replace(links=city.links.assign(capacity=4 * city.links.capacity, preload=1.0))
    return city, Setting(curve=name) if name in ("davidson", "piecewise") else setting


@pytest.mark.parametrize("name", ["zones", "elastic", "junctions", "davidson", "piecewise"])
def test_a_slack_edit_gives_the_kernels_outcomes_and_sensitivities(name):
    (city, setting), random = featured(name), np.random.default_rng(0)
    kernel, own = Wardrop(city, setting), OwnDrivers(city, setting, cap(0, 1e4), [])
    for closed, weight in ((0.0, 0.0), (1.0, 0.0), (0.0, -0.3)):
        effects = kernel.no_effects._replace(
            toll=random.uniform(0, 2, kernel.no_effects.toll.shape),
            capacity=random.uniform(0, 5, kernel.no_effects.capacity.shape),
            closure=kernel.no_effects.closure + closed * (np.arange(len(city.links)) == 8),
            weight=weight * (np.arange(len(city.links)) % 2),
        )
        (ours,), (theirs,) = own.respond(effects, 1e-12), kernel.respond(effects, 1e-13)
        for outcome in (each for each in OUTCOMES.values() if not each.by_class):
            assert outcome.value(ours) == approx(outcome.value(theirs), rel=1e-5, abs=1e-7)
            amounts = random.random(len(outcome.value(ours)))
            if not weight:
                assert slopes(ours, outcome, amounts) == approx(slopes(theirs, outcome, amounts), rel=1e-4, abs=1e-5)
        assert ((ours.flow == 0) == (theirs.flow < 1e-9)).all()


def slopes(traffic, outcome, amounts):
    outcome.weigh(traffic, amounts, weights := traffic.weights())
    found = traffic.gradient(weights)
    return np.append(found.toll, found.capacity)


def test_sensitivities_under_binding_rows_match_differences():
    city, random = random_city(1, nodes=4, extra=3, pce=True), np.random.default_rng(1)
    flow = roadopt.assign(city).links.flow
    first, second = np.argsort(-flow)[:2]

    def edit(model):
        model.cap = pyo.Constraint(expr=model.flow[first] <= 0.6 * flow[first] + 0.3 * model.added_capacity[first])
        model.link_term[second] += 0.01 * (model.flow[second] + model.flow[first]) ** 2

    drivers = OwnDrivers(city, Setting(), edit, [])
    none = drivers.no_effects
    toll, capacity = random.random((2, *none.toll.shape)), random.random((2, *none.capacity.shape))
    at, up, down = (
        drivers.respond(none._replace(toll=toll[0] + step * toll[1], capacity=capacity[0] + step * capacity[1]), 0)[0]
        for step in (0, 1e-4, -1e-4)
    )
    assert at.flow[first] == approx(0.6 * flow[first] + 0.3 * capacity[0, first])
    for outcome in (OUTCOMES[name] for name in ("link_load", "time", "vehicle_time", "trip_cost")):
        amounts = random.random(len(outcome.value(at)))
        difference = amounts @ (outcome.value(up) - outcome.value(down)) / 2e-4
        assert slopes(at, outcome, amounts) @ np.append(toll[1], capacity[1]) == approx(difference, rel=1e-5)


@pytest.mark.parametrize("name", ["zones", "elastic"])
def test_guesses_from_the_kernel_reach_the_optimum_without_ipopt(name, monkeypatch):
    (city, setting), random = featured(name), np.random.default_rng(0)
    city = city.replace(nodes=city.nodes.assign(passing_time=1.0, capacity=40.0, b=0.5, power=2))
    flow = roadopt.assign(city).links.flow[:8]
    edit, none = cap(int(flow.argmax()), 0.9 * flow.max()), Wardrop(city, setting).no_effects
    effects = none._replace(toll=random.uniform(0, 0.1, none.toll.shape))
    (expected,) = OwnDrivers(city, setting, edit, []).respond(effects, 1e-12)
    monkeypatch.setattr(own_drivers, "_LARGE", 0)
    monkeypatch.delattr(solver.Solver, "_attempts")
    (found,) = OwnDrivers(city, setting, edit, []).respond(effects, 1e-12)
    assert (found.flow, found.flow[flow.argmax()]) == (approx(expected.flow), approx(0.9 * flow.max()))
    assert OUTCOMES["trip_cost"].value(found) == approx(OUTCOMES["trip_cost"].value(expected))


def test_the_planner_gets_the_best_split_that_the_rows_allow():
    def fewest_lorries(model):
        model.goal.expr = model.class_flow[0, "lorry"]

    def edit(model):
        model.cars = pyo.Constraint(expr=model.class_flow[0, "car"] <= 4)

    free, bound = (today(two_classes(), each, customize=fewest_lorries) for each in (cap(0, 9), edit))
    assert (free.objective, bound.objective) == (approx(0.5), approx(2.5))


def test_descent_follows_the_chosen_split():
    """Lorries leave the first road once the toll has brought its flow down to that of the cars, at a toll of 1."""

    def charge(model):
        model.toll = pyo.Var(bounds=(0, 5))
        for name in model.classes:
            model.added_toll[0, name] = model.toll
        model.goal.expr = model.class_flow[0, "lorry"] + model.toll**2 / 2

    result = today(two_classes(), cap(0, 9), customize=charge)
    assert (result.model.toll.value, result.objective) == (approx(0.5, abs=1e-5), approx(0.375))


def test_the_edit_is_made_once_for_each_period():
    demand = table("origin destination period trips", (1, 2, 7, 10), (1, 2, 8, 20))
    seen = []

    def edit(model):
        seen.append(model.period_name)
        cap(0, {7: 5, 8: 8}[model.period_name])(model)

    result = today(two_roads().replace(demand=demand), edit)
    assert (seen, result.tables["periods"].flow.tolist()) == ([7, 8], approx([5, 5, 8, 12]))


def candidates(seed):
    city = random_city(seed, nodes=4, extra=3)
    cost = np.where(city.links.index >= 8, 1.0, np.nan)
    return city.replace(links=city.links.assign(build_cost=cost), budget=2.0)


def capped(city):
    """The busiest old link loses a third of its flow."""
    flow = roadopt.assign(city).links.flow[:8]
    return cap(int(flow.argmax()), flow.max() / 1.5)


def enumerated(city, edit):
    times = []
    for built in itertools.product([0, 1], repeat=3):
        if sum(built) <= 2:
            design = city.replace(links=city.links.assign(built=[0] * 8 + list(built)))
            times.append(roadopt.assign(design, customize=edit).figures["total_time"])
    return min(times)


@pytest.mark.parametrize("seed", [1])
def test_select_matches_enumeration(seed):
    city = candidates(seed)
    result = roadopt.select(city, drivers=capped(city))
    assert (result.status, result.objective) == ("optimal", approx(enumerated(city, capped(city)), rel=1e-6))


def both_capped(model):
    cap(0, 4)(model)
    model.round = pyo.Constraint(expr=model.flow[1] ** 2 <= 49)


def test_a_design_without_room_does_not_count():
    def few_links(model):
        model.total_time.expr = sum(model.build.values())

    city = two_roads(build_cost=[1.0, 1.0])
    result = roadopt.select(city, drivers=both_capped, customize=few_links)
    assert (result.status, result.objective, result.links.flow.tolist()) == ("optimal", 2, approx([4, 6]))
    with pytest.raises(InfeasibleError) as caught:
        roadopt.select(city, drivers=both_capped, budget=1)
    assert caught.value.proven


def test_a_solver_that_fails_proves_nothing(monkeypatch):
    city, solve = two_roads(build_cost=[np.nan, 1.0]), solver.Solver.solve

    def failing(closed):
        def instead(self, p, upper, *rest):
            point = solve(self, p, upper, *rest)
            return dataclasses.replace(point, x=0 * point.x) if (upper == 0).any() in closed else point

        monkeypatch.setattr(solver.Solver, "solve", instead)

    failing([False])
    result = roadopt.select(city, drivers=cap(0, 20))
    assert (result.status, result.bound, result.objective) == ("feasible", None, approx(110))
    assert FAILED in result.notes
    failing([False, True])
    with pytest.raises(SolverError, match="failed on the drivers' problem"):
        roadopt.select(city, drivers=cap(0, 20))


def test_a_problem_that_is_not_convex_proves_nothing():
    def edit(model):
        model.objective.expr -= 2 * model.flow[0] * model.flow[1]

    result = today(two_roads(), edit)
    assert (result.status, result.links.flow.tolist()) == ("feasible", approx([5.5, 4.5]))
    assert NOT_CONVEX in result.notes


def test_price_charges_what_the_hard_capacity_would():
    """The tolled road takes (13 - toll) / 2 trips, but at most 2, so the best toll is 9."""
    result = roadopt.price(two_roads(max_toll=[20.0, np.nan]), drivers=cap(0, 2), threads=2)
    assert (result.objective, result.links.toll[0]) == (approx(18, rel=1e-4), approx(9, rel=1e-4))


def test_dedicate_counts_flows_at_their_weights():
    city = random_city(2, nodes=3, extra=1, classes=1)
    plain, slack = (roadopt.dedicate(city, rate=0.6, drivers=edit) for edit in (None, cap(0, 1e4)))
    assert slack.objective == approx(plain.objective, rel=1e-6)
    busiest = int(plain.links.flow.argmax())
    most = 0.8 * plain.links.flow[busiest]
    tight = roadopt.dedicate(city, rate=0.6, drivers=cap(busiest, most))
    assert tight.links.flow[busiest] == approx(most)
    assert tight.objective > plain.objective


def whole(model):
    model.n = pyo.Var(within=pyo.Binary)
    model.tie = pyo.Constraint(expr=model.flow[0] <= 10 * model.n)


def new_terms(model):
    model.del_component("link_term")
    model.link_term = pyo.Expression(model.links, initialize=0)


def unbounded(model):
    model.gain = pyo.Var()
    model.objective.expr += model.gain


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (whole, "n is an integer"),
        (new_terms, "replaced link_term"),
        (unbounded, "unbounded"),
        (lambda model: model.objective.deactivate(), "one objective to minimise"),
        (lambda model: model.added_capacity[0].set_value(1), r"set added_capacity\[0\], which is the planner's"),
        (lambda model: pyo.Constraint(expr=model.flow[0] <= 5), "would be ignored"),
        ("cap", "must be a function"),
    ],
)
def test_bad_edits_are_named(edit, message):
    with pytest.raises(InputError, match=message):
        today(two_roads(), edit)


def test_an_edit_that_changes_nothing_is_told_so():
    assert NO_CHANGE in today(two_roads(), lambda model: None).notes
