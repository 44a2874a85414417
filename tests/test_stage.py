import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from networks import expandable_city, random_city

import roadopt
from roadopt import InputError
from roadopt.formulations.assignment.setting import Setting
from roadopt.reproduction.decomposition.design import expandable
from roadopt.solvers.design.drivers import Wardrop

CITY = expandable_city(2)
PLAN = {"budgets": [4, 9, 15], "growth": [0.8, 1.0, 1.3]}


def times(result):
    return result.tables["stages"].total_time.to_numpy()


def check_schedule(result):
    for part in (result.links, result.tables["nodes"]):
        assert (np.diff(part.filter(like="expansion_"), axis=1) >= 0).all()
    assert (result.tables["stages"].spending <= result.tables["stages"].budget * (1 + 1e-9)).all()


@pytest.mark.parametrize("order", [[3, 2, 1], [3, 1, 2], [1, 2, 3], [2, 3, 1]])
def test_the_decomposition_matches_the_whole_model_once_per_priority(order):
    parts, whole = (roadopt.stage(CITY, order=order, method=m, gap=1e-10, **PLAN) for m in ("decomposition", "model"))
    check_schedule(parts)
    check_schedule(whole)
    assert times(parts) == pytest.approx(times(whole), rel=1e-4)
    assert (parts.status, parts.objective) == ("optimal", times(parts)[order[0] - 1])


@pytest.mark.parametrize("curve", ["bpr", "piecewise"])
def test_the_weighted_sum_beats_every_order_on_its_own_objective(curve):
    weights = [1 / 1.5, 1 / 1.5**2, 1 / (0.5 * 1.5**2)]
    result = roadopt.stage(CITY, method="weighted", discount_rate=0.5, curve=curve, **PLAN)
    check_schedule(result)
    assert result.objective == pytest.approx(times(result) @ weights) == pytest.approx(pyo.value(result.model.cost))
    for order in ([1, 2, 3], [3, 2, 1]):
        assert result.objective <= times(roadopt.stage(CITY, order=order, curve=curve, **PLAN)) @ weights + 1e-4


@pytest.mark.parametrize("method", ["decomposition", "model", "weighted"])
@pytest.mark.usefixtures("blank_pictures")
def test_a_given_final_network_is_reached(tmp_path, method):
    final = roadopt.expand(CITY, budget=12, out=tmp_path / "final")
    result = roadopt.stage(CITY, final=tmp_path / "final", order=[1, 2, 3], method=method, **PLAN)
    check_schedule(result)
    assert result.links.expansion_3.to_numpy() == pytest.approx(final.links.expansion)


def test_periods_are_the_stages_demand(tmp_path):
    parts = [CITY.demand.assign(period=2030 + 5 * t, trips=f * CITY.demand.trips) for t, f in enumerate(PLAN["growth"])]
    result = roadopt.stage(CITY.replace(demand=pd.concat(parts)), budgets=PLAN["budgets"], out=tmp_path)
    assert times(result) == pytest.approx(times(roadopt.stage(CITY, **PLAN)))
    assert (tmp_path / "schedule.png").exists()


@pytest.mark.parametrize("method", ["decomposition", "model", "weighted"])
def test_a_schedule_comes_back_with_no_time_at_all(method):
    result = roadopt.stage(CITY, method=method, time_limit=0, **PLAN)
    check_schedule(result)
    assert result.status == "time_limit"
    assert np.isfinite(result.objective)


def test_an_edit_is_obeyed():
    link = int(roadopt.stage(CITY, **PLAN).links.expansion_2.idxmax())
    late = roadopt.stage(CITY, customize=lambda model: model.stage[2].expansion[link].setub(0.2), **PLAN)
    assert late.links.expansion_2[link] <= 0.2 < late.links.expansion_3[link]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budgets": [5, 3]}, "cumulative budgets cannot fall"),
        ({"budgets": [0, 3]}, "minimum expansions cost"),
        ({"budgets": [3, 5], "growth": [1]}, "same number of stages"),
        ({"budgets": [3, 5], "order": [1, 1]}, "each of the stages 1 to 2 once"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        roadopt.stage(CITY, **options)


def test_priorities_that_leave_ipopt_no_interior_are_still_solved():
    city = expandable(random_city(1, nodes=4, classes=1, extra=2))
    plan = {"order": [4, 3, 2, 1], "growth": [1, 1.05, 1.1, 1.15]}
    whole, split = roadopt.stage(city, method="model", **plan), roadopt.stage(city, **plan)
    assert times(whole) == pytest.approx(times(split), rel=1e-3)


def test_an_edit_means_the_same_at_any_scale_and_reroutes_only_where_it_must():
    link = int(roadopt.stage(CITY, **PLAN).links.flow.idxmax())
    free = roadopt.stage(CITY, customize=lambda model: model.stage[3].budget_limit.set_value(20), **PLAN)
    assert free.objective == pytest.approx(roadopt.stage(CITY, **PLAN | {"budgets": [4, 9, 20]}).objective, rel=1e-5)
    assert free.figures["equilibrium_gap"] < 1e-9
    limit = 0.95 * free.links.flow[link]

    def cap(model):
        model.cap = pyo.Constraint(expr=1e-9 * model.stage[3].flow[link] <= 1e-9 * limit)
        model.cost.expr *= 1e9

    capped = roadopt.stage(CITY, customize=cap, **PLAN)
    assert capped.links.flow[link] == pytest.approx(limit, rel=1e-5)
    assert capped.objective == pytest.approx(1e9 * times(capped)[2], rel=1e-6)


def test_a_curve_without_closed_forms_is_staged_by_descent():
    def bpr(flow, link):
        return link["free_flow_time"] * (1 + link["b"] * (flow / link["capacity"]) ** link["power"])

    result = roadopt.stage(CITY, curve=bpr, **PLAN)
    assert (result.options["method"], result.bound) == ("descent", None)
    assert times(result) == pytest.approx(times(roadopt.stage(CITY, **PLAN)), rel=1e-4)


def test_a_budget_is_reached_in_even_steps():
    result = roadopt.stage("sioux-nodes", budget=4e4, gap=1e-3, progress=False)
    assert result.tables["stages"]["budget"].tolist() == [1e4, 2e4, 3e4, 4e4]
    with pytest.raises(roadopt.InputError, match="not both"):
        roadopt.stage("sioux-nodes", budget=4e4, budgets=[4e4])


def test_a_stage_starts_from_the_routes_of_another_only_if_they_have_the_same_pairs():
    def drivers(demand):
        return Wardrop(CITY.replace(demand=demand), Setting())

    today, grown = drivers(CITY.demand), CITY.demand.assign(trips=CITY.demand.trips * (1 + CITY.demand.index))
    (traffic,), later = today.respond(today.no_effects, 1e-12), drivers(grown)
    (warm,) = later.respond(later.no_effects, 1e-12, start := traffic.start_for(later.networks[0]))
    assert len(start) == 1
    assert warm.flow[: len(CITY.links)] == pytest.approx(roadopt.assign(later.instance).links.flow, abs=1e-4)
    reversed_trips = CITY.demand.rename(columns={"origin": "destination", "destination": "origin"})
    assert traffic.start_for(drivers(reversed_trips).networks[0]) == ()
