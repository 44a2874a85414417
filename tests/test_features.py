"""Each feature of the traffic model in each design command, under its default method."""

import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from networks import table
from planners import Dedicate, Design, Expand, Price, Reliability, Select, Stage

import roadopt
from roadopt import VehicleClass
from roadopt.instances import Expansion

# A diamond with a cross link. Links 5 and 6 are twins of 0 and 3, and the planners decide on them.
LINKS = table(
    "from to capacity free_flow_time b power length",
    (1, 2, 60, 4.0, 0.6, 2, 2),
    (1, 3, 70, 7.0, 0.4, 4, 4),
    (2, 4, 60, 7.0, 0.5, 2, 3),
    (3, 4, 80, 4.0, 0.8, 1, 2),
    (2, 3, 50, 1.0, 0.5, 2, 1),
    (1, 2, 40, 3.0, 1.0, 2, 2),
    (3, 4, 40, 3.0, 1.0, 2, 3),
)
DEMAND = table("origin destination class trips", (1, 4, "CV", 70), (1, 4, "AV", 50), (2, 4, "CV", 20), (1, 3, "AV", 40))
CITY = roadopt.Instance(LINKS, DEMAND, classes=[VehicleClass("CV"), VehicleClass("AV")], value_of_time=2.0)


def with_links(city, **columns):
    """Each column is given by link, and is blank elsewhere."""
    return city.replace(links=city.links.assign(**{name: pd.Series(cells) for name, cells in columns.items()}))


EXPANDABLE = with_links(CITY, expand_cost={5: 1.0, 6: 1.5}, expand_max={5: 80.0, 6: 80.0})
PLANNERS = {
    Price: with_links(CITY, max_toll={5: 8.0, 6: 8.0}, build_cost={6: 20.0}),
    Select: with_links(CITY, build_cost={5: 2.0, 6: 1.0}).replace(budget=2.0),
    Dedicate: with_links(CITY, road={5: 0, 6: 1}, dedicable=dict.fromkeys(range(5), 0)),
    Expand: EXPANDABLE.replace(budget=120.0, expansion=Expansion(cost_weight=1.0)),
    Stage: EXPANDABLE.replace(budget=100.0),
    Reliability: EXPANDABLE,
    Design: with_links(CITY, lane={5: 20.0, 6: 20.0}, most_charge={4: 3.0}),
}


def two_periods(city, **columns):
    """The second has the same trips in all and by class, but between other places."""
    late = city.demand.assign(trips=[30, 80, 60, 10])
    parts = [rows.assign(period=name) for name, rows in (("early", city.demand), ("late", late))]
    return city.replace(demand=pd.concat(parts, ignore_index=True).assign(**columns))


def elastic(city, **columns):
    return city.replace(demand=city.demand.assign(**columns))


def with_av(city, **settings):
    return city.replace(classes=[VehicleClass("CV"), VehicleClass("AV", **settings)])


def tolled(city):
    return with_links(city, toll={2: 3.0})


def with_turn(city, penalty, banned):
    return city.replace(turns=table("from via to penalty banned", (1, 2, 4, penalty, banned), (2, 3, 4, 0.3, 0)))


FEATURES = {
    "pce": lambda city: with_av(city, pce=1.5),
    "toll": tolled,
    "class toll": lambda city: with_links(city, toll_CV={2: 3.0}, toll_AV={1: 2.0, 2: 1.0}),
    "value of time": lambda city: with_av(with_links(city, toll={1: 2.0, 2: 3.0}), value_of_time=6.0),
    "closure": lambda city: with_links(city, open_CV={1: 0, 2: 0}, open_AV={4: 0}),
    "periods": two_periods,
    "scenarios": lambda city: two_periods(city, period_weight=[0.25] * 4 + [2.0] * 4),
    "linear demand": lambda city: elastic(city, linear_slope=[1.5, np.nan, 0.5, np.nan]),
    "exponential demand": lambda city: elastic(city, exponential_rate=[0.03, 0.02, np.nan, np.nan]),
    "node delay": lambda city: city.replace(nodes=table("node passing_time capacity b power", (2, 1.0, 90, 0.8, 2))),
    "preload": lambda city: with_links(city, preload={1: 30.0, 5: 10.0}),
    "turn penalty": lambda city: with_turn(city, 0.8, 0),
    "turn ban": lambda city: with_turn(city, 0.0, 1),
}
# The rate sets an AV's weight, and the periods of a schedule are its stages.
NOT_APPLICABLE = {(Dedicate, "pce"), (Stage, "scenarios")}


