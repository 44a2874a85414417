"""The paths that drivers choose from: all simple ones, or a bounded number per pair."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, pairwise, zip_longest

import numpy as np

from roadopt.formulations.assignment.setting import Setting
from roadopt.formulations.logit.choice import Path, PathSet
from roadopt.instances import Instance
from roadopt.instances.errors import InputError
from roadopt.instances.instance import check_count
from roadopt.instances.limits import PATHS, SIMPLE_PATHS
from roadopt.instances.network import Network
from roadopt.solvers.assignment.network import KernelNetwork
from roadopt.solvers.equilibrium.kernel import Kernel
from roadopt.solvers.equilibrium.paths import Paths
from roadopt.solvers.equilibrium.trees import NONE, make_graph, update_tree
from roadopt.solvers.logit.ranking import cheapest_paths
from roadopt.solvers.run import Run

MOST_PATHS, PATHS_PER_PAIR = SIMPLE_PATHS.default, 10
# The depth-first search also walks paths that end at no destination, so its steps are limited too.
_STEPS_PER_PATH = 25


def find_paths(instance: Instance, setting: Setting, paths: int | str | None, run: Run) -> PathSet:
    """`paths` is `all`, the most per pair, or None for all of them if they are few enough."""
    if paths not in (None, "all"):
        check_count("paths, unless it is all,", paths, 1)
    network = KernelNetwork(instance, setting)
    network.refuse_stranded()
    counted = paths is not None and paths != "all"
    per_pair = int(paths or 0) if counted else PATHS_PER_PAIR
    if counted and per_pair * len(instance.network.pairs) <= PATHS.value:
        return _generated(network, per_pair, run)
    most = SIMPLE_PATHS.value if paths == "all" else MOST_PATHS
    every = _all_simple(instance.network, np.isfinite(network.surcharge), most)
    if every and not (counted and max(map(len, every)) > per_pair):
        return PathSet(every, len(instance.links), "all simple paths")
    if paths == "all":
        raise InputError(
            f"{instance.name} has too many simple paths to list: the limit is {most:,.0f} paths or "
            f"{_STEPS_PER_PATH * most:,.0f} steps of the search; raise it with the environment variable "
            f"{SIMPLE_PATHS.variable}, or ask for a number per pair, as in --paths {PATHS_PER_PAIR}"
        )
    refuse_too_many_paths(instance, per_pair)
    return _generated(network, per_pair, run)


def refuse_too_many_paths(instance: Instance, per_pair: int) -> None:
    pairs = len(instance.network.pairs)
    PATHS.check(pairs * per_pair, f"{pairs:,} pairs with {per_pair:,} each make", "ask for fewer with --paths")


def _all_simple(network: Network, is_open: np.ndarray, most: float) -> list[list[Path]] | None:
    """Each pair's simple paths, or None if a limit is passed."""
    pairs, found = network.pairs, list[list[Path]]()
    sources = defaultdict[tuple[int, int], dict[int, list[Path]]](dict)
    for v, origin, destination in np.transpose([pairs.vehicle_class, pairs.origin, pairs.destination]):
        found.append(sources[v, origin].setdefault(destination, []))
    steps = count = 0
    for (v, origin), ending_at in sources.items():
        for node, stack in _depth_first(network, is_open[v], origin):
            steps += 1
            if node in ending_at:
                ending_at[node].append(tuple(stack))
                count += 1
            if count > most or steps > _STEPS_PER_PATH * most:
                return None
    return found


def _depth_first(network: Network, is_open: np.ndarray, origin: int) -> Iterator[tuple[int, list[int]]]:
    """The last node and the links of every simple path from an origin. No path passes through a zone."""
    head, leaving = network.head.tolist(), defaultdict(list)
    for link in np.flatnonzero(is_open & (network.through[network.tail] | (network.tail == origin))).tolist():
        leaving[network.tail[link]].append(link)
    stack, visited, untried = list[int](), {origin}, [iter(leaving[origin])]
    while untried:
        link = next((link for link in untried[-1] if head[link] not in visited), NONE)
        if link != NONE:
            stack.append(link)
            visited.add(head[link])
            untried.append(iter(leaving[head[link]]))
            yield head[link], stack
        else:
            untried.pop()
            if stack:
                visited.remove(head[stack.pop()])


def _generated(network: KernelNetwork, most: int, run: Run) -> PathSet:
    """The user equilibrium's paths let a large theta reach it. Those at free flow suit a widened network."""
    arrays, pairs = network.instance.network, network.instance.network.pairs
    kernel = network.start(Kernel, run.threads)
    kernel.solve(stop=lambda _: run.stopped)
    found = [_used(kernel.paths, pair)[:most] for pair in range(len(pairs))]
    backwards = make_graph(arrays.head, arrays.tail, kernel.graph.gate)
    rule = (
        f"at most {most} per pair: those used at user equilibrium, and then in turn the cheapest at its "
        "times and at free flow"
    )
    for v, destination in np.unique([pairs.vehicle_class, pairs.destination], axis=1).T.tolist():
        if run.stopped:
            rule += ", as far as the run got"
            break
        run.report(f"finding paths to node {network.instance.nodes['node'].iloc[destination]}")
        costs = [time + network.surcharge[v] for time in (kernel.time, arrays.base_time)]
        no_tree = np.full(len(arrays.through), NONE, dtype=np.int32)
        to_go = [update_tree(backwards, cost, destination, no_tree.copy()) for cost in costs]
        for pair in np.flatnonzero((pairs.vehicle_class == v) & (pairs.destination == destination)):
            rankings = (
                _split(*cheapest_paths(kernel.graph, cost, rest, pairs.origin[pair], destination, most))
                for cost, rest in zip(costs, to_go, strict=True)
            )
            in_turn = filter(None, chain.from_iterable(zip_longest(*rankings)))
            found[pair] = list(dict.fromkeys([*found[pair], *in_turn]))[:most]
    return PathSet(found, len(arrays.tail), rule)


def _used(paths: Paths, pair: int) -> list[Path]:
    """A pair's paths in the kernel, the fullest first."""
    own = sorted(range(paths.first_path[pair], paths.first_path[pair + 1]), key=lambda p: -paths.flow[p])
    return [
        tuple(paths.links[paths.first_link[p] : paths.first_link[p + 1]][::-1].tolist())
        for p in own
        if paths.flow[p] > 0
    ]


def _split(links: np.ndarray, ends: np.ndarray) -> list[Path]:
    return [tuple(links[start:end].tolist()) for start, end in pairwise(ends)]
