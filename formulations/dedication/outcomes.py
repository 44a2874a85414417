"""The outcomes of a period with dedicated roads. `flow` is the weighted flow of (7), and classes count all roads."""

from collections import defaultdict
from typing import Any

import pyomo.environ as pyo

from roadopt.formulations.declared import declare
from roadopt.formulations.dedication.fleet import AV, Fleet
from roadopt.formulations.flows import add_loads
from roadopt.formulations.outcomes import (
    add_link_times,
    add_node_flows,
    add_open_times,
    add_travel_time,
    add_trip_costs,
)
from roadopt.instances import Instance


def add_outcomes(block: pyo.Block, trips: Instance, fleet: Fleet) -> None:
    """At equilibrium a pair's routes cost the same, so its cost is their mean. An AV perceives its own weight."""
    root, curves, mixed_only = block.model(), fleet.curves(trips), block.component("mixed_limit") is not None
    vehicles = {
        key: block.automated_flow[key[0]] if key[1] == AV else flow.expr for key, flow in block.class_flow.items()
    }
    declare(block, "class_flow", pyo.Expression(root.links, root.classes, initialize=vehicles))
    _weigh_flow(block)
    add_link_times(block, lambda a: curves[a].time(block.flow[a]))
    add_travel_time(block)
    pce = {vehicle.name: vehicle.pce for vehicle in trips.classes}
    add_node_flows(block, trips, lambda a: sum(pce[v] * block.class_flow[a, v] for v in pce))
    spent, time = defaultdict[int, list[Any]](list), list(block.time.values())
    for (k, a), load in block.commodity_load.items():
        spent[k].append(time[a] * load)
    on_dedicated = defaultdict[int, list[Any]](list)
    for (k, a), load in block.dedicated_load.items():
        on_dedicated[k].append(time[a] * load)
    discount, unit, costs = fleet.discount - (not mixed_only), pyo.value(root.flow_unit), {}
    for k, pair in enumerate(block.commodity):
        ((destination, load),) = pair.demand.items()
        costs[pair.origin, destination, pair.vehicle_class] = (sum(spent[k]) + discount * sum(on_dedicated[k])) * (
            unit / load
        )
    add_trip_costs(block, trips, lambda *pair: costs[pair])


def add_open_outcomes(block: pyo.Block, trips: Instance) -> None:
    """The same, to be filled in from an equilibrium."""
    root = block.model()
    add_loads(block, trips)
    block.weighted_load = pyo.Var(root.links, within=pyo.NonNegativeReals)
    block.weighted_flow = pyo.Expression(root.links, rule=lambda b, a: pyo.value(root.flow_unit) * b.weighted_load[a])
    declare(block, "automated_flow", pyo.Expression(root.links, initialize=0.0))
    _weigh_flow(block)
    add_open_times(block, trips)


def _weigh_flow(block: pyo.Block) -> None:
    declare(block, "flow", pyo.Expression(block.model().links, rule=lambda b, a: b.weighted_flow[a]))
