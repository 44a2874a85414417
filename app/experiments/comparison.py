"""What the runs of a benchmark say about the solvers.

The runs have the columns `model` and `contender`, a solver with its options. Each model and seed is one trial, and
contenders are compared within a kind of model, over the trials that all of them were given.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, PercentFormatter

from roadopt.experiments.measuring import TOLERANCE

SHIFT_SECONDS, SHIFT_NODES = 1.0, 100.0
_CONVERGED = ("optimal", "locally_optimal", "infeasible")
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
_DASHES = ("-", "--", "-.", ":")


def shifted_geometric_mean(values: pd.Series, shift: float) -> float:
    """NaN if any value is."""
    return float(np.expm1((values.astype(float) / shift).map(np.log1p).mean(skipna=False)) * shift)


def disagreements(runs: pd.DataFrame) -> pd.DataFrame:
    """One row for each run whose claim the best verified solution of its model contradicts."""
    found: dict[Any, dict[str, Any]] = {}
    for _, group in runs.groupby("model", sort=False):
        sign = -1 if (group["sense"] == "max").any() else 1
        if group["objective"].notna().any():
            best = group.iloc[int((sign * group["objective"]).argmin())]
            witness = {"contradicted_by": best["contender"], "verified_objective": best["objective"]}
            found |= {
                i: {"claim": claim, **witness} for i, run in group.iterrows() if (claim := _claim(run, best, sign))
            }
    found |= {i: {"claim": "a solution that breaks the model"} for i in runs.index[runs["status"] == "invalid"]}
    claims = pd.DataFrame.from_dict(found, orient="index").reindex(
        columns=["claim", "contradicted_by", "verified_objective"]
    )
    return runs[["model", "contender", "seed"]].join(claims, how="inner")


def _claim(run: pd.Series, best: pd.Series, sign: int) -> str:
    slack = (TOLERANCE + run["option_gap"]) * max(abs(best["objective"]), 0.1)
    if run["status"] == "infeasible":
        return "infeasible"
    if run["status"] in _CONVERGED and sign * (run["objective"] - best["objective"]) > slack + _proven_gap(run):
        return f"{run['status']} at {run['objective']:.8g}"
    return f"a bound of {run['bound']:.8g}" if sign * (run["bound"] - best["objective"]) > slack else ""


def _proven_gap(run: pd.Series) -> float:
    """A solver's own options may ask for a wider gap than the benchmark does."""
    return float(np.nan_to_num(abs(run["objective"] - run["bound"])))


def solved(runs: pd.DataFrame, contradicted: pd.Index) -> pd.Series:
    """A late or false claim solves nothing, but a worse local optimum is not a false claim."""
    false = runs.index.isin(contradicted) & (runs["status"] != "locally_optimal")
    return runs["status"].isin(_CONVERGED) & (runs["solve_seconds"] <= runs["time_limit"]) & ~false


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    rows = [row for kind, trials in _comparable(runs) for row in _summary_rows(kind, trials)]
    columns = "kind contender trials solved fastest seconds ratio first_solution_seconds nodes mean_gap"
    return pd.DataFrame(rows, columns=columns.split())


def _summary_rows(kind: str, trials: pd.DataFrame) -> Iterator[list[Any]]:
    limit = trials["time_limit"].astype(float)
    seconds = trials["solve_seconds"].where(trials["solved"], limit)
    first = trials["first_solution_seconds"].where(trials["objective"].notna(), limit).clip(upper=limit)
    by_all = trials.groupby("trial")["solved"].transform("all")
    means = seconds.groupby(trials["contender"]).agg(shifted_geometric_mean, SHIFT_SECONDS)
    # Leaving out the runs without a solution would favour a solver that finds none.
    empty = trials["objective"].isna() & ~trials["solved"] & bool(trials["gap"].count())
    gap = trials["gap"].mask(empty, 1.0)
    fastest = (_ratios(trials) == 1).sum()
    for name, own in trials.groupby("contender", sort=False):
        yield [
            kind, name, len(own), own["solved"].sum(), fastest[name], means[name], means[name] / means.min(),
            shifted_geometric_mean(first[own.index], SHIFT_SECONDS),
            shifted_geometric_mean(own["nodes"][by_all], SHIFT_NODES), gap[own.index].mean(),
        ]  # fmt: skip


def _comparable(runs: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """A run that died never told its model's kind, or that its solver cannot take that kind, so others tell."""
    runs = runs.assign(kind=runs.groupby("model")["kind"].transform("first"))
    for kind, group in runs.groupby("kind", sort=False):
        able = group[~group["contender"].isin(group["contender"][group["status"] == "unsupported"])]
        able = able.assign(trial=able.groupby(["model", "seed"]).ngroup())
        shared = able.groupby("trial")["contender"].transform("nunique") == able["contender"].nunique()
        if shared.any():
            yield str(kind), able[shared]


def _ratios(trials: pd.DataFrame) -> pd.DataFrame:
    """Each time over the trial's best, by trial and contender. An unsolved trial has none."""
    seconds = trials.assign(seconds=trials["solve_seconds"].where(trials["solved"]))
    table = seconds.pivot_table("seconds", "trial", "contender", dropna=False, sort=False)
    return table.div(table.min(axis=1), axis=0)


def draw_profiles(runs: pd.DataFrame) -> Figure:
    """Dolan and Moré's (2002) performance profiles, one for each kind of model."""
    kinds = list(_comparable(runs))
    figure = Figure(figsize=(5.5 * max(len(kinds), 1), 4.2), layout="constrained")
    styles = zip(itertools.cycle(_COLOURS), itertools.cycle(_DASHES))
    style = dict(zip(runs["contender"].unique(), styles, strict=False))
    for place, (kind, trials) in enumerate(kinds, start=1):
        axes, ratios = figure.add_subplot(1, len(kinds), place), _ratios(trials)
        end = 1.2 * np.fmax(ratios.max().max(), 2)
        for name, column in ratios.items():
            steps = np.unique([1, *column.dropna(), end])
            shares = [(column <= step).mean() for step in steps]
            axes.step(steps, shares, where="post", label=name, color=style[name][0], ls=style[name][1], lw=2)
        axes.set_xscale("log", base=2)
        axes.set(xlim=(1, end), ylim=(-0.02, 1.02), title=f"{kind}, {len(ratios)} trials")
        axes.set(xlabel="time, as a multiple of the fastest solver's", ylabel="trials solved within that time")
        axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.grid(alpha=0.3)
        for text in axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=3, frameon=False).get_texts():
            text.set_parse_math(False)
    return figure
