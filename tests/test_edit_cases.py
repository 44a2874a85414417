"""Ordinary edits whose right answers are known in closed form."""

import numpy as np
import pyomo.environ as pyo
import pytest
from networks import table
from scipy.optimize import brentq

import roadopt
from roadopt import InputError, Instance, VehicleClass
from roadopt.formulations.expansion.sites import Sites
from roadopt.models import expansion as blocks

QUIET = {"threads": 1, "progress": False}
HAZMAT = [VehicleClass("car"), VehicleClass("hazmat", risk_cost=1)]
# What an AV counts for in mixed traffic at a rate of 0.5, and on a dedicated road.
MIXED, ALONE = 1 / (1 + 0.1636 * 0.5 + 0.5087 * 0.25), 1 / 1.6723


def corridor(trips, columns, *rows, **settings):
    """Parallel links, and the trips between their ends."""
    links = table(f"from to capacity free_flow_time {columns}", *((1, 2, *row) for row in rows))
    return Instance(links, table("origin destination trips", (1, 2, trips)), value_of_time=1.0, **settings)


def toll_road(max_toll=20):
    """A free road of 10 + 0.02 x and a tolled one of 5 + 0.01 y, so y = (25 − toll) / 0.03."""
    return corridor(1000, "b power max_toll", (500, 10, 1, 1, None), (500, 5, 1, 1, max_toll))


def rule(holds):
    def edit(model):
        model.mine = pyo.Constraint(expr=holds(model))

    return edit


def on_a_copy(model):
    rule(lambda m: m.toll[1] <= 3)(copy := model.clone())
    return copy


@pytest.mark.parametrize("edit", [on_a_copy, lambda model: pyo.Constraint(expr=model.toll[1] <= 3)])
def test_what_customize_only_returns_is_refused(edit):
    with pytest.raises(InputError, match="return"):
        roadopt.price(toll_road(), customize=edit, **QUIET)


def test_customize_may_return_the_model_that_it_edited():
    def edit(model):
        rule(lambda m: m.toll[1] <= 3)(model)
        return model

    assert roadopt.price(toll_road(), customize=edit, **QUIET).objective == pytest.approx(3 * 22 / 0.03, rel=1e-5)


def test_a_customize_that_changes_nothing_is_told_so():
    idle, plain = (roadopt.price(toll_road(), customize=edit, **QUIET) for edit in (lambda _: None, None))
    assert idle.objective == pytest.approx(plain.objective)
    assert any("customize" in note for note in idle.notes if note not in plain.notes)


def test_a_cap_on_a_class_chooses_among_the_splits():
    city = toll_road()
    demand = table("origin destination trips class", (1, 2, 900, "car"), (1, 2, 100, "hazmat"))
    city = city.replace(links=city.links.assign(population=[1, 2]), demand=demand, classes=HAZMAT)
    result = roadopt.price(city, customize=rule(lambda m: m.class_flow[0, "hazmat"] <= 10), **QUIET)
    assert result.objective == pytest.approx(12.5**2 / 0.03 - 10 - 2 * 90, rel=1e-5)
    assert result.links.flow_hazmat.tolist() == pytest.approx([10, 90], abs=1e-3)


def test_a_risk_cost_is_a_parameter():
    """At 3 a person, all 100 keep to the free road, with its one person."""
    city = toll_road()
    demand = table("origin destination trips class", (1, 2, 900, "car"), (1, 2, 100, "hazmat"))
    city = city.replace(links=city.links.assign(population=[1, 2]), demand=demand, classes=HAZMAT)
    result = roadopt.price(city, customize=lambda model: model.risk_cost["hazmat"].set_value(3), **QUIET)
    assert result.objective == pytest.approx(12.5**2 / 0.03 - 300, rel=1e-5)


def test_without_the_order_of_classes_hazmat_alone_may_be_admitted():
    ends = [(2 * i + 1, 2 * i + 2) for i in range(8)]
    roads = (500, 10, 1, 1, None, 10), (100, 5, 1, 1, 1.0, 0)
    links = table(
        "from to capacity free_flow_time b power max_toll population", *(pair + road for pair in ends for road in roads)
    )
    demand = table(
        "origin destination trips class", *(pair + row for pair in ends for row in ((900, "car"), (100, "hazmat")))
    )

    def bypasses(model):
        model.class_order.deactivate()
        model.cap = pyo.Constraint(model.tollable, rule=lambda m, a: m.flow[a] <= 150)

    result = roadopt.price(Instance(links, demand, classes=HAZMAT, value_of_time=1.0), customize=bypasses, **QUIET)
    assert result.objective == pytest.approx(800, rel=1e-5)
    assert result.links[["open_car", "open_hazmat"]][1::2].to_numpy().tolist() == [[False, True]] * 8


@pytest.mark.parametrize("method", ["hybrid", "milp", "binary-search"])
def test_a_revenue_between_the_toll_levels_is_reached(method):
    result = roadopt.price(toll_road(), method=method, customize=rule(lambda m: m.revenue >= 5150), **QUIET)
    toll = result.links.toll[1]
    assert result.objective == pytest.approx(toll * (25 - toll) / 0.03)
    assert result.objective == pytest.approx(12.5**2 / 0.03, rel=1e-4)


