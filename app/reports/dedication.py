"""The result of `dedicate`: the paper's Tables 1-3, its maps and its comparisons."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from roadopt.formulations.dedication.fleet import RoadMap
from roadopt.result import Result, whole_day
from roadopt.solvers.backends.answer import relative_gap
from roadopt.solvers.dedication.stage import Plan, StageProblem
from roadopt.solvers.notes import NO_TOLLS, NO_VALUE_OF_TIME, credit, model_alone
from roadopt.solvers.run import Run, Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PRACTICAL_CAPACITY = 0.75
_SHOWN = [
    "strategy",
    "rate",
    "status",
    "cost",
    "gap",
    "roads",
    "dedicated_length",
    "total_time",
    "total_delay",
    "seconds",
]
# What the paper's Figures 6-13 show as changes from the base scenario, and Figures 14-19 as they are.
_CHANGES = ["cost", "total_time", "cv_time", "av_time", "cv_distance", "av_distance", "cv_delay", "av_delay"]
_LEVELS = ["mean_saturation", "length_above_75", "length_above_100", "dedicated_length"]


def report(
    stages: Sequence[StageProblem], plans: Mapping[str, list[Plan]], strategy: str, weights: Sequence[float], run: Run
) -> Result:
    instance, chosen = stages[0].instance, plans[strategy]
    compared = {"base": _base(stages), **plans} if not any(stage.edited for stage in stages) else dict(plans)
    table = pd.DataFrame(
        {"strategy": name, **_row(stage, plan)}
        for name, each in compared.items()
        for stage, plan in zip(stages, each, strict=False)
    )
    periods = _periods(stages[-1], chosen[-1])
    links = whole_day(periods.drop(columns="period"), len(chosen[-1].day.weighted))
    links["dedicated"] = chosen[-1].day.dedicated.astype(int)
    for stage, plan in zip(stages, chosen, strict=True) if len(stages) > 1 else ():
        links[f"dedicated_{stage.stage.rate:g}"] = plan.day.dedicated.astype(int)

    objective = float(np.dot(weights, [plan.objective for plan in chosen]))
    # A nested strategy proves each stage only within its limits, which is no bound for the plan as a whole.
    bounded = strategy in ("optimal", "joint", "base") or len(stages) == 1
    bounds = [plan.bound for plan in chosen if plan.bound is not None]
    bound = float(np.dot(weights, bounds)) if bounded and len(bounds) == len(chosen) else None
    statuses = {plan.status for name, each in plans.items() for plan in each if name != "joint"}
    worst_first = Status.INTERRUPTED, Status.TIME_LIMIT, Status.STALLED, Status.LOCALLY_OPTIMAL
    stopped = [status for status in worst_first if status in statuses]
    proven = bounded and all(plan.status is Status.OPTIMAL for plan in chosen)
    gaps = [plan.day.gap for plan in chosen if plan.day.gap is not None]
    overview = table[table["strategy"].isin(list(plans))][_SHOWN].reset_index(drop=True)
    return Result(
        problem="dedicate",
        instance=instance.name,
        status=str(Status.OPTIMAL if proven else stopped[0] if stopped else run.status()),
        objective=objective,
        bound=bound,
        gap=relative_gap(objective, bound),
        seconds=run.seconds,
        links=links,
        figures={
            "travel_cost": float(np.dot(weights, [plan.day.travel_cost for plan in chosen])),
            "equilibrium_gap": max(gaps, default=None),
        },
        tables={"overview": overview, "roads": _roads(stages, chosen), "stages": table, "periods": periods},
        printed=["roads", "overview"],
        notes=_notes(stages),
        pictures=_pictures(stages, plans, table),
    )


def _base(stages: Sequence[StageProblem]) -> list[Plan]:
    """The base scenario, where the kernel can give it for nothing."""
    nothing = np.zeros(len(stages[0].instance.links), dtype=bool)
    return [stage.plan(nothing, None, Status.OPTIMAL, 0.0) for stage in stages if stage.judge is not None]


def _times(problem: StageProblem, weighted: np.ndarray) -> np.ndarray:
    curves = problem.stage.curves(problem.instance)
    return np.array([curves.time(flow) for flow in weighted])


def _row(problem: StageProblem, plan: Plan) -> dict[str, Any]:
    """The columns of Tables 1-3. Saturation is weighted flow over capacity."""
    day, roads, capacity = plan.day, RoadMap.of(problem.instance), problem.instance.link_values("capacity")
    time, length = _times(problem, day.weighted), roads.length
    delay = time - _times(problem, 0 * day.weighted[:1])
    saturation, used = day.weighted / np.where(capacity > 0, capacity, np.inf), day.weighted > 1e-6
    congestion = day.weighted.sum(axis=1) / capacity.sum()
    peak = congestion.argmax()
    row = {
        "rate": problem.stage.rate,
        "status": str(plan.status),
        "cost": plan.objective,
        "bound": plan.bound,
        "gap": relative_gap(plan.objective, plan.bound),
        "roads": len(np.unique(roads.road_of[day.dedicated])),
        "dedicated_length": length[day.dedicated].sum(),
        "congestion": congestion.mean(),
        "mean_saturation": saturation[used].mean(),
        "length_above_75": length[saturation.max(axis=0) >= _PRACTICAL_CAPACITY].sum(),
        "length_above_100": length[saturation.max(axis=0) >= 1].sum(),
        "peak_congestion": congestion[peak],
        "peak_mean_saturation": saturation[peak, used[peak]].mean(),
    }
    for name, per_vehicle in (("time", time), ("delay", delay), ("distance", length)):
        av, cv = (float((flow * per_vehicle).sum()) for flow in (day.automated, day.conventional))
        row |= {f"av_{name}": av, f"cv_{name}": cv, f"total_{name}": av + cv}
    share = row["av_distance"] / row["total_distance"] if row["total_distance"] else np.nan
    return row | {"av_distance_share": share, "cv_distance_share": 1 - share, "seconds": plan.seconds}


def _periods(problem: StageProblem, plan: Plan) -> pd.DataFrame:
    day, ends = plan.day, problem.instance.links[["from", "to"]]
    names: list[Any] = list(problem.stage.split(problem.instance).periods())
    times = _times(problem, day.weighted)
    parts = [
        ends.assign(flow=weighted, time=time, flow_CV=cv, flow_AV=av, period="all" if name is None else name)
        for name, weighted, time, cv, av in zip(
            names, day.weighted, times, day.conventional, day.automated, strict=True
        )
    ]
    return pd.concat(parts, ignore_index=True)[["period", *parts[0].columns[:-1]]]


def _roads(stages: Sequence[StageProblem], plans: Sequence[Plan]) -> pd.DataFrame:
    """Each road that is ever dedicated, with the rates at which it is."""
    instance, rates = stages[0].instance, np.array([f"{stage.stage.rate:g}" for stage in stages])
    dedicated = np.array([plan.day.dedicated for plan in plans])
    roads = [road for road in RoadMap.of(instance).roads if dedicated[:, road].any()]
    roads.sort(key=lambda road: dedicated[:, road].argmax())
    table = instance.links.iloc[roads][["from", "to"]].reset_index(drop=True)
    return table.assign(dedicated_at=[" ".join(rates[dedicated[:, road]]) for road in roads])


def _notes(stages: Sequence[StageProblem]) -> list[str]:
    instance, reasons = stages[0].instance, [stage.beyond_kernel for stage in stages if stage.beyond_kernel]
    notes = [model_alone(reason) for reason in reasons[:1]]
    if instance.link_values("toll", 0.0).any():
        notes.append(NO_TOLLS)
    if instance.budget is not None and not stages[0].stage.upgrade_cost:
        notes.append("Upgrades cost nothing, so the budget limits nothing.")
    if instance.value_of_time is None:
        notes.append(NO_VALUE_OF_TIME)
    return notes + credit(instance)


def _pictures(
    stages: Sequence[StageProblem], plans: Mapping[str, list[Plan]], table: pd.DataFrame
) -> dict[str, Callable[[], Figure]]:
    instance = stages[0].instance
    title = instance.name + " (synthetic)" * instance.source.lower().startswith("synthetic")

    def subnetworks(name: str) -> Figure:
        from roadopt.reports.maps import draw_panels

        designs = np.array([plan.day.dedicated for plan in plans[name]])
        new = np.diff(designs.astype(int), axis=0, prepend=0) > 0
        panels = {
            f"{stage.stage.rate:.0%} AVs": (1.0 * design, added)
            for stage, design, added in zip(stages, designs, new, strict=True)
        }
        return draw_panels(instance, panels, f"{title}: dedicated roads, {name}")

    def comparison() -> Figure:
        from roadopt.reports.maps import draw_lines

        by_name = {str(name): rows.set_index("rate") for name, rows in table.groupby("strategy", sort=False)}
        base = by_name.get("base")
        charts = {}
        for column in _CHANGES + _LEVELS:
            relative = base is not None and column in _CHANGES
            divisor = base[column].where(base[column] > 0) if base is not None and relative else None
            charts[column.replace("_", " ") + ", % above base" * relative] = {
                name: (rows.index, rows[column] if divisor is None else 100 * (rows[column] / divisor - 1))
                for name, rows in by_name.items()
            }
        return draw_lines(charts, title, "rate of AVs")

    pictures: dict[str, Callable[[], Figure]] = {
        f"subnetworks-{name}": partial(subnetworks, name) for name in plans if name != "base"
    }
    return pictures | ({"strategies": comparison} if len(stages) > 1 else {})
