"""The result of a change in an area: its links, figures and map."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from roadopt.instances import Instance
from roadopt.instances.areas import Outline
from roadopt.reports.assignment import stacked, weighted_total
from roadopt.result import Result, whole_day
from roadopt.solvers.geographic.window import Shift, Window
from roadopt.solvers.run import Run, Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def report(
    outline: Outline, area: Instance, closed: np.ndarray, windows: Mapping[Hashable, Window],
    shifts: Mapping[Hashable, Shift], gap: float, run: Run,
) -> Result:  # fmt: skip
    city, base, parts = outline.instance, next(iter(windows.values())).base, list(shifts.values())
    new = area.links[["from", "to"]][len(outline.links) :]
    ends = pd.concat([city.links[["from", "to"]], new.astype(city.links["from"].dtype)], ignore_index=True)
    roads = np.append(np.arange(len(city.links)), len(base.flow) + np.arange(len(new)))
    in_area = np.append(outline.links, len(city.links) + np.arange(len(new)))

    def table(period: Hashable) -> pd.DataFrame:
        flow, before = shifts[period].class_flow.sum(axis=0), np.pad(windows[period].base.flow, (0, len(new)))
        return ends.assign(flow=flow[roads], time=shifts[period].time[roads], flow_change=(flow - before)[roads])

    by_period = stacked({period: period for period in shifts}, table)
    weights = city.period_weights()
    links = whole_day(by_period.drop(columns="period", errors="ignore"), len(parts), list(weights.values()))
    links["in_area"], links["closed"] = links.index.isin(in_area), links.index.isin(in_area[closed])
    objective = weighted_total(shifts, weights, lambda part: part.objective)
    excess = weighted_total(shifts, weights, lambda part: part.excess)
    area_cost = weighted_total(windows, weights, lambda window: window.area_cost)
    figures: dict[str, float | None] = {
        "area_gap": excess / (area_cost or 1.0),
        "total_time": weighted_total(shifts, weights, lambda part: part.class_flow.sum(axis=0) @ part.time),
        "base_total_time": weighted_total(windows, weights, lambda window: window.total_time),
        "area_links": len(in_area),
        "pairs_solved": sum(part.pairs for part in parts),
    }
    return Result(
        problem="focus",
        instance=city.name,
        status=str(Status.OPTIMAL if excess <= gap * area_cost else run.status()),
        objective=objective,
        bound=objective - excess,
        gap=excess / (weighted_total(shifts, weights, lambda part: part.incurred) or 1.0),
        seconds=run.seconds,
        links=links,
        figures=figures,
        tables={"periods": by_period} if len(parts) > 1 else {},
        pictures={"change": lambda: _draw_change(city, links)},
    )


def _draw_change(city: Instance, links: pd.DataFrame) -> Figure:

    from roadopt.reports.maps import NetworkMap

    drawn = city.replace(links=links[["from", "to"]].assign(capacity=1.0, free_flow_time=1.0), demand=city.demand[:0])
    view, change = NetworkMap(drawn, f"{city.name}: change in flow"), links["flow_change"].to_numpy()
    size, shown = np.abs(change), np.abs(change) > 0.01 * np.abs(change).max()
    layers: dict[str, tuple[np.ndarray, np.ndarray, dict[str, Any]]] = {
        "area": (links["in_area"].to_numpy(), 0 * size, {"color": "#fff0a8", "linewidth": 9}),
        "": (~shown, 0 * size, {"color": "#b8b8b8"}),
        "more flow": (shown & (change > 0), size, {"color": "#d55e00"}),
        "less flow": (shown & (change < 0), size, {"color": "#0072b2"}),
        "closed": (links["closed"].to_numpy(), size, {"color": "black"}),
    }
    for which, width, style in layers.values():
        view.links(which, width, **style)
    keys = {name: style for name, (*_, style) in layers.items() if name}
    return view.legend(keys, f"The widest line is a change of {size.max():,.0f}.")
