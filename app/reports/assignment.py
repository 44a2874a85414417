"""The result of an assignment: its tables, figures and pictures."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd

from roadopt.formulations.assignment.setting import Setting, class_tolls_and_access
from roadopt.instances import Instance
from roadopt.result import Result, whole_day
from roadopt.solvers.assignment.loading import Loading
from roadopt.solvers.notes import credit, model_alone
from roadopt.solvers.run import Run, Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Loadings = Mapping[Hashable, Loading]
Convergence = list[tuple[float, float]]
_Part = TypeVar("_Part")

# Past this many rows, the table of costs keeps only the pairs that have trips.
_MOST_PAIRS = 2_000_000


def report(instance: Instance, loadings: Loadings, selfish: Loadings | None, run: Run) -> Result:
    """`selfish` is the user equilibrium beside a system optimum."""
    parts = list(loadings.values())
    by_period = stacked(loadings, _links)
    convergence = {period: part.convergence for period, part in loadings.items()}
    tables = {"pairs": stacked(loadings, _pairs), "convergence": stacked(convergence, convergence_table)}
    if len(parts[0].network.slow_nodes):
        tables["nodes"] = stacked(loadings, _nodes)
    if len(parts) > 1:
        tables["periods"] = by_period
    links = whole_day(by_period.drop(columns="period", errors="ignore"), len(parts))

    incurred, checked = sum(part.incurred for part in parts), all(part.gap is not None for part in parts)
    excess = sum(part.convergence[-1][1] * part.incurred for part in parts)
    figures: dict[str, float | None] = {
        "total_time": _total_time(loadings),
        "trips": float(tables["pairs"]["trips"].sum()),
    }
    if not checked:
        figures["unedited_gap"] = excess / (incurred or 1.0)
    if selfish is not None and all(part.status is Status.OPTIMAL for part in selfish.values()):
        figures["user_total_time"] = _total_time(selfish)
        if not any(len(part.network.elastic.pairs) for part in parts):
            figures["price_of_anarchy"] = _total_cost(selfish) / _total_cost(loadings) if _total_cost(loadings) else 1.0
    objective = sum(part.objective for part in parts)
    return Result(
        problem="assign",
        instance=instance.name,
        status=str(next((part.status for part in parts if part.status is not Status.OPTIMAL), Status.OPTIMAL)),
        objective=objective,
        bound=bound if np.isfinite(bound := sum(map(_bound, parts))) else None,
        gap=excess / (incurred or 1.0) if checked else None,
        seconds=run.seconds,
        links=links,
        figures=figures,
        tables=tables,
        notes=input_notes(instance, parts[0].network.setting, edited=not checked and not parts[0].bounds),
        model=parts[-1].model,
        pictures=pictures(instance, convergence, by_period),
    )


def _bound(loading: Loading) -> float:
    """The objective is convex, so it cannot fall by more than its linearisation does. A decomposition may know more."""
    own = loading.bounds[-1]["lower_bound"] if loading.bounds else -np.inf
    if loading.gap is None or callable(loading.network.setting.curve):
        return own
    return max(own, loading.objective - loading.gap * loading.incurred)


def stacked(loadings: Mapping[Hashable, _Part], table: Callable[[_Part], pd.DataFrame]) -> pd.DataFrame:
    """The periods' tables in one, with a column `period` if they have names."""
    if None in loadings:
        return table(loadings[None])
    parts = {period: table(loading) for period, loading in loadings.items()}
    return pd.concat(parts, names=["period"]).reset_index("period").reset_index(drop=True)


def _links(loading: Loading) -> pd.DataFrame:
    network, instance = loading.network, loading.network.instance
    time, vehicles = network.times(loading.flow), loading.class_flow / instance.network.pce[:, None]
    columns = {"flow": loading.flow, "time": time}
    if network.setting.objective == "system":
        columns["marginal_toll"] = np.maximum(loading.marginal_cost - time, 0.0)
    if len(instance.classes) > 1 or instance.classes[0].pce != 1:
        columns |= {f"flow_{vehicle.name}": flow for vehicle, flow in zip(instance.classes, vehicles, strict=True)}
    return instance.links[["from", "to"]].assign(**{name: values[network.on_links] for name, values in columns.items()})


def _nodes(loading: Loading) -> pd.DataFrame:
    network = loading.network
    flow, time = loading.flow[network.on_nodes], network.times(loading.flow)[network.on_nodes]
    table = pd.DataFrame(
        {"node": network.instance.nodes["node"].to_numpy()[network.slow_nodes], "flow": flow, "time": time}
    )
    if network.setting.objective == "system":
        table["marginal_toll"] = loading.marginal_cost[network.on_nodes] - time
    return table


