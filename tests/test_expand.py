import functools

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings, strategies as st
from networks import expandable_city, table
from pandas.testing import assert_frame_equal
from scipy.optimize import linprog, minimize_scalar

import roadopt
from roadopt import InfeasibleError, InputError, Instance
from roadopt.formulations.expansion.blocks import add_equilibrium_conditions, add_total_time, add_traffic
from roadopt.formulations.expansion.sites import Sites
from roadopt.instances import Expansion
from roadopt.models.expansion import build_bilevel, build_system
from roadopt.solvers.edits import Edits
from roadopt.solvers.equilibrium.curves import best_expansions
from roadopt.solvers.expansion.closed_forms import expandable_links
from roadopt.solvers.expansion.problem import CapacityDesign

seeds = st.integers(0, 10**6)
METHODS = ["descent", "alternating", "model"]


@pytest.mark.parametrize(
    ("name", "known"),
    [
        ("harker-friesz-low", 199.6253),
        ("harker-friesz-high", 522.6439),
        ("sioux-expansion", 80.7406),
        ("sioux-nodes", 14_970_262),
    ],
)
def test_the_best_known_values(shared, name, known):
    result = roadopt.expand(shared / "instances" / name)
    assert result.bound < result.objective <= known * (1 + 1e-4)


@pytest.mark.parametrize(("name", "known"), [("harker-friesz-high", 5756.5917), ("sioux-nodes", 23_917_049)])
def test_no_budget_leaves_the_network_as_it_is(shared, name, known):
    assert roadopt.expand(shared / "instances" / name, budget=0).objective == pytest.approx(known, rel=1e-7)


def test_the_bundled_sioux_nodes_equals_the_shared_one(shared):
    ours, theirs = roadopt.load("sioux-nodes"), roadopt.load(shared / "instances/sioux-nodes")
    assert_frame_equal(ours.links, theirs.links)
    assert_frame_equal(ours.nodes, theirs.nodes, check_like=True, rtol=1e-6)
    assert ours.budget == theirs.budget


def with_capacities(city, result):
    added = {
        name: getattr(city, name).capacity + more.expansion
        for name, more in (("links", result.links), ("nodes", result.tables["nodes"]))
    }
    return city.replace(**{name: getattr(city, name).assign(capacity=capacity) for name, capacity in added.items()})


@pytest.mark.parametrize("cost_power", [1, 2])
def test_the_objective_is_the_total_time_of_a_plain_assignment(cost_power):
    city = expandable_city(1, cost_power=cost_power, cost_weight=0.1)
    default, *others = (roadopt.expand(city, method=method) for method in (None, *METHODS[1:]))
    assert default.options["method"] == METHODS[0]
    for result in (default, *others):
        spending = (city.links.expand_cost * result.links.expansion**cost_power).sum()
        spending += (city.nodes.expand_cost * result.tables["nodes"].expansion ** cost_power).sum()
        assert spending <= city.budget * (1 + 1e-12)
        time = roadopt.assign(with_capacities(city, result)).figures["total_time"]
        assert result.bound <= result.objective == pytest.approx(time + 0.1 * spending)
        assert default.objective <= result.objective * (1 + 1e-5)


@given(seeds, st.sampled_from([1, 1.5, 2]))
def test_sensitivities_match_finite_differences(seed, cost_power):
    sites, random = Sites.of(expandable_city(seed, cost_power=cost_power)), np.random.default_rng(seed)

    def uses_outcomes(model):
        outcomes = model.flow, model.node_flow, model.trip_cost, model.potential
        model.cost.expr += model.spending + sum(entry for outcome in outcomes for entry in outcome.values())

    judge = CapacityDesign(sites, "user", Edits(customize=uses_outcomes)).judge
    decisions, nudge = random.uniform(1, 3, (2, judge.planner.decisions))
    row = random.normal(size=judge.planner.known)
    above, below, at = (judge.evaluate(decisions + step * nudge, gap=1e-15) for step in (1e-5, -1e-5, 0))
    assert judge.gradient(at, row) @ nudge == pytest.approx(row @ (above.x - below.x) / 2e-5, rel=1e-3, abs=1e-3)


@given(seeds, st.sampled_from([1, 1.5, 3]))
@settings(max_examples=10)
def test_the_closed_forms_match_a_numerical_search(seed, cost_power):
    sites = Sites.of(expandable_city(seed, cost_power=cost_power)).replace(budget=np.inf)
    flow = np.random.default_rng(seed).uniform(0, 60, len(sites.least))
    for i, added in enumerate(best_expansions(expandable_links(sites, 0.7), flow)):

        def cost(y, i=i):
            return sites.widened(np.full(len(flow), y))[i].total(flow[i]) + 0.7 * sites.unit_cost[i] * y**cost_power

        assert sites.least[i] <= added <= sites.most[i]
        assert cost(added) <= minimize_scalar(cost, bounds=(sites.least[i], sites.most[i] + 1e-12)).fun * (1 + 1e-9)


