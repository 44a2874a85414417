"""Travel time functions of the user's own, and those that have a name."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from networks import random_city, table
from oracles import wardrop_gap
from scipy.integrate import quad
from scipy.optimize import brentq

import roadopt
from roadopt import InputError, Instance, SolverError
from roadopt.formulations.assignment.setting import Setting
from roadopt.formulations.tangents import Tangents


def two_roads(trips, **columns):
    links = table("from to capacity free_flow_time", (1, 2, 500, 10), (1, 2, 800, 14))
    return Instance(links.assign(**columns), table("origin destination trips", (1, 2, trips)))


def bpr(flow, link):
    return link["free_flow_time"] * (1 + link["b"] * (flow / link["capacity"]) ** link["power"])


def kinked(flow, link):
    if flow < 7:
        return link["free_flow_time"] * (1 + 0.01 * flow)
    return link["free_flow_time"] * (1.07 + math.expm1((flow - 7) / link["capacity"]))


def root(flow, link):
    return link["free_flow_time"] + np.sqrt(flow) / link["capacity"]


def far_pole(flow, link):
    return link["free_flow_time"] / (1 - flow / (30 + link["capacity"]))


@pytest.mark.parametrize("objective", ["user", "system"])
@pytest.mark.parametrize("seed", range(3))
def test_bpr_as_a_function_gives_the_answer_of_the_columns(seed, objective):
    city = random_city(seed, pce=True, zones=True)
    city = city.replace(links=city.links.assign(preload=seed * city.links.length))
    own, plain = (roadopt.assign(city, objective=objective, curve=curve, gap=1e-13) for curve in (bpr, "bpr"))
    assert (own.status, own.options["method"]) == ("optimal", "paths")
    assert (own.objective, own.bound) == pytest.approx((plain.objective, plain.bound), rel=1e-10)
    assert own.links[["flow", "time"]].to_numpy() == pytest.approx(plain.links[["flow", "time"]].to_numpy(), abs=1e-6)


@pytest.mark.parametrize("function", [kinked, root, far_pole])
@pytest.mark.parametrize("seed", range(2))
def test_wardrop_holds_for_plain_python(seed, function):
    city = random_city(seed, classes=1)
    result, rows = roadopt.assign(city, curve=function), city.links.to_dict("records")
    flow = result.links.flow.to_numpy()
    time = np.array(list(map(function, flow, rows)))
    assert result.links.time.to_numpy() == pytest.approx(time, rel=1e-9)
    assert wardrop_gap(city, flow[None], time[None]) < 1e-9
    areas = (quad(function, 0, x, (row,), points=[min(x, 7)])[0] for x, row in zip(flow, rows, strict=True))
    assert result.objective == pytest.approx(sum(areas), rel=1e-9)


@pytest.mark.parametrize("function", [bpr, kinked, root, far_pole])
def test_a_widened_table_follows_the_function_at_its_new_capacity(function):
    city, random = random_city(0), np.random.default_rng(0)
    curves = Setting(curve=function).link_curves(city)
    for _ in range(3):
        added = random.choice([0, -0.9, 0.5, 20], len(city.links)) * curves.capacity
        rows = city.links.assign(capacity=city.links.capacity + added).to_dict("records")
        flow = random.uniform(0, 9, len(rows))
        assert curves.widened(added).time(flow) == pytest.approx(list(map(function, flow, rows)), rel=1e-8)


NAMED = {
    "conical": (
        {"conical_alpha": 6},
        lambda x, c, t: t * (2 + math.sqrt(36 * (1 - x / c) ** 2 + 1.21) - 6 * (1 - x / c) - 1.1),
    ),
    "akcelik": (
        {"akcelik_j": 0.4},
        lambda x, c, t: t + 15 * (x / c - 1 + math.sqrt((x / c - 1) ** 2 + 3.2 * x / c**2)),
    ),
    "davidson": ({}, lambda x, c, t: t * (1 + 0.25 * x / (c - x))),
}


@pytest.mark.parametrize("method", ["paths", "frank-wolfe", "model"])
@pytest.mark.parametrize("name", NAMED)
def test_named_curves_meet_their_formulas(name, method):
    columns, time = NAMED[name]
    flow = brentq(lambda x: time(x, 500, 10) - time(1000 - x, 800, 14), 201, 499.9 if name == "davidson" else 999)
    result = roadopt.assign(two_roads(1000, **columns), curve=name, method=method, gap=1e-8)
    assert result.links.iloc[0][["flow", "time"]].tolist() == pytest.approx([flow, time(flow, 500, 10)], rel=1e-5)


def test_a_named_curve_leaves_constant_links_constant():
    result = roadopt.assign(two_roads(2000, b=[0.15, 0]), curve="davidson")
    assert result.links.flow[0] == pytest.approx(500 * 1.6 / 2.6)
    assert result.links.time.tolist() == pytest.approx([14, 14])


def test_flows_stay_below_a_pole_or_are_refused():
    assert roadopt.assign(two_roads(1250), curve="davidson").links.flow[0] == pytest.approx(484.957, abs=1e-3)
    assert (roadopt.assign(two_roads(1299.9), curve="davidson").links.flow < [500, 800]).all()
    for city in (two_roads(1301), two_roads(1250, preload=30)):
        with pytest.raises(InputError, match="do not fit the capacity of the link from 1 to 2"):
            roadopt.assign(city, curve="davidson")
    with pytest.raises(SolverError, match="iteration_limit before it found flows below"):
        roadopt.assign(two_roads(1250), curve="davidson", max_iterations=0)


@pytest.mark.parametrize(
    ("curve", "columns", "message"),
    [
        (lambda x, link: 10 / (1 + x), {}, "position 0: the curve of the link from 1 to 2 falls"),
        (lambda x, link: x + 12 - link["free_flow_time"], {}, "position 1: .* is negative at a flow of 0"),
        (lambda x, link: 2 + math.sin(x / 100), {}, "falls"),
        (lambda x, link: math.log(x), {}, "no finite time at a flow of 0"),
        (lambda x, link: link["capacty"], {}, "did you mean 'capacity'"),
        (lambda x, link: None, {}, "returns None"),
        ("conical", {"conical_alpha": 1}, "conical_alpha must be above 1"),
        ("davidson", {"davidson_j": -1}, "davidson_j is negative"),
    ],
)
def test_bad_curves_are_refused(curve, columns, message):
    with pytest.raises(InputError, match=message):
        roadopt.assign(two_roads(1000, **columns), curve=curve)


def test_a_total_time_that_is_not_convex_proves_no_system_optimum():
    result = roadopt.assign(two_roads(1000), objective="system", curve=lambda x, _: 10 + math.tanh(x / 2000))
    assert (result.status, result.bound) == ("locally_optimal", None)


def test_curves_give_pyomo_expressions_at_a_variable_capacity():
    model = pyo.ConcreteModel()
    model.flow, model.added = pyo.Var(initialize=300), pyo.Var(initialize=100)
    for curve in ("bpr", "conical", "akcelik", "davidson", bpr):
        curves = Setting(curve=curve).link_curves(two_roads(1000, preload=50))
        for quantity in ("time", "integral", "total"):
            expression = getattr(curves[0].widened(model.added), quantity)(model.flow)
            assert pyo.value(expression) == pytest.approx(getattr(curves.widened(100), quantity)(np.full(2, 300.0))[0])
    with pytest.raises(InputError, match="no Pyomo expression for the link from 1 to 2"):
        roadopt.assign(two_roads(10), curve=kinked, method="model")


@pytest.mark.parametrize("curve", ["bpr", "piecewise", "davidson", kinked])
def test_tangents_touch_the_congestion_term_from_below(curve):
    city = two_roads(1000, preload=[0, 100])
    curves = Setting(curve=curve).link_curves(city)
    lines = Tangents.spread(city, 8, 0, 450, curves)

    def error(flow):
        term = curves.integral(flow) - curves.time(np.zeros(2)) * flow
        return term - (lines.slope * flow[:, None] + lines.intercept).max(axis=1, initial=0)

    errors = np.array([error(np.full(2, flow)) for flow in np.linspace(0, 450, 50)])
    assert errors.min() > -1e-8
    assert errors.max() < 0.01 * (lines.slope[:, -1] * 450 + lines.intercept[:, -1]).max()
    assert error(lines.pivot[:, 3]) == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize(("objective", "time"), [("user", 10 * math.exp(2)), ("system", 5 * math.exp(2))])
def test_times_are_those_of_an_edited_link_term(objective, time):
    def exponential(model):
        model.link_term[0] = 5000 * pyo.exp(model.flow[0] / 500)

    result = roadopt.assign(two_roads(1000, open_all=[1, 0]), objective=objective, customize=exponential)
    assert result.links.time.tolist() == pytest.approx([time, 14])
    assert (result.figures["total_time"], result.tables["pairs"].cost[1]) == pytest.approx((1000 * time, time))
