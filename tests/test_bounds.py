"""No bound passes a design: every cut that a search makes is set against independent equilibria, with random edits.

A longer run takes that many networks: `EDIT_SEEDS=20 pytest tests/test_bounds.py`.
"""

import contextlib
import itertools
import zlib

import numpy as np
import pandas as pd
import pytest
from networks import example_1, expandable_city, table, tolled_city
from random_edits import random_edit
from test_edit_properties import SEEDS, dedication, expansion, planner_of, pricing, selection

import roadopt
from roadopt.solvers.bounds import periods
from roadopt.solvers.bounds.cuts import Cut
from roadopt.solvers.branching import Branch, Brancher, Tree
from roadopt.solvers.dedication import decomposition
from roadopt.solvers.design.judge import Judge
from roadopt.solvers.design.rules import Box
from roadopt.solvers.expansion import searches
from roadopt.solvers.pricing import certificate
from roadopt.solvers.run import Run

LONG = 3600  # A time limit that starts the branch and bound, and that no test reaches.


class Knapsack(Brancher):
    """A node is the choices made so far."""

    def __init__(self, values, sizes):
        super().__init__(0.0)
        self.values, self.sizes, self.visited = values, sizes, []

    def branches(self, bound, node):
        self.visited.append(node)
        for chosen in ((*node, 0), (*node, 1)):
            if self.sizes[: len(chosen)] @ chosen <= self.sizes.sum() / 2:
                cost = -self.values[: len(chosen)] @ chosen
                self.cost = min(self.cost, cost)
                last = len(chosen) == len(self.values)
                yield Branch(cost - self.values[len(chosen) :].sum(), None if last else chosen)


@pytest.mark.parametrize(("threads", "plunge"), [(1, 0.0), (1, 0.3), (2, 0.3), (3, 1.0)])
def test_the_tree_equals_enumeration_and_repeats_itself(threads, plunge):
    values, sizes = np.random.default_rng(threads).uniform(1, 9, (2, 12))
    choices = np.array(list(itertools.product((0, 1), repeat=12)))
    best = -(choices[choices @ sizes <= sizes.sum() / 2] @ values).max()

    def search(most_nodes):
        branchers = [Knapsack(values, sizes) for _ in range(threads)]
        bound = Tree(branchers, Run(), 1, plunge).search((), most_nodes=most_nodes)
        return bound, branchers[0].cost, [each.visited for each in branchers]

    assert (whole := search(np.inf)) == search(np.inf)
    assert whole[:2] == pytest.approx((best, best))
    assert all(search(nodes)[0] <= best for nodes in (1, 5, 25))


@pytest.mark.parametrize("seed", range(5))
def test_a_rule_is_charged_at_its_best_price_and_narrowing_loses_no_design(seed):
    random, box = np.random.default_rng(seed), Box(np.zeros(6), np.ones(6))
    cut, row = Cut(1.0, random.normal(size=6)), random.uniform(-0.3, 1, 6)
    prices = np.linspace(0, 20, 2001)
    best = max(Cut(cut.constant - 0.5 * price, cut.slope + price * row).least(box) for price in prices)
    assert cut.charged(row[None], np.array([0.5]), box).least(box) == pytest.approx(best, abs=0.02)
    narrower, beyond = cut.narrowed(box, cut.least(box) + 0.5, np.ones(6, dtype=bool))
    left_out = [each for each in map(np.array, itertools.product((0, 1), repeat=6)) if not narrower.holds(each)]
    assert min(cut.constant + cut.slope @ each for each in left_out) == pytest.approx(beyond)


@pytest.fixture
def short_trees(monkeypatch):
    """The searches get no time, so that the tree starts from a poor design. It ends after a set number of nodes."""
    search = Tree.search

    def allow(nodes):
        monkeypatch.setattr(
            Tree, "search", lambda tree, root, bound=-np.inf, most=np.inf: search(tree, root, bound, min(most, nodes))
        )

    monkeypatch.setattr(certificate, "_SEARCH_SECONDS", 0.0)
    monkeypatch.setattr(certificate, "_SEARCH_SHARE", 0.0)
    monkeypatch.setattr(searches, "_SHARE_BEFORE_TREE", 0.0)
    return allow


@pytest.fixture
def cuts(monkeypatch):
    """Each cut that was asked about a box, with that box and with the keys of the decisions."""
    made, keys, least, start = {}, [], Cut.least, Judge.__init__

    def watched(cut, box):
        made.setdefault(id(cut), (cut, box))
        return least(cut, box)

    def started(judge, planner, *rest, **options):
        decisions = planner.variables[: planner.decisions]
        keys[:] = [(each.parent_component().local_name, each.index()) for each in decisions]
        start(judge, planner, *rest, **options)

    monkeypatch.setattr(Cut, "least", watched)
    monkeypatch.setattr(Judge, "__init__", started)
    return made, keys


def points_in(random, box, keys, count):
    """Corners and inner points."""
    whole = np.array([name in ("build", "open", "dedicate") for name, _ in keys])
    for _ in range(count):
        share = np.where(whole | (random.random(len(keys)) < 0.5), random.integers(2, size=len(keys)), random.random())
        yield box.lower + share * (box.upper - box.lower)