@given(seeds, st.floats(0.01, 5))
@settings(max_examples=10)
def test_the_piecewise_subproblems_match_their_lps(seed, multiplier):
    sites = Sites.of(expandable_city(seed, faster=True), "piecewise", [0.5, 1, 2])
    segments, flow = sites.segments, np.random.default_rng(seed).uniform(0, 60, len(sites.least))
    price = multiplier * sites.unit_cost
    curve, start, end = segments.best(price, sites.least, sites.most)
    added = np.array(
        [
            np.interp(
                flow[i],
                [start[i], end[i] + 1e-12],
                [sites.least[i], sites.most[i] if end[i] > start[i] else sites.least[i]],
            )
            for i in range(len(flow))
        ]
    )
    count = segments.slope.shape[1]
    for i in range(len(flow)):
        lp = linprog(
            [*segments.slope[i], segments.last_slope[i], price[i]],
            np.column_stack([np.eye(count), np.zeros(count), -segments.stretch[i]]), segments.length[i],
            [[1] * (count + 1) + [0]], [flow[i]], [(0, None)] * (count + 1) + [(sites.least[i], sites.most[i])],
        )  # fmt: skip
        assert curve.total(flow)[i] + price[i] * sites.least[i] == pytest.approx(lp.fun)
        assert segments.widened(added).total(flow)[i] + price[i] * added[i] == pytest.approx(lp.fun)


@pytest.mark.parametrize("curve", ["bpr", "quadratic", "piecewise", "faster"])
def test_the_decomposition_matches_the_whole_model_on_sioux_falls(curve):
    city = roadopt.load("sioux-nodes")
    if curve == "faster":
        city, curve = (city.replace(links=city.links.assign(expand_time=0.7 * city.links.free_flow_time)), "piecewise")
    parts, whole = (roadopt.expand(city, follower="system", curve=curve, method=m) for m in ("decomposition", "model"))
    assert (parts.status, whole.status) == ("optimal", "optimal")
    assert parts.objective == pytest.approx(pyo.value(whole.model.cost), rel=2e-6)
    assert parts.bound <= pyo.value(whole.model.cost) * (1 + 1e-8)
    assert parts.figures["spending"] == pytest.approx(city.budget)
    assert parts.figures["user_total_time"] > parts.objective


@given(seeds, st.sampled_from([1, 2]), st.sampled_from([0, 0.3]))
@settings(max_examples=10)
def test_the_decomposition_matches_the_whole_model_on_random_networks(seed, cost_power, cost_weight):
    city = expandable_city(seed, cost_power=cost_power, cost_weight=cost_weight)
    whole = roadopt.solve(roadopt.expand_model(city, follower="system"), solver="ipopt").objective
    assert roadopt.expand(city, follower="system").objective == pytest.approx(whole, rel=1e-5)


def one_road(**settings):
    links = table("from to capacity free_flow_time b power expand_cost", (1, 2, 1, 1, 1, 1, 1))
    return Instance(links, table("origin destination trips", (1, 2, 10)), **settings)


def test_the_budget_is_met_where_the_multiplier_jumps():
    """Slopes 2 and 4, with the kink at capacity: each unit of capacity saves 2 until there are 10."""
    result = roadopt.expand(one_road(budget=6), follower="system", curve="piecewise", breakpoints=[1, 2])
    assert (result.status, result.figures["spending"], result.objective) == (
        "optimal",
        pytest.approx(6),
        pytest.approx(26),
    )


@pytest.mark.parametrize(
    ("follower", "method"), [*(("user", m) for m in METHODS), ("system", "decomposition"), ("system", "model")]
)
def test_a_new_link_and_a_new_node_start_from_nothing(follower, method):
    """The only way on is new. With the cost 100 / y + y for each, the best y is 10."""
    links = table(
        "from to capacity free_flow_time b power expand_cost", (1, 2, 0, 1, 1, 1, 1), (1, 2, 1, 50, 0, 1, None)
    )
    nodes = table("node capacity passing_time b power expand_cost", (2, 0, 1, 1, 1, 1))
    city = one_road(expansion=Expansion(cost_weight=1)).replace(links=links, nodes=nodes)
    assert roadopt.expand(city, follower=follower, method=method).objective == pytest.approx(60, rel=1e-4)


def test_sweeps_follow_their_closed_forms(tmp_path):
    result = roadopt.expand(
        one_road(budget=1), method="alternating", sweep_budgets=[0, 4], sweep_weights=[1, 4], out=tmp_path
    )
    assert result.tables["sweep"].total_time.tolist() == pytest.approx([110, 30, 20, 30])
    assert (tmp_path / "sweep.png").exists()
    assert roadopt.load_result(tmp_path).tables["nodes"].expansion.tolist() == [0, 0]


