"""What the master knows of the network: the links between regions, and the cuts that the regions send it."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from roadopt.formulations.network import Units
from roadopt.instances import Instance
from roadopt.instances.limits import MODEL_SIZE
from roadopt.instances.regions import Regions

# All trips make this many units of flow, so that a solver's absolute tolerances are about 1e-11 of the totals.
_FLOW_UNITS = 1e4


@dataclass(frozen=True, eq=False)
class Border:
    """A source is a class and an origin. Arrays are by source, and then by cut link or region, in car units.

    `demand` is what a region takes in, less what starts there. `surcharge` is infinite where a source may not go.
    """

    instance: Instance
    regions: Regions
    sources: list[tuple[str, Hashable]]
    load: np.ndarray
    demand: np.ndarray
    surcharge: np.ndarray
    units: Units

    @classmethod
    def of(cls, instance: Instance, regions: Regions, class_surcharge: np.ndarray) -> "Border":
        network, pairs, load = instance.network, instance.network.pairs, instance.network.pair_load
        (classes, origins), source = np.unique([pairs.vehicle_class, pairs.origin], axis=1, return_inverse=True)
        demand = np.zeros((len(origins), len(regions.names)))
        np.add.at(demand, (source, regions.of_node[pairs.destination]), load)
        np.add.at(demand, (source, regions.of_node[pairs.origin]), -load)
        MODEL_SIZE.check(
            len(origins) * len(regions.cut), "the master would have", "use fewer regions or the method paths"
        )
        tail = network.tail[regions.cut]
        may_leave = network.through[tail] | (tail == origins[:, None])
        surcharge = np.where(may_leave, class_surcharge[:, regions.cut][classes], np.inf)
        nodes = instance.nodes["node"].tolist()
        sources = [(instance.classes[v].name, nodes[origin]) for v, origin in zip(classes, origins, strict=True)]
        trip_time = float(np.average(network.pair_costs(network.base_time), weights=load))
        units = Units(float(load.sum()) / _FLOW_UNITS, trip_time or 1.0)
        return cls(instance, regions, sources, np.bincount(source, load), demand, surcharge, units)


class Cut(NamedTuple):
    """`region_cost[region] >= constant + slope · crossing` in the model's units, or 0 in its place if not `feasible`.

    `columns` are positions in `crossing`, which runs by source and then by cut link.
    """

    region: int
    feasible: bool
    constant: float
    columns: np.ndarray
    slope: np.ndarray