@pytest.mark.parametrize("method", ["hybrid", "milp", "binary-search"])
def test_a_wider_bound_on_a_toll_is_the_same_as_a_higher_max_toll(method):
    """Of 25, the middle one of three levels is the best toll."""
    result = roadopt.price(toll_road(5), method=method, customize=lambda model: model.toll[1].setub(25), **QUIET)
    assert result.objective == pytest.approx(roadopt.price(toll_road(25), method=method, **QUIET).objective, rel=1e-5)
    assert result.objective == pytest.approx(12.5**2 / 0.03, rel=1e-2 if method == "binary-search" else 1e-5)


def test_a_toll_may_become_a_subsidy():
    def subsidy(model):
        model.toll[1].setlb(-5)
        model.profit.deactivate()
        model.quiet = pyo.Objective(expr=model.flow[0])

    result = roadopt.price(toll_road(5), customize=subsidy, **QUIET)
    assert (result.links.toll[1], result.objective) == pytest.approx((-5, 0), abs=1e-2)


def candidates(**settings):
    return corridor(1500, "build_cost", (500, 10, None), (300, 10, 100), (600, 10, 300), **settings)


def time_at(capacity):
    return 10 * (1 + 0.15 * (1500 / capacity) ** 4)


@pytest.mark.parametrize("method", ["branch-and-bound", "milp"])
@pytest.mark.parametrize(
    "cap",
    [
        lambda m: m.flow[2] <= 400 + 1e4 * (1 - m.build[2]),
        lambda m: m.flow[2] <= 400 + 1e9 * (1 - m.build[2]),
        lambda m: 1e-9 * m.flow[2] <= 4e-7,
    ],
    ids=["M=1e4", "M=1e9", "1e-9"],
)
def test_a_cap_holds_at_any_scale(cap, method):
    """Link 2 would carry 818."""
    result = roadopt.select(candidates(budget=300.0), method=method, customize=rule(cap), **QUIET)
    assert result.links.built[1:].tolist() == [True, False]
    assert result.objective == pytest.approx(1500 * time_at(800))
    assert result.status == "optimal" or method == "milp"


@pytest.mark.parametrize(
    "cost",
    [lambda m: m.cost_unit * m.potential[0, 2], lambda m: m.trip_cost[1, 2, m.classes.first()]],
    ids=["dual", "outcome"],
)
def test_a_limit_on_a_trips_cost_is_kept_at_the_true_equilibrium(cost):
    def cheapest(model):
        model.equity = pyo.Constraint(expr=cost(model) <= 24)
        model.total_time.deactivate()
        model.spending = pyo.Objective(expr=model.building_cost)

    result = roadopt.select(candidates(), customize=cheapest, **QUIET)
    assert time_at(1100) < 24 < time_at(800)
    assert (result.status, result.objective) == ("optimal", pytest.approx(300))
    assert result.figures["travel_time"] == pytest.approx(1500 * time_at(1100))
    assert result.links.flow.tolist() == pytest.approx([1500 * 5 / 11, 0, 1500 * 6 / 11])


@pytest.mark.parametrize("name", ["weighted_flow", "flow"])
def test_a_cap_on_a_flow_rules_out_dedications_and_reroutes_nobody(name):
    """Road 0 carries 793 undedicated. With road 1 dedicated, AVs take that until their weighted times are equal."""
    city = corridor(1000, "b power length", (1000, 10, 1, 1, 1), (1000, 16, 1, 1, 1))
    cap = rule(lambda m: m.period["all"].component(name)[0] <= 700)
    result = roadopt.dedicate(city, rate=0.5, upgrade_cost=2000, customize=cap, **QUIET)
    avs = (MIXED * (15 + 5 * MIXED) - 16 * ALONE) / (0.01 * MIXED**2 + 0.016 * ALONE**2)
    first, second = 500 + MIXED * (500 - avs), ALONE * avs
    right = 10 * first + 0.005 * first**2 + 16 * second + 0.008 * second**2 + 2000
    assert result.links.dedicated.tolist() == [False, True]
    assert result.links.flow.tolist() == pytest.approx([first, second], rel=1e-5)
    assert result.objective == pytest.approx(right, rel=1e-6)
    assert result.bound is None or result.bound <= right * (1 + 1e-6)


@pytest.mark.parametrize("strategy", ["long-term", "hybrid"])
def test_a_horizon_of_one_dedicates_as_much_as_the_edit_allows(strategy):
    city = corridor(2000, "", (1000, 10), (1000, 10))
    options = {"rate": [0.5, 1.0], "horizon": 1.0, "customize": rule(lambda m: sum(m.dedicate.values()) <= 1), **QUIET}
    result, incremental = (roadopt.dedicate(city, strategy=name, **options) for name in (strategy, "incremental"))
    assert len(result.tables["roads"]) == 1
    assert result.objective == pytest.approx(incremental.objective, rel=1e-4)
    assert result.objective < 0.99 * roadopt.dedicate(city, strategy="base", **options).objective