def test_a_plain_network_is_priced_by_length():
    result = roadopt.expand("sioux-falls", follower="system", cost_per_length=2, budget=1e5)
    assert 2 * roadopt.load("sioux-falls").links.length @ result.links.expansion == pytest.approx(1e5)


CITY = expandable_city(4)


@functools.cache
def unedited(follower):
    return roadopt.expand(CITY, follower=follower)


@pytest.mark.parametrize(("follower", "method"), [*(("user", m) for m in METHODS), ("system", None)])
def test_edits_are_obeyed(follower, method):
    free = unedited(follower).links
    widest, second = free.expansion.nlargest(2).index
    limit = 0.95 * free.flow[widest]

    def edit(model):
        model.same = pyo.Constraint(expr=model.expansion[widest] == 0.5 * model.expansion[second])
        model.quiet = pyo.Constraint(expr=model.flow[widest] <= limit)

    result = roadopt.expand(CITY, follower=follower, method=method, customize=edit)
    assert result.links.expansion[widest] == pytest.approx(0.5 * result.links.expansion[second], abs=1e-5)
    assert result.links.flow[widest] <= limit * (1 + 1e-5)
    assert (result.bound is not None) == (follower == "user")


def test_another_objective_has_no_bound():
    def thrifty(model):
        model.cost.expr = model.spending

    result = roadopt.expand(CITY, customize=thrifty)
    assert (result.objective, result.bound) == (
        pytest.approx(CITY.links.expand_cost.fillna(0) @ CITY.links.expand_min.fillna(0)),
        None,
    )


def test_replacing_the_followers_block_leaves_the_model_alone_in_charge():
    result = roadopt.expand(CITY, builder=build_system)
    assert result.objective == pytest.approx(unedited("system").objective, rel=1e-5)
    assert "alone" in result.notes[0]


def test_an_impossible_edit_is_named():
    with pytest.raises(InfeasibleError, match="flood"):
        roadopt.expand(CITY, customize=lambda m: m.add_component("flood", pyo.Constraint(expr=m.flow[0] >= 1e5)))


@pytest.mark.parametrize("method", [None, "model"])
@pytest.mark.parametrize("follower", ["user", "system"])
def test_a_design_comes_back_with_no_time_at_all(follower, method):
    result = roadopt.expand("sioux-nodes", follower=follower, method=method, time_limit=0)
    assert result.status == "time_limit"
    assert result.figures["spending"] <= 153_000
    assert result.figures["equilibrium_gap"] < 1e-6


@pytest.mark.parametrize(
    ("city", "options", "message"),
    [
        ("sioux-falls", {}, "nothing to expand"),
        (CITY, {"budget": 0.001}, "minimum expansions cost .* above the budget"),
        (one_road(), {}, "nothing limits the expansions"),
        (one_road(budget=1, expansion=Expansion(cost_power=0.5)), {}, "cost_power must be at least 1"),
        (CITY, {"curve": "piecewise"}, "for the follower system"),
        (CITY, {"method": "decomposition"}, "unknown method for the follower user"),
        (expandable_city(1, faster=True), {}, "only piecewise curves can change"),
    ],
)
def test_bad_input_is_refused(city, options, message):
    with pytest.raises(InputError, match=message):
        roadopt.expand(city, **options)


def two_roads(trips=10, **columns):
    """The second takes 1 + x / (1 + y) and can be widened. The first always takes 4."""
    links = table(
        "from to capacity free_flow_time b power expand_cost", (1, 2, 1, 4, 0, 1, None), (1, 2, 1, 1, 1, 1, 1)
    )
    return Instance(links.assign(**columns), table("origin destination trips", (1, 2, trips)), budget=4)


def own_cost(model):
    model.spending_sum.set_value(model.spending == model.expansion[0] ** 2)


@pytest.mark.parametrize(
    ("edit", "added", "objective", "proven"),
    [
        (lambda m: m.budget_limit.set_value(4), 4, 30, True),
        (lambda m: m.expand_cost[0].set_value(0.25), 4, 30, True),
        (lambda m: (m.budget.deactivate(), m.cost_weight.set_value(1)), 9, 29, True),
        (lambda m: m.cost.set_value(1e-9 * m.travel_time + 7e-9), 1, 67e-9, True),
        (lambda m: (m.budget_limit.set_value(16), own_cost(m)), 4, 30, False),
    ],
)
def test_the_search_and_its_bound_follow_the_edited_model(edit, added, objective, proven):
    """The total time is 10 + 100 / (1 + y)."""
    result = roadopt.expand(one_road(budget=1), customize=edit, method="alternating")
    assert (result.links.expansion[0], result.objective) == pytest.approx((added, objective), rel=1e-4)
    assert result.figures["spending"] == pytest.approx(pyo.value(result.model.spending))
    assert (result.status == "optimal", result.bound is not None) == (proven, proven)


