"""The bound from the drivers' inequality stays below every design of its box, and closes on a narrow one."""

import numpy as np
import pyomo.environ as pyo
import pytest
from networks import expandable_city, tolled_city
from test_edit_properties import SEEDS

import roadopt
from roadopt.solvers.design.rules import Box
from roadopt.solvers.expansion import relaxation, searches
from roadopt.solvers.pricing import certificate


def with_links(city, **columns):
    return city.replace(links=city.links.assign(**columns))


def any_powers(city):
    return with_links(city, power=np.resize([0.5, 4, 0, 1, 1.5, 8], len(city.links)))


def steep(city):
    """Delays so far outweigh the free-flow times that the planner's costs would fall below zero."""
    return with_links(city, free_flow_time=city.links.free_flow_time / 50, b=city.links.b * 200)


def elastic(city):
    return city.replace(demand=city.demand.assign(exponential_rate=0.02))


def subsidies(model):
    for toll in model.toll.values():
        toll.domain, toll.bounds = pyo.Reals, (-0.15, toll.ub)


def preloaded(city):
    return with_links(city, preload=3.0 * (city.links.index % 2))


def with_new_link(city):
    """A shortcut that has no capacity until it is given some."""
    links = city.links.copy()
    links.loc[12, ["capacity", "free_flow_time"]] = 0.0, 0.2
    return city.replace(links=links)


def as_it_is(city):
    return city


def priced(change, **options):
    def run(seed):
        return roadopt.price(change(tolled_city(seed, tolled=3, pce=True)), time_limit=3600, threads=1, **options)

    return run


def expanded(change, **expansion):
    def run(seed):
        city = change(expandable_city(seed, cost_weight=0.5, **expansion))
        return roadopt.expand(city.replace(budget=None), time_limit=3600, threads=1)

    return run


CHANGES = as_it_is, any_powers, steep, elastic
CASES = {
    **{f"price-{change.__name__}": priced(change) for change in (*CHANGES, preloaded)},
    "price-subsidies": priced(as_it_is, customize=subsidies),
    "price-by-class": priced(as_it_is, by_class=True),
    "price-own-curve": priced(as_it_is, curve="conical"),
    **{f"expand-{change.__name__}": expanded(change) for change in (*CHANGES, with_new_link)},
    "expand-rising-cost": expanded(as_it_is, cost_power=2),
}


@pytest.fixture
def roots(monkeypatch):
    """What each branch and bound would start from. The searches get no time."""
    found = []
    for module in (certificate, relaxation):
        monkeypatch.setattr(module, "tighten", lambda answer, relax, *root: found.append((answer, relax(), *root[:2])))
    monkeypatch.setattr(certificate, "_SEARCH_SECONDS", 0.0)
    monkeypatch.setattr(certificate, "_SEARCH_SHARE", 0.0)
    monkeypatch.setattr(searches, "_SHARE_BEFORE_TREE", 0.0)
    return found


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", CASES)
def test_cuts_hold_at_every_width_and_close_on_a_point(name, seed, roots):
    CASES[name](seed)
    (answer, relax, whole, guess), random = roots[0], np.random.default_rng(seed)
    judge, whole_numbers = answer.judge, answer.judge.rules.integer
    centre = np.where(whole_numbers, answer.best.decisions, random.uniform(whole.lower, whole.upper))
    if name.startswith("price"):  # With a candidate built and open.
        columns = answer.problem.columns
        centre[columns.build[-1]] = centre[columns.open[-1]] = 1.0
        centre[columns.build[-2]] = centre[columns.open[-2]] = 0.0
    cost = judge.evaluate(centre).score.cost
    size = max(abs(cost), abs(answer.best.score.cost), 1.0)
    for width in (1.0, 0.1, 1e-2, 1e-4):
        box = Box(*(np.where(whole_numbers, centre, centre + width * (end - centre)) for end in whole))
        points = [centre, *(np.where(random.random(len(centre)) < 0.5, *box) for _ in range(3))]
        costs, closest = [judge.evaluate(point).score.cost for point in points], np.inf
        for _ in range(25):
            cut, _, guess, _ = relax(box, guess._replace(anchor=np.clip(guess.anchor, *box)), 1e-3 * width * size)
            below = costs - (cut.constant + points @ cut.slope)
            assert below.min() >= -1e-8 * size
            closest = min(closest, below[0])
    assert closest < 2e-3 * size
