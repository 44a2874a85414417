"""The outcomes that every design model has: what the drivers' equilibrium makes of a design."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any

import pyomo.environ as pyo

from roadopt.formulations.declared import Part, declare, offer
from roadopt.formulations.flows import add_loads
from roadopt.instances import Instance

# The outcomes that add up over the periods.
_TOTALS = ("flow", "class_flow", "node_flow", "vehicle_time", "travel_time", "benefit", "net_benefit")


def pair_names(instance: Instance) -> list[tuple[Hashable, Hashable, str]]:
    """The origin, destination and class of each pair that has trips."""
    pairs, nodes = instance.network.pairs, instance.nodes["node"].to_numpy()
    classes = [instance.classes[v].name for v in pairs.vehicle_class.tolist()]
    return list(zip(nodes[pairs.origin].tolist(), nodes[pairs.destination].tolist(), classes, strict=True))


def add_link_times(
    block: pyo.Block, time: Callable[[int], Any], vehicle_time: Callable[[int], Any] | None = None
) -> None:
    """`time[a]` is a link's time, and `vehicle_time[a]` its flow times that, unless a linear form is given."""
    links = block.model().links
    offer(block, "time", pyo.Expression(links, rule=lambda _, a: time(a)))
    spent = vehicle_time or (lambda a: block.flow[a] * block.time[a])
    offer(block, "vehicle_time", pyo.Expression(links, rule=lambda _, a: spent(a)))


def add_travel_time(block: pyo.Block, junction_time: Any = 0.0, benefit: Any = 0.0) -> None:
    """`junction_time` is spent in nodes and turns, and `benefit` is what the elastic trips that are made are worth."""
    offer(block, "junction_time", pyo.Expression(expr=junction_time))
    offer(block, "travel_time", pyo.Expression(expr=sum(block.vehicle_time.values()) + block.junction_time))
    offer(block, "benefit", pyo.Expression(expr=benefit))
    offer(block, "net_benefit", pyo.Expression(expr=block.benefit - block.travel_time))


def add_node_flows(block: pyo.Block, instance: Instance, flow: Callable[[int], Any] | None = None) -> None:
    """`node_flow[n]` is all that enters a node or starts there. `flow` is a link's, if that is not `flow[a]`."""
    root, passing = block.model(), defaultdict[Hashable, list[Any]](list)
    for a, head in root.head.items():
        passing[head].append(block.flow[a] if flow is None else flow(a))
    starting = defaultdict[Hashable, float](float)
    for (origin, _, _), load in zip(pair_names(instance), instance.network.pair_load.tolist(), strict=True):
        starting[origin] += load
    declare(block, "node_flow", pyo.Expression(root.nodes, rule=lambda _, n: sum(passing[n]) + starting[n]))


def add_trip_costs(block: pyo.Block, instance: Instance, cost: Callable[[Hashable, Hashable, str], Any]) -> None:
    """`trip_cost[o, d, v]` is what a trip costs its class, tolls included, in units of time."""
    pairs = pyo.Set(dimen=3, initialize=pair_names(instance))
    declare(block, "trip_cost", pyo.Expression(pairs, rule=lambda _, o, d, v: cost(o, d, v)))


def add_trip_costs_from_potentials(block: pyo.Block, instance: Instance, time_unit: float) -> None:
    """For a model with the drivers' dual, whose `potential[k, n]` is in `time_unit`s."""
    source = {(trips.origin, trips.vehicle_class): k for k, trips in enumerate(block.commodity)}
    add_trip_costs(block, instance, lambda o, d, v: time_unit * block.potential[source[o, v], d])


def add_effects(model: pyo.Block) -> None:
    """What a user's decisions do: charge money per car unit, add capacity, or close a link at a half or more."""
    model.added_toll = pyo.Expression(model.links, model.classes, initialize=0.0)
    model.added_capacity = pyo.Expression(model.links, initialize=0.0)
    model.closed = pyo.Expression(model.links, model.classes, initialize=0.0)


def add_open_outcomes(
    model: pyo.Block, instance: Instance, trip_costs: bool = True, own: Callable[[pyo.Block], None] | None = None
) -> None:
    """The outcomes of a model without drivers, to be filled in from an equilibrium.

    `trip_costs` are as many as the pairs, so a model that no edit will read can leave them out. `own` adds a
    problem's own outcomes to each period.
    """
    several = period_weights(instance) != [1.0]
    for block, trips in add_periods(model, instance) if several else [(model, instance)]:
        add_loads(block, trips)
        if own is not None:
            own(block)
        add_open_times(block, trips, trip_costs)
    if several:
        add_totals(model, instance)


def add_open_times(block: pyo.Block, instance: Instance, trip_costs: bool = True) -> None:
    add_link_times(block, lambda _: 0.0, lambda _: 0.0)
    add_travel_time(block)
    declare(block, "node_flow", pyo.Expression(block.model().nodes, initialize=0.0))
    if trip_costs:
        add_trip_costs(block, instance, lambda *_: 0.0)


def period_weights(instance: Instance) -> list[float]:
    return list(instance.period_weights().values())


def add_periods(model: pyo.Block, instance: Instance) -> Iterator[tuple[pyo.Block, Instance]]:
    """`model.period[h]` is the block of period h. Demand without periods has the one block `"all"`."""
    periods = {"all" if name is None else name: trips for name, trips in instance.periods().items()}
    model.period = Part(list(periods))
    return zip(model.period.values(), periods.values(), strict=True)


def add_totals(model: pyo.Block, instance: Instance, names: Iterable[str] = _TOTALS) -> None:
    """The periods' flows and times spent, added up with the periods' weights."""
    weighted = list(zip(period_weights(instance), model.period.values(), strict=True))
    for name in names:
        parts = [(weight, block.component(name)) for weight, block in weighted]
        totals: Mapping[Any, Any] = {i: sum(weight * part[i] for weight, part in parts) for i in parts[0][1]}
        index = [list(totals)] if parts[0][1].is_indexed() else []
        declare(model, name, pyo.Expression(*index, initialize=totals))


def period_blocks(model: pyo.Block) -> list[pyo.Block]:
    """The block of each period or stage, which is the model itself if it has none."""
    parts = [part for part in map(model.component, ("period", "stage")) if part is not None]
    whole = not parts or model.component("link_load") is not None
    return [model] if whole else list(parts[0].values())
