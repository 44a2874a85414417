import functools
import itertools

import networkx as nx
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from networks import table
from oracles import all_paths, graph_for
from pandas.testing import assert_frame_equal
from scipy.optimize import minimize

import roadopt
from roadopt import InfeasibleError, InputError, Instance, VehicleClass
from roadopt.formulations.dedication.fleet import Fleet
from roadopt.solvers.backends.answer import Solution
from roadopt.solvers.dedication import strategies
from roadopt.solvers.run import Status

RATES = [0, 0.25, 0.5, 0.75, 1]


def village(seed):
    """Five roads and a one-way street, with two periods."""
    random = np.random.default_rng(seed)
    roads = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)]
    ends = [*roads, *(road[::-1] for road in roads), (1, 3)]
    length = random.uniform(1, 1.5, 6)[[*range(5), *range(5), 5]]
    links = pd.DataFrame(ends, columns=["from", "to"]).assign(capacity=10.0, free_flow_time=length, length=length)
    rows = [(*random.choice(4, 2, replace=False), hour, random.uniform(15, 40)) for hour in (8, 8, 9)]
    return Instance(links, table("origin destination period trips", *rows), value_of_time=2.0)


@functools.lru_cache(maxsize=1)
def split_periods(city, rate):
    periods = []
    for _, trips in city.demand.groupby("period"):
        parts = [trips.assign(**{"class": v, "trips": s * trips.trips}) for v, s in (("CV", 1 - rate), ("AV", rate))]
        periods.append(city.replace(demand=pd.concat(parts), classes=[VehicleClass("CV"), VehicleClass("AV")]))
    return periods


def cost_by_paths(city, rate, dedicated, link_cost=None):
    """(3) minimised over the flows on all paths. `link_cost(flow)` gives other terms, and their derivatives."""
    mixed, automated, total = 1 / (1 + 0.1636 * rate + 0.5087 * rate**2), 1 / 1.6723, 0.0
    time, capacity = city.links.free_flow_time.to_numpy(), city.links.capacity.to_numpy()
    for part in split_periods(city, rate):
        on_link, classes, carries, loads = all_paths(part, [~dedicated, dedicated | True])
        if not carries.any(axis=1).all():
            return np.inf
        weight = on_link * np.where(classes == 0, 1.0, np.where(dedicated, automated, mixed)[:, None])

        def beckmann(x, weight=weight):
            flow = weight @ x
            if link_cost:
                return link_cost(flow)[0].sum(), weight.T @ link_cost(flow)[1]
            return time @ (flow + 0.03 * flow**5 / capacity**4), weight.T @ (time * (1 + 0.15 * (flow / capacity) ** 4))

        start = carries.T @ (loads / carries.sum(axis=1))
        carried = {"type": "eq", "fun": lambda x, a=carries, b=loads: a @ x - b, "jac": lambda _, a=carries: a}
        total += minimize(
            beckmann, start, jac=True, bounds=[(0, None)] * len(start), constraints=carried, tol=1e-10
        ).fun
    return city.value_of_time * total


def road_sets():
    for roads in itertools.product([False, True], repeat=6):
        yield np.array(roads)[[*range(5), *range(5), 5]]


@pytest.mark.parametrize(("seed", "rate", "upgrade_cost"), [(0, 0.5, 0), (1, 0.3, 0), (2, 0.7, 0.2), (3, 0.5, 0.5)])
def test_both_formulations_equal_enumeration(seed, rate, upgrade_cost):
    city = village(seed)
    costs = [cost_by_paths(city, rate, d) + upgrade_cost * city.links.length[d].sum() for d in road_sets()]
    assert min(costs) < costs[0] - 0.01
    on_models = itertools.product(("tight", "paper"), ("outer-approximation", "minlp"))
    for formulation, method in (("tight", "decomposition"), *on_models):
        options = {"formulation": formulation, "method": method, "upgrade_cost": upgrade_cost, "gap": 1e-7}
        result = roadopt.dedicate(city, rate=rate, **options)
        assert result.objective == pytest.approx(min(costs), rel=1e-6)
        assert result.status == ("locally_optimal" if method == "minlp" else "optimal")
        assert result.bound <= min(costs) * (1 + 1e-7)


