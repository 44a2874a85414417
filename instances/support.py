"""Features of an instance that some problems have no place for."""

from collections.abc import Callable

import numpy as np

from roadopt.instances.errors import InputError
from roadopt.instances.instance import Instance

# Each feature's table, its description, and its test.
FEATURES: dict[str, tuple[str, str, Callable[[Instance], object]]] = {
    "no trips": ("demand", "demand without a trip between two nodes", lambda city: not len(city.network.pairs)),
    "periods": (
        "demand",
        "several periods",
        lambda city: "period" in city.demand and city.demand["period"].nunique() > 1,
    ),
    "elastic demand": (
        "demand",
        "elastic demand",
        lambda city: any(city.demand_values(name, 0.0).any() for name in ("linear_slope", "exponential_rate")),
    ),
    "values of time": (
        "demand",
        "classes with their own value_of_time",
        lambda city: any(vehicle.value_of_time not in (None, city.value_of_time) for vehicle in city.classes),
    ),
    "class weights": ("demand", "classes with a pce", lambda city: (city.network.pce != 1).any()),
    "node times": ("nodes", "passing times at nodes", lambda city: city.node_values("passing_time", 0.0).any()),
    "candidates": ("links", "links with a build_cost", lambda city: not np.isnan(city.link_values("build_cost")).all()),
    "empty links": ("links", "links without capacity", lambda city: (city.network.capacity == 0).any()),
    "turns": ("turns", "turn penalties or bans", lambda city: len(city.turns)),
    "preload": ("links", "a preload", lambda city: city.link_values("preload", 0.0).any()),
}


def refuse_unsupported(instance: Instance, command: str, *features: str) -> None:
    """Raise an error if the instance has one of the features, rather than ignore it."""
    for table, description, present in (FEATURES[feature] for feature in features):
        if present(instance):
            instead = "; assign does, with the method paths" * (table == "turns")
            raise InputError(f"{instance.source_of(table).name}: {command} does not take {description}{instead}")
