"""What the results of all design problems share."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from roadopt.result import Result, whole_day
from roadopt.solvers.backends.answer import relative_gap
from roadopt.solvers.design.answer import Answer
from roadopt.solvers.design.drivers import largest_gap
from roadopt.solvers.design.traffic import Traffic
from roadopt.solvers.notes import credit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def period_links(answer: Answer[Any], classes: bool = True) -> pd.DataFrame:
    """Each link's flow and time in each period, and with `classes` their vehicles."""
    instance = answer.problem.drivers.instance

    def table(period: object, traffic: Traffic) -> pd.DataFrame:
        links = traffic.network.on_links
        vehicles = zip(instance.classes, traffic.class_flow[:, links] / instance.network.pce[:, None], strict=True)
        columns = {"flow": traffic.load[links], "time": traffic.time[links]}
        columns |= {f"flow_{vehicle.name}": flow for vehicle, flow in vehicles if classes}
        return pd.DataFrame(
            {"period": "all" if period is None else period, **instance.links[["from", "to"]], **columns}
        )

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
    pictures: Mapping[str, Callable[[], Figure]],
) -> Result:
    """A problem's own figures and tables, and then those that every answer has."""
    problem, solution, tables = answer.problem, answer.solution, dict(tables)
    figures = {**figures, **traffic_figures(answer), "equilibrium_gap": largest_gap(answer.best.day), **answer.figures}
    if solution is not None:
        figures |= {"model_objective": solution.objective, "model_bound": solution.bound, "model_gap": solution.gap}
    if answer.history:
        history = pd.DataFrame(answer.history)
        tables["history"] = history[[*history.columns.drop("seconds"), "seconds"]]
    if len(answer.best.day) > 1:
        tables["periods"] = period_links(answer)
    return Result(
        problem=name,
        instance=problem.instance.name,
        status=str(answer.status),
        objective=answer.objective,
        bound=answer.bound,
        gap=relative_gap(answer.objective, answer.bound),
        seconds=answer.run.seconds,
        links=links,
        figures=dict(figures),
        tables=tables,
        printed=list(printed),
        notes=problem.notes + credit(problem.instance),
        model=answer.solved_model(),
        pictures=dict(pictures),
    )