def test_a_wrong_claim_of_the_minlp_solver_is_not_believed(monkeypatch):
    def pruning_wrongly(model, run, effort):
        model.dedicate[:].value = 0
        return Solution(Status.LOCALLY_OPTIMAL, base, None)

    base = roadopt.dedicate(village(0), rate=0.5, strategy="base").objective
    monkeypatch.setattr("roadopt.solvers.dedication.problem.solve_model", pruning_wrongly)
    result = roadopt.dedicate(village(0), rate=0.5, solver="bonmin")
    assert result.status == "locally_optimal"
    assert result.bound < result.objective < base


def whole_day():
    return roadopt.town(14, pairs=8, trips=30_000, seed=3)


@pytest.fixture(scope="module")
def town():
    """In its three busiest hours."""
    town = whole_day()
    hours = town.demand.groupby("period").trips.sum().nlargest(3).index
    return town.replace(demand=town.demand[town.demand.period.isin(hours)])


@pytest.fixture(scope="module")
def sweep(town):
    return roadopt.dedicate(town, rate=RATES, strategy="all", gap=1e-6)


def designs_of(result):
    return result.links.filter(regex="^dedicated_").to_numpy().T


def test_conventional_vehicles_keep_a_route_and_no_road_is_spare(town):
    result = roadopt.dedicate(town, rate=0.5)
    dedicated = result.links.dedicated.to_numpy() == 1
    assert dedicated.any()
    assert not result.links.flow_CV[dedicated].any()
    graph = graph_for(town, None, np.where(dedicated, np.inf, 1.0))
    assert all(nx.has_path(graph, *pair) for pair in zip(town.demand.origin, town.demand.destination, strict=True))
    assert (result.links.flow_AV.to_numpy().reshape(-1, 2).sum(axis=1)[dedicated[::2]] > 0).all()


@pytest.mark.parametrize(
    ("strategy", "horizon"),
    [("incremental", None), ("long-term", 0.5), ("long-term", 1), ("hybrid", None), ("hybrid", 1), ("joint", 0.5)],
)
def test_nested_strategies_are_nested(town, strategy, horizon):
    result = roadopt.dedicate(town, rate=RATES, strategy=strategy, horizon=horizon)
    designs = designs_of(result)
    assert (np.diff(designs, axis=0) >= 0).all()
    assert designs[2].any()
    assert (result.bound is None) == (strategy != "joint")


def test_joint_lies_between_the_stage_optima_and_the_other_nested_strategies(sweep):
    stages = sweep.tables["stages"]
    totals = stages.groupby("strategy").cost.sum()
    assert sweep.bound - 1e-6 <= totals["optimal"] <= totals["joint"] * (1 + 1e-6)
    assert sweep.objective == pytest.approx(totals["joint"])
    assert totals["joint"] <= totals[["incremental", "long-term", "hybrid"]].min() + 1e-6
    at_horizon = stages[stages.rate == 0.75].set_index("strategy").cost
    assert at_horizon["long-term"] == at_horizon["hybrid"] == at_horizon["optimal"]


def test_the_tables_columns_for_one_road():
    links = table("from to capacity free_flow_time length", (1, 2, 100, 0.1, 5), (2, 1, 100, 0.1, 5))
    city = Instance(links, table("origin destination trips", (1, 2, 120)), value_of_time=10)
    row = roadopt.dedicate(city, rate=0.5, capacity_gain=[2]).tables["stages"].iloc[-1]
    delay = 0.1 * 0.15 * 0.9**4
    expected = {
        "cost": 90 * (1 + 0.03 * 0.9**4), "roads": 0, "congestion": 0.45, "mean_saturation": 0.9, "length_above_75": 5,
        "length_above_100": 0, "av_time": 60 * (0.1 + delay), "total_delay": 120 * delay, "total_distance": 600,
    }  # fmt: skip
    assert row[list(expected)].to_dict() == pytest.approx(expected)


