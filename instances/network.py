"""An instance as arrays, with nodes and classes numbered from 0."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from roadopt.instances.turns import Moves

if TYPE_CHECKING:
    from roadopt.instances.instance import Instance

_MOST_COSTS_AT_ONCE = 10_000_000


@dataclass(frozen=True, eq=False)
class Pairs:
    """Trips by class, origin and destination, in that order, summed over rows and periods.

    Trips within one node use no link and are left out. `row` is a row of the demand table with that pair,
    and `of_row` is the pair of each row, or -1.
    """

    vehicle_class: np.ndarray
    origin: np.ndarray
    destination: np.ndarray
    trips: np.ndarray
    row: np.ndarray
    of_row: np.ndarray

    def __len__(self) -> int:
        return len(self.trips)

    @property
    def sources(self) -> int:
        """How many different classes and origins there are together."""
        return int(np.count_nonzero(np.diff(self.origin) | np.diff(self.vehicle_class))) + bool(len(self))


@dataclass(frozen=True, eq=False)
class Network:
    """A link takes `base_time + delay * (flow / capacity)**power`, where `delay` is 0 if time is constant.

    Routes keep to the `moves` at nodes with turns, and their costs include the penalties.
    """

    tail: np.ndarray
    head: np.ndarray
    base_time: np.ndarray
    delay: np.ndarray
    capacity: np.ndarray
    power: np.ndarray
    through: np.ndarray
    pce: np.ndarray
    pairs: Pairs
    moves: Moves

    @classmethod
    def of(cls, instance: Instance) -> Network:
        nodes = pd.Index(instance.nodes["node"])
        free_flow_time, power = instance.link_values("free_flow_time"), instance.link_values("power")
        delay = free_flow_time * instance.link_values("b")
        constant = (power == 0) | (delay == 0)
        tail, head = (nodes.get_indexer(pd.Index(instance.links[end])) for end in ("from", "to"))
        through = instance.node_values("through") == 1
        return cls(
            tail=tail,
            head=head,
            base_time=free_flow_time + np.where(constant, delay, 0.0),
            delay=np.where(constant, 0.0, delay),
            capacity=np.where(constant, 1.0, instance.link_values("capacity")),
            power=np.where(constant, 1.0, power),
            through=through,
            pce=np.array([vehicle.pce for vehicle in instance.classes], dtype=float),
            pairs=_pairs(instance, nodes),
            moves=Moves.of(instance.turns, nodes, tail, head, through),
        )

    @property
    def pair_load(self) -> np.ndarray:
        """Each pair's trips in car units."""
        return self.pairs.trips * self.pce[self.pairs.vehicle_class]

    def shortest_costs(self, link_cost: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """The least cost from each source to every node. An infinite cost closes a link."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import dijkstra

        if len(self.moves):
            plain, arrival = self._without_turns
            return plain.shortest_costs(np.append(link_cost, self.moves.penalty), sources)[:, arrival]
        # A zone's links leave from a copy of it that nothing enters, so no route passes through it.
        size = len(self.through)
        exit_of = np.arange(size) + np.where(self.through, 0, size)
        usable = np.flatnonzero(np.isfinite(link_cost))
        by_cost = usable[np.argsort(link_cost[usable])]
        cells, cheapest = np.unique(2 * size * exit_of[self.tail[by_cost]] + self.head[by_cost], return_index=True)
        first = np.searchsorted(cells, 2 * size * np.arange(2 * size + 1))
        graph = csr_array((link_cost[by_cost[cheapest]], cells % (2 * size), first), shape=(2 * size, 2 * size))
        costs = dijkstra(graph, indices=exit_of[sources])[:, :size]
        costs[np.arange(len(sources)), sources] = 0.0
        return costs

    def pair_costs(self, link_cost: np.ndarray) -> np.ndarray:
        """The least cost of each pair."""
        return self._costs_between(link_cost, self.pairs.origin, self.pairs.destination)

    def stranded(self, link_cost: np.ndarray) -> np.ndarray:
        """The pairs with no route of finite cost. Two searches from a busy node settle nearly all of them."""
        if len(self.moves):
            return self._without_turns[0].stranded(np.append(link_cost, self.moves.penalty))
        origin, destination = self.pairs.origin, self.pairs.destination
        degree = np.bincount(self.tail[np.isfinite(link_cost)], minlength=len(self.through))
        hub = np.argmax(degree * self.through, keepdims=True)
        backwards = replace(self, tail=self.head, head=self.tail)
        to_hub, from_hub = (network.shortest_costs(link_cost, hub)[0] for network in (backwards, self))
        doubtful = np.isinf(to_hub[origin] + from_hub[destination]) | ~self.through[hub]
        doubtful[doubtful] = np.isinf(self._costs_between(link_cost, origin[doubtful], destination[doubtful]))
        return doubtful

    def stranded_by_class(self, class_cost: np.ndarray) -> np.ndarray:
        """The same where each class has its own row of costs."""
        return np.array([self.stranded(cost) for cost in class_cost])[
            self.pairs.vehicle_class, np.arange(len(self.pairs))
        ]

    @cached_property
    def _without_turns(self) -> tuple[Network, np.ndarray]:
        """For routes only: the network in which the moves are links, and the nodes at which trips end in it."""
        tail, head, arrival, node_of = self.moves.unfold(self.tail, self.head, len(self.through))
        pairs = replace(self.pairs, destination=arrival[self.pairs.destination])
        plain = replace(self, tail=tail, head=head, through=self.through[node_of], pairs=pairs, moves=Moves.none())
        return plain, arrival

    def _costs_between(self, link_cost: np.ndarray, origin: np.ndarray, destination: np.ndarray) -> np.ndarray:
        """Origins are taken in batches, so that memory does not grow with origins times nodes."""
        origins, of_pair = np.unique(origin, return_inverse=True)
        costs, batch = np.empty(len(origin)), max(1, _MOST_COSTS_AT_ONCE // len(self.through))
        for first in range(0, len(origins), batch):
            inside = (first <= of_pair) & (of_pair < first + batch)
            from_batch = self.shortest_costs(link_cost, origins[first : first + batch])
            costs[inside] = from_batch[of_pair[inside] - first, destination[inside]]
        return costs


def _pairs(instance: Instance, nodes: pd.Index) -> Pairs:
    demand = instance.demand
    origin, destination = (nodes.get_indexer(pd.Index(demand[end])) for end in ("origin", "destination"))
    vehicle_class = np.zeros(len(demand), dtype=int)
    if len(instance.classes) > 1 and len(demand):
        names = pd.Index([vehicle.name for vehicle in instance.classes])
        vehicle_class = names.get_indexer(pd.Index(demand["class"]))
    trips = demand["trips"].to_numpy()
    rows = np.flatnonzero((trips > 0) & (origin != destination) & (np.minimum(origin, destination) >= 0))
    key = (vehicle_class * len(nodes) + origin) * len(nodes) + destination
    _, first, pair = np.unique(key[rows], return_index=True, return_inverse=True)
    of_row = np.full(len(demand), -1)
    of_row[rows] = pair
    row = rows[first]
    total = np.bincount(pair, trips[rows], minlength=len(row)).astype(float)
    return Pairs(vehicle_class[row], origin[row], destination[row], total, row, of_row)
