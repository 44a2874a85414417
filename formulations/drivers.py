"""What turns one period's assignment into the drivers' problem under a design."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.assignment.blocks import smooth_flow
from roadopt.formulations.assignment.curves import Chords, Curve
from roadopt.formulations.assignment.setting import Setting, seeded
from roadopt.formulations.declared import declare, declared
from roadopt.formulations.network import value_of_time
from roadopt.instances import Instance

# The expressions through which a design acts on the drivers. They are 0 until they are set.
EFFECTS = ("added_toll", "closed", "added_capacity", "added_node_capacity", "added_weight")
# The variables in which the traffic is read.
LOADS = ("link_load", "class_load", "node_load", "commodity_load", "move_load", "served")
# These rows only carry the trips through the network. The price of any other row is a cost to the drivers.
ROUTING = ("balance", "class_load_sum", "link_load_sum", "node_load_sum", "enter_junction", "leave_junction")


class Edited(NamedTuple):
    """A drivers' model after an edit. The times of `links` and `nodes` are no longer those of their curves.

    `rows["link", a]` and `rows["node", n]` tie the variables of a site's term, other than loads, to the traffic.
    Their prices are part of the site's time.
    """

    model: pyo.ConcreteModel
    changed: bool
    links: list[int]
    nodes: list[Hashable]
    rows: dict[tuple[str, Hashable], list[Any]]
    routing_kept: bool


def with_some_capacity(instance: Instance) -> Instance:
    """A design may widen a link or a node that has no capacity, so the model needs a way through it."""
    changes = {
        name: table.assign(capacity=table["capacity"].mask(table["capacity"] == 0, seeded(instance, np.zeros(1))[0]))
        for name, table in (("links", instance.links), ("nodes", instance.nodes))
        if "capacity" in table and (table["capacity"] == 0).any()
    }
    return instance.replace(**changes, read_from=instance.read_from) if changes else instance


def declare_effects(model: pyo.Block) -> None:
    """Tolls are in money per car unit. `closed` is there for edits to read: whoever sets it has to bar the link."""
    by_class, links = (model.links, model.classes), (model.links,)
    for name, index in zip(EFFECTS, (by_class, by_class, links, (model.slow_nodes,), links), strict=True):
        declare(model, name, pyo.Expression(*index, initialize=0.0))


def effect(model: pyo.Block, name: str) -> Any:
    """One of the `EFFECTS`, even if a component of the user's has taken its name."""
    return declared(model)[name].component


def charge_added_tolls(model: pyo.Block, instance: Instance) -> None:
    unit = pyo.value(model.flow_unit)
    per_load = {each.name: unit / (each.value_of_time or value_of_time(instance)) for each in instance.classes}
    paid = (per_load[v] * model.added_toll[a, v] * load for (a, v), load in model.class_load.items())
    model.added_tolls_paid = pyo.Expression(expr=sum(paid))
    model.surcharges.expr += model.added_tolls_paid


def widen_links(model: pyo.Block, instance: Instance, setting: Setting) -> None:
    """`flow[a]` counts a car unit at its weight on the link. A pole moves with the capacity, so its bound goes."""
    curves, unit = setting.link_curves(instance), pyo.value(model.flow_unit)
    for a, constant in enumerate(np.broadcast_to(curves.constant, len(model.links))):
        load, added = (1 + model.added_weight[a]) * model.link_load[a], 0.0 if constant else model.added_capacity[a]
        model.flow[a] = unit * load
        model.link_load[a].setub(None)
        if isinstance(curves, Chords):
            # Chords end at multiples of the capacity, so a wider link is a larger copy of itself.
            size = 1 + added / float(curves.capacity[a])
            model.segment_sum[a] = load == size * sum(model.segment_load[a, :])
            model.link_term[a] = size * model.link_term[a].expr
        else:
            model.link_term[a] = _term(setting, curves[a].widened(added), model.flow[a])


def widen_nodes(model: pyo.Block, instance: Instance, setting: Setting) -> None:
    for node, curve in widened_node_curves(model, instance, setting).items():
        model.node_load[node].setub(None)
        model.node_term[node] = _term(setting, curve, model.node_flow[node])


def widened_node_curves(model: pyo.Block, instance: Instance, setting: Setting) -> dict[Hashable, Curve]:
    curves, added = setting.node_curves(instance)[1], effect(model, "added_node_capacity")
    return {n: curves[i] if curves[i].constant else curves[i].widened(added[n]) for i, n in enumerate(added)}


def _term(setting: Setting, curve: Curve, flow: Any) -> Any:
    return setting.term(curve, smooth_flow(curve, flow))
