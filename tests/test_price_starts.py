"""The starts of the pricing MILP and of Algorithm 1, and the estimates that they search on."""

import random
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, strategies as st
from networks import tolled_city
from oracles import all_designs
from pytest import approx

import roadopt
from roadopt.formulations.pricing.design import OperatorChoice, TollLevels
from roadopt.solvers.edits import Edits
from roadopt.solvers.pricing.held import Follower, Whole, unsolved
from roadopt.solvers.pricing.moves import Moves
from roadopt.solvers.pricing.problem import Pricing
from roadopt.solvers.pricing.proposals import no_memory, pooled
from roadopt.solvers.pricing.scout import Scout
from roadopt.solvers.pricing.walk import Cooling, Walker
from roadopt.solvers.run import Run


def random_designs(problem, levels, count):
    moves, chance = Moves(problem, None).on(levels), np.random.default_rng(0)
    design = problem.decisions_of(OperatorChoice.uniform(problem.instance, 1.0))
    for _ in range(count):
        yield (design := moves.propose(design, no_memory(moves.options), chance, 0.0, 0.3)[0])


@pytest.mark.parametrize("seed", range(3))
def test_both_warm_lps_give_the_objective_of_the_milp_with_its_design_fixed(seed):
    problem = Pricing(tolled_city(seed, tolled=4, pce=True), lines=3)
    lines, levels = problem.tangents, problem.last_levels
    designs = list(random_designs(problem, levels, 25))
    whole = Whole(problem, levels, *Whole.matrix_of(problem, problem.milp(lines, levels, designs[0])), Run())
    follower, one, other = Follower(problem, *Follower.matrix_of(problem, lines), Run()), *[unsolved(designs[0])] * 2
    for design in designs:
        before, one, other = one, whole.look(design, one, np.inf), follower.look(design, other, np.inf)
        assert other.score.cost == approx(one.score.cost, abs=1e-5)
        assert whole.look(design, before, one.score.cost + 1e-4) is not None  # Screening passes over no good design.
    model = problem.milp(lines, levels, designs[-1])
    with problem.holding(model):
        assert roadopt.solve(model).objective == approx(-one.score.cost, abs=1e-5)


def test_the_scout_is_close_to_the_true_profit():
    problem = Pricing(roadopt.load("sioux-pricing-8"))
    trials = [problem.judge.evaluate(design) for design in random_designs(problem, None, 30)]
    scout, costs = Scout(problem, trials[0]), [trial.score.cost for trial in trials]
    errors = (np.array([scout.first(trial).score.cost for trial in trials]) - costs) / np.ptp(costs)
    # Trades between two routes can end short of the least risk, so the scout errs to one side.
    assert -1e-3 < errors.min() <= np.median(errors) < 0.01
    assert errors.max() < 0.06


@pytest.mark.parametrize(
    ("edit", "served"),
    [
        (lambda m: m.add_component("few", pyo.Constraint(expr=sum(m.build.values()) <= 1)), True),
        (lambda m: m.build[12].fix(1), True),
        (lambda m: m.budget.deactivate(), True),
        (lambda m: m.add_component("cap", pyo.Constraint(expr=m.flow[10] <= 1)), False),
        (lambda m: m.profit.set_value(m.profit.expr + 1e-3 * m.build[12]), False),
        (lambda m: m.risk.set_value(2 * m.risk.expr), False),
        (lambda m: m.profit.set_sense(pyo.minimize), False),
        (lambda m: m.toll[10].setlb(-0.1), False),
    ],
)
def test_the_scout_serves_the_edits_that_leave_its_estimate_right(edit, served):
    problem = Pricing(tolled_city(1, tolled=4), edits=Edits(customize=edit))
    assert Scout.serves(problem, problem.planner) == served


