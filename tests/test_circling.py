"""Cycles that take no time carry no flow of their own."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings, strategies as st
from networks import table

import roadopt

LINKS = table(
    "from to capacity free_flow_time b power",
    (1, 2, 100, 10, 1, 1),
    (1, 2, 200, 20, 1, 1),
    (2, 3, 9, 0, 1, 4),
    (3, 2, 9, 0, 1, 4),
)
CITY = roadopt.Instance(LINKS, table("origin destination trips", (1, 3, 300)))


@pytest.mark.parametrize("options", [{}, {"objective": "system"}, {"curve": "piecewise"}])
def test_the_model_and_the_result_have_none(options):
    result = roadopt.assign(CITY, method="model", progress=False, **options)
    assert result.links.flow[2:].tolist() == pytest.approx([300, 0], abs=1e-5)
    rows = result.model.component_data_objects(pyo.Constraint)
    assert max(abs(pyo.value(row.body) - row.ub) for row in rows) < 1e-6


def test_what_an_edit_demands_stays():
    def keep(model):
        model.kept = pyo.Constraint(expr=model.flow[3] >= 50)

    assert roadopt.assign(CITY, customize=keep, progress=False).links.flow.tolist() == pytest.approx(
        [200, 100, 350, 50]
    )


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.booleans())
def test_trips_that_cross_each_other_stay(seed, turns):
    """The free links form a tree, so each pair has one way across it, and the path method gives the flows."""
    rng = np.random.default_rng(seed)
    tree = [(node, int(rng.integers(node))) for node in range(1, 6)]
    free = [(*ends, 9, 0) for edge in tree for ends in (edge, edge[::-1])]
    links = table("from to capacity free_flow_time", *free, (6, 0, 50, 3), (7, 5, 50, 4))
    demand = table(
        "origin destination trips", *((start, end, rng.integers(1, 90)) for start in (6, 7) for end in range(6))
    )
    city = roadopt.Instance(links, demand, turns=table("from via to penalty", (6, 0, 1, 0)) if turns else None)
    flows = [roadopt.assign(city, method=method, progress=False).links.flow.to_numpy() for method in ("model", "paths")]
    assert flows[0] == pytest.approx(flows[1], abs=1e-3)