def test_a_cap_reroutes_the_planners_traffic_but_rules_out_designs_for_drivers():
    def cap(model):
        model.cap = pyo.Constraint(expr=1e-9 * model.flow[1] <= 1e-9 * 6)

    planned, selfish = (roadopt.expand(two_roads(), follower=who, customize=cap) for who in ("system", "user"))
    assert (planned.links.expansion[1], planned.objective) == pytest.approx((4, 16 + 6 * 2.2), rel=1e-5)
    assert selfish.links.flow[1] == pytest.approx(3 * (1 + selfish.links.expansion[1]))
    assert selfish.links.flow[1] <= 6.00001


def test_a_trip_on_the_planners_routes_costs_the_mean_time():
    def quick_enough(model):
        model.cost.expr = model.spending
        model.quick = pyo.Constraint(expr=model.trip_cost[1, 2, *model.classes] <= 3.1)

    result = roadopt.expand(two_roads(), follower="system", customize=quick_enough)
    assert (result.objective, result.figures["total_time"]) == pytest.approx((3, 31), rel=1e-4)


def test_an_edit_of_the_drivers_curve_is_reported_with_its_own_times():
    def slower(model):
        model.link_time_sum[0].set_value(2.5 * model.link_time[0] == 5)  # The unit is the mean free-flow time.

    result = roadopt.expand(two_roads(trips=30), customize=slower)
    assert result.links.time.tolist() == pytest.approx([5, 5], rel=1e-5)
    assert result.figures["relaxation"] == 1e-8


@pytest.mark.parametrize("follower", ["user", "system"])
def test_one_design_serves_weighted_periods(follower):
    """The total time is 40 + (2 · 100 + 400) / (1 + y), and the money is spent once."""
    demand = table("origin destination trips period period_weight", (1, 2, 10, "day", 2), (1, 2, 20, "peak", 1))
    city = one_road(expansion=Expansion(cost_weight=6)).replace(demand=demand)
    for method in (None, "model"):
        result = roadopt.expand(city, follower=follower, method=method)
        assert (result.objective, result.links.flow[0]) == pytest.approx((40 + 60 + 54, 40), rel=1e-6)
    with pytest.raises(InputError, match="no place for several periods; use the method descent"):
        roadopt.expand(city, follower=follower, method="alternating" if follower == "user" else "decomposition")


@pytest.mark.parametrize("feature", ["elastic demand", "turns", "preload"])
def test_the_default_for_the_planners_routes_matches_the_whole_model(feature):
    moves = CITY.links.merge(CITY.links, left_on="to", right_on="from")[["from_x", "to_x", "to_y"]].drop_duplicates()
    changes = {
        "elastic demand": {"demand": CITY.demand.drop_duplicates(["origin", "destination"]).assign(linear_slope=0.1)},
        "turns": {"turns": moves.set_axis(["from", "via", "to"], axis=1)[::3].assign(penalty=0.5)},
        "preload": {"links": CITY.links.assign(preload=4.0 * (CITY.links.index % 2))},
    }
    city = CITY.replace(**changes[feature])
    usual, whole = (roadopt.expand(city, follower="system", method=method) for method in (None, "model"))
    assert usual.objective == pytest.approx(pyo.value(whole.model.cost), rel=1e-5)
    assert (usual.status == "optimal") == (feature != "preload")


def test_tolls_steer_the_drivers_of_the_plain_model_too():
    model = roadopt.expand_model(two_roads(trips=30, toll=[0, 2]).replace(value_of_time=2))
    assert roadopt.solve(model).objective == pytest.approx(20 * 4 + 10 * 3, rel=1e-5)
    assert pyo.value(model.trip_cost[1, 2, *model.classes]) == pytest.approx(4, rel=1e-5)


def test_a_second_equilibrium_block_is_tightened_too():
    def two_scenarios(sites):
        model, high = build_bilevel(sites), Sites.of(two_roads(trips=30))
        model.high = pyo.Block()
        for add in (add_traffic, add_total_time, add_equilibrium_conditions):
            add(model.high, high)
        model.cost.expr += model.high.total_time
        return model

    result = roadopt.expand(two_roads(), builder=two_scenarios)
    assert (result.objective, pyo.value(result.model.high.flow[1])) == pytest.approx((30 + 120, 15), rel=1e-5)


def test_every_node_has_a_flow_but_a_loop_meets_only_the_slow_ones():
    model = roadopt.expand_model(one_road(budget=1).replace(nodes=table("node passing_time", (1, None), (2, 1))))
    assert (list(model.node_flow), pyo.value(model.clone().node_flow[1])) == ([2], 10)
