import json

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from click.testing import CliRunner
from hypothesis import given, strategies as st
from networks import random_city, table
from pandas.testing import assert_frame_equal

import roadopt
from roadopt import InfeasibleError, InputError, Instance
from roadopt.cli import main
from roadopt.commands.reliability import _sweep
from roadopt.formulations.assignment.setting import Setting
from roadopt.reports.reliability_maps import grades
from roadopt.solvers.edits import Edits
from roadopt.solvers.reliability.problem import Widening
from roadopt.solvers.run import Run

METHODS = ["gradient", "hooke-jeeves", "model"]
TABLE_6 = table("from to expansion", (1, 3, 1000), (3, 1, 1000), (2, 7, 375), (7, 2, 375), (3, 4, 125), (4, 3, 125))


def design(city="hou-7", **options):
    return roadopt.reliability(city, progress=False, threads=1, **options)


def hou(**links):
    city = roadopt.load("hou-7")
    return city.replace(links=city.links.assign(**links))


def root_mean_square(ratios, links):
    return pyo.sqrt(sum(ratio**2 for ratio in ratios) / len(links))


def slopes(judge, expansion, way):
    """The objective's slope along a way, by the gradient and by a central difference."""
    trial = judge.evaluate(expansion)
    up, down = (judge.evaluate(expansion + step * way).score.cost for step in (1e-3, -1e-3))
    return judge.gradient(trial, judge.planner.formulas.slopes(trial.x, 0)) @ way, (up - down) / 2e-3


def test_the_bundled_network_is_the_shared_one(shared):
    bundled, original = roadopt.load("hou-7"), roadopt.load(shared / "instances/hou-7")
    assert_frame_equal(bundled.links, original.links)
    assert_frame_equal(bundled.demand, original.demand)


def test_the_papers_plan():
    result = design(design=TABLE_6)
    figures = [100 * result.figures[name] for name in ("reliability_today", "reliability", "expansion_ratio")]
    assert figures == pytest.approx([25.83, 41.02, 10.65], abs=0.005)
    route = result.tables["paths"].set_index("nodes").loc["2-6-5"]
    assert [route.share_today, route.share] == pytest.approx([0.4565, 0.3809], abs=5e-5)
    # Section 6.3: five links go from red to brown, and none is at 75% or more.
    before, after = grades(result.links["reliability_today"]), grades(result.links["reliability"])
    assert ((before == 0) & (after == 1)).sum() == 5
    assert after.max() == 2


def test_the_default_and_the_model_reach_the_best_known_objective(ipopt):
    found, by_model = design(), design(solver=ipopt)
    assert found.objective >= 0.303777
    assert (found.status, found.bound) == ("feasible", None)
    assert by_model.objective == pytest.approx(found.objective, abs=1e-8)
    assert by_model.figures["model_objective"] == pytest.approx(by_model.objective, abs=1e-6)


def test_sweeps_beat_hooke_jeeves_and_trade_reliability_for_cost():
    options = {"theta": [0.95, 0.1], "control": [1, 1.5]}
    found = design(starts=2, **options).tables["sweep"]
    papers = design(method="hooke-jeeves", **options)
    assert (found["objective"] >= papers.tables["sweep"]["objective"]).all()
    assert (found.groupby("theta")[["reliability", "expansion_ratio"]].diff().dropna() < 0).all(axis=None)
    assert found["total_time_today"].to_numpy()[::2] / 60 == pytest.approx([2506.1, 3280.7], abs=0.05)
    assert (papers.links["expansion"] % 62.5 == 0).all()
    assert papers.pictures["sweep"]().axes


@pytest.mark.parametrize(("trips", "control"), [(800, 0.2), (1500, 0.1), (1500, 0.5), (100, 1)])
def test_one_road_against_its_closed_form(trips, control):
    """F = max(1 − q / c, 0) − d (c / 1000 − 1) is best at c = √(1000 q / d), or else as it is."""
    road = table("from to capacity free_flow_time length", (1, 2, 1000, 5, 3))
    capacities = np.array([1000, max(np.sqrt(1000 * trips / control), 1000)])
    best = (np.maximum(1 - trips / capacities, 0) - control * (capacities / 1000 - 1)).max()
    city = Instance(road, table("origin destination trips", (1, 2, trips)))
    assert design(city, control=control).objective == pytest.approx(best, abs=1e-8)


