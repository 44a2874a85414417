"""Geographic decomposition against the direct kernel, the whole model and published values."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings, strategies as st
from networks import expandable_city, random_city, table

import roadopt
from roadopt.instances.regions import Regions


def scattered(city, seed, count=3):
    """Regions drawn at random, which are seldom connected inside."""
    labels = np.random.default_rng(seed).permutation(len(city.nodes)) % count
    return city.replace(nodes=city.nodes.assign(region=[f"part {label}" for label in labels]))


def geographic(city, threads=1, **options):
    """Regions this small are solved faster on one thread."""
    return roadopt.assign(city, method="geographic", threads=threads, progress=False, **options)


@pytest.mark.parametrize("version", [1, 2])
def test_sioux_falls_closes_its_own_bounds_around_the_published_value(version):
    result = geographic("sioux-falls", threads=2, benders_version=version)
    bounds, published = result.tables["bounds"], 4_231_335.28710744
    assert result.status == "optimal"
    assert result.gap <= 1e-4
    assert (bounds.lower_bound <= published).all()
    assert (bounds.upper_bound >= published).all()
    assert bounds.upper_bound.iloc[-1] == pytest.approx(result.objective, rel=1e-12)
    assert bounds.lower_bound.iloc[-1] >= (1 - 1e-4) * result.objective
    assert result.links.flow.to_numpy() == pytest.approx(roadopt.assign("sioux-falls").links.flow, rel=0.02)


@settings(max_examples=24)
@given(st.integers(0, 10_000), st.sampled_from([1, 2]), st.booleans(), st.sampled_from(["user", "system"]))
def test_the_bounds_hold_the_optimum_on_scattered_regions(seed, version, stabilise, objective):
    city = scattered(expandable_city(seed) if seed % 2 else random_city(seed, nodes=8, zones=True), seed, 2 + seed % 3)
    costs = {"objective": objective, "distance_factor": 0.3}
    optimum = roadopt.assign(city, gap=1e-12, **costs).objective
    result = geographic(city, benders_version=version, stabilise=stabilise, gap=1e-3, **costs)
    bounds = result.tables["bounds"]
    assert (bounds.lower_bound <= optimum * (1 + 1e-9)).all()
    assert (bounds.upper_bound >= optimum * (1 - 1e-9)).all()
    assert result.status == "optimal"
    assert result.bound <= optimum * (1 + 1e-9)
    assert result.objective == pytest.approx(optimum, rel=1e-3)


@pytest.mark.parametrize("version", [1, 2])
def test_a_feasibility_cut_closes_a_crossing_that_leads_nowhere(version):
    """The cheap crossing ends at node 2, from which the destination cannot be reached."""
    links = table("from to capacity free_flow_time b", (1, 2, 1, 1, 0), (1, 3, 1, 5, 0), (3, 4, 1, 1, 0))
    nodes = table("node region", (1, "west"), (2, "east"), (3, "east"), (4, "east"))
    city = roadopt.Instance(links, table("origin destination trips", (1, 4, 10)), nodes)
    result = geographic(city, stabilise=False, benders_version=version, customize=lambda model: None)
    assert (result.objective, result.bound) == pytest.approx((60, 60))
    assert result.tables["bounds"].feasibility_cuts.iloc[-1] >= 1


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("edit", ["cap", "penalty"])
def test_an_edited_master_agrees_with_the_same_edit_of_the_whole_model(version, edit):
    city = scattered(random_city(3), 3, 2)
    cut, flow = Regions.of(city).cut, roadopt.assign(city).links.flow.to_numpy()
    link = int(cut[flow[cut].argmax()])

    def change(model):
        model.over = pyo.Var(bounds=(0, 0 if edit == "cap" else None))
        model.cap = pyo.Constraint(expr=model.flow[link] <= 0.7 * flow[link] + model.over)
        model.objective.expr += 0.5 * model.over

    whole, result = roadopt.assign(city, customize=change), geographic(city, customize=change, benders_version=version)
    assert whole.objective > roadopt.assign(city).objective * (1 + 1e-3)
    assert result.status == "optimal"
    assert result.bound <= whole.objective * (1 + 1e-7)
    assert result.objective == pytest.approx(whole.objective, rel=1e-4)
    assert result.links.flow[link] <= 0.7 * flow[link] + result.model.over.value + 1e-5
    assert len(result.model.optimality_cuts) > 2


def test_edits_that_cannot_hold_are_refused():
    city = scattered(random_city(3), 3, 2)
    inner = int(np.setdiff1d(city.links.index, Regions.of(city).cut)[0])
    with pytest.raises(roadopt.InputError, match="only the links between regions"):
        geographic(city, customize=lambda model: model.flow[inner])
    with pytest.raises(roadopt.InfeasibleError):
        geographic(city, customize=lambda model: model.link_load[:].fix(0))


def test_threads_do_not_change_the_answer():
    city = roadopt.joined_towns(3, 30)
    one, two = (geographic(city, threads=threads, max_iterations=5) for threads in (1, 2))
    assert one.links.equals(two.links)


def test_a_stopped_run_returns_all_trips_and_a_valid_bound(tmp_path):
    result = geographic("sioux-falls", regions=3, time_limit=0, out=tmp_path)
    assert result.status == "time_limit"
    assert result.bound < 4_231_335 < result.objective
    assert {"regions.png", "bounds.png", "regions.csv", "bounds.csv"} <= {path.name for path in tmp_path.iterdir()}


def test_the_partition_finds_loosely_joined_towns():
    city = roadopt.joined_towns(4, 30, seed=1)
    assert len(Regions.of(city, 4).cut) <= len(Regions.of(city).cut) + 2 == 10


def test_regions_with_no_link_between_them():
    links = table("from to capacity free_flow_time", (1, 2, 1, 1), (1, 2, 1, 2), (3, 4, 1, 1))
    city = roadopt.Instance(links, table("origin destination trips", (1, 2, 3), (3, 4, 1)))
    result = geographic(city, regions=2)
    assert result.figures["cut_links"] == 0
    assert result.objective == pytest.approx(roadopt.assign(city).objective, rel=1e-4)


def test_it_is_the_assignment_step_of_design_and_staging():
    city = scattered(expandable_city(1), 1, 2)
    for solve in (
        lambda **how: roadopt.expand(city, follower="system", **how),
        lambda **how: roadopt.stage(city, budgets=[5, 15], **how),
    ):
        direct, split = solve(), solve(method="geographic", gap=1e-3)
        assert split.status == "optimal"
        assert split.bound <= direct.objective <= split.objective * (1 + 1e-6) <= direct.objective * (1 + 1e-3)
        assert split.figures["regions"] == 2


@pytest.mark.parametrize(
    ("regions", "options", "message"),
    [
        ([1, 1, 2, None, 2], {}, "node 4 has no region"),
        ([1, 1, 2, 2, 3], {}, "this region is empty"),
        ([1] * 5, {}, "names one region"),
        ([1, 1, 2, 2, 2], {"regions": 5}, "some would be empty"),
        ([1, 1, 2, 2, 2], {"regions": "regoin"}, "did you mean 'region'"),
        ([1, 1, 2, 2, 2], {"benders_version": 3}, "must be 1 or 2"),
        ([1, 1, 2, 2, 2], {"curve": "piecewise"}, "needs the curve"),
        ([1, 1, 2, 2, 2], {"solver": "ipopt"}, "HiGHS"),
        ([1, 1, 2, 2, 2], {"method": "paths", "regions": 2}, "for the method geographic"),
    ],
)
def test_bad_regions_and_options_are_named(regions, options, message):
    links = table("from to capacity free_flow_time", (1, 2, 1, 1), (2, 3, 1, 1), (3, 4, 1, 1))
    nodes = table("node region", *enumerate(regions, start=1))
    with pytest.raises(roadopt.InputError, match=message):
        roadopt.assign(
            roadopt.Instance(links, table("origin destination trips", (1, 4, 1)), nodes),
            **{"method": "geographic"} | options,
        )
