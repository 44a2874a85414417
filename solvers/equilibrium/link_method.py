"""The part that the classic methods share: they keep link flows, and no paths."""

import numpy as np

from roadopt.solvers.equilibrium.compiled import compiled
from roadopt.solvers.equilibrium.method import Method
from roadopt.solvers.equilibrium.paths import BYPASS, Survey, Trips
from roadopt.solvers.equilibrium.trees import NONE, Graph, companion_of


class LinkMethod(Method):
    # The gap zigzags, and its lows come ever more rarely.
    patience = 5000

    def _excess(self, class_cost: np.ndarray) -> float:
        used = self.class_flow > 0
        if len(self.trips.load) and not used.any():
            return np.inf
        return float((self.class_flow[used] * class_cost[used]).sum()) - self.least_total

    def _all_or_nothing(self, row_of_source: np.ndarray, rows: int) -> np.ndarray:
        flow = np.zeros((rows, len(self.links)))
        _load_trees(self.graph, self.trips, self._survey, row_of_source, flow)
        return flow


@compiled
def _load_trees(graph: Graph, trips: Trips, survey: Survey, row_of_source: np.ndarray, flow: np.ndarray) -> None:
    """Put each pair's whole load on its shortest path, or on its bypass if that is cheaper."""
    for source in range(len(trips.origin)):
        parent, total = survey.parent[source], flow[row_of_source[source]]
        for pair in range(trips.first_pair[source], trips.first_pair[source + 1]):
            node = trips.destination[pair]
            if survey.new_length[pair] == BYPASS:
                total[trips.bypass[pair]] += trips.load[pair]
            while survey.new_length[pair] > 0 and node != trips.origin[source]:
                total[parent[node]] += trips.load[pair]
                if companion_of(graph, parent[node]) != NONE:
                    total[graph.companion[parent[node]]] += trips.load[pair]
                node = graph.tail[parent[node]]
