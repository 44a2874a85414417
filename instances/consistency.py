"""Checks that look at several columns or tables at once. Single cells are checked as they are converted."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from roadopt.instances.columns import flags
from roadopt.instances.files import Source, refuse


def values(table: pd.DataFrame, column: str, blank: float = math.nan) -> np.ndarray:
    """A numeric column, with `blank` for its blank cells or if it is absent."""
    if column not in table:
        return np.full(len(table), float(blank))
    cells = table[column]
    numbers = cells.to_numpy() if cells.dtype == np.float64 else cells.to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isnan(numbers), blank, numbers)


def closed_to_all(links: pd.DataFrame, classes: Sequence[str], source: Source) -> np.ndarray:
    names = [f"open_{name}" for name in classes]
    if not set(names) <= set(links.columns):
        return np.zeros(len(links), dtype=bool)
    return ~np.any([flags(links[name], source, blank=True) for name in names], axis=0)


def link_capacities(links: pd.DataFrame, closed: np.ndarray, source: Source) -> np.ndarray:
    """A blank is 0 on a link that is `closed` or takes no time, and a fault on any other."""
    capacity, idle = values(links, "capacity"), closed | (values(links, "free_flow_time") == 0)
    blank = np.isnan(capacity)
    refuse(blank & ~idle, source, "capacity is blank (in a file, --assume lane_capacity=N or typical fills blanks)")
    return np.where(blank, ~idle, capacity)


def check_capacities(table: pd.DataFrame, time: str, source: Source, closed: np.ndarray | bool = False) -> None:
    """Of the links or of the nodes, whose time at no flow is in the column `time`."""
    congestible = np.minimum.reduce([values(table, time, 0), values(table, "b", 1), values(table, "power", 1)]) > 0
    fixed = np.isnan(values(table, "expand_cost")) & np.logical_not(closed)
    refuse(congestible & fixed & (values(table, "capacity") == 0), source, "capacity is 0")
    refuse(values(table, "expand_min") > values(table, "expand_max"), source, "expand_min is above expand_max")


def check_trip_ends(demand: pd.DataFrame, nodes: pd.Series, source: Source) -> None:
    known = set(nodes.tolist())
    if "" in known:  # A name is missing, and that fault would explain these.
        return
    for end in ("origin", "destination"):
        if unknown := set(demand[end].unique().tolist()) - known - {""}:
            rows = demand[end].isin(unknown) & (demand["trips"] > 0)
            refuse(rows, source, f"{end} is not a node of the network", demand[end])


def check_period_weights(demand: pd.DataFrame, source: Source) -> None:
    if "period_weight" in demand:
        weight = pd.Series(values(demand, "period_weight", 1.0))
        first = weight.groupby(demand.get("period", 0 * weight), dropna=False).transform("first")
        refuse(weight == 0, source, "period_weight must be above 0")
        refuse(weight != first, source, "period_weight differs from that of the period's first row", weight)


def check_turns(turns: pd.DataFrame, links: pd.DataFrame, source: Source) -> None:
    if turns.empty:
        return
    roads = set(zip(links["from"].tolist(), links["to"].tolist(), strict=True))
    for first, second in (("from", "via"), ("via", "to")):
        legs = list(zip(turns[first].tolist(), turns[second].tolist(), strict=True))
        missing = np.array([leg not in roads and "" not in leg for leg in legs])
        loops = np.array([start == end != "" for start, end in legs]) & ~missing
        if missing.any() or loops.any():
            shown = pd.Series([f"from {start} to {end}" for start, end in legs])
            refuse(missing, source, "the turn needs a link that is not there", shown)
            refuse(loops, source, "a turn cannot use a loop", shown)
    refuse(turns.duplicated(["from", "via", "to"]), source, "this turn is listed twice")
