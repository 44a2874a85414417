import numpy as np
import pytest
from networks import example_1, table, tolled_city
from oracles import all_designs, bpr, risk_range, wardrop_gap
from pandas.testing import assert_frame_equal

import roadopt
from roadopt import InputError
from roadopt.formulations.pricing.design import OperatorChoice, TollLevels
from roadopt.solvers.backends.highs import NO_HEURISTICS
from roadopt.solvers.pricing.problem import Pricing

METHODS = ["hybrid", "milp", "binary-search"]


def example_1_optimum(population, free_b, tolled_b, max_toll=20.0, build_cost=1.0):
    """With z on the new road, the toll is free_b (2 - z)^4 - tolled_b z^4. Hazmat takes the safer road first."""
    z = np.linspace(0, 2, 4_000_001)
    toll = free_b * ((2 - z) ** 2) ** 2 - tolled_b * (z**2) ** 2
    hazmat_open = np.minimum(z, 1) if population > 1 else np.maximum(z - 1, 0)
    both = toll * z - build_cost - hazmat_open - population * (1 - hazmat_open)
    ordinary_only = np.where(z <= 1, toll * z - build_cost - population, -np.inf)
    possible = (toll >= 0) & (toll <= max_toll)
    return max(-population, both[possible].max(), ordinary_only[possible].max(initial=-np.inf))


@pytest.mark.parametrize("case", [(100, 1, 100), (10, 1, 100), (100, 100, 1), (10, 100, 1, 1000), (10, 1, 1, 20, 50)])
def test_example_1_matches_its_closed_form(case):
    assert roadopt.price(example_1(*case)).objective == pytest.approx(example_1_optimum(*case), rel=1e-4)