@pytest.mark.parametrize("by_class", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_compiled_walk_takes_the_steps_of_the_plain_one(seed, by_class):
    problem = Pricing(tolled_city(seed, tolled=5, pce=True), by_class=by_class)
    moves, start = Moves(problem, None), problem.judge.evaluate(problem.ranges[0])
    ends = []
    for compiled in (True, False):
        scout = Scout(problem, start)
        walker = scout.walker(moves, random.Random(seed), 1e-3, 1e-6)
        assert type(walker) is not Walker
        walker = walker if compiled else Walker(walker.look, moves, random.Random(seed))
        ends.append(walker.walk(scout.first(start), Cooling(96, 2.0, 2.0, 0.4), Run()))
    assert ends[0].score.cost == approx(ends[1].score.cost, rel=1e-9)
    assert ends[0].score.cost < start.score.cost - 1


@pytest.mark.parametrize("count", [None, 3])
def test_moves_keep_the_rules_and_the_levels_and_reach_every_admission(count):
    problem = Pricing(tolled_city(2, tolled=4))
    levels = count and TollLevels.uniform(problem.instance, count)
    designs = np.array(list(random_designs(problem, levels, 400)))
    assert all(problem.judge.rules.permits(each) and problem.judge.rules.box.holds(each) for each in designs)
    for link, (opens, tolls) in enumerate(zip(*problem.columns[1:], strict=True)):
        assert set(designs[:, opens].sum(axis=1)) == {0, 1, 2}
        assert not count or set(designs[:, tolls[0]]) == set(levels.prices[problem.tollable[link]])


def test_moves_between_levels_fill_their_interval_and_stay_in_it():
    problem, chance = Pricing(tolled_city(2, tolled=4)), np.random.default_rng(0)
    highest = problem.choice(problem.bounds[1]).toll
    moves = Moves(problem, None).between(TollLevels.between(0.5 * highest, 0.75 * highest, 3))
    design, shares = problem.decisions_of(OperatorChoice.uniform(problem.instance, 0.6)), []
    for _ in range(400):
        design = moves.propose(design, no_memory(moves.options), chance, 0.0, 0.3)[0]
        shares.append((design / problem.bounds[1])[problem.columns.toll])
    assert (np.min(shares), np.max(shares)) == approx((0.5, 0.75))
    assert len(np.unique(shares)) > 50


def test_walks_pool_what_each_has_learnt():
    before, one, other = (no_memory(Moves(Pricing(tolled_city(2, tolled=4)), None).options) for _ in range(3))
    before.cost[:3, 0, 0], one.cost[:3, 0, 0], other.cost[:3, 0, 0] = (1, 2, 3), (7, 2, 3), (1, 8, 3)
    assert pooled(before, [one, other]).cost[:3, 0, 0].tolist() == [7, 8, 3]


@given(st.integers(2, 9), st.integers(0, 8), st.booleans())
def test_halved_levels_keep_the_toll_and_the_limits(count, level, upwards):
    lowest, highest = np.array([-1.0]), np.array([7.0])
    levels = TollLevels.between(lowest, highest, count)
    toll = levels.prices[:, level % count]
    (prices,) = levels.halved(toll, lowest, highest, upwards).prices
    assert toll[0] in prices
    assert np.diff(prices) == approx([4 / (count - 1)] * (count - 1))
    assert -1 <= prices[0] < prices[-1] <= 7


@pytest.mark.parametrize("seed", range(3))
def test_the_search_start_gives_the_milp_the_best_design_on_its_levels(seed):
    problem = Pricing(city := tolled_city(seed, tolled=3))
    grid = (OperatorChoice(toll, is_open, is_open[0]) for toll, is_open, _ in all_designs(city, 3))
    best = max(-problem.judge.evaluate(problem.decisions_of(choice)).score.cost for choice in grid)
    assert roadopt.price(city, method="milp", lines=2).objective == approx(best)


@pytest.mark.parametrize("start", ["search", "model", "paper"])
def test_every_start_leads_to_the_same_optimum_of_the_milp(start):
    city = tolled_city(1, tolled=4)
    optimum = roadopt.solve(roadopt.price_model(city, lines=3)).objective
    assert roadopt.price(city, method="milp", lines=3, start=start).figures["model_objective"] == approx(optimum)


@pytest.mark.parametrize("start", ["search", "model"])
def test_the_history_accounts_for_every_gain(start):
    result = roadopt.price(tolled_city(2, tolled=2), method="binary-search", lines=4, start=start)
    history = result.tables["history"]
    assert history.phase[:3].tolist() == ["start", "iteration 1 start", "iteration 1"]
    assert history.gain[1:].min() >= 0
    assert history.objective[0] + history.gain.sum() == approx(result.objective)
    solves = history.dropna(subset="model_objective")
    assert len(solves) > 3
    assert (solves.model_start - 1e-6 <= solves.model_objective).all()
    assert (solves.model_objective - 1e-6 <= solves.model_bound).all()


def test_the_model_start_serves_a_model_whose_drivers_are_edited():
    def quicker(model):
        model.tangent[model.pieces.first()].deactivate()
        model.tangent_weight[model.pieces.first()].fix(0)

    city, options = tolled_city(1, tolled=3), {"method": "milp", "lines": 3, "customize": quicker}
    started, printed = (roadopt.price(city, start=start, **options) for start in ("model", "paper"))
    solve = started.tables["history"].iloc[0]
    assert solve.model_start == approx(printed.tables["history"].model_objective[0])
    assert started.objective == approx(printed.objective, rel=1e-3)


@pytest.mark.parametrize("method", ["hybrid", "binary-search"])
@pytest.mark.parametrize("case", ["price-large-max-toll", "price-binary-search-zero"])
def test_a_generous_max_toll_does_not_hide_the_best_one(shared, case, method):
    result = roadopt.price(shared / "cases/files" / case, method=method)
    assert (result.objective, result.links.toll[0]) == (approx(2000), approx(20, rel=1e-3))


def test_a_large_network_is_searched_locally(monkeypatch):
    monkeypatch.setattr("roadopt.solvers.pricing.annealing._MOST_WORK", 1)
    history = roadopt.price(tolled_city(5, tolled=7, nodes=7)).tables["history"]
    assert history.gain[history.phase == "local search"].sum() > 0
    assert history.gain.min() >= 0


def test_the_second_process_compiles_what_the_first_will_ask_for():
    script = """
import runpy
from roadopt.solvers.equilibrium.by_source import settle_sources
runpy.run_module("roadopt.solvers.equilibrium.loading", run_name="__main__")
print(len(settle_sources.signatures))
from roadopt.solvers.equilibrium.loading import load_for_search
load_for_search(1)
print(len(settle_sources.signatures))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["1"] * 2
