import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from networks import table

import roadopt
from roadopt import InfeasibleError, InputError, Instance, VehicleClass

SIOUX_BECKMANN = 4_231_335.28710744
ON_KERNEL = ["paths", "frank-wolfe", "convex-simplex", "convex-gub"]
METHODS = [*ON_KERNEL, "model"]


def two_roads(trips=10, **columns):
    """Times 1 + x and 3 + x."""
    links = table("from to capacity free_flow_time b power", (1, 2, 1, 1, 1, 1), (1, 2, 3, 3, 1, 1))
    return Instance(links.assign(**columns), table("origin destination trips", (1, 2, trips)))


@pytest.mark.parametrize(
    ("name", "options", "beckmann"),
    [
        ("SiouxFalls", {}, SIOUX_BECKMANN),
        ("Anaheim", {}, 1_286_032.17109602),
        ("Barcelona", {}, 1_265_654.92203176),
        ("Winnipeg", {}, 827_911.494629963),
        ("Chicago-Sketch", {"toll_factor": 0.02, "distance_factor": 0.04}, 17_313_018.7387477),
        ("Chicago-Sketch", {}, 16_748_438.60),
        ("Berlin-Friedrichshain", {}, 618_038.880728),
        ("Eastern-Massachusetts", {}, 26_160.3459229),
    ],
)
def test_published_objectives_and_flows(shared, name, options, beckmann):
    city = roadopt.load(shared / "data/tntp" / name)
    result = roadopt.assign(city, gap=1e-13, **options)
    assert (result.status, result.objective) == ("optimal", pytest.approx(beckmann, rel=1e-9))
    assert result.bound <= result.objective
    published = list((shared / "data/tntp" / name).glob("*_flow.tntp"))
    if published and (options or name != "Chicago-Sketch"):
        unique = city.network.delay > 0
        flow = pd.read_csv(published[0], sep=r"\s+")["Volume"]
        assert result.links.flow[unique].to_numpy() == pytest.approx(flow[unique].to_numpy(), abs=0.05)


@pytest.mark.parametrize("method", ON_KERNEL)
def test_each_method_is_within_its_gap_on_sioux_falls(method):
    result = roadopt.assign("sioux-falls", method=method)
    assert result.status == "optimal"
    assert result.bound - 1e-6 <= SIOUX_BECKMANN <= result.objective + 1e-6
    assert result.objective - result.bound == pytest.approx(result.gap * result.figures["total_time"], abs=1e-6)
    convergence = result.tables["convergence"]
    assert convergence.seconds.is_monotonic_increasing
    assert convergence.gap.iloc[-1] == pytest.approx(result.gap)


def test_ipopt_agrees_on_sioux_falls(ipopt):
    result = roadopt.assign("sioux-falls", solver=ipopt)
    assert (result.status, result.objective) == ("optimal", pytest.approx(SIOUX_BECKMANN, rel=1e-9))
    assert result.links.flow.to_numpy() == pytest.approx(roadopt.assign("sioux-falls").links.flow, abs=0.01)


def test_marginal_tolls_make_the_system_optimum_an_equilibrium():
    city = roadopt.load("sioux-falls")
    best = roadopt.assign(city, objective="system")
    assert best.objective == pytest.approx(7_194_256.05, rel=1e-9)
    assert best.figures["price_of_anarchy"] == pytest.approx(7_480_225.34 / 7_194_256.05)
    tolled = roadopt.assign(city.replace(links=city.links.assign(toll=best.links.marginal_toll)), toll_factor=1)
    assert tolled.links.flow.to_numpy() == pytest.approx(best.links.flow, abs=0.01)


