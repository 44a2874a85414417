"""Tables of nodes and links as a NetworkX graph."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    import networkx as nx


def to_graph(nodes: pd.DataFrame, links: pd.DataFrame, attributes: Mapping[str, Any]) -> nx.MultiDiGraph:
    """An edge's `link` is its position in `links`. Blank cells make no attribute."""
    import networkx as nx

    graph = nx.MultiDiGraph(**attributes)
    graph.add_nodes_from((row.pop("node"), row) for row in records(nodes))
    graph.add_edges_from((row.pop("from"), row.pop("to"), row | {"link": at}) for at, row in enumerate(records(links)))
    return graph


def records(table: pd.DataFrame) -> list[dict[Hashable, Any]]:
    given = table.notna().to_numpy()
    return [
        {name: cell for (name, cell), has in zip(row.items(), present, strict=True) if has}
        for row, present in zip(table.to_dict("records"), given, strict=True)
    ]
