import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, strategies as st
from networks import table, tolled_city
from oracles import all_designs, piecewise_follower

import roadopt
from roadopt.formulations.pricing.design import Design, TollLevels
from roadopt.formulations.tangents import Tangents, minimax_pivots
from roadopt.models import pricing
from roadopt.solvers.backends.highs import NO_HEURISTICS


def test_pivots_of_a_parabola_are_evenly_spaced():
    assert minimax_pivots(np.array([2.0]), np.array([0.2]), 4)[0] == pytest.approx([0.3, 0.5, 0.7, 0.9])


@given(st.floats(1.2, 8), st.floats(0, 0.8), st.integers(1, 8))
def test_pivots_level_the_error(exponent, start, lines):
    pivots = minimax_pivots(np.array([exponent]), np.array([start]), lines)[0]
    x = np.linspace(start, 1, 100_001)
    error = x**exponent - np.max([p**exponent + exponent * p ** (exponent - 1) * (x - p) for p in pivots], axis=0)
    peaks = [part.max() for part in np.split(error, np.searchsorted(x, pivots))]
    assert peaks == pytest.approx([max(peaks)] * (lines + 1), rel=1e-2)


@given(st.integers(0, 10**6))
def test_the_primal_and_dual_followers_agree_with_an_lp_over_paths(seed):
    city, random = tolled_city(seed, tolled=4, pce=True, zones=True), np.random.default_rng(seed)
    lines, toll = Tangents.spread(city, 4, 0, 40), city.link_values("max_toll", 0) * random.random()
    is_open = (random.random((2, len(toll))) < 0.6) | (toll == 0)
    design = Design(toll, is_open, is_open.any(axis=0))
    least, _ = piecewise_follower(city, lines.pivot, toll, is_open)
    for build in (pricing.build_follower, pricing.build_follower_dual):
        assert roadopt.solve(build(city, lines, design)).objective == pytest.approx(least, rel=1e-7)


@pytest.mark.parametrize(
    ("seed", "levels", "options"),
    [
        *((seed, 3, {}) for seed in range(6)),
        *((seed, 2, {"tolled": 3, "zones": True, "pce": True}) for seed in range(6, 9)),
        *((seed, 3, {"classes": 3, "pce": True}) for seed in range(9, 12)),
        (12, 4, {"classes": 1, "tolled": 3}),
    ],
)
def test_both_formulations_equal_brute_force(seed, levels, options):
    city = tolled_city(seed, **options)
    lines = Tangents.spread(city, 3, 0, 30)
    designs = all_designs(city, levels)
    best = max(piecewise_follower(city, lines.pivot, toll, is_open)[1] - cost for toll, is_open, cost in designs)
    for build in pricing.FORMULATIONS.values():
        model = build(city, lines, TollLevels.uniform(city, levels))
        solution = roadopt.solve(model, threads=1, solver_options=NO_HEURISTICS)
        assert (solution.status, solution.objective) == ("optimal", pytest.approx(best, abs=1e-3))


@pytest.mark.parametrize("build", pricing.FORMULATIONS.values())
def test_a_link_without_a_detour_can_be_closed_whatever_it_would_save(build):
    """Node 2 has no toll-free way on, and the paper's big-M of (14) is far below the 1000 that the link saves."""
    links = table(
        "from to capacity free_flow_time b max_toll population",
        (1, 3, 1, 1000, 0, None, 0),
        (1, 2, 1, 1, 0, None, 0),
        (2, 3, 1, 1, 0, 1, 50),
    )
    city = roadopt.Instance(links, table("origin destination trips", (1, 3, 1)), classes=[roadopt.VehicleClass("h", 1)])
    model = build(city, Tangents.spread(city, 2, 0, 1), TollLevels.uniform(city, 2))
    assert roadopt.solve(model).objective == pytest.approx(0)
    assert model.open[2, "h"].value == 0


def test_the_public_model_is_unsolved_and_in_natural_units():
    city = tolled_city(1, pce=True)
    model = roadopt.price_model(city)
    assert all(variable.value is None for variable in model.component_data_objects(pyo.Var))
    roadopt.solve(model)
    assert pyo.value(model.revenue) == pytest.approx(
        sum(pyo.value(model.toll[a] * model.flow[a]) for a in model.tollable)
    )
    assert pyo.value(model.flow[0]) == pytest.approx(
        pyo.value(model.class_flow[0, "c0"] + 1.5 * model.class_flow[0, "c1"])
    )
