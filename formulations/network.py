"""The sets and units that every model starts from."""

from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.declared import Model
from roadopt.instances import Instance


class Units(NamedTuple):
    """How many cars make one unit of a model's loads, and how much money one unit of its costs per car."""

    flow: float = 1.0
    cost: float = 1.0


def value_of_time(instance: Instance) -> float:
    """Money per unit of time. Without a stated value, money is measured in time."""
    return instance.value_of_time or 1.0


def scaled_units(instance: Instance) -> Units:
    """Units in which a source's trips and a link's cost are both about 1."""
    network, pairs = instance.network, instance.network.pairs
    sources = pairs.sources
    cost = value_of_time(instance) * network.base_time + instance.link_values("max_toll", 0.0) / 2
    return Units(float(network.pair_load.sum() / max(sources, 1)) or 1.0, float(cost.mean()) or 1.0)


def network_model(instance: Instance, units: Units | None = None) -> pyo.ConcreteModel:
    """An empty model. A link is its position in `instance.links`; nodes and classes go by name."""
    units = units or Units()
    model = Model(name="roadopt")
    model.links = pyo.Set(initialize=range(len(instance.links)))
    model.nodes = pyo.Set(initialize=instance.nodes["node"].tolist())
    model.classes = pyo.Set(initialize=[vehicle.name for vehicle in instance.classes])
    model.tail = pyo.Param(model.links, initialize=dict(enumerate(instance.links["from"].tolist())), within=pyo.Any)
    model.head = pyo.Param(model.links, initialize=dict(enumerate(instance.links["to"].tolist())), within=pyo.Any)
    model.flow_unit = pyo.Param(initialize=units.flow)
    model.cost_unit = pyo.Param(initialize=units.cost)
    return model


def with_candidates(instance: Instance, for_operator: bool) -> Instance:
    """The network on which decisions act, where candidates are there until a design closes them.

    An operator's tolls start from 0. Without one, `max_toll` plays no part.
    """
    links, theirs = instance.links.assign(built=1), ~np.isnan(instance.link_values("max_toll"))
    tolls = ["toll", *(f"toll_{vehicle.name}" for vehicle in instance.classes)]
    for name in links.columns.intersection(tolls if for_operator else ["max_toll"]):
        links[name] = links[name].mask(theirs)
    return instance.relabelled(links=links)


def links_with(instance: Instance, *columns: str) -> list[int]:
    """The links that have a value in any of the columns."""
    given = [~np.isnan(instance.link_values(column)) for column in columns]
    return np.flatnonzero(np.any(given, axis=0)).tolist()