def _pairs(loading: Loading) -> pd.DataFrame:
    """Trips and the least cost between every two zones, by class. Zones are where trips start or end."""
    network, instance = loading.network, loading.network.instance
    arrays, pairs, names = instance.network, instance.network.pairs, instance.nodes["node"].to_numpy()
    within = instance.demand[(pairs.of_row < 0) & (instance.demand["trips"] > 0)]
    inside = pd.Index(names).get_indexer(pd.Index(within["origin"]))
    zones = np.unique(np.concatenate([pairs.origin, pairs.destination, inside]))
    cost = network.times(loading.flow) + network.surcharge
    served, class_names = (
        network.served(loading.flow) / arrays.pce[pairs.vehicle_class],
        [v.name for v in instance.classes],
    )
    every_pair, parts = len(cost) * len(zones) ** 2 <= _MOST_PAIRS, []
    for v, name in enumerate(class_names):
        own = (within["class"] == name).to_numpy() if len(class_names) > 1 else np.ones(len(within), dtype=bool)
        staying = np.bincount(inside[own], within["trips"][own], minlength=len(names))
        first = np.searchsorted(
            pairs.vehicle_class * len(names) + pairs.origin, v * len(names) + np.append(zones, len(names))
        )
        for origin, start, end in zip(zones.tolist(), first, first[1:], strict=False):
            trips, distance = (np.zeros(len(names)), loading.method.distances(v, origin, cost[v])[network.exit])
            trips[pairs.destination[start:end]], trips[origin], distance[origin] = (
                served[start:end],
                staying[origin],
                0.0,
            )
            to = zones if every_pair else np.flatnonzero(trips)
            parts.append((np.full(len(to), v), np.full(len(to), origin), to, trips[to], distance[to]))
    if not parts:
        return pd.DataFrame(columns=["origin", "destination", "trips", "cost"])
    classes, origins, destinations, all_trips, costs = (np.concatenate(column) for column in zip(*parts, strict=True))
    table = pd.DataFrame({"origin": names[origins], "destination": names[destinations]})
    if len(class_names) > 1:
        table["class"] = np.array(class_names, dtype=object)[classes]
    return table.assign(trips=all_trips, cost=np.where(np.isinf(costs), np.nan, costs))


def convergence_table(convergence: Convergence) -> pd.DataFrame:
    return pd.DataFrame(convergence, columns=["seconds", "gap"]).rename_axis("iteration").reset_index()


def _total_time(loadings: Loadings) -> float:
    return sum(float((part.flow * part.network.times(part.flow)).sum()) for part in loadings.values())


def _total_cost(loadings: Loadings) -> float:
    """Total time plus what tolls and distance add, which is what the system optimum minimises."""
    extra = (np.nan_to_num(part.network.surcharge, posinf=0.0) * part.class_flow for part in loadings.values())
    return _total_time(loadings) + sum(float(part.sum()) for part in extra)


def input_notes(instance: Instance, setting: Setting, edited: bool) -> list[str]:
    notes = []
    factors, tolls = setting.toll_factors(instance), class_tolls_and_access(instance)[0]
    ignored = any(toll.any() and not factor for toll, factor in zip(tolls, factors, strict=True))
    if ignored and setting.toll_factor is None:
        notes.append("Tolls were ignored, for want of a toll factor or a value_of_time.")
    if candidates := int(instance.links.filter(["build_cost"]).notna().sum().sum()):
        notes.append(f"{candidates} links have a build_cost. They are closed unless their column built is 1.")
    if edited:
        notes.append(model_alone())
    return notes + credit(instance)


def pictures(
    instance: Instance, gaps: Mapping[Hashable, Convergence], by_period: pd.DataFrame
) -> dict[str, Callable[[], Figure]]:
    def convergence() -> Figure:
        from roadopt.reports.maps import draw_lines

        series = {f"period {period}": np.transpose(part) for period, part in gaps.items()}
        lines = {name: (seconds, np.maximum(gap, 1e-16)) for name, (seconds, gap) in series.items()}
        return draw_lines({"relative gap": lines}, instance.name, "seconds", log=True)

    def saturation() -> Figure:
        from roadopt.reports.maps import draw_saturation

        arrays = instance.network
        flow = by_period["flow"].to_numpy().reshape(len(gaps), -1).max(axis=0)
        ratio = flow / np.where((arrays.delay > 0) & (arrays.capacity > 0), arrays.capacity, np.nan)
        return draw_saturation(instance, flow, ratio, instance.name + ", each link's peak" * (len(gaps) > 1))

    return {"convergence": convergence, "saturation": saturation}
