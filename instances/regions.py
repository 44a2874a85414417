"""A division of the nodes into regions: from a column, or with few cut links."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from roadopt.instances.columns import refuse
from roadopt.instances.errors import InputError, suggestion
from roadopt.instances.instance import Instance, check_count

if TYPE_CHECKING:
    import networkx as nx

COLUMN, DEFAULT_COUNT = "region", 2


@dataclass(frozen=True, eq=False)
class Regions:
    """`of_node` gives each node's position in `names`. `cut` lists the links between regions, the report's S."""

    names: list[Hashable]
    of_node: np.ndarray
    cut: np.ndarray

    @classmethod
    def of(cls, instance: Instance, choice: int | str | None = None, seed: int = 0) -> "Regions":
        """`choice` is a number of regions or a column of the nodes. By default it is `region` if they have that."""
        if choice is None:
            choice = COLUMN if COLUMN in instance.nodes else DEFAULT_COUNT
        labels = _from_column(instance, choice) if isinstance(choice, str) else _partition(instance, choice, seed)
        of_node, names = pd.factorize(labels)
        network = instance.network
        return cls(names.tolist(), of_node, np.flatnonzero(of_node[network.tail] != of_node[network.head]))


def _from_column(instance: Instance, column: str) -> pd.Series:
    nodes, source = instance.nodes, instance.source_of("nodes")
    if column not in nodes:
        raise InputError(f"{source.name}: there is no column {column!r} of regions{suggestion(column, nodes.columns)}")
    labels = nodes[column]
    if (blank := labels.isna() | (labels == "")).any():
        raise InputError(
            f"{source.name}: node {nodes['node'][blank].iloc[0]} has no {column}, and every node needs one"
        )
    linked = nodes["node"].isin(instance.links["from"]) | nodes["node"].isin(instance.links["to"])
    refuse(~labels.isin(labels[linked]), source, "this region is empty, since no link touches its nodes", labels)
    if labels.nunique() < 2:
        raise InputError(f"{source.name}: column {column!r} names one region, and a decomposition needs two or more")
    return labels.convert_dtypes()


def _partition(instance: Instance, count: int, seed: int) -> pd.Series:
    """Split the largest region until there are enough. Nodes without links go to the first."""
    import networkx as nx

    check_count("regions", count, 2)
    network, graph = instance.network, nx.Graph()
    roads, links = np.unique(np.sort([network.tail, network.head], axis=0), axis=1, return_counts=True)
    graph.add_weighted_edges_from(zip(*roads.tolist(), links.tolist(), strict=True))
    graph.remove_edges_from(list(nx.selfloop_edges(graph)))
    if count > len(graph):
        raise InputError(f"with {count} regions some would be empty, since only {len(graph)} nodes have links")
    parts = [sorted(graph)]
    while len(parts) < count:
        parts.sort(key=len)
        parts += _halves(graph.subgraph(parts.pop()).copy(), seed)
    labels = np.ones(len(instance.nodes), dtype=int)
    for label, part in enumerate(sorted(parts), start=1):
        labels[part] = label
    return pd.Series(labels)


def _halves(graph: "nx.Graph", seed: int) -> list[list[int]]:
    """The best ratio cut in the middle half of the spectral order, improved by Kernighan and Lin's exchanges."""
    import networkx as nx

    order = nx.spectral_ordering(graph, tol=1e-4, method="tracemin_lu", seed=seed)
    size, place = len(order), {node: position for position, node in enumerate(order)}
    crossing = np.zeros(size + 1)
    for one, other, links in graph.edges(data="weight"):
        first, last = sorted((place[one], place[other]))
        crossing[first + 1] += links
        crossing[last + 1] -= links
    splits = np.arange(max(size // 4, 1), min(size - size // 4, size - 1) + 1)
    split = splits[np.argmin(crossing.cumsum()[splits] / (splits * (size - splits)))]
    halves = nx.community.kernighan_lin_bisection(graph, (set(order[:split]), set(order[split:])), seed=seed)
    return [sorted(half) for half in halves]