@pytest.mark.parametrize("method", METHODS)
def test_pigous_example_has_a_price_of_anarchy_of_four_thirds(method):
    pigou = two_roads(1, capacity=1, free_flow_time=[1e-9, 0.5], b=[1e9, 1], power=[1, 0])
    result = roadopt.assign(pigou, objective="system", method=method)
    assert result.figures["price_of_anarchy"] == pytest.approx(4 / 3, rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("column", "value", "served"),
    [("linear_slope", 1, 16 / 3), ("linear_slope", 20, 0), ("exponential_rate", np.log(2.5) / 4, 4)],
)
def test_elastic_demand_meets_its_closed_form(method, column, value, served):
    """With both roads in use, q trips cost 2 + q / 2."""
    city = two_roads()
    result = roadopt.assign(city.replace(demand=city.demand.assign(**{column: value})), method=method, gap=1e-9)
    assert result.figures["trips"] == pytest.approx(served, abs=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_classes_weigh_tolls_by_their_own_value_of_time(method):
    classes = [VehicleClass("rich", value_of_time=10), VehicleClass("poor", pce=2, value_of_time=0.1)]
    demand = table("origin destination class trips", (1, 2, "rich", 2), (1, 2, "poor", 3))
    result = roadopt.assign(two_roads(toll=[1, 0]).replace(demand=demand, classes=classes), method=method)
    assert result.links[["flow", "flow_rich", "flow_poor"]].to_numpy() == pytest.approx(
        np.array([[2, 2, 0], [6, 0, 3]]), abs=1e-6
    )
    assert result.tables["pairs"].query("trips > 0").cost.tolist() == pytest.approx([3.1, 9])


def test_periods_are_solved_apart_and_added_up():
    city = two_roads().replace(demand=table("origin destination period trips", (1, 2, 8, 10), (1, 2, 9, 1)))
    result = roadopt.assign(city)
    assert result.tables["periods"].flow.tolist() == pytest.approx([6, 4, 1, 0])
    assert result.links[["flow", "time"]].to_numpy() == pytest.approx(np.array([[7, 44 / 7], [4, 7]]))
    assert result.objective == pytest.approx(sum(roadopt.assign(city, period=hour).objective for hour in (8, "9")))
    with pytest.raises(InputError, match="unknown period '7'; choose from 8, 9"):
        roadopt.assign(city, period=7)


@pytest.mark.parametrize("method", METHODS)
def test_zero_time_cycles_loops_and_trips_within_a_zone(method):
    links = table(
        "from to capacity free_flow_time",
        (1, 2, 1, 0),
        (2, 1, 1, 0),
        (2, 2, 1, 0),
        (2, 3, 1, 1),
        (1, 3, 1, 1),
        (3, 2, 1, 0),
    )
    result = roadopt.assign(Instance(links, table("origin destination trips", (1, 3, 2), (1, 1, 5))), method=method)
    assert result.links.flow[[3, 4]].tolist() == pytest.approx([1, 1], abs=1e-3)
    assert result.tables["pairs"].iloc[0].tolist() == [1, 1, 5, 0]
    assert result.figures["trips"] == pytest.approx(7)


@pytest.mark.parametrize("method", METHODS)
def test_demand_that_uses_no_link(method):
    result = roadopt.assign(two_roads(0), method=method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(0, abs=1e-8))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("elastic", [{}, {"linear_slope": 1}])
def test_trips_without_a_route_are_listed(method, elastic):
    demand = table("origin destination trips", (1, 2, 1), (2, 1, 1), (3, 1, 1)).assign(**elastic)
    with pytest.raises(InputError, match="position 1: no route from 2 to 1, from 3 to 1"):
        roadopt.assign(two_roads().replace(demand=demand, nodes=table("node", (3,))), method=method)


def test_a_run_that_stops_short_says_so():
    assert roadopt.assign("sioux-falls", max_iterations=2).status == "iteration_limit"
    assert roadopt.assign("sioux-falls", solver="ipopt", gap=0).status == "stalled"
    stopped = roadopt.assign("sioux-falls", time_limit=0)
    assert (stopped.status, stopped.figures["trips"]) == ("time_limit", 360_600)
    assert stopped.gap > 0.1


def test_sasakis_node_curves_meet_their_closed_forms():
    nodes = table("node capacity passing_time b power", (1, 20, 2, 0.5, 2))
    city = two_roads().replace(nodes=nodes)
    for curve, time, integral in [("power", 2.25, 20 + 10 / 12), ("queue", 2 / 0.75, 40 * np.arctanh(0.5))]:
        result = roadopt.assign(city, node_curve=curve)
        assert result.tables["nodes"].iloc[0].tolist() == pytest.approx([1, 10, time])
        assert result.objective == pytest.approx(44 + integral)
    with pytest.raises(InputError, match="do not fit the capacity of node 1"):
        roadopt.assign(two_roads(25).replace(nodes=nodes), node_curve="queue")


def test_the_piecewise_system_optimum_equals_the_lp():
    ours, lp = (
        roadopt.assign("sioux-falls", objective="system", curve="piecewise", method=m) for m in ("paths", "model")
    )
    assert (ours.status, lp.status) == ("optimal", "optimal")
    assert ours.objective == pytest.approx(lp.objective, rel=1e-9)
    assert 7_194_256 < lp.objective < 1.1 * 7_194_256


@pytest.mark.parametrize("objective", ["user", "system"])
def test_a_curve_of_the_users_own(objective):
    def bpr(flow, link):
        return link["free_flow_time"] * (1 + 0.15 * pyo.exp(4 * pyo.log(1e-12 + flow / link["capacity"])))

    ours, plain = (roadopt.assign("sioux-falls", objective=objective, curve=curve) for curve in (bpr, "bpr"))
    assert (ours.status, ours.objective) == ("optimal", pytest.approx(plain.objective, rel=1e-8))


def test_an_edit_is_obeyed_and_reported():
    def cap(model, limit=5):
        model.cap = pyo.Constraint(expr=model.flow[0] <= limit)

    result = roadopt.assign(two_roads(), customize=cap)
    assert result.links.flow.tolist() == pytest.approx([5, 5])
    assert (result.status, result.gap, result.bound) == ("locally_optimal", None, None)
    assert result.figures["unedited_gap"] == pytest.approx(1 - 60 / 70)
    with pytest.raises(InputError, match="customize needs the method model"):
        roadopt.assign(two_roads(), customize=cap, method="paths")
    with pytest.raises(InfeasibleError, match="cap"):
        roadopt.assign(two_roads(), customize=lambda model: cap(model, -1))


def test_a_pricing_design_is_assigned_as_it_was_priced():
    city = roadopt.load("sioux-pricing-8")
    priced = roadopt.price(
        city, design=table("from to toll built open_hazmat", (9, 17, 0.1, 1, 0), (1, 2, 0.02, 0, 1))
    ).links
    result = roadopt.assign(city.replace(links=city.links.assign(**priced.filter(regex="^(toll|built|open_)"))))
    assert result.links.flow.to_numpy() == pytest.approx(priced.flow, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": "sytem"}, "did you mean 'system'"),
        ({"gap": -1}, "gap must be at least 0"),
        ({"toll_factor": -1}, "toll_factor"),
        ({"distance_factor": 1}, "needs a length"),
        ({"breakpoints": [2, 1]}, "breakpoints must rise"),
        ({"period": 9}, "no periods"),
        ({"solver": "highs"}, "not linear"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        roadopt.assign(two_roads(), **options)
