"""Tolls where links congest little or not at all."""

import itertools

import numpy as np
import pytest
from networks import table, tolled_city
from oracles import all_paths, trips_of
from pytest import approx
from scipy.optimize import linprog

import roadopt
from roadopt.formulations.pricing.routes import pair_options
from roadopt.models.pricing import build_uncongested


def free_flowing(seed, pairs=4, **options):
    city = tolled_city(seed, tolled=4, **options)
    links = city.links.assign(b=0.0, max_toll=city.links.max_toll * (1 if seed % 2 else 1e4))
    return city.replace(links=links, demand=city.demand.sample(pairs, random_state=seed))


def by_enumeration(city):
    """The best tolls for every choice of access and of routes, each from an LP."""
    links, ranks, best = city.links, np.arange(len(city.classes))[:, None], -np.inf
    tollable, classes = np.flatnonzero(links.max_toll.notna()), np.array([v for v, *_ in trips_of(city)])
    load = np.array([trips * city.classes[v].pce for v, *_, trips in trips_of(city)])
    time = city.value_of_time * links.free_flow_time.to_numpy()
    risk = np.outer([each.risk_cost / each.pce for each in city.classes], links.population)[classes]
    bounds = [(0, most) for most in links.max_toll[tollable]]
    every = routes_by_pair(city)
    for routes in itertools.product(*every):
        routes = np.array(routes)
        # Access beyond what the routes need could only add rivals.
        is_open = np.ones((len(ranks), len(links)))
        is_open[:, tollable] = ranks < ((classes[:, None] + 1) * routes[:, tollable]).max(axis=0)
        if (cost := links.build_cost.fillna(0) @ is_open[0]) > city.budget:
            continue
        rivals = zip(routes, every, classes, strict=True)
        dearer = np.array([own - other for own, others, v in rivals for other in others if (other <= is_open[v]).all()])
        found = linprog(-(load @ routes)[tollable], dearer[:, tollable], -dearer @ time, bounds=bounds)
        if found.success:
            best = max(best, -found.fun - cost - load @ (risk * routes).sum(axis=1))
    return best


def routes_by_pair(city):
    """Those that are no slower than the pair's quickest toll-free one."""
    on_link, _, of_pair, _ = all_paths(city, np.ones((len(city.classes), len(city.links)), dtype=bool))
    time, tolled = city.links.free_flow_time.to_numpy(), city.links.max_toll.notna().to_numpy()
    every = [on_link.T[row > 0] for row in of_pair]
    return [each[each @ time <= (each @ time)[each @ tolled == 0].min()] for each in every]


@pytest.mark.parametrize("seed", range(8))
def test_the_default_proves_the_optimum_of_enumeration(seed):
    city = free_flowing(seed, pce=True, zones=seed > 5)
    result, best = roadopt.price(city), by_enumeration(city)
    assert (result.status, result.objective, result.bound) == ("optimal", approx(best), approx(best, abs=1e-4))
    assert roadopt.price(city, design=result.links).objective == approx(best)
    assert result.figures["model_objective"] == approx(best)


@pytest.mark.parametrize("most_routes", [0, 2, 300])
@pytest.mark.parametrize("seed", range(4))
def test_routes_and_links_describe_the_same_problem(seed, most_routes):
    city = free_flowing(seed, zones=seed > 1)
    model = build_uncongested(city, list(pair_options(city, most_routes)))
    assert roadopt.solve(model).objective == approx(by_enumeration(city), abs=1e-4)


def test_a_bound_holds_with_no_time_at_all():
    city = free_flowing(2)
    result = roadopt.price(city, time_limit=0)
    assert result.objective - 1e-6 <= by_enumeration(city) <= result.bound + 1e-6


def test_an_edit_is_not_lost_to_the_exact_method():
    links = table("from to capacity free_flow_time b max_toll", (1, 2, 1, 1, 0, 100), (1, 2, 1, 6, 0, None))
    city = roadopt.Instance(links, table("origin destination trips", (1, 2, 10)), value_of_time=1)
    assert roadopt.price(city).objective == approx(50)
    assert roadopt.price(city, customize=lambda model: model.toll[0].setub(2)).objective == approx(20)


def test_light_congestion_keeps_most_of_the_profit_without_any():
    city = free_flowing(4, pairs=5, classes=1, nodes=8)
    result = roadopt.price(city.replace(links=city.links.assign(b=1e-4)))
    assert "routes" in set(result.tables["history"].phase)
    assert result.objective == approx(by_enumeration(city), rel=1e-2)
    assert result.objective < result.bound


def test_drivers_do_not_circle_on_links_of_no_time():
    rows = [(1, 2, 0, 0, None), (2, 1, 0, 0, None), (2, 3, 5, 1, None), (2, 3, 1, 1, 9), (3, 4, 0, 0, None)]
    links = table("from to free_flow_time b max_toll", *rows, (4, 3, 0, 0, None)).assign(capacity=10, population=1)
    demand = table("origin destination class trips", (1, 4, "hazmat", 10))
    city = roadopt.Instance(links, demand, classes=[roadopt.VehicleClass("hazmat", risk_cost=1)], value_of_time=1)
    figures = roadopt.price(city).figures
    assert (figures["risk"], figures["worst_risk"]) == (approx(30), approx(30))
