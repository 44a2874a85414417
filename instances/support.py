"""Features of an instance that some problems have no place for."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from roadopt.instances.columns import Column, convert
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
    "weights": ("demand", "a period_weight", lambda city: (city.demand_values("period_weight", 1.0) != 1).any()),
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
    "class tolls": ("links", "tolls by class", lambda city: _by_class(city, "toll").notna().any(axis=None)),
    "closures": ("links", "links closed to a class", lambda city: _has_closures(city)),
    "node times": ("nodes", "passing times at nodes", lambda city: city.node_values("passing_time", 0.0).any()),
    "candidates": ("links", "links with a build_cost", lambda city: not np.isnan(city.link_values("build_cost")).all()),
    "empty links": ("links", "links without capacity", lambda city: (city.network.capacity == 0).any()),
    "turns": ("turns", "turn penalties or bans", lambda city: len(city.turns)),
    "preload": ("links", "a preload", lambda city: city.link_values("preload", 0.0).any()),
}


def _by_class(instance: Instance, prefix: str) -> pd.DataFrame:
    return instance.links.filter([f"{prefix}_{vehicle.name}" for vehicle in instance.classes])


def _has_closures(instance: Instance) -> bool:
    given = _by_class(instance, "open")
    flags = dict.fromkeys(given.columns, Column("flag", default=1))
    return bool(flags) and not convert(given, flags, instance.source_of("links")).to_numpy(dtype=bool).all()


def found_among(instance: Instance, features: Iterable[str]) -> str:
    """The description of the first of the features that the instance has, or nothing."""
    return next(
        (description for _, description, present in map(FEATURES.__getitem__, features) if present(instance)), ""
    )


def refuse_unsupported(instance: Instance, command: str, *features: str) -> None:
    """Raise an error if the instance has one of the features, rather than ignore it."""
    for table, description, present in (FEATURES[feature] for feature in features):
        if present(instance):
            instead = "; assign does, with the method paths" * (table == "turns")
            raise InputError(f"{instance.source_of(table).name}: {command} does not take {description}{instead}")