def conical(flow, link):
    room = 1 - flow / link["capacity"]
    return link["free_flow_time"] * (0.5 + (4 * room**2 + 1.5**2) ** 0.5 - 2 * room)


def nearby(planner, design):
    """The designs within a small step of each continuous decision."""
    choices = planner.choices(planner.rules)
    steps = {key: 0.01 * max(values) for key, values in choices.items() if isinstance(values[-1], float)}
    for moves in itertools.product((-1, 0, 1), repeat=len(steps)):
        yield design | {key: design[key] + move * step for (key, step), move in zip(steps.items(), moves, strict=True)}


def check(planner, result, matters=True, closed_forms=True):
    """The flows and the objective are the design's, and no design on the grid or nearby is better.

    `stage` has a bound only where its best capacities have `closed_forms`.
    """
    design, sign = planner.read(result), int(planner.sense)
    assert planner.allows(design, planner.rules)
    flow, value = planner.total(design, lambda found: found.flow), planner.objective(design)
    assert result.links.flow.to_numpy() == pytest.approx(flow, abs=1e-4 * flow.max())
    assert result.objective == pytest.approx(value, rel=1e-5)
    if len(planner.weights) == 1:
        assert result.links.time.to_numpy() == pytest.approx(planner.equilibria(design)[0].time, rel=1e-3)

    close = [other for other in nearby(planner, design) if planner.allows(other, planner.rules)]
    best = min(sign * planner.objective(other) for other in [*planner.designs(planner.rules), *close])
    assert sign * value <= best + 1e-4 * abs(best)
    assert result.bound is None or sign * result.bound <= best + 1e-6 * abs(best)
    if planner.command in ("select", "stage"):
        assert result.status == ("optimal" if closed_forms or planner.command == "select" else "feasible")

    # The feature has to matter, but a planner who routes the traffic pays no tolls.
    plain = type(planner)(PLANNERS[type(planner)]).total(design, lambda found: found.flow)
    untolled = isinstance(planner, Stage) and not planner.city.links.filter(like="toll").empty
    assert (np.abs(plain - flow).max() < 1e-3 * flow.max()) == (untolled or not matters)


def name(value):
    return getattr(value, "command", None) or value.replace(" ", "_")


@pytest.mark.parametrize(
    ("kind", "feature"),
    [pair for pair in itertools.product(PLANNERS, FEATURES) if pair not in NOT_APPLICABLE],
    ids=name,
)
def test_a_feature_of_the_instance(kind, feature):
    planner = kind(FEATURES[feature](PLANNERS[kind]))
    result = planner.run()
    check(planner, result, closed_forms=feature != "preload")
    if feature.endswith("demand") and kind in (Select, Expand, Design):
        net_benefit = planner.total(planner.read(result), lambda found: found.net_benefit)
        assert result.figures["net_benefit"] == pytest.approx(net_benefit, rel=1e-5)


@pytest.mark.parametrize("kind", PLANNERS, ids=name)
def test_a_curve_of_ones_own(kind):
    planner = kind(PLANNERS[kind], curve=conical)
    check(planner, planner.run(curve=conical), closed_forms=False)