@given(st.integers(0, 10_000), st.sampled_from([0, 0.3, 5]), st.sampled_from(["delay", "length", root_mean_square]))
def test_the_gradient_against_finite_differences(seed, theta, saturation):
    city, random = random_city(seed, nodes=4, extra=2, pce=True), np.random.default_rng(seed)
    judge = Widening(city, _sweep(city, Setting(), [theta], [0.7], None, saturation, Run())[0], Edits()).judge
    found, expected = slopes(judge, random.uniform(1, 30, len(city.links)), random.normal(size=len(city.links)))
    assert found == pytest.approx(expected, abs=1e-6)


def test_the_tables_follow_the_papers_equations():
    result = design(design=TABLE_6)
    links, paths, pairs, city = result.links, result.tables["paths"], result.tables["pairs"], hou()
    assert links["reliability"].to_numpy() == pytest.approx(1 - links["flow"] / (1600 + links["expansion"]))
    free = [city.links["free_flow_time"][list(map(int, text.split()))].sum() for text in paths["links"]]
    assert paths["reliability"].to_numpy() == pytest.approx(1 - ((paths["time"] / free - 1) / 0.15) ** 0.25)
    unblocked = (paths["flow"] * paths["reliability"]).groupby([paths["origin"], paths["destination"]]).sum()
    assert pairs["reliability"].to_numpy() == pytest.approx(unblocked.to_numpy() / pairs["trips"])
    assert result.figures["reliability"] == pytest.approx(unblocked.sum() / 9460)