def test_the_stand_in_reaches_its_known_optimum_and_is_called_synthetic():
    result = roadopt.dedicate("delft-standin", rate=0.9)
    assert (result.status, result.objective) == ("optimal", pytest.approx(56_823.29, rel=1e-4))
    assert result.tables["stages"].cost[0] == pytest.approx(57_094.79, abs=0.01)
    assert "Synthetic, not Delft" in str(result)


def test_a_time_limit_leaves_a_design_and_an_honest_gap(monkeypatch):
    monkeypatch.setattr("roadopt.solvers.run._GRACE", 1e3)  # A busy machine would leave out the first bound.
    result = roadopt.dedicate("delft-standin", rate=0.5, time_limit=0)
    assert result.status == "time_limit"
    assert result.bound <= 76_720.88 <= result.objective


def test_budget_and_eligible_roads(town):
    best = roadopt.dedicate(town, rate=0.5)
    length = town.links.length[best.links.dedicated == 1].sum()
    thrifty = roadopt.dedicate(town, rate=0.5, upgrade_cost=0.01, budget=0.005 * length)
    assert 0 < town.links.length[thrifty.links.dedicated == 1].sum() <= length / 2
    barred = town.replace(links=town.links.assign(dedicable=1 - best.links.dedicated * (town.links.index % 2)))
    assert not (roadopt.dedicate(barred, rate=0.5).links.dedicated & best.links.dedicated).any()


def test_each_hour_alone_costs_less_than_with_the_roads_of_the_day():
    town = whole_day()
    hours = [roadopt.dedicate(town, rate=0.5, period=hour).objective for hour in town.demand.period.unique()]
    assert sum(hours) < roadopt.dedicate(town, rate=0.5).objective


def test_a_table_per_class_sets_the_rate(town):
    parts = [town.demand.assign(**{"class": v, "trips": s * town.demand.trips}) for v, s in (("av", 0.4), ("cv", 0.6))]
    both = town.replace(demand=pd.concat(parts), classes=())
    for given, rate in ((None, 0.4), (0.7, 0.7)):
        assert roadopt.dedicate(both, rate=given).objective == pytest.approx(
            roadopt.dedicate(town, rate=rate).objective
        )


@pytest.mark.parametrize("strategy", ["optimal", "incremental", "long-term", "hybrid", "joint"])
def test_edits_hold_at_every_stage(town, strategy):
    def one_road(model):
        model.few = pyo.Constraint(expr=sum(model.dedicate[road] for road in model.roads) <= 1)

    result = roadopt.dedicate(town, rate=[0.3, 0.6], strategy=strategy, customize=one_road)
    assert designs_of(result).sum(axis=1).tolist() == [2, 2]
    assert not any("beyond" in note for note in result.notes)


def test_a_changed_objective_and_an_impossible_edit(town):
    def reward(model):
        model.cost.expr -= 1e4 * sum(model.dedicate.values())

    result = roadopt.dedicate(town, rate=1, customize=reward)
    assert result.links.dedicated.all()
    assert result.objective == pytest.approx(result.figures["travel_cost"] - 1e4 * len(town.links))
    with pytest.raises(InfeasibleError, match=r"all_roads|dedicate"):
        roadopt.dedicate(
            town,
            rate=0.5,
            customize=lambda m: m.add_component(
                "all_roads", pyo.Constraint(expr=sum(m.dedicate.values()) >= len(town.links))
            ),
        )