OPTIONS = {
    "toll factor": (tolled, {"toll_factor": 1.5}),
    "distance factor": (lambda city: city, {"distance_factor": 2.0}),
    "queues": (
        lambda city: city.replace(nodes=table("node passing_time capacity power", (2, 1.0, 200, 2))),
        {"node_curve": "queue"},
    ),
}


@pytest.mark.parametrize("option", OPTIONS, ids=name)
@pytest.mark.parametrize("kind", PLANNERS, ids=name)
def test_an_option_of_assign(kind, option):
    prepare, options = OPTIONS[option]
    planner = kind(prepare(PLANNERS[kind]), **options)
    matters = not (kind is Stage and "factor" in option)
    check(planner, planner.run(**options), matters, closed_forms=option != "queues")


@pytest.mark.parametrize("kind", PLANNERS, ids=name)
def test_pairs_without_a_route_are_dropped_only_on_request(kind):
    planner = kind(PLANNERS[kind])
    expected = planner.run().objective
    back = table("origin destination class trips", (4, 1, "CV", 9), (4, 1, "AV", 9))
    planner.city = planner.city.replace(demand=pd.concat([DEMAND, back], ignore_index=True))
    with pytest.raises(roadopt.InputError, match="4 to 1"):
        planner.run()
    result = planner.run(drop_stranded=True)
    assert result.objective == pytest.approx(expected, rel=1e-6)
    assert result.figures["dropped_trips"] == result.tables["dropped"].trips.sum() == 18


@pytest.mark.parametrize(
    ("command", "columns"),
    [("select", {"build_cost": {7: 1.0}}), ("expand", {"expand_cost": {7: 1.0}, "capacity": [*LINKS.capacity, 0]})],
)
def test_a_pair_that_a_design_can_connect_is_not_dropped(command, columns):
    links = pd.concat([LINKS, LINKS[:1].assign(**{"from": 4, "to": 5})], ignore_index=True)
    demand = table("origin destination trips", (1, 5, 10), (5, 1, 3))
    city = with_links(roadopt.Instance(links, demand, budget=50.0), **columns)
    result = getattr(roadopt, command)(city, drop_stranded=True, threads=1, progress=False)
    assert (result.links.flow[7], result.figures["dropped_trips"]) == pytest.approx((10, 3))


@pytest.mark.parametrize("kind", PLANNERS, ids=name)
def test_a_hard_capacity_reroutes_the_drivers(kind):
    def barrier(model):
        model.barrier = pyo.Constraint(expr=model.flow[2] <= 15)

    planner = kind(PLANNERS[kind], limits={2: 15})
    check(planner, planner.run(drivers=barrier), closed_forms=False)


def test_price_charges_each_class_by_its_value_of_time():
    """Each class has a free road of 10 + 0.02 x, so y = (25 − toll / value of time) / 0.02 take the one of 5."""
    links = table(
        "from to capacity free_flow_time b power max_toll open_CV open_AV",
        (1, 2, 500, 10, 1, 1, None, 1, 0),
        (1, 2, 500, 10, 1, 1, None, 0, 1),
        (1, 2, 500, 5, 0, 1, 100, 1, 1),
    )
    demand = table("origin destination class trips", (1, 2, "CV", 1000), (1, 2, "AV", 1000))
    city = with_av(roadopt.Instance(links, demand, value_of_time=2.0), value_of_time=6.0)
    result = roadopt.price(city, by_class=True, threads=1, progress=False)
    assert [result.links.toll_CV[2], result.links.toll_AV[2]] == pytest.approx([25, 75], rel=1e-2)
    assert result.objective == pytest.approx(625 * 100, rel=1e-5)

    def cheap(model):
        model.cheap = pyo.Constraint(expr=model.class_toll[2, "AV"] <= 60)

    limited = roadopt.price(city, by_class=True, customize=cheap, threads=1, progress=False)
    assert limited.objective == pytest.approx(625 * 25 + 750 * 60, rel=1e-4)
