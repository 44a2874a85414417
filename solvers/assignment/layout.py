"""The kernel's graph of an instance."""

from typing import NamedTuple

import numpy as np

from roadopt.instances.network import Network
from roadopt.solvers.equilibrium.trees import NONE, Graph, make_graph


class Layout(NamedTuple):
    """The graph's links are the instance's, the nodes with a passing time, and the moves across junctions.

    Trips start at the instance's own nodes, and those to node n end at `arrival[n]`. Each of the graph's nodes
    belongs to the instance's `node_of[node]`.
    """

    graph: Graph
    arrival: np.ndarray
    node_of: np.ndarray

    @classmethod
    def of(cls, network: Network, slow_nodes: np.ndarray) -> "Layout":
        """A node with a passing time becomes a link from its entrance to its exit.

        At a junction that link would forget where traffic came from. So there it is a loop that no route follows,
        and the companion of each of the junction's moves.
        """
        nodes, links, moves = len(network.through), len(network.tail), network.moves
        tail, head, arrival, node_of = moves.unfold(network.tail, network.head, nodes)
        split = slow_nodes[arrival[slow_nodes] == slow_nodes]
        exit_of = np.arange(len(node_of))
        exit_of[split] = len(node_of) + np.arange(len(split))
        tail = np.insert(exit_of[tail], links, slow_nodes)
        head = np.insert(head, links, exit_of[slow_nodes])

        gate, zones = np.full(len(node_of) + len(split), NONE), np.flatnonzero(~network.through)
        gate[exit_of[zones]] = zones
        companion = None
        if len(split) < len(slow_nodes):
            link_of = np.full(nodes, NONE)
            link_of[slow_nodes] = links + np.arange(len(slow_nodes))
            companion = np.append(np.full(links + len(slow_nodes), NONE), link_of[moves.via])
        return cls(make_graph(tail, head, gate, companion), exit_of[arrival], np.append(node_of, split))