def test_any_convex_link_cost_is_solved_by_the_model_alone():
    def exponential(model):
        for block in model.period.values():
            for a in model.links:
                block.link_cost[a] = pyo.exp(block.weighted_flow[a] / 10) + block.weighted_flow[a]

    def in_time_units(flow):
        return (np.exp(flow / 10) + flow) / 2, (np.exp(flow / 10) / 10 + 1) / 2

    city = village(0)
    best = min(cost_by_paths(city, 0.5, roads, in_time_units) for roads in road_sets())
    ours = roadopt.dedicate(city, rate=0.5, customize=exponential, gap=1e-6)
    assert (ours.status, ours.objective) == ("optimal", pytest.approx(best, rel=1e-5))
    assert "alone" in ours.notes[0]


def test_a_curve_of_the_users_own_equals_the_same_curve_on_the_kernel():
    own = roadopt.dedicate(village(1), rate=0.5, curve=lambda flow, link: link["free_flow_time"] * (1 + 0.015 * flow))
    assert own.objective == pytest.approx(roadopt.dedicate(village(1), rate=0.5, curve="quadratic").objective, rel=1e-4)


def test_a_cost_that_is_not_convex_is_refused():
    with pytest.raises(InputError, match="falls"):
        roadopt.dedicate(village(1), rate=0.5, curve=lambda flow, link: 10 / (1 + flow))


def test_an_interrupted_sweep_goes_on_from_its_saved_stages(town, tmp_path, monkeypatch):
    real, solved = strategies.best_roads, []

    def dying(problem, *rest):
        solved.append(problem.fleet.rate)
        if len(solved) == 3:
            raise MemoryError
        return real(problem, *rest)

    options = {"rate": RATES, "strategy": "incremental"}
    whole = roadopt.dedicate(town, **options)
    monkeypatch.setattr(strategies, "best_roads", dying)
    with pytest.raises(MemoryError):
        roadopt.dedicate(town, out=tmp_path, **options)
    assert_frame_equal(roadopt.dedicate(town, out=tmp_path, **options).links, whole.links)
    assert solved == [0, 0.25, 0.5, 0.5, 0.75, 1]
    assert {"strategies.png", "subnetworks-incremental.png"} <= {path.name for path in tmp_path.iterdir()}
    for change in ({"value_of_time": 5}, {"customize": lambda m: m.dedicate[0].fix(0)}):
        solved.append(None)
        roadopt.dedicate(town, rate=0.25, out=tmp_path, **change)
        assert solved[-1] == 0.25


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rate": 50}, "rate must lie between 0 and 1, not 50"),
        ({"rate": [0.5, 0.25]}, "rates must rise"),
        ({"period": 3}, "unknown period '3'; choose from 7, 8, 9"),
        ({"horizon": 0.8}, "not one of the rates"),
        ({"weights": [1]}, "1 weights for 7 rates"),
        ({"strategy": "longterm"}, "did you mean 'long-term'"),
        ({"capacity_gain": [-2]}, "capacity factor"),
        (
            {"instance": "sioux-pricing-8", "method": "minlp"},
            "no place for links with a build_cost; use the method decomposition",
        ),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        roadopt.dedicate(**{"instance": "delft-standin", **options})


@pytest.mark.parametrize("nodes", [4, 46, 300])
def test_towns_are_seeded_connected_and_of_the_size_asked(nodes):
    one, again = roadopt.town(nodes, trips=1000, seed=1), roadopt.town(nodes, trips=1000, seed=1)
    assert_frame_equal(one.demand, again.demand)
    assert nx.is_strongly_connected(graph_for(one, None, np.ones(len(one.links))))
    assert (len(one.nodes), one.demand.trips.sum()) == (nodes, pytest.approx(1000))


def test_a_builder_sees_tables_that_were_edited_in_place():
    town = roadopt.town(5)
    before = Fleet(0.5).split(town).demand.trips.sum()
    town.demand["trips"] *= 2
    assert Fleet(0.5).split(town).demand.trips.sum() == pytest.approx(2 * before)
