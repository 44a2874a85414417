"""A pair's simple paths in order of cost."""

import heapq

import numpy as np

from roadopt.solvers.equilibrium.compiled import compiled
from roadopt.solvers.equilibrium.trees import NONE, Graph

# A pair with few simple paths could otherwise wander through every dead end of the network.
_STEPS_PER_PATH = 1000


@compiled
def cheapest_paths(
    graph: Graph,
    node_of: np.ndarray,
    roads: int,
    cost: np.ndarray,
    to_go: np.ndarray,
    origin: int,
    destination: int,
    count: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` paths: their links end to end, and where each path starts and ends among those.

    No path comes back to one of the instance's nodes, to which the graph's belong by `node_of`. The links after
    the first `roads` lead across such a node.

    `to_go` is each node's least cost to the destination. A partial path is a label, which is a last link
    and the label before it. Labels leave the heap by the detour that they have made, which no continuation
    lessens, so whole paths arrive cheapest first. Ties go to the newest label, which is nearest its end.
    """
    last_link, before, heap = [NONE], [NONE], [(0.0, 0)]
    links, ends = [NONE][:0], [0]
    visited_in = np.full(len(to_go), NONE)
    for step in range(_STEPS_PER_PATH * count):
        if not heap or len(ends) > count:
            break
        detour, negated = heapq.heappop(heap)
        label = -negated
        node = origin if label == 0 else np.int64(graph.head[last_link[label]])
        backwards, earlier = [NONE][:0], label
        while earlier:
            backwards.append(last_link[earlier])
            visited_in[node_of[graph.tail[last_link[earlier]]]] = step
            earlier = before[earlier]
        if node == destination:
            links.extend(backwards[::-1])
            ends.append(len(links))
        elif graph.gate[node] in (NONE, origin):
            visited_in[node_of[node]] = step
            for link in graph.leaving[graph.first_leaving[node] : graph.first_leaving[node + 1]]:
                end = graph.head[link]
                extra, across = cost[link] + to_go[end] - to_go[node], link >= roads and end != node
                if (across or visited_in[node_of[end]] != step) and extra < np.inf:
                    heapq.heappush(heap, (detour + extra, -len(before)))
                    last_link.append(int(link))
                    before.append(label)
    return np.array(links), np.array(ends)