def test_a_definition_of_ones_own_reaches_the_search_and_the_model():
    def by_length(ratios, links):
        weighted = sum(ratio * link["length"] for ratio, link in zip(ratios, links, strict=True))
        return weighted / sum(link["length"] for link in links)

    named = design(saturation="length", starts=1).objective
    assert named > 0.31
    assert design(saturation=by_length, starts=1).objective == pytest.approx(named, abs=1e-8)
    assert design(saturation=by_length, method="model").objective == pytest.approx(named, abs=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_edits_and_the_instances_bounds_hold(method):
    def edit(model):
        model.cap = pyo.Constraint(expr=model.expansion_ratio <= 0.12)
        model.floor = pyo.Constraint(expr=model.link_reliability[3] >= 0.4)
        model.expansion[1].fix(50)

    city = hou(expand_cost=[1] * 17 + [None], expand_max=[300] + [None] * 17, expand_min=[0] * 16 + [20, 20])
    result = design(city, method=method, customize=edit, starts=1)
    expansion, again = result.links["expansion"], design(city, design=result.links)
    assert again.figures["expansion_ratio"] <= 0.12 + 1e-6
    assert again.links["reliability"][3] >= 0.4 - 1e-6
    assert expansion[[0, 1, 16, 17]].tolist() == pytest.approx([300, 50, 20, 0], abs=1e-3)
    assert result.objective == pytest.approx(again.objective, abs=1e-9)
    assert result.model.expansion[0].value == expansion[0]


@pytest.mark.parametrize("method", METHODS)
def test_plans_are_ranked_by_an_edited_objective(method):
    def cheapest_for_half(model):
        model.objective.deactivate()
        model.half = pyo.Constraint(expr=model.reliability >= 0.5)
        model.least = pyo.Objective(expr=model.expansion_ratio)

    result = design(method=method, customize=cheapest_for_half, starts=1)
    assert result.objective == pytest.approx(result.figures["expansion_ratio"])
    assert 0.5 - 1e-6 <= result.figures["reliability"] < 0.51


@pytest.mark.parametrize("method", METHODS)
def test_an_edited_follower_is_left_to_the_model(method):
    def fixed_times(model):
        model.travel_time.deactivate()
        model.time.fix(10.0)

    result = design(method=method, customize=fixed_times, starts=1)
    assert "model alone was used" in result.notes[0]
    assert (result.links["time"] == 10).all()
    assert result.tables["paths"].set_index("nodes")["share"]["2-6-5"] == pytest.approx(0.5, abs=1e-3)
    assert result.objective == pytest.approx(pyo.value(result.model.objective))


def test_an_edited_expression_is_not_ignored():
    def always_unblocked(model):
        for path in model.paths:
            model.path_reliability[path] = 1 + 0 * model.saturation[0]

    assert design(customize=always_unblocked, method="hooke-jeeves").objective == pytest.approx(1)


def test_an_edit_with_integers_goes_to_bonmin():
    def two_links(model):
        model.widened = pyo.Var(model.links, within=pyo.Binary)
        model.needs = pyo.Constraint(model.links, rule=lambda m, a: m.expansion[a] <= 3000 * m.widened[a])
        model.two = pyo.Constraint(expr=sum(model.widened.values()) <= 2)

    result = design(hou(expand_cost=[1] * 8 + [None] * 10), customize=two_links, method="model")
    assert result.tables["expansions"][["from", "to"]].to_numpy().tolist() == [[1, 3], [3, 1]]


@pytest.mark.parametrize("power", [1, 2])
def test_a_given_plan_must_keep_the_edits(power):
    def small(model):
        model.small = pyo.Constraint(expr=(model.expansion[0] / 500) ** power <= 1)

    with pytest.raises(InfeasibleError, match=r"small|given_plan"):
        design(design=TABLE_6, customize=small)


@pytest.mark.parametrize("method", METHODS)
def test_without_time_the_plan_is_todays_network(method):
    result = design(method=method, time_limit=0)
    assert result.status == "time_limit"
    assert result.objective == pytest.approx(0.2583, abs=5e-5)


def test_sioux_falls_gains_from_a_start_beyond_saturation():
    near, far = (design("sioux-falls", control=0.2, starts=starts) for starts in (1, 2))
    assert far.objective > 10 * near.objective > 10 * near.figures["reliability_today"]


def test_the_plain_model_solves_from_its_own_start():
    solution = roadopt.solve(roadopt.reliability_model("hou-7"), solver="ipopt", progress=False)
    assert solution.objective == pytest.approx(0.303777, abs=1e-6)


@pytest.mark.parametrize(
    ("city", "options", "message"),
    [
        (hou(), {"theta": [1, -1]}, "theta must be at least 0"),
        (hou(), {"control": -1}, "control must be at least 0"),
        (hou(), {"control": 0}, "capacity is free"),
        (hou(length=None), {}, "the links have no length"),
        (hou(length=[None] + [1] * 17), {}, "length is blank"),
        (hou(length=[0] + [1] * 17), {}, "length of 0 capacity is free"),
        (hou(build_cost=1), {}, "no route"),
        (hou().replace(budget=5), {}, "does not take a budget"),
        (hou(), {"saturation": "dealy"}, "did you mean 'delay'"),
        (hou(), {"solver": "highs"}, "not linear"),
        (hou(), {"solver": "ipopt", "method": "hooke-jeeves"}, "need the method model"),
        (hou(), {"design": TABLE_6.assign(expansion=-1)}, "expansion is negative"),
        (hou(), {"design": TABLE_6.assign(to=1)}, "no such link"),
        (hou(), {"design": TABLE_6[["from", "to"]]}, "'expansion' is missing"),
        (hou(expand_max=500), {"design": TABLE_6}, "outside what"),
    ],
)
def test_bad_input(city, options, message):
    with pytest.raises(InputError, match=message):
        design(city, **options)


def test_the_command_writes_a_plan_that_evaluates_to_its_objective(tmp_path):
    command = ["reliability", "hou-7", "--theta", "0.5", "--control", "1", "--paths", "all", "--out", str(tmp_path)]
    assert CliRunner().invoke(main, command).exit_code == 0
    summary, links = json.loads((tmp_path / "summary.json").read_text()), pd.read_csv(tmp_path / "links.csv")
    assert list(links)[:6] == ["from", "to", "flow", "time", "expansion", "reliability"]
    assert design(theta=0.5, design=tmp_path / "links.csv").objective == pytest.approx(summary["objective"])
    pictures = {path.stem for path in tmp_path.glob("*.png")}
    assert pictures == {"expansion", "links", "links_today", "pairs", "pairs_today"}


FEATURES = ["classes", "elastic demand", "junctions", "periods", "curve"]


def featured(feature):
    """`hou-7` with a feature of the traffic model, and the options that go with it."""
    city = hou(preload=np.arange(18) * 5.0)
    demand = city.demand
    if feature == "classes":
        classes = [roadopt.VehicleClass("car"), roadopt.VehicleClass("lorry", pce=2, value_of_time=3)]
        demand = pd.concat([demand.assign(**{"class": "car"}), demand.assign(**{"class": "lorry"}, trips=20)])
        links = city.links.assign(toll=np.arange(18) % 3, open_lorry=[0] + [1] * 17)
        return city.replace(links=links, demand=demand, classes=classes, value_of_time=1), {}
    if feature == "elastic demand":
        odd = np.arange(len(demand)) % 2
        return city.replace(demand=demand.assign(linear_slope=3.0 * odd, exponential_rate=0.02 * (1 - odd))), {}
    if feature == "junctions":
        turns = table("from via to penalty banned", (2, 6, 5, 2, 0), (1, 3, 4, 0, 1))
        return city.replace(nodes=city.nodes.assign(passing_time=0.5, capacity=4000), turns=turns), {}
    if feature == "periods":
        quiet = demand.iloc[2:].assign(period="pm", trips=150, period_weight=3)
        return city.replace(demand=pd.concat([demand.assign(period="am", period_weight=1), quiet])), {}
    return city, {"curve": "conical"}


def every_outcome(model):
    block = model.period["am"] if hasattr(model, "period") else model
    terms = [model.travel_time / 1e5, model.net_benefit / 3e5, block.time[3] / 10, block.path_reliability[0]]
    terms += [next(iter(part.values())) / size for part, size in ((block.trip_cost, 10), (block.share, 1))]
    terms += [list(model.class_flow.values())[-1] / 1e3, model.node_flow[1] / 1e3, model.vehicle_time[2] / 1e4]
    model.objective.expr += sum(term**2 for term in terms)


def hard_capacity(model):
    model.room = pyo.Constraint(expr=model.flow[0] <= 1100 + model.added_capacity[0])
    model.link_term[2] = model.link_term[2].expr + 1e-4 * model.flow[2] ** 2


@pytest.mark.parametrize("drivers", [None, hard_capacity])
@pytest.mark.parametrize("feature", FEATURES)
def test_the_gradient_of_every_outcome_with_every_feature(feature, drivers):
    (city, options), random = featured(feature), np.random.default_rng(0)
    periods = _sweep(city, Setting(**options), [0.3], [1], 3, "delay", Run(threads=1))[0]
    judge = Widening(city, periods, Edits(customize=every_outcome, drivers=drivers)).judge
    found, expected = slopes(judge, random.uniform(20, 60, 18), 100 * random.normal(size=18))
    assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("feature", FEATURES)
def test_a_plan_has_the_flows_of_the_logit_assignment(feature):
    city, options = featured(feature)
    result = design(city, design=TABLE_6, **options)
    widened = city.replace(links=city.links.assign(capacity=1600 + result.links["expansion"]))
    assigned = roadopt.assign(widened, theta=0.95, method="model", progress=False, **options)
    assert result.links["flow"].to_numpy() == pytest.approx(assigned.links["flow"].to_numpy(), rel=1e-6)
    assert result.figures.get("net_benefit") == pytest.approx(assigned.figures.get("net_benefit"))
    if feature != "classes":
        with pytest.raises(InputError, match=r"method model has no place for .*; use the method gradient"):
            design(city, method="model", **options)


def test_periods_count_by_their_weighted_trips():
    """On one road the day's reliability is 1 − Σ w q² / (c Σ w q), which is that of a single flow."""
    road = table("from to capacity free_flow_time length", (1, 2, 1000, 5, 3))
    demand = table("origin destination trips period period_weight", (1, 2, 900, "am", 1), (1, 2, 300, "pm", 3))
    result = design(Instance(road, demand), control=0.2, starts=1)
    assert result.links["expansion"][0] == pytest.approx(np.sqrt(1000 * 600 / 0.2) - 1000, abs=0.01)


def test_a_candidate_that_is_not_built_is_not_there():
    city = hou()
    links = pd.concat([city.links, city.links.iloc[:1].assign(build_cost=5)], ignore_index=True)
    result = design(city.replace(links=links), starts=1)
    assert result.objective == pytest.approx(0.303777, abs=1e-6)
    assert result.links[["flow", "expansion"]].iloc[-1].tolist() == [0, 0]


def test_a_hard_capacity_reroutes_drivers_and_rules_out_plans():
    def room(model):
        model.room = pyo.Constraint(model.links, rule=lambda m, a: m.flow[a] <= 0.5 * (1000 + m.added_capacity[a]))

    roads = table("from to capacity free_flow_time length", (1, 2, 1000, 5, 1), (1, 2, 1000, 20, 1))
    city = Instance(roads, table("origin destination trips", (1, 2, 1200)))
    given = design(city, drivers=room, design=roads.assign(expansion=[600, 0]))
    assert given.links["flow"].tolist() == pytest.approx([800, 400])
    assert given.figures["reliability_today"] is None
    # It pays to widen the quick link until it takes every trip, at the V/C of √(1200 · 0.1 / 2000).
    found = design(city, drivers=room, control=0.1, starts=5)
    assert found.objective == pytest.approx(1.05 - 2 * np.sqrt(0.06), abs=1e-5)
    with pytest.raises(InfeasibleError, match="room for every trip"):
        design(city, drivers=room, design=roads.assign(expansion=0))


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize("method", METHODS)
def test_a_nonlinear_rule_is_judged_at_any_scale(method, scale):
    def quick(model):
        model.control = 2
        model.quick = pyo.Constraint(expr=scale * model.travel_time**2 <= scale * 146_000**2)

    result = design(method=method, customize=quick, starts=1)
    figures = result.figures
    assert 145_000 < figures["total_time"] <= 146_000 * (1 + 1e-6)
    assert pyo.value(result.model.travel_time) == pytest.approx(figures["total_time"])
    assert result.objective == pytest.approx(figures["reliability"] - 2 * figures["expansion_ratio"])
    assert "model alone" not in " ".join(result.notes)


def test_a_failed_search_proves_no_infeasibility():
    def too_quick(model):
        model.quick = pyo.Constraint(expr=model.travel_time <= 1000)
        model.expansion.setub(0)

    for method in METHODS:
        with pytest.raises(InfeasibleError) as raised:
            design(method=method, customize=too_quick, paths=2, starts=1)
        assert raised.value.proven == (method == "gradient")  # Only this one has tried every plan: there is one.


def test_edits_can_widen_bounds_and_limit_free_capacity():
    def widen(model):
        model.expansion.setub(None)
        model.cap = pyo.Constraint(expr=model.expansion_ratio <= 0.11055)

    result = design(hou(expand_max=10), control=0, customize=widen, starts=1)
    assert result.objective == pytest.approx(0.4143, abs=1e-4)


def test_travel_time_is_the_total_and_reaches_the_rows():
    model = roadopt.reliability_model("hou-7").clone()
    rows = model.time_on_curve
    assert [model.travel_time[a] for a in model.travel_time] == list(rows.values())
    model.travel_time.deactivate()
    assert not rows[3].active
    model.travel_time.activate()
    assert rows[3].active
    model.travel_time = pyo.Constraint(model.links, rule=lambda m, a: m.time[a] == 10)
    assert model.component("time_on_curve") is None


def test_the_weight_of_a_single_period_changes_no_reliability():
    city = roadopt.load("hou-7")
    weighted = city.replace(demand=city.demand.assign(period_weight=2.0))
    assert roadopt.reliability(weighted).objective == pytest.approx(roadopt.reliability(city).objective, rel=1e-6)