def test_algorithm_1_approaches_the_closed_form_of_example_1():
    result = roadopt.price(example_1(10, 1, 100), method="binary-search", lines=200, levels=8)
    assert result.objective == pytest.approx(example_1_optimum(10, 1, 100), rel=1e-2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.usefixtures("few_halvings")
def test_the_reported_figures_are_those_of_the_true_equilibrium(method):
    city = tolled_city(3, tolled=4, classes=3, pce=True, zones=True)
    result = roadopt.price(city, method=method, lines=4)
    links, figures = result.links, result.figures
    is_open, vehicles = (links.filter(regex=f"^{name}_").to_numpy().T for name in ("open", "flow"))
    cost = np.where(is_open, bpr(city, links.flow) + links.toll.to_numpy() / city.value_of_time, np.inf)
    assert abs(wardrop_gap(city, vehicles, cost)) < 1e-9
    assert (figures["risk"], figures["worst_risk"]) == pytest.approx(risk_range(city, is_open, links.flow))
    assert figures["building_cost"] == city.links.build_cost[links.built == 1].sum() <= city.budget
    assert result.objective == pytest.approx(links.toll @ links.flow - figures["building_cost"] - figures["risk"])
    assert result.tables["classes"].travel_time.tolist() == pytest.approx(vehicles @ bpr(city, links.flow))
    assert (result.status, result.gap) == ("feasible", pytest.approx(result.bound / result.objective - 1))
    assert figures["equilibrium_gap"] < 1e-10
    assert "model_objective" in figures


@pytest.mark.parametrize("seed", range(4))
def test_the_default_is_no_worse_than_a_grid_over_the_true_problem(seed):
    city = tolled_city(seed, tolled=3)
    problem = Pricing(city)
    grid = (
        problem.decisions_of(OperatorChoice(toll, is_open, is_open[0])) for toll, is_open, _ in all_designs(city, 5)
    )
    best = max(problem.accounts(problem.judge.evaluate(decisions))["profit"] for decisions in grid)
    result = roadopt.price(city)
    assert result.objective >= best - 1e-6
    assert (np.diff(result.tables["history"].objective) >= -1e-9).all()


@pytest.mark.parametrize("valid_inequality", [True, False])
@pytest.mark.parametrize("levels", [2, 3, 4, 5])
def test_the_objective_of_algorithm_1_never_falls(levels, valid_inequality):
    city = tolled_city(levels, tolled=3)
    options = {"levels": levels, "lines": 4, "valid_inequality": valid_inequality, "threads": 1}
    result = roadopt.price(city, method="binary-search", start="paper", solver_options=NO_HEURISTICS, **options)
    objectives = result.tables["history"].model_objective.dropna()
    assert len(objectives) >= 2
    assert (np.diff(objectives) >= -1e-6).all()
    assert hasattr(result.model, "no_worse") == valid_inequality


@pytest.mark.parametrize("levels", range(2, 34))
def test_lemma_2_holds_for_each_number_of_levels(levels):
    before, lower, upper = (TollLevels.between([a], [b], levels).prices[0] for a, b in [(0, 1), (0, 0.5), (0.5, 1)])
    for s, price in enumerate(before, start=1):
        assert np.isclose(lower if s <= np.ceil(levels / 2) else upper, price).any()


@pytest.mark.parametrize("method", METHODS)
def test_a_design_comes_back_with_no_time_at_all(method):
    result = roadopt.price("sioux-pricing-8", method=method, time_limit=0)
    assert result.status == "time_limit"
    assert result.objective == pytest.approx(roadopt.price("sioux-pricing-8", design=result.links).objective)


def test_a_seeded_run_repeats_exactly_on_any_number_of_threads():
    one, two = (roadopt.price(tolled_city(5, tolled=7, nodes=7), seed=3, threads=threads) for threads in (1, 2))
    assert_frame_equal(one.links, two.links, check_exact=True)


def test_other_solvers_reach_the_same_milp_optimum(other_solver):
    ours, theirs = (
        roadopt.price(tolled_city(2), method="milp", lines=3, solver=name) for name in ("highs", other_solver)
    )
    assert theirs.figures["model_objective"] == pytest.approx(ours.figures["model_objective"], abs=1e-3)


def test_the_profit_gradient_matches_finite_differences():
    city = roadopt.load("sioux-pricing-8")
    problem, design = Pricing(city), OperatorChoice.uniform(city, 0.37)
    design.open[1, city.link(10, 15)] = False
    judge, decisions = problem.judge, problem.decisions_of(design)
    nudge = np.random.default_rng(0).normal(size=len(decisions)) * ~judge.rules.integer
    up, down = (judge.evaluate(decisions + step * nudge).score.cost for step in (1e-7, -1e-7))
    trial = judge.evaluate(decisions)
    gradient = judge.gradient(trial, judge.planner.formulas.slopes(trial.x, 0))
    assert gradient @ nudge == pytest.approx((up - down) / 2e-7, rel=1e-4)


def test_a_fixed_toll_steers_drivers_but_is_not_revenue():
    links = table("from to capacity free_flow_time b toll max_toll", (1, 2, 1, 1, 0, 3, None), (1, 2, 1, 1, 0, None, 2))
    result = roadopt.price(roadopt.Instance(links, table("origin destination trips", (1, 2, 10))))
    assert (result.objective, result.links.toll.tolist()) == (pytest.approx(20), [3, 2])


def test_a_partial_design_leaves_the_other_links_as_they_are():
    result = roadopt.price("sioux-pricing-8", design=table("from to toll", (1, 2, 0.0)))
    assert result.tables["classes"].travel_time.sum() == pytest.approx(7_480_225.34)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (table("from to toll", (1, 2, 5.0)), r"bounds of toll\[0\]"),
        (table("from to toll", (1, 3, 0.1)), "position 0: this link has no max_toll"),
        (table("from to open_hazmat", (1, 3, 0)), "cannot be closed"),
        (table("from to open_ordinary", (1, 2, 0)), "class_order"),
        (table("from to built open_ordinary", (9, 17, 0, 1)), "open_if_built"),
        (table("from to built", (9, 17, 1), (17, 9, 1), (5, 8, 1), (8, 5, 1), (12, 14, 1)), "budget"),
        (table("from to toll", (1, 24, 0.1)), "no such link"),
        (table("from to open_hazmt", (1, 2, 0)), "unknown class"),
        (table("from to flow", (1, 2, 0)), "has none of the columns"),
    ],
)
def test_a_design_that_breaks_a_rule_is_refused(design, message):
    with pytest.raises(InputError, match=message):
        roadopt.price("sioux-pricing-8", design=design)


def test_a_trip_without_a_toll_free_route_is_named():
    city = roadopt.load("sioux-pricing-8")
    city.links.loc[city.link(1, 3), "max_toll"] = 1.0
    with pytest.raises(InputError, match="no toll-free route from 1 to 2, from 1 to 3"):
        roadopt.price(city)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"instance": "sioux-falls"}, "nothing to decide"),
        ({"method": "binary"}, "unknown method"),
        ({"formulation": "papr"}, "did you mean 'paper'"),
        ({"start": "serch"}, "did you mean 'search'"),
        ({"levels": 1}, "levels must be"),
        ({"lines": 0}, "lines must be"),
        ({"solver": "nonesuch"}, "unknown solver"),
        ({"solver_options": {"nonesuch": 1}}, "no option"),
    ],
)
def test_bad_options_are_refused_before_the_search(options, message):
    with pytest.raises(InputError, match=message):
        roadopt.price(**{"instance": "sioux-pricing-8", **options})
