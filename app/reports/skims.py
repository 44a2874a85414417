"""Tables between zones, which are the nodes where trips start or end: trips, least costs and skims."""

import numpy as np
import pandas as pd

from roadopt.formulations.assignment.setting import class_tolls_and_access
from roadopt.instances import Instance
from roadopt.solvers.assignment.loading import Loading
from roadopt.solvers.equilibrium.trees import sums_along

# Past this many rows, the table of costs keeps only the pairs that have trips.
_MOST_PAIRS = 2_000_000


def pair_table(loading: Loading) -> pd.DataFrame:
    """Trips and the least cost between every two zones, by class."""
    network, instance = loading.network, loading.network.instance
    zones, (vehicle_class, origin, destination, trips) = _zones(instance), _trips(loading)
    cost, arrival = loading.time + network.surcharge, network.arrival_node(zones)
    origin, destination = np.searchsorted(zones, origin), np.searchsorted(zones, destination)
    source, every_pair, parts = vehicle_class * len(zones) + origin, len(cost) * len(zones) ** 2 <= _MOST_PAIRS, []
    order, everywhere = np.argsort(source, kind="stable"), np.arange(len(zones))
    first = np.searchsorted(source[order], np.arange(len(cost) * len(zones) + 1))
    for number, (v, zone) in enumerate(np.ndindex(len(cost), len(zones))):
        own = order[first[number] : first[number + 1]]
        made = np.bincount(destination[own], trips[own], len(zones))
        least = loading.method.distances(v, int(zones[zone]), cost[v])[arrival]
        least[zone] = 0.0
        to = everywhere if every_pair else np.flatnonzero(made)
        parts.append((number * len(zones) + to, made[to], least[to]))
    if not parts:
        return pd.DataFrame(columns=["origin", "destination", "trips", "cost"])
    cells, all_trips, costs = map(np.concatenate, zip(*parts, strict=True))
    return _named(instance, zones, cells).assign(trips=all_trips, cost=np.where(np.isinf(costs), np.nan, costs))


def skim_table(loading: Loading, zones: np.ndarray) -> pd.DataFrame:
    """The time, distance and toll of a least-cost route between every two of the zones, by class."""
    network, instance = loading.network, loading.network.instance
    cost, arrival = loading.time + network.surcharge, network.arrival_node(zones)
    length = instance.link_values("length")
    names = ("time", "distance", "toll", "cost")
    skims = np.zeros((len(names), len(cost), len(zones), len(zones)))
    for v, toll in enumerate(class_tolls_and_access(instance)[0]):
        # A link without a length makes the distance of its routes infinite, and so blank.
        on_links = (np.where(np.isnan(length), np.inf, length), toll)
        amounts = [loading.time, *(np.pad(amount, (0, network.size - len(amount))) for amount in on_links)]
        for zone, origin in enumerate(zones.tolist()):
            least, tree = loading.method.tree(v, origin, cost[v])
            sums = [*(sums_along(loading.method.graph, amount, origin, tree) for amount in amounts), least]
            skims[:, v, zone] = np.where(np.isfinite(least), sums, np.inf)[:, arrival]
            skims[:, v, zone, zone] = 0.0
    skims[np.isinf(skims)] = np.nan
    columns = {name: skim.ravel() for name, skim in zip(names, skims, strict=True)}
    return _named(instance, zones, np.arange(skims[0].size)).assign(**columns)


def skim_zones(instance: Instance) -> np.ndarray:
    """All the nodes that the demand names, even with no trips, so that every period's matrices have one shape."""
    nodes = instance.nodes["node"]
    return np.flatnonzero(nodes.isin(instance.demand["origin"]) | nodes.isin(instance.demand["destination"]))


def _within(instance: Instance) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows of the trips that stay in one zone, and their nodes."""
    rows = instance.demand[(instance.network.pairs.of_row < 0) & (instance.demand["trips"].to_numpy() > 0)]
    return rows, pd.Index(instance.nodes["node"]).get_indexer(pd.Index(rows["origin"]))


def _zones(instance: Instance) -> np.ndarray:
    pairs = instance.network.pairs
    return np.flatnonzero(np.bincount(np.concatenate([pairs.origin, pairs.destination, _within(instance)[1]])))


def _trips(loading: Loading) -> list[np.ndarray]:
    """The class, origin, destination and vehicles of all trips that are made."""
    instance = loading.network.instance
    pairs, (rows, nodes) = instance.network.pairs, _within(instance)
    own = np.zeros(len(rows), dtype=int)
    if len(instance.classes) > 1 and len(rows):
        own = pd.Index([vehicle.name for vehicle in instance.classes]).get_indexer(pd.Index(rows["class"]))
    served = loading.network.served(loading.flow) / instance.network.pce[pairs.vehicle_class]
    between = pairs.vehicle_class, pairs.origin, pairs.destination, served
    return list(map(np.append, between, (own, nodes, nodes, rows["trips"].to_numpy())))


def _named(instance: Instance, zones: np.ndarray, cells: np.ndarray) -> pd.DataFrame:
    """The names for positions in an array by class, origin and destination."""
    names = instance.nodes["node"].to_numpy()[zones]
    source, destination = np.divmod(cells, len(zones))
    vehicle_class, origin = np.divmod(source, len(zones))
    table = pd.DataFrame({"origin": names[origin], "destination": names[destination]})
    if len(instance.classes) > 1:
        table["class"] = np.array([vehicle.name for vehicle in instance.classes], dtype=object)[vehicle_class]
    return table
