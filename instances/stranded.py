"""Trips without a route, and what stands in their way."""

import numpy as np

from roadopt.instances.errors import InputError, listing
from roadopt.instances.instance import Instance


def refuse_stranded(
    instance: Instance, stranded: np.ndarray, route: str = "route", closed: np.ndarray | bool = False
) -> None:
    """Raise an error that lists the pairs marked in `stranded`, if there are any. `closed` is by class and link."""
    pairs = instance.network.pairs
    if not stranded.any():
        return
    rows, first = np.sort(pairs.row[stranded]), int(np.flatnonzero(stranded)[pairs.row[stranded].argmin()])
    ends = instance.demand.iloc[rows][["origin", "destination"]].drop_duplicates()
    names = [f"from {origin} to {destination}" for origin, destination in ends.itertuples(index=False)]
    closed = np.broadcast_to(closed, (len(instance.classes), len(instance.links)))[pairs.vehicle_class[first]]
    cause = _obstacle(instance, first, closed)
    raise InputError(f"{instance.source_of('demand').row(rows[0])}: no {route} {listing(names, 10)}; {cause}")


def _obstacle(instance: Instance, pair: int, closed: np.ndarray) -> str:
    """What would have to change for one pair, along the way that has the fewest obstacles."""
    network, names = instance.network, instance.nodes["node"].tolist()
    origin, destination = int(network.pairs.origin[pair]), int(network.pairs.destination[pair])
    impassable = ~network.through[network.tail] & (network.tail != origin)
    way = _way(instance, origin, destination, 1 + len(names) * (closed + 2.0 * impassable))
    if not way:
        lacking = f"no link leaves node {names[origin]}" * (origin not in network.tail)
        lacking = lacking or f"no link enters node {names[destination]}" * (destination not in network.head)
        cause = lacking or f"no links lead from {names[origin]} to {names[destination]} in that direction"
        return f"{cause}: add one, or leave such trips out with --drop-stranded"
    if barring := [link for link in way if closed[link]]:
        link, vehicle = barring[0], instance.classes[network.pairs.vehicle_class[pair]].name
        road = f"the link {names[network.tail[link]]}-{names[network.head[link]]}"
        others = f" (and so for {len(barring) - 1} more)" * (len(barring) > 1)
        place = instance.source_of("links").row(link)
        return f"it would need {road} ({place}), {_closure(instance, link, vehicle)}{others}"
    if zones := [names[network.tail[link]] for link in way if impassable[link]]:
        return f"it would have to pass node {listing(zones)}, whose through is 0; --assume centroids=open allows that"
    return f"banned turns are in the way ({instance.source_of('turns').name})" if len(network.moves) else "it is closed"


def _closure(instance: Instance, link: int, vehicle: str) -> str:
    cells = instance.links.iloc[link].dropna()
    if str(cells.get(f"open_{vehicle}", 1)).lower() in ("0", "0.0", "false", "no", "n"):
        return f"which open_{vehicle} closes"
    if "build_cost" in cells:
        return "which is a candidate, with a build_cost"
    if instance.network.capacity[link] == 0:
        return "which has no capacity"
    if "max_toll" in cells:
        return "which is tollable: leave its max_toll blank"
    return "which is closed, or touches a node without capacity"


def _way(instance: Instance, origin: int, destination: int, weight: np.ndarray) -> list[int]:
    """The links of the lightest way, without regard to turns or zones."""
    import networkx as nx

    network, graph = instance.network, nx.DiGraph()
    graph.add_nodes_from([origin, destination])
    for link in np.argsort(-weight, kind="stable").tolist():  # Of parallel links, the lightest stays.
        graph.add_edge(int(network.tail[link]), int(network.head[link]), weight=weight[link], link=link)
    if not nx.has_path(graph, origin, destination):
        return []
    nodes = nx.shortest_path(graph, origin, destination, weight="weight")
    return [graph.edges[ends]["link"] for ends in nx.utils.pairwise(nodes)]
