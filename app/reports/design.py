"""What the results of all design problems share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from roadopt.reports.goals import Goal, add_goal
from roadopt.reports.links import with_comparison
from roadopt.result import Result, map_picture, whole_day
from roadopt.solvers.backends.answer import relative_gap
from roadopt.solvers.design.answer import Answer
from roadopt.solvers.design.drivers import largest_gap
from roadopt.solvers.design.traffic import Traffic
from roadopt.solvers.notes import credit


def period_links(answer: Answer[Any], classes: bool = True) -> pd.DataFrame:
    """Each link's flow and time in each period, and with `classes` their vehicles."""
    instance = answer.problem.drivers.instance
    ends = {end: instance.links[end] for end in ("from", "to")}

    def table(period: object, traffic: Traffic) -> pd.DataFrame:
        links = traffic.network.on_links
        vehicles = zip(instance.classes, traffic.class_flow[:, links] / instance.network.pce[:, None], strict=True)
        columns = {"flow": traffic.load[links], "time": traffic.time[links]}
        columns |= {f"flow_{vehicle.name}": flow for vehicle, flow in vehicles if classes}
        return pd.DataFrame({"period": "all" if period is None else period, **ends, **columns})

    return pd.concat(map(table, answer.problem.drivers.periods, answer.best.day), ignore_index=True)


def day_links(answer: Answer[Any], design: Mapping[str, np.ndarray], classes: bool = True) -> pd.DataFrame:
    """The whole day's flows and times, with the design's columns after those two."""
    weights = answer.problem.drivers.weights
    links = whole_day(period_links(answer, classes).drop(columns="period"), len(weights), weights)
    return pd.concat([links.iloc[:, :4], pd.DataFrame(design), links.iloc[:, 4:]], axis=1)


def traffic_figures(answer: Answer[Any]) -> dict[str, float | None]:
    day, weights = answer.best.day, answer.problem.drivers.weights
    travel_time = float(np.dot(weights, [traffic.travel_time for traffic in day]))
    figures: dict[str, float | None] = {"travel_time": travel_time}
    if any(len(traffic.network.elastic.pairs) for traffic in day):
        benefit = float(np.dot(weights, [traffic.network.benefit(traffic.flow) for traffic in day]))
        figures["net_benefit"] = benefit - travel_time
    return figures


def report(
    name: str,
    answer: Answer[Any],
    links: pd.DataFrame,
    figures: Mapping[str, float | None],
    tables: Mapping[str, pd.DataFrame],
    printed: Sequence[str],
    goal: Goal,
    plan: str = "design",
    last_period_only: bool = False,
) -> Result:
    """A problem's own figures and tables, and then those that every answer has. `plan` names the design's picture."""
    problem, solution, tables = answer.problem, answer.solution, dict(tables)
    figures = {**figures, **traffic_figures(answer), "equilibrium_gap": largest_gap(answer.best.day), **answer.figures}
    if solution is not None:
        figures |= {"model_objective": solution.objective, "model_bound": solution.bound, "model_gap": solution.gap}
    if answer.history:
        history = pd.DataFrame(answer.history)
        tables["history"] = history[[*history.columns.drop("seconds"), "seconds"]]
    if len(answer.best.day) > 1:
        tables["periods"] = period_links(answer)
    shown = slice(-1 if last_period_only else 0, None)
    weights = [1.0] if last_period_only else problem.drivers.weights
    result = Result(
        problem=name,
        instance=problem.instance.name,
        status=str(answer.status),
        objective=answer.objective,
        bound=answer.bound,
        gap=relative_gap(answer.objective, answer.bound),
        seconds=answer.run.seconds,
        links=with_comparison(links, problem.drivers.instance, answer.best.day[shown], answer.today[shown], weights),
        figures=dict(figures),
        tables=tables,
        printed=list(printed),
        notes=problem.notes + credit(problem.instance),
        model=answer.solved_model(),
    )
    add_goal(result, problem, goal, answer.sense, answer.baseline_objective)
    result.pictures = {plan: map_picture(result, "plan")}
    return result
