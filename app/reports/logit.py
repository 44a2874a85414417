"""The result of a logit assignment, and the tables that a design for reliability shares with it."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from roadopt.formulations.assignment.setting import Setting
from roadopt.formulations.logit.choice import Choice
from roadopt.instances import Instance
from roadopt.reports.assignment import Weights, convergence_table, input_notes, pictures, stacked, weighted_total
from roadopt.reports.routes import pair_ends, path_names
from roadopt.result import Result, whole_day
from roadopt.solvers.logit.equilibrium import Traffic
from roadopt.solvers.logit.loading import LogitLoading
from roadopt.solvers.run import Run, Status


def report(
    instance: Instance,
    setting: Setting,
    theta: float,
    loadings: Mapping[Hashable, LogitLoading],
    weights: Weights,
    run: Run,
) -> Result:
    parts, traffics = list(loadings.values()), {name: part.traffic for name, part in loadings.items()}
    by_period = stacked(traffics, link_table)
    convergence = {name: part.convergence for name, part in loadings.items()}
    tables = {
        "pairs": stacked(traffics, pair_table),
        "paths": stacked(traffics, path_table),
        "convergence": stacked(convergence, convergence_table),
        **({"periods": by_period} if len(parts) > 1 else {}),
    }
    worst = max(traffics.values(), key=lambda traffic: traffic.gap)
    status = next((part.status for part in parts if part.status is not Status.OPTIMAL), Status.OPTIMAL)
    own = [part.own_objective for part in parts if part.own_objective is not None]
    notes = path_notes(worst.choice, theta, len(tables["paths"]))
    if status is Status.STALLED and worst.settles(0.0):
        notes.append("At this theta the gap cannot fall further: it magnifies the rounding of the times.")
    figures: dict[str, float | None] = {
        "total_time": weighted_total(traffics, weights, lambda traffic: np.maximum(traffic.flow, 0.0) @ traffic.time),
        "trips": weighted_total(traffics, weights, lambda traffic: traffic.choice.instance.network.pairs.trips.sum()),
        "paths": len(tables["paths"]),
    }
    return Result(
        problem="assign",
        instance=instance.name,
        status=str(status),
        objective=float(np.dot(list(weights.values()), own or list(map(_beckmann, traffics.values())))),
        gap=None if own else worst.gap,
        seconds=run.seconds,
        links=whole_day(by_period.drop(columns="period", errors="ignore"), len(parts), list(weights.values())),
        figures=figures | ({"unedited_gap": worst.gap} if own else {}),
        tables=tables,
        notes=notes + input_notes(instance, setting, edited=bool(own)),
        model=parts[-1].model,
        pictures=pictures(instance, convergence, by_period),
    )


def path_notes(choice: Choice, theta: float, count: int) -> list[str]:
    notes = [f"Drivers choose among {count:,} paths ({choice.paths.rule})."]
    if choice.theta < theta:
        notes.append(f"Theta was lowered to {choice.theta:.3g}, the largest that floating point resolves.")
    return notes


def link_table(traffic: Traffic) -> pd.DataFrame:
    choice, instance = traffic.choice, traffic.choice.instance
    links = instance.links[["from", "to"]].assign(flow=np.maximum(traffic.flow, 0.0), time=traffic.time)
    if len(instance.classes) > 1 or instance.classes[0].pce != 1:
        of_path = instance.network.pairs.vehicle_class[choice.paths.pair]
        for v, vehicle in enumerate(instance.classes):
            links[f"flow_{vehicle.name}"] = choice.link_flows(traffic.share * (of_path == v)) / vehicle.pce
    return links


def pair_table(traffic: Traffic) -> pd.DataFrame:
    """`cost` is the average over the pair's drivers."""
    choice = traffic.choice
    return pair_ends(choice.instance).assign(
        trips=choice.instance.network.pairs.trips,
        paths=choice.paths.count,
        cost=choice.paths.pair_sums(traffic.share * choice.costs(traffic.time)),
    )


def path_table(traffic: Traffic) -> pd.DataFrame:
    choice, paths = traffic.choice, traffic.choice.paths
    table = pair_ends(choice.instance).iloc[paths.pair].reset_index(drop=True)
    return table.assign(
        **path_names(choice.instance, paths.links),
        share=traffic.share,
        flow=choice.path_flows(traffic.share),
        time=paths.uses @ traffic.time,
    )


def _beckmann(traffic: Traffic) -> float:
    choice = traffic.choice
    on_links = choice.curves.integral(np.maximum(traffic.flow, 0.0)).sum()
    return float(on_links + choice.path_flows(traffic.share) @ choice.surcharge)
