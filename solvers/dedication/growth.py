"""Adding many roads for each equilibrium, chosen by what they are estimated to save.

Automated vehicles save a share of a dedicated link's time. Conventional ones have to come another way, either to its
end or to some later node of their routes.
"""

import numpy as np

from roadopt.solvers.dedication.problem import Dedication
from roadopt.solvers.design.judge import Judge
from roadopt.solvers.design.reading import Trial
from roadopt.solvers.design.rules import Box
from roadopt.solvers.design.search import beats
from roadopt.solvers.equilibrium.compiled import compiled
from roadopt.solvers.equilibrium.paths import Trips
from roadopt.solvers.equilibrium.trees import NONE, Graph, update_tree
from roadopt.solvers.run import Run

# The growth ends when so many single roads in a row have not kept their promise.
_PATIENCE = 5


def grown(problem: Dedication, judge: Judge, best: Trial, box: Box, cost: np.ndarray, run: Run) -> Trial:
    """`cost` is that of dedicating each link, in units of time. A batch that does not pay is halved."""
    road_of, untried, misses = problem.tied_roads, box.upper > 0, 0
    while misses < _PATIENCE and best.day and not run.stopped:
        savings = np.bincount(road_of, _savings(problem, best) - cost, len(road_of))
        batch = _apart(problem, np.where(untried & (best.decisions == 0), savings, 0.0))
        if not batch:
            break
        while batch and not run.stopped:
            more = np.maximum(best.decisions, np.isin(road_of, batch))
            if judge.rules.permits(more) and beats((trial := judge.evaluate(more, run=run)).score, best.score):
                best, misses = trial, 0
                run.report(f"adding roads: best {judge.objective(best):,.7g}")
                break
            if len(batch) == 1:
                untried[batch], misses = False, misses + 1
            batch = batch[: len(batch) // 2]
    return best


def _savings(problem: Dedication, trial: Trial) -> np.ndarray:
    savings, automated = np.zeros(len(trial.day[0].flow)), problem.automated
    for weight, traffic in zip(problem.drivers.weights, trial.day, strict=True):
        if weight:
            gain = (1 - problem.fleet.discount) * traffic.class_flow[automated].sum(axis=0) * traffic.time
            savings += weight * (gain - detours(traffic.graph, traffic.cost, traffic.trips, ~automated))
    return savings[trial.day[0].network.on_links]


def _apart(problem: Dedication, savings: np.ndarray) -> list[int]:
    """The roads that save something, best first. No two meet, since one could be the other's detour."""
    network, taken, roads = problem.instance.network, set[int](), []
    for road in np.argsort(-savings, kind="stable")[: np.count_nonzero(savings > 0)].tolist():
        if taken.isdisjoint(ends := (network.tail[road], network.head[road])):
            taken.update(ends)
            roads.append(road)
    return roads


@compiled
def detours(graph: Graph, cost: np.ndarray, trips: Trips, counted: np.ndarray) -> np.ndarray:
    """By link, about what its closure would cost the `counted` classes, if no link's cost changed."""
    nodes, total = len(graph.gate), np.zeros(cost.shape[1])
    for source in range(len(trips.origin)):
        vehicle_class, origin = trips.vehicle_class[source], trips.origin[source]
        if not counted[vehicle_class]:
            continue
        parent = np.full(nodes, NONE, np.int32)
        distance = update_tree(graph, cost[vehicle_class], origin, parent)
        second = _second_best(graph, cost[vehicle_class], origin, parent, distance)
        flow, later, children = np.zeros(nodes), np.zeros(nodes), np.zeros(nodes, np.int64)
        for pair in range(trips.first_pair[source], trips.first_pair[source + 1]):
            flow[trips.destination[pair]] += trips.load[pair]
            later[trips.destination[pair]] = np.inf
        for node in range(nodes):
            if parent[node] != NONE:
                children[graph.tail[parent[node]]] += 1
        for leaf in range(nodes):
            node = leaf
            while children[node] == 0 and parent[node] != NONE:
                loss = min(flow[node] * second[node], later[node]) if flow[node] > 0.0 else 0.0
                before, children[node] = np.int64(graph.tail[parent[node]]), NONE
                total[parent[node]] += loss
                flow[before], later[before] = flow[before] + flow[node], later[before] + loss
                children[before], node = children[before] - 1, int(before)
    return total


@compiled
def _second_best(graph: Graph, cost: np.ndarray, origin: int, parent: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """By node, how much more it costs to arrive by another link, from a node that is not reached through this one."""
    second = np.full(len(parent), np.inf)
    for link in range(len(graph.tail)):
        start, end = np.int64(graph.tail[link]), np.int64(graph.head[link])
        extra = distance[start] + cost[link] - distance[end]
        if link != parent[end] and extra < second[end] and graph.gate[start] in (NONE, origin):
            while start != end and parent[start] != NONE and distance[start] >= distance[end]:
                start = np.int64(graph.tail[parent[start]])
            if start != end:
                second[end] = extra
    return second
