"""Random edits of every design problem and method, against enumeration on independent equilibria.

A problem's methods take the kinds of edit in turns. A longer run gives every kind to every method, on that many
networks: `EDIT_SEEDS=20 pytest tests/test_edit_properties.py`.
"""

import functools
import os
import zlib

import numpy as np
import pandas as pd
import pytest
from equilibria import Drivers
from networks import random_city, tolled_city
from planners import Dedicate, Design, Expand, Price, Reliability, Select
from random_edits import KINDS, random_edit

import roadopt
from roadopt.instances import Expansion

LONG_RUN = int(os.environ.get("EDIT_SEEDS", "0"))
# With the first seed, the budgets and the bounds bind, so that loosening them gains something.
SEEDS = range(1, 1 + (LONG_RUN or 1))


def busiest(city, count):
    """Marks the links with the most delay."""
    found = Drivers(city).respond()
    return pd.Series(found.flow * (found.time - city.links.free_flow_time)).rank(ascending=False) <= count


def pricing(seed):
    city = tolled_city(seed + 4, tolled=3, nodes=4, pce=True)
    links = city.links.assign(max_toll=city.links.max_toll / 4, build_cost=city.links.build_cost / 10)
    return Price(city.replace(links=links, budget=0.3))


def selection(seed):
    city = random_city(seed, nodes=4, extra=5, pce=True)
    cost = np.where(city.links.index >= 8, np.random.default_rng(seed).uniform(1, 2, 13), np.nan)
    return Select(city.replace(links=city.links.assign(build_cost=cost), budget=3.5))


def dedication(seed):
    """A triangle of two-way roads, each with a twin. The twins and one of the others matter, and one twin is barred."""
    city, twins = (random_city(number, nodes=3, classes=1, extra=0) for number in (seed, seed + 1000))
    links = pd.concat([city.links, twins.links], ignore_index=True)
    links["road"] = [0, None, None, 0, None, None, 1, 2, 3, 1, 2, 3]
    links["dedicable"] = links.road < 3
    demand = pd.concat([city.demand.assign(trips=2 * city.demand.trips, **{"class": v}) for v in ("CV", "AV")])
    classes = [roadopt.VehicleClass("CV"), roadopt.VehicleClass("AV")]
    budget = 0.1 * 1.01 * links.groupby("road").length.sum().max()
    return Dedicate(city.replace(links=links, demand=demand, classes=classes, budget=budget))


def expandable(city, most):
    sites = busiest(city, 2)
    links = city.links.assign(expand_cost=np.where(sites, 1.0, np.nan), expand_max=np.where(sites, most, np.nan))
    return city.replace(links=links)


def expansion(seed):
    city = expandable(random_city(seed, nodes=4, extra=3, pce=True), 8.0)
    return Expand(city.replace(budget=12.0, expansion=Expansion(cost_weight=0.05)))


def reliability(seed):
    city = random_city(seed, nodes=4, extra=1, pce=True)
    return Reliability(expandable(city.replace(links=city.links.assign(capacity=1.5 * city.links.capacity)), 12.0))


def own_problem(seed, **counts):
    city, sizes = random_city(seed, nodes=4, extra=3, pce=True), {"lane": 5.0, "most_charge": 2.0, "bannable": 1.0}
    columns = {name: np.where(busiest(city, count), sizes[name], np.nan) for name, count in counts.items()}
    return Design(city.replace(links=city.links.assign(**columns)))


def discrete_design(seed):
    return own_problem(seed, lane=3, bannable=1)


def continuous_design(seed):
    return own_problem(seed, most_charge=2)


def mixed_design(seed):
    return own_problem(seed, lane=2, most_charge=1)


def methods(*names, **options):
    return [{"method": name, **options} for name in names]


DEDICATION = [how for name in ("tight", "paper") for how in methods("outer-approximation", "minlp", formulation=name)]
PROBLEMS = [
    (pricing, Price, methods("hybrid", "milp", "binary-search")),
    (selection, Select, methods("branch-and-bound", "milp")),
    (dedication, Dedicate, methods("decomposition") + DEDICATION),
    (expansion, Expand, methods("descent", "alternating", "model")),
    (reliability, Reliability, methods("gradient", "hooke-jeeves", "model")),
    *((make, Design, [{}]) for make in (discrete_design, continuous_design, mixed_design)),
]
CASES = [
    pytest.param(make, options, kind, id="-".join([make.__name__, *options.values(), kind.replace(" ", "_")]))
    for make, planner, ways in PROBLEMS
    for way, options in enumerate(ways)
    for turn, kind in enumerate((*KINDS, *planner.loosenings))
    if LONG_RUN or turn % len(ways) == way
    if LONG_RUN or make is not mixed_design or kind in ("big-M", "nonlinear")
]


@functools.lru_cache(maxsize=2 * len(SEEDS))
def planner_of(make, seed):
    """It remembers its equilibria for the other edits and methods."""
    return make(seed)


def check_answer(edit, result, losses, default):
    """`losses` are the edited objectives of the designs that keep the edit, signed so that less is better."""
    planner, design = edit.planner, edit.planner.read(result)
    assert planner.allows(design, edit.rules), design
    assert planner.equilibria(design), f"{design} strands trips"
    (found,), value = planner.equilibria(design), edit.value(design, tolerance=1e-5)
    assert value is not None, f"{design} breaks the edit"
    assert result.links.flow.to_numpy() == pytest.approx(found.flow, abs=1e-4 * found.flow.max())
    assert result.links.time.to_numpy() == pytest.approx(found.time, rel=1e-3)

    sign = int(planner.sense)
    loss, best = sign * value, min(losses, default=np.inf)
    noise = 2e-5 * max(abs(loss), np.ptp([loss, *losses]))
    assert result.objective / edit.objective_scale == pytest.approx(value, abs=noise)
    if result.bound is not None:
        assert sign * result.bound / edit.objective_scale <= min(best, loss) + noise
    if result.status == "optimal":
        assert loss <= best + noise
    if default and planner.discrete and planner.command != "dedicate":
        assert result.status == "optimal"
    if default and losses:
        assert loss <= best + 0.02 * np.ptp(losses) + noise


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("make", "options", "kind"), CASES)
def test_an_edit_means_the_same_in_every_method(make, options, kind, seed, request):
    planner = planner_of(make, seed)
    edit = random_edit(np.random.default_rng(zlib.crc32(request.node.name.encode())), planner, kind)
    values = [edit.value(design) for design in planner.designs(edit.rules)]
    losses = [int(planner.sense) * value for value in values if value is not None]
    default = options.get("method", planner.default) == planner.default
    print(edit, f"is kept by {len(losses)} of {len(values)} designs")
    try:
        result = planner.run(customize=edit.apply, seed=seed, **options)
    except (roadopt.InfeasibleError, roadopt.SolverError):
        if losses:
            raise
    except roadopt.InputError as refusal:
        # A method may have no place for an edit, if it names the one that has.
        if default or kind not in ("nonlinear", "big-M") or planner.default not in str(refusal):
            raise
    else:
        check_answer(edit, result, losses, default)
