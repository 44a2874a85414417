"""Each paper's pipeline, from the runs to the page, at a tiny size."""

import json
import shutil
from html.parser import HTMLParser

import pandas as pd
import pytest
from click.testing import CliRunner
from networks import expandable_city, random_city, table

import roadopt
from roadopt import InputError, Instance
from roadopt.cli import main
from roadopt.experiments import runner
from roadopt.reproduction.av import report as av
from roadopt.reproduction.comparison import printed
from roadopt.reproduction.decomposition import design, report as decomposition
from roadopt.reproduction.pricing import report as pricing
from roadopt.reproduction.pricing.design import Proof, Setting
from roadopt.reproduction.runs import seed_of
from roadopt.reproduction.study import Request

KEYS = ["strategy", "rate", "candidates", "lines", "levels", "term", "iteration", "beta", "path", "link"]
MARKUP = '<script>alert("$x_{$")</script>'
pytestmark = pytest.mark.usefixtures("one_pool")


class Page(HTMLParser):
    def __init__(self, report):
        super().__init__()
        self.tags, self.text, self.unfolded, self.depth = [], "", [], 0
        self.feed(report.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self.depth += tag == "details"
        if not self.depth:
            self.unfolded.append((tag, dict(attributes).get("class", "")))

    def handle_endtag(self, tag):
        self.depth -= tag == "details"

    def handle_data(self, data):
        self.text += data


def reproduced(paper, out, figures, tables, **options):
    """A report that is whole, self-contained, and has the given figures and tables of the paper."""
    done = roadopt.reproduce(paper, out=out, workers=1, progress=False, **options)
    page = Page(done.report)
    assert done.cautions["Runs without an answer"] == []
    assert [name for name, _ in page.tags if name in ("script", "iframe", "object")] == []
    assert all(tag.get("src", tag.get("href", "#")).startswith(("data:", "#")) for _, tag in page.tags)
    drawn = [tag["alt"] for name, tag in page.tags if name == "img"]
    assert [n for n in figures if not any(alt.startswith(f"Figure {n}.") for alt in drawn)] == []
    assert {file.stem for file in out.glob("*.csv")} == set(done.tables) >= {f"table-{n}" for n in tables}
    assert done.comparison.reason.str.len().min() > 10
    for number in tables:
        numbers = printed(f"{paper}-table-{number}").drop(columns=KEYS, errors="ignore")
        assert done.comparison.query(f"table == 'table-{number}'").paper.tolist() == [*numbers.astype(float).stack()]
    cells = [kind.removeprefix("number ") for tag, kind in page.unfolded if tag == "td" and " " in kind]
    assert sorted(cells) == sorted(done.comparison.query("verdict != 'not comparable'").grade)

    saved = pd.read_csv(out / "findings.csv")
    assert 4 <= len(saved) <= 8
    assert set(saved.verdict) <= {"holds", "does not hold", "cannot be tested"}
    assert not saved.evidence.str.contains(r"\bnan\b").any()
    for column in ("claim", "where", "evidence", "verdict"):
        assert saved[column].tolist() == done.findings[column].tolist()
        assert max(map(page.text.index, saved[column])) < page.text.index("The paper's numbers")
    return done, page


def finding(done, words):
    (row,) = done.findings[done.findings.claim.str.contains(words)].itertuples()
    return row


@pytest.fixture(scope="module")
def hou(tmp_path_factory):
    return reproduced("reliability", tmp_path_factory.mktemp("hou"), range(3, 7), (5, 6))[0]


def test_reliability_matches_and_differs_where_it_is_known_to(hou):
    verdicts = hou.comparison.set_index(["table", "row", "quantity"]).sort_index()
    for row in ("paths", "network reliability today (%)", "theta with the least total time"):
        assert verdicts.verdict["text", row, "value"] == "matched"
    hours = verdicts.loc["total-hours"]
    assert hours.ours.tolist() == pytest.approx([8157.1, 3280.7, 2705.9, 2506.1], abs=0.06)
    assert set(hours.verdict) == {"differing"}
    assert set(hours.grade) == {"slight"}
    assert set(hou.findings.verdict) == {"holds"}
    assert hou.findings.seeds_tried.isna().all()
    assert "7-2" in verdicts.reason["figure-4", "2-7", "percent_today"]


def test_the_command_goes_on_from_saved_runs_and_clears_its_stale_tables(hou, tmp_path):
    out = shutil.copytree(hou.report.parent, tmp_path / "out")
    lost = out / hou.tables["runs"].set_index("run").file["design by gradient"]
    lost.write_text(json.dumps({"format_version": 1, "outcome": "crashed", "error": MARKUP}))
    stamps = {file: file.stat().st_mtime_ns for file in (out / "runs").iterdir()}
    done = CliRunner().invoke(main, ["reproduce", "reliability", "--out", str(out)])
    assert done.exit_code == 0
    assert done.stderr.startswith("4 runs. Expected time")
    assert f"design by gradient: crashed: {MARKUP}" in done.stdout
    assert stamps == {file: file.stat().st_mtime_ns for file in (out / "runs").iterdir()}
    assert "holds             The plan makes the whole network distinctly more reliable." in done.stdout
    assert "cannot be tested  The method finds the best balance" in done.stdout
    assert "The run “design by gradient” has no answer." in done.stdout
    page = Page(out / "report.html")
    assert f"since the run “design by gradient” has no answer: {MARKUP}" in page.text
    assert (out / "table-6.csv").exists()
    assert not (out / "methods.csv").exists()


def test_node_capacity_on_a_users_instance_keeps_their_text_as_text(tmp_path):
    city, names = expandable_city(0), {node: f"={node}{MARKUP}" for node in range(8)}
    city = city.replace(
        links=city.links.replace({"from": names, "to": names}),
        demand=city.demand.replace({"origin": names, "destination": names}),
        nodes=city.nodes.replace({"node": names}),
        name=MARKUP,
        source="<b>mine</b>",
    )
    done, page = reproduced("node-capacity", tmp_path, [6], (5, 6), instance=city, quick=True)
    assert MARKUP in page.text
    assert "<b>mine</b>" in page.text
    assert pd.read_csv(tmp_path / "figure-6.csv").site.str.startswith("'=").all()
    assert set(done.comparison.verdict) == {"not comparable"}
    assert "(P2)" in done.cautions["Left out"][0]
    assert finding(done, "exactly").verdict == "cannot be tested"
    history = roadopt.expand(city.replace(budget=None), method="alternating", cost_weight=3e-5).tables["history"]
    steps = done.tables["table-5"][: len(history)]
    assert (1e6 * steps.objective).tolist() == pytest.approx(history.objective[:7].tolist(), rel=1e-6)
    assert (steps.beckmann < steps.time).all()


def test_av_judges_the_numbers_of_an_instance_that_is_said_to_be_the_papers(tmp_path):
    town = roadopt.town(6, pairs=3, trips=20_000, seed=1)
    done, _ = reproduced("av", tmp_path, range(3, 20), (1, 2, 3), instance=town, quick=True, original=True)
    verdicts = done.comparison.query("table == 'table-1'").set_index(["row", "quantity"]).verdict
    assert [verdicts["0", name] for name in ("av_time", "cost", "seconds")] == [
        "matched",
        "differing",
        "not comparable",
    ]
    assert verdicts["0.25", "cost"] == "not comparable"
    assert "25%" in done.cautions["Left out"][0]
    base, costs = (
        done.tables["table-1"].set_index("rate").cost,
        done.tables["table-3"].pivot_table("cost", "rate", "strategy"),
    )
    assert base[0] == pytest.approx(10 * roadopt.assign(town).objective)
    assert costs.ge((1 - 2e-4) * costs.optimal, axis=0).all(axis=None)
    assert costs.optimal[0.5] < base[0.5]
    change = done.tables["figures-6-13"].set_index(["strategy", "rate"]).cost
    assert change["optimal", 0.5] == pytest.approx(100 * (costs.optimal[0.5] / base[0.5] - 1))
    assert (finding(done, "lower the total").verdict, finding(done, "minority").verdict) == (
        "holds",
        "cannot be tested",
    )
    assert done.findings.seeds_tried.isna().all()
    busiest = town.demand.groupby("period").trips.sum().idxmax()
    assert done.tables["table-2"].cost[0] == pytest.approx(10 * roadopt.assign(town, period=busiest).objective)


def test_pricing_gives_the_true_profit_beside_the_milps(tmp_path, monkeypatch):
    monkeypatch.setattr(pricing, "SENSITIVITY", {**pricing.SENSITIVITY, "budget_share": [0.5]})
    monkeypatch.setattr("roadopt.reproduction.pricing.design.MANY_LEVELS", 4)
    links = table("from to free_flow_time", (1, 2, 300), (2, 3, 300), (3, 1, 300)).assign(capacity=1000)
    ring = Instance(links, table("origin destination trips", (1, 3, 2000)))
    options = {"quick": True, "instance": ring, "slice": {"candidates": 8, "levels": [4]}}
    done, _ = reproduced("pricing", tmp_path, (1, 7, 8), range(3, 11), time_limit=12, seeds=2, **options)

    example = done.tables["example-1"]
    assert example.payoff.tolist() == pytest.approx(example.closed_form_payoff.tolist(), rel=1e-4)
    assert example.toll_verdict.tolist() == ["matched", "differing"]
    curve = done.tables["figure-1"].query("population == 100").set_index(["choice", "toll"]).payoff
    flow = 2 / (1 + 100**0.25)
    assert curve["open to both", 0] == pytest.approx(-1 - flow - 100 * (1 - flow))
    assert (curve["ordinary vehicles only", 20], curve["not built", 5]) == pytest.approx((-101, -100))

    city = roadopt.pricing_instance(ring, candidates=1, risk_cost=0.001, value_of_time=0.01)
    alone = roadopt.price(city, method="binary-search", lines=2, levels=4, threads=1)
    row, first = done.tables["table-3"].iloc[0], alone.tables["history"].iloc[2]
    assert (row.true_profit, row.milp_profit, row.first_milp_profit, row.at_limit) == pytest.approx(
        (alone.objective, alone.figures["model_objective"], first.model_objective, 0)
    )
    assert row.search_profit >= row.true_profit - 1e-6
    assert done.tables["table-6"].milp_profit_with.tolist() == pytest.approx(
        done.tables["table-6"].milp_profit_without.tolist()
    )
    estimates = done.tables["table-10"]
    assert estimates.estimate.isna().tolist() == estimates.term.str.contains("budget_share").tolist()
    settings = (
        done.tables["sensitivity-by-seed"].set_index(["seed", "risk_cost", "value_of_time", "discount"]).true_profit
    )
    assert done.tables["figure-8"].true_profit.tolist() == settings[0].tolist()
    assert settings[1, 0.01, 0.01, 0.25] != pytest.approx(settings[0, 0.01, 0.01, 0.25])
    assert finding(done, "new road free").verdict == "holds"
    by_seed = done.tables["findings-by-seed"].assign(holds=lambda rows: rows.verdict == "holds")
    counted = by_seed.groupby("claim", sort=False).holds.agg(["size", "sum"]).to_numpy().tolist()
    assert done.findings[["seeds_tried", "seeds_holding"]].dropna().to_numpy().tolist() == counted
    assert set(done.findings.seeds_tried.dropna()) == {2}
    assert "1,618 of the grid's 1,620 instances" in str(done)


@pytest.mark.parametrize("method", ["hybrid", "binary-search"])
def test_the_sensitivity_study_takes_the_chosen_method(method):
    tasks = pricing.study(Request(quick=True), method=method).tasks
    assert {task.arguments["method"] for key, task in tasks.items() if isinstance(seed_of(key)[1], Setting)} == {method}


def test_even_a_quick_run_of_pricing_has_proofs_with_few_and_with_many_levels_on_each_seed():
    keys = map(seed_of, pricing.study(Request(quick=True)).tasks)
    proofs = pd.DataFrame({"seed": seed, **vars(key)} for seed, key in keys if isinstance(key, Proof))
    assert not proofs.duplicated().any()
    levels = proofs.query("valid_inequality").groupby(["seed", "candidates", "lines"]).levels.agg(["min", "max"])
    assert levels.query("min == 2 and max == 16").reset_index().seed.tolist() == [0, 1, 2]


def test_the_decompositions_agree_with_the_whole_models(tmp_path):
    done, _ = reproduced(
        "decomposition",
        tmp_path,
        (),
        (),
        instance=random_city(1, nodes=4, classes=1, extra=2),
        quick=True,
        time_limit=60,
    )
    tables = done.tables
    for name, count in {"assignment": 10, "elastic": 5, "design": 12}.items():
        assert len(tables[name]) == count
        assert tables[name].above_best.max() < 1e-3
    bounds = tables["bounds"]
    assert (bounds.lower_bound <= bounds.upper_bound).all()
    values = tables["staging"].pivot_table("present_value", "objective", "method")
    assert values.decomposition.dropna().tolist() == pytest.approx(values.model.dropna().tolist(), rel=1e-3)
    assert values.weighted["present value"] <= (1 + 1e-4) * values.decomposition.min()
    assert tables["geographic"].objective.to_numpy() == pytest.approx(tables["assignment"].objective[3], rel=1e-3)
    errors = tables["focusing"].groupby("method").error_in_window_percent.max()
    assert errors["whole"] < 0.1 * errors["old flows"]
    verdicts = [finding(done, words).verdict for words in ("globally best", "regional", "last stage", "upper bound")]
    assert verdicts == ["holds", "holds", "holds", "cannot be tested"]


@pytest.mark.parametrize("paper", [av, decomposition])
def test_each_seed_is_another_synthetic_instance_with_the_runs_that_its_claims_rest_on(paper):
    study = paper.study(Request(quick=True))
    claim, towns = study.claims[-1], {}
    for key, task in study.tasks.items():
        seed, plain = seed_of(key)
        if claim.rests_on(plain):
            towns.setdefault(seed, []).append(task.arguments["instance"])
    assert list(towns) == list(claim.seeds)
    assert len({len(each) for each in towns.values()}) == 1
    assert len({each[0].links.length.sum() for each in towns.values()}) == 3
    assert all(town.source.startswith("Synthetic") for each in towns.values() for town in each)


def test_the_full_staging_ends_at_the_given_network():
    city = design.expandable(random_city(1, nodes=4, classes=1, extra=2))
    task = design.tasks(city, 60, quick=False)[design.Staging("final network given", "decomposition")]
    result = runner.Call(task.function, {**task.arguments, "threads": 1, "progress": False})()
    final = roadopt.expand(city, follower="system", gap=1e-4)
    assert result.links.expansion_4.tolist() == pytest.approx(final.links.expansion.tolist())


@pytest.mark.parametrize(
    ("paper", "options", "message"),
    [
        ("prizing", {}, "did you mean 'pricing'"),
        ("av", {"slice": {"lines": 2}}, "slice is not for the paper av"),
        ("av", {"original": True}, "needs an instance"),
        ("av", {"seeds": 0}, "seeds"),
        ("av", {"seeds": 2, "instance": "hou-7"}, "makes none from yours"),
        ("reliability", {"seeds": 2}, "seeds is not for the paper"),
        ("pricing", {"instance": "hou-7", "original": True}, "original is not for the paper pricing"),
        ("pricing", {"slice": {"line": 2}}, "did you mean 'lines'"),
        ("pricing", {"slice": {"lines": [3]}}, "some of 2, 4, 6, 8"),
        ("pricing", {"solver": "ipopt"}, "MILP solver"),
        ("pricing", {"instance": roadopt.town(4)}, "has room for"),
        ("decomposition", {"instance": "delft-standin"}, "several periods"),
        ("reliability", {"time_limit": 0}, "above 0"),
        ("reliability", {"instance": "sasaki-10"}, "no length"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_report(paper, options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        roadopt.reproduce(paper, out=tmp_path, workers=1, progress=False, **options)
    assert list(tmp_path.glob("*.*")) == []


def test_a_folder_with_other_work_is_refused(hou, tmp_path):
    with pytest.raises(InputError, match="holds the report on the paper reliability"):
        roadopt.reproduce("av", out=hou.report.parent)
    (tmp_path / "runs.csv").write_text("mine")
    with pytest.raises(InputError, match=r"holds runs\.csv"):
        roadopt.reproduce("av", out=tmp_path)