CASES = [
    (make, kind, rough)
    for make in (pricing, expansion, dedication, selection)
    for kind, rough in (("larger budget", False), ("limit", True), ("slack", False), ("wide", True))
    # `select` has no bounds to widen, and `expand` no bound if the objective has a variable of the user's.
    if (make, kind) not in ((selection, "wide"), (expansion, "slack"))
]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("make", "kind", "rough"), CASES)
def test_no_cut_passes_a_design_of_its_box(make, kind, rough, seed, short_trees, cuts, monkeypatch):
    """A `rough` run stops its equilibria at a gap of 10%."""
    planner, random = planner_of(make, seed), np.random.default_rng(zlib.crc32(f"{kind} {seed}".encode()))
    edit, (made, keys), sign = random_edit(random, planner, kind), cuts, int(planner.sense)
    short_trees(25)
    if rough:
        monkeypatch.setattr(periods, "LEAST_GAP", 0.1)
        monkeypatch.setattr(periods, "_ROUGHEST_GAP", 0.1)
        monkeypatch.setattr(decomposition, "_ROUNDS", 1)
    values = [edit.value(design) for design in planner.designs(edit.rules)]
    best = min(sign * value for value in values if value is not None)
    with contextlib.suppress(roadopt.InfeasibleError):
        result = planner.run(customize=edit.apply, time_limit=LONG, gap=1e-7)
        assert result.bound is None or sign * result.bound / edit.objective_scale <= best + 2e-5 * abs(best)

    designs, checked = [np.array([each.get(key, 0) for key in keys]) for each in planner.designs(edit.rules)], 0
    for cut, box in made.values():
        inner = () if planner.discrete else points_in(random, box, keys, max(1, 40 // len(made)))
        for point in (*filter(box.holds, designs), *inner):
            design = {key: float(point[keys.index(key)]) for key in planner.choices(edit.rules)}
            allowed = planner.allows(design, edit.rules) and planner.equilibria(design)
            if allowed and (value := edit.value(design)) is not None:
                below, checked = (cut.constant + cut.slope @ point) / edit.objective_scale, checked + 1
                assert below <= sign * value + 2e-5 * max(abs(value), abs(best))
    assert checked or seed > 1  # On some other networks so short a search finds no design, and makes no cut.


def test_the_bound_closes_on_the_profit_of_example_1():
    city = example_1(population=1, free_b=1, tolled_b=1)
    result = roadopt.price(city, time_limit=LONG, gap=1e-3, threads=1)
    given = (roadopt.price(city, design=result.links.assign(toll=[0, toll])) for toll in (0.0, 1.0, 3.0))
    assert result.status == "optimal"
    assert all(each.objective <= result.bound <= each.bound for each in given)


@pytest.mark.parametrize("method", ["hybrid", "milp", "binary-search"])
@pytest.mark.usefixtures("few_halvings")
def test_every_pricing_method_has_a_bound(method):
    result = roadopt.price(tolled_city(1), method=method, threads=1)
    assert result.objective <= result.bound < np.inf


def test_the_bound_closes_on_the_best_known_design_of_harker_and_friesz(shared):
    city = shared / "instances/harker-friesz-low"
    quick, certified = roadopt.expand(city), roadopt.expand(city, time_limit=LONG, gap=0.01, threads=2)
    assert quick.bound < 0.99 * 199.6253 <= certified.bound + 1e-3 <= 199.6253
    assert certified.status == "optimal"
    assert roadopt.expand(city, time_limit=LONG, certify=False).bound == pytest.approx(quick.bound)


@pytest.mark.parametrize("seed", range(2))
def test_the_tree_bounds_node_capacities_too(seed, short_trees):
    city = expandable_city(seed, cost_weight=0.5)
    quick = roadopt.expand(city, threads=1)
    short_trees(40)
    result = roadopt.expand(city, time_limit=LONG, gap=1e-7, threads=1)
    assert quick.tables["nodes"].expansion.sum() > 0
    assert quick.bound < result.bound < quick.objective


def test_the_decomposition_proves_sioux_falls_and_agrees_with_the_model_on_a_town():
    result = roadopt.dedicate("sioux-falls", rate=0.5, value_of_time=1)
    assert (result.status, result.objective) == ("optimal", pytest.approx(3_633_151.6, rel=1e-7))
    town, options = roadopt.town(14, pairs=8, trips=30_000, seed=3), {"rate": 0.6, "upgrade_cost": 1.0, "budget": 4.0}
    ours, model = (roadopt.dedicate(town, method=name, **options) for name in ("decomposition", "outer-approximation"))
    assert ours.bound <= model.objective == pytest.approx(ours.objective, rel=1e-4)


def test_a_network_too_large_for_the_model_gets_a_design_and_a_bound(monkeypatch):
    def refuse(*_, **__):
        raise roadopt.InputError("too large")

    town = roadopt.town(20, seed=1)
    best = roadopt.dedicate(town, rate=0.5, method="outer-approximation").objective
    monkeypatch.setattr("roadopt.solvers.dedication.problem.refuse_oversized", refuse)
    result = roadopt.dedicate(town, rate=0.5)
    assert 0.99 * best < result.bound <= best <= result.objective * (1 + 1e-4) < 1.001 * best


def test_connectors_count_for_no_congestion_and_can_be_kept_mixed():
    """Zone z has two connectors, so one can be dedicated."""
    rows = [("z", 1, 1e5, 1.0), ("z", 1, 1e5, 1.0), (1, 2, 100, 1.0), (2, "y", 1e5, 0.0)]
    nodes = pd.DataFrame({"node": ["z"], "through": False})
    links, trips = table("from to capacity free_flow_time", *rows), table("origin destination trips", ("z", "y", 120))
    city, options = roadopt.Instance(links, trips, nodes), {"rate": 0.5, "capacity_gain": [2]}
    free, kept = roadopt.dedicate(city, **options), roadopt.dedicate(city, exclude_connectors=True, **options)
    assert (free.links.dedicated.sum(), kept.links.dedicated.sum()) == (1, 0)
    assert free.tables["stages"].iloc[-1][["congestion", "mean_saturation"]].tolist() == pytest.approx([0.9, 0.9])