@pytest.mark.parametrize("formulation", ["tight", "paper"])
def test_one_direction_can_be_dedicated_alone(formulation):
    links = table("from to capacity free_flow_time", (1, 2, 1000, 10), (2, 1, 1000, 10))
    demand = table("origin destination trips class", (1, 2, 1000, "CV"), (2, 1, 1000, "AV"))
    city = Instance(links, demand, value_of_time=1.0)
    result = roadopt.dedicate(
        city, formulation=formulation, customize=lambda model: model.both_directions.deactivate(), **QUIET
    )
    right = sum(10 * flow * (1 + 0.03 * (flow / 1000) ** 4) for flow in (1000, 1000 * ALONE))
    assert result.links.dedicated.tolist() == [False, True]
    assert (result.status, result.objective) == ("optimal", pytest.approx(right, rel=1e-6))
    assert result.bound <= right * (1 + 1e-6)


def test_a_saved_stage_notices_a_parameter(tmp_path):
    for beta in (1.0, 2.0):

        def curve(model, beta=beta):
            model.beta = pyo.Param(initialize=beta, mutable=True)
            model.period["all"].link_cost[0] = 1e4 * pyo.exp(model.beta * model.period["all"].weighted_flow[0] / 1000)

        result = roadopt.dedicate(corridor(1000, "", (1000, 10)), rate=0.5, customize=curve, out=tmp_path, **QUIET)
        assert result.objective == pytest.approx(1e4 * np.exp(beta * (0.5 + 0.5 * MIXED)), rel=1e-4)


def test_assign_reports_the_times_of_an_edited_term():
    def curve(model):
        model.link_term[0] = 5000 * pyo.exp(model.flow[0] / 500)

    result = roadopt.assign(corridor(1000, "", (500, 10)), customize=curve, **QUIET)
    assert result.links.time[0] == pytest.approx(10 * np.exp(2), rel=1e-5)


def test_dedicate_reports_the_times_of_an_edited_cost():
    def curve(model):
        model.period["all"].link_cost[0] = 5000 * pyo.exp(model.period["all"].weighted_flow[0] / 500)

    result = roadopt.dedicate(corridor(1000, "", (500, 10)), rate=0.5, customize=curve, **QUIET)
    assert result.links.time[0] == pytest.approx(10 * np.exp(1 + MIXED), rel=1e-5)


@pytest.mark.parametrize("trips", [1000, 1250])
def test_a_curve_with_a_pole_keeps_flows_below_capacity(trips):
    def davidson(flow, link):
        return link["free_flow_time"] * (1 + 0.25 * flow / (link["capacity"] - flow))

    city = corridor(trips, "", (500, 10), (800, 14))
    first, second = city.links.to_dict("records")
    right = brentq(lambda x: davidson(x, first) - davidson(trips - x, second), trips - 800 + 1e-6, 500 - 1e-6)
    result = roadopt.assign(city, curve=davidson, **QUIET)
    assert result.links.flow.tolist() == pytest.approx([right, trips - right], rel=1e-5)
    assert result.links.time.tolist() == pytest.approx([davidson(right, first)] * 2, rel=1e-4)


def widenable():
    return corridor(1000, "b power expand_cost", (500, 10, 1, 1, 1.0), (500, 5, 1, 1, 1.0), budget=200.0)


def on_the_faster(added, trips):
    slope = np.array([10, 5]) / (500 + np.asarray(added))
    return min((5 + slope[0] * trips) / slope.sum(), trips)


def test_a_second_equilibrium_block_is_at_equilibrium():
    def two_scenarios(sites):
        model, city = blocks.build_bilevel(sites), sites.instance
        high, model.high = Sites.of(city.replace(demand=city.demand.assign(trips=1500))), pyo.Block()
        for part in ("expansions", "spending", "traffic", "total_time", "equilibrium_conditions"):
            getattr(blocks, f"add_{part}")(model.high, high)
        model.same = pyo.Constraint(model.links, rule=lambda m, a: m.expansion[a] == m.high.expansion[a])
        model.cost.expr = (model.total_time + model.high.total_time) / 2
        return model

    result = roadopt.expand(widenable(), builder=two_scenarios, **QUIET)
    flows = [pyo.value(block.flow[1]) for block in (result.model, result.model.high)]
    assert result.links.expansion.tolist() == pytest.approx([0, 200], abs=0.1)
    assert flows == pytest.approx([on_the_faster([0, 200], trips) for trips in (1000, 1500)], abs=0.5)


def test_the_plain_model_of_expand_is_the_true_problem():
    model = roadopt.expand_model(widenable())
    solution, flow = roadopt.solve(model, solver="ipopt"), on_the_faster([0, 200], 1000)
    assert [model.expansion[a].value for a in model.links] == pytest.approx([0, 200], abs=0.1)
    assert pyo.value(model.flow[1]) == pytest.approx(flow, abs=0.5)
    assert solution.objective == pytest.approx(1000 * 5 * (1 + flow / 700), rel=1e-4)
