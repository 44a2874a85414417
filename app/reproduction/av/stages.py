"""Our stages, in the columns of the paper's tables."""

import pandas as pd

from roadopt.reproduction.study import Runs
from roadopt.result import Result

STRATEGIES = ("optimal", "incremental", "long-term", "hybrid")
PEAK = "peak hour"
_SHARES = ("congestion", "mean_saturation", "peak_congestion", "peak_mean_saturation")


def stages(result: Result, strategy: str) -> pd.DataFrame:
    table = result.tables["stages"]
    table = table[table["strategy"] == strategy]
    return table.assign(
        **{f"{name}_percent": 100 * table[name] for name in _SHARES},
        **{f"{kind}_distance_percent": 100 * table[f"{kind}_distance_share"] for kind in ("av", "cv")},
    )


def daily(runs: Runs) -> pd.DataFrame:
    """The base scenario, and every strategy whose run finished."""
    finished = runs.finished(str)
    parts = [stages(finished[name], name) for name in STRATEGIES if name in finished]
    return pd.concat([stages(runs["base"], "base"), *parts], ignore_index=True)
