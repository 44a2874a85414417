"""The result of `dedicate`: the paper's Tables 1-3, its maps and its comparisons."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from roadopt.instances.maps.view import titled
from roadopt.reports.design import day_links, period_links, traffic_figures
from roadopt.reports.goals import MONEY, Goal, add_goal
from roadopt.reports.links import with_comparison
from roadopt.result import Result, map_picture
from roadopt.solvers.backends.answer import relative_gap
from roadopt.solvers.dedication.methods import Answer, given_roads
from roadopt.solvers.dedication.problem import Dedication
from roadopt.solvers.design.drivers import largest_gap
from roadopt.solvers.design.judge import trusted
from roadopt.solvers.edits import NO_CHANGE
from roadopt.solvers.notes import NO_VALUE_OF_TIME, credit, idle_tolls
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
    stages: Sequence[Dedication], plans: Mapping[str, list[Answer]], strategy: str, weights: Sequence[float], run: Run
) -> Result:
    instance, chosen = stages[0].instance, plans[strategy]
    compared = {"base": _base(stages, run), **plans} if not any(stage.edited for stage in stages) else dict(plans)
    table = pd.DataFrame({"strategy": name, **_row(plan)} for name, each in compared.items() for plan in each)
    periods, links = period_links(chosen[-1]), day_links(chosen[-1], {})
    links["dedicated"] = chosen[-1].best.decisions.astype(int)
    for stage, plan in zip(stages, chosen, strict=True) if len(stages) > 1 else ():
        links[f"dedicated_{stage.fleet.rate:g}"] = plan.best.decisions.astype(int)

    objective = float(np.dot(weights, [plan.objective for plan in chosen]))
    # A nested strategy proves each stage only within its limits, which is no bound for the plan as a whole.
    bounded = strategy in ("optimal", "joint", "base") or len(stages) == 1
    bounds = [plan.bound for plan in chosen if plan.bound is not None]
    bound = float(np.dot(weights, bounds)) if bounded and len(bounds) == len(chosen) else None
    statuses = {plan.status for name, each in plans.items() for plan in each if name != "joint"}
    worst_first = Status.INTERRUPTED, Status.TIME_LIMIT, Status.STALLED, Status.LOCALLY_OPTIMAL
    stopped = [status for status in worst_first if status in statuses]
    proven = bounded and all(plan.status is Status.OPTIMAL for plan in chosen)
    overview = table[table["strategy"].isin(list(plans))][_SHOWN].reset_index(drop=True)
    last, baselines = chosen[-1], [plan.baseline_objective for plan in chosen]
    travel_cost = float(np.dot(weights, [plan.problem.travel_cost(plan.best.day) for plan in chosen]))
    result = Result(
        problem="dedicate",
        instance=instance.name,
        status=str(Status.OPTIMAL if proven else stopped[0] if stopped else run.status()),
        objective=objective,
        bound=bound,
        gap=relative_gap(objective, bound),
        seconds=run.seconds,
        links=with_comparison(links, instance, last.best.day, last.today, last.problem.drivers.weights),
        figures={
            "travel_cost": travel_cost,
            **traffic_figures(chosen[-1]),
            "equilibrium_gap": largest_gap([traffic for plan in chosen for traffic in plan.best.day]),
        },
        tables={"overview": overview, "roads": _roads(stages, chosen), "stages": table, "periods": periods},
        printed=["roads", "overview"],
        notes=_notes(stages),
        model=chosen[-1].solved_model(),
        pictures=_pictures(stages, plans, table),
    )
    steps = [{**step, "rate": plan.problem.fleet.rate} for plan in chosen for step in plan.history]
    result.tables["history"] = pd.DataFrame(steps)
    baseline = None if None in baselines else float(np.dot(weights, np.array(baselines)))
    add_goal(result, last.problem, _goal(chosen, weights, travel_cost), last.sense, baseline)
    result.pictures["design"] = map_picture(result, "plan")
    return result


def _goal(plans: Sequence[Answer], weights: Sequence[float], travel_cost: float) -> Goal:
    first = plans[0].problem
    instance, fleet = first.instance, first.fleet
    assumed = {
        "share_of_automated_vehicles": [plan.problem.fleet.rate for plan in plans],
        "value_of_time": instance.value_of_time or 1.0,
        "upgrade_cost": fleet.upgrade_cost,
        "budget": instance.budget,
    }
    upgrades = fleet.upgrade_cost * np.dot(weights, [first.roads.length @ plan.best.decisions for plan in plans])
    name = "cost of travel" + " and upgrades" * bool(fleet.upgrade_cost) + " over all stages" * (len(plans) > 1)
    return Goal(name, MONEY, travel_cost + upgrades, assumed)


def _base(stages: Sequence[Dedication], run: Run) -> list[Answer]:
    """The base scenario, which has no place if the trips fit the network only with dedicated roads."""
    nothing = np.zeros(len(stages[0].instance.links))
    plans = [
        given_roads(each, nothing, run, 0.0)
        for each in stages
        if each.judge and each.judge.rules.box.holds(nothing) and not each.judge.broken(each.judge.plain())
    ]
    return [dataclasses.replace(plan, status=Status.OPTIMAL if trusted(plan.best) else plan.status) for plan in plans]


def _row(plan: Answer) -> dict[str, Any]:
    """The columns of Tables 1-3. Saturation is weighted flow over capacity, and zone connectors have none."""
    problem, network, dedicated = plan.problem, plan.best.day[0].network, plan.best.decisions > 0.5
    day, roads, capacity = problem.flows(plan.best.day), problem.roads, problem.instance.link_values("capacity")
    time, length = np.array([traffic.time[network.on_links] for traffic in plan.best.day]), roads.length
    delay, weights = time - network.times(np.zeros(network.size))[network.on_links], np.c_[problem.drivers.weights]
    streets = ~problem.instance.connectors
    streets |= not (day.weighted[:, streets] > 1e-6).any()  # Where zones are joined directly, their links are roads.
    weighted = day.weighted * streets
    saturation, used = weighted / np.where(capacity > 0, capacity, np.inf), weighted > 1e-6
    congestion = weighted.sum(axis=1) / capacity[streets].sum()
    peak = congestion.argmax()
    row = {
        "rate": problem.fleet.rate,
        "status": str(plan.status),
        "cost": plan.objective,
        "bound": plan.bound,
        "gap": relative_gap(plan.objective, plan.bound),
        "roads": len(np.unique(roads.road_of[dedicated])),
        "dedicated_length": length[dedicated].sum(),
        "congestion": congestion.mean(),
        "mean_saturation": saturation[used].mean(),
        "length_above_75": length[saturation.max(axis=0) >= _PRACTICAL_CAPACITY].sum(),
        "length_above_100": length[saturation.max(axis=0) >= 1].sum(),
        "peak_congestion": congestion[peak],
        "peak_mean_saturation": saturation[peak, used[peak]].mean(),
    }
    for name, per_vehicle in (("time", time), ("delay", delay), ("distance", length)):
        av, cv = (float((weights * flow * per_vehicle).sum()) for flow in (day.automated, day.conventional))
        row |= {f"av_{name}": av, f"cv_{name}": cv, f"total_{name}": av + cv}
    share = row["av_distance"] / row["total_distance"] if row["total_distance"] else np.nan
    return row | {"av_distance_share": share, "cv_distance_share": 1 - share, "seconds": plan.seconds}


def _roads(stages: Sequence[Dedication], plans: Sequence[Answer]) -> pd.DataFrame:
    """Each road that is ever dedicated, with the rates at which it is."""
    instance, rates = stages[0].instance, np.array([f"{stage.fleet.rate:g}" for stage in stages])
    road_of = stages[0].roads.road_of
    dedicated = np.array([np.bincount(road_of, plan.best.decisions, len(road_of)) > 0 for plan in plans])
    roads = [road for road in stages[0].roads.roads if dedicated[:, road].any()]
    roads.sort(key=lambda road: dedicated[:, road].argmax())
    table = instance.links.iloc[roads][["from", "to"]].reset_index(drop=True)
    return table.assign(dedicated_at=[" ".join(rates[dedicated[:, road]]) for road in roads])


def _notes(stages: Sequence[Dedication]) -> list[str]:
    instance, notes = stages[0].instance, list(dict.fromkeys(note for stage in stages for note in stage.notes))
    notes = [note for note in notes if note != NO_CHANGE or all(note in stage.notes for stage in stages)]
    if lacking := stages[-1].unformulated():
        notes.append(f"The model has no place for {lacking}, so the roads were found by a search on the equilibrium.")
    notes += idle_tolls(instance, stages[0].setting)
    if instance.budget is not None and not stages[0].fleet.upgrade_cost:
        notes.append("Upgrades cost nothing, so the budget limits nothing.")
    if instance.value_of_time is None:
        notes.append(NO_VALUE_OF_TIME)
    return notes + credit(instance)


def _pictures(
    stages: Sequence[Dedication], plans: Mapping[str, list[Answer]], table: pd.DataFrame
) -> dict[str, Callable[[], Figure]]:
    instance = stages[0].instance

    def subnetworks(name: str) -> Figure:
        from roadopt.reports.panels import draw_panels

        designs = np.array([plan.best.decisions > 0.5 for plan in plans[name]])
        new = np.diff(designs.astype(int), axis=0, prepend=0) > 0
        panels = {
            f"{stage.fleet.rate:.0%} AVs": (1.0 * design, added)
            for stage, design, added in zip(stages, designs, new, strict=True)
        }
        # The strategy is called optimal, but its designs need not be proven.
        strategy = "each stage planned by itself" if name == "optimal" else f"{name} planning"
        return draw_panels(instance, panels, titled(instance, f"dedicated roads, {strategy}"))

    def comparison() -> Figure:
        from roadopt.reports.charts import draw_lines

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
        return draw_lines(charts, titled(instance), "rate of AVs")

    pictures: dict[str, Callable[[], Figure]] = {
        f"subnetworks-{name}": partial(subnetworks, name) for name in plans if name != "base"
    }
    return pictures | ({"strategies": comparison} if len(stages) > 1 else {})
