"""Multicommodity flows."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from roadopt.instances import Instance
from roadopt.instances.limits import MODEL_SIZE

_WHAT_SCALES = (
    "use a method that needs no such model: paths for assign, hybrid for price, branch-and-bound for select, and "
    "descent or decomposition for expand and stage"
)


class Commodity(NamedTuple):
    """Trips of one class from one origin. `demand` is in car units, by destination."""

    vehicle_class: str
    origin: Hashable
    demand: dict[Hashable, float]
    links: Sequence[int]


def refuse_oversized(instance: Instance, per_pair: bool = False) -> None:
    """Count the flow variables, one per commodity and link, before any is made."""
    network, pairs = instance.network, instance.network.pairs
    commodities = len(pairs) if per_pair else pairs.sources
    size = commodities * int(network.through[network.tail].sum())
    instead = "merge zones, since this formulation has a flow for each pair" if per_pair else _WHAT_SCALES
    MODEL_SIZE.check(size, f"the model of {instance.name} would have about", instead)


def by_origin(instance: Instance, is_open: np.ndarray | None = None) -> list[Commodity]:
    """One commodity per class and origin, on the links with `is_open[class, link]`.

    This is exact, and much smaller than one commodity per pair.
    """
    refuse_oversized(instance)
    network, pairs = instance.network, instance.network.pairs
    nodes = instance.nodes["node"].tolist()
    demands: dict[tuple[int, int], dict[Hashable, float]] = defaultdict(dict)
    columns = (pairs.vehicle_class, pairs.origin, pairs.destination, network.pair_load)
    for vehicle_class, origin, destination, load in zip(*(column.tolist() for column in columns), strict=True):
        demands[vehicle_class, origin][nodes[destination]] = load

    def usable(vehicle_class: int, origin: int) -> list[int]:
        may_leave = network.through[network.tail] | (network.tail == origin)
        admitted = True if is_open is None else is_open[vehicle_class]
        return np.flatnonzero(may_leave & admitted & (network.head != network.tail) & (network.head != origin)).tolist()

    return [
        Commodity(instance.classes[vehicle_class].name, nodes[origin], demand, usable(vehicle_class, origin))
        for (vehicle_class, origin), demand in demands.items()
    ]


def by_pair(instance: Instance) -> list[Commodity]:
    """One commodity per class, origin and destination."""
    refuse_oversized(instance, per_pair=True)
    return [
        source._replace(demand={destination: load})
        for source in by_origin(instance)
        for destination, load in source.demand.items()
    ]


def add_commodities(model: pyo.Block, commodities: Sequence[Commodity]) -> None:
    """`commodity[k]` describes commodity k, and `arcs` pairs it with each link that it may use."""
    blocks = model.model().block_data_objects()  # Each period or stage is a block with arcs of its own.
    size = sum(len(getattr(block, "arcs", ())) for block in blocks) + sum(len(trips.links) for trips in commodities)
    MODEL_SIZE.check(size, "the model would have at least", _WHAT_SCALES)
    model.commodities = pyo.Set(initialize=range(len(commodities)))
    model.commodity = list(commodities)
    model.arcs = pyo.Set(dimen=2, initialize=[(k, a) for k, trips in enumerate(commodities) for a in trips.links])


def add_loads(model: pyo.Block, instance: Instance) -> None:
    """Loads are in `flow_unit`s. `flow` is the same in car units, and `class_flow` in vehicles."""
    root = model.model()
    unit, pce = pyo.value(root.flow_unit), {vehicle.name: vehicle.pce for vehicle in instance.classes}
    model.link_load = pyo.Var(root.links, within=pyo.NonNegativeReals)
    model.class_load = pyo.Var(root.links, root.classes, within=pyo.NonNegativeReals)
    model.flow = pyo.Expression(root.links, rule=lambda m, a: unit * m.link_load[a])
    model.class_flow = pyo.Expression(root.links, root.classes, rule=lambda m, a, v: unit / pce[v] * m.class_load[a, v])


def add_flows(
    model: pyo.Block,
    instance: Instance,
    served: Mapping[tuple[int, Hashable], Any] | None = None,
    beside: Mapping[tuple[int, int], Any] | None = None,
) -> None:
    """Each commodity is conserved, and the commodities add up to the load of each class and each link.

    `served[k, destination]` is a load that takes the place of the fixed demand. `beside[k, a]` is a load that
    travels along a link without counting towards its load.
    """
    root = model.model()
    unit = pyo.value(root.flow_unit)
    add_loads(model, instance)
    model.commodity_load = pyo.Var(model.arcs, within=pyo.NonNegativeReals)
    tail, head = root.tail.extract_values(), root.head.extract_values()
    entering, leaving, of_class = defaultdict(list), defaultdict(list), defaultdict(list)
    for (k, a), load in model.commodity_load.items():
        entering[k, head[a]].append(load)
        leaving[k, tail[a]].append(load)
        of_class[a, model.commodity[k].vehicle_class].append(load)
    for (k, a), load in () if beside is None else beside.items():
        entering[k, head[a]].append(load)
        leaving[k, tail[a]].append(load)

    @model.Constraint(model.commodities, root.nodes)
    def balance(model: pyo.Block, k: int, i: Hashable) -> Any:
        trips = model.commodity[k]
        # The origin's row follows from the others.
        if i == trips.origin or not (entering[k, i] or leaving[k, i] or i in trips.demand):
            return pyo.Constraint.Skip
        if not (entering[k, i] or leaving[k, i]):
            return pyo.Constraint.Infeasible
        arriving = served[k, i] if served and (k, i) in served else trips.demand.get(i, 0.0) / unit
        return sum(entering[k, i]) - sum(leaving[k, i]) == arriving

    model.class_load_sum = pyo.Constraint(
        root.links, root.classes, rule=lambda m, a, v: m.class_load[a, v] == sum(of_class[a, v])
    )
    model.link_load_sum = pyo.Constraint(
        root.links, rule=lambda m, a: m.link_load[a] == sum(m.class_load[a, v] for v in root.classes)
    )
