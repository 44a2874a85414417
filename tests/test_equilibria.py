"""The oracle against closed forms, and against `assign`."""

import numpy as np
import pytest
from equilibria import Drivers, Effects
from networks import expandable_city, random_city, table
from scipy.optimize import brentq

import roadopt

LINKS = table("from to capacity free_flow_time b power", (1, 2, 500, 10, 1, 1), (1, 2, 500, 5, 1, 1))
CITY = roadopt.Instance(LINKS, table("origin destination trips", (1, 2, 1000)), value_of_time=2.0)


@pytest.mark.parametrize(
    ("options", "effects", "second"),
    [
        ({}, Effects(), 25 / 0.03),
        ({}, Effects(toll=np.array([0, 20])), 15 / 0.03),
        ({}, Effects(toll=np.array([0, 50])), 0),
        ({}, Effects(closed=np.array([True, False])), 1000),
        ({}, Effects(capacity=np.array([500, 0])), 15 / 0.02),
        ({"system": True}, Effects(toll=np.array([0, 20])), 45 / 0.06),
        ({"limits": {1: 600}}, Effects(), 600),
        ({"theta": 0.1}, Effects(), brentq(lambda y: 1000 / (1 + np.exp(0.1 * (0.03 * y - 25))) - y, 0, 1000)),
    ],
)
def test_two_roads(options, effects, second):
    """They take 10 + 0.02 x and 5 + 0.01 y."""
    assert Drivers(CITY, **options).respond(effects).flow == pytest.approx([1000 - second, second], abs=1e-5)


def test_the_best_split_keeps_its_cap():
    demand = table("origin destination class trips", (1, 2, "car", 800), (1, 2, "lorry", 100))
    classes = [roadopt.VehicleClass("car"), roadopt.VehicleClass("lorry", pce=2)]
    found, risk = Drivers(CITY.replace(demand=demand, classes=classes)).respond(), np.array([[0, 0], [1, 2]])
    assert found.best_split(risk)[1] == pytest.approx([250 / 3, 50 / 3])
    assert found.best_split(risk, cap=(1, 0, 10))[1] == pytest.approx([10, 90])
    assert found.best_split(risk, cap=(1, 1, 10)) is None


@pytest.mark.parametrize("objective", ["user", "system"])
@pytest.mark.parametrize("elastic", ["linear_slope", "exponential_rate"])
def test_it_agrees_with_assign(objective, elastic):
    city = expandable_city(3)
    city = city.replace(demand=city.demand.assign(**{elastic: 0.02 * (city.demand.index % 2)}))
    if objective == "user":
        city = city.replace(links=city.links.assign(toll_c1=city.links.index % 3, open_c0=city.links.index != 12))
    found = Drivers(city, system=objective == "system").respond()
    result = roadopt.assign(city, objective=objective, gap=1e-13, progress=False)
    assert found.flow == pytest.approx(result.links.flow, abs=1e-7)
    assert (found.beckmann if objective == "user" else -found.net_benefit) == pytest.approx(result.objective, rel=1e-9)


def test_it_agrees_with_logit_assign():
    city = random_city(0, nodes=4, extra=2, pce=True)
    result = roadopt.assign(city, theta=0.5, paths="all", progress=False)
    assert Drivers(city, theta=0.5).respond().flow == pytest.approx(result.links.flow, abs=1e-7)
