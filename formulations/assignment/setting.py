"""Which assignment problem is meant, and its data as arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from roadopt.formulations.assignment.curves import Chords, Curve, Power, Queue
from roadopt.formulations.assignment.functions import NAMED, LinkTime
from roadopt.formulations.assignment.tabulated import Tabulated
from roadopt.instances import Instance
from roadopt.instances.columns import LINKS, Column, convert, refuse
from roadopt.instances.consistency import values
from roadopt.instances.errors import InputError, check_choice, suggestion
from roadopt.instances.instance import check_amount
from roadopt.instances.remarks import remark

CURVES = ("bpr", "quadratic", "piecewise", *NAMED)
BREAKPOINTS = (0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 2.5, 3.0, 4.0)
# A link or node without capacity is closed. Its curve has this share of a mean pair's trips, so that it is defined.
_SEED_CAPACITY = 1e-6


@dataclass(frozen=True)
class Setting:
    """The options of `roadopt.assign` that change the problem rather than the method."""

    objective: str = "user"
    toll_factor: float | None = None
    distance_factor: float = 0.0
    curve: str | LinkTime = "bpr"
    breakpoints: Sequence[float] = BREAKPOINTS
    node_curve: str = "power"

    def __post_init__(self) -> None:
        check_choice("objective", self.objective, ("user", "system"))
        check_choice("node_curve", self.node_curve, ("power", "queue"))
        if not callable(self.curve):
            check_choice("curve", self.curve, CURVES)
        check_amount("toll_factor", 0.0 if self.toll_factor is None else self.toll_factor)
        check_amount("distance_factor", self.distance_factor)
        for point in self.breakpoints:
            check_amount("a breakpoint", point, positive=True)
        if not len(self.breakpoints) or (np.diff(self.breakpoints) <= 0).any():
            raise InputError(f"breakpoints must rise, not {list(self.breakpoints)}")

    def term(self, curve: Curve, flow: Any) -> Any:
        """What a link or a node adds to the objective."""
        return curve.total(flow) if self.objective == "system" else curve.integral(flow)

    def link_curves(self, instance: Instance) -> Power | Chords | Tabulated:
        network = instance.network
        if callable(self.curve) or self.curve in NAMED:
            return Tabulated.of(instance, self.curve, seeded(instance, instance.link_values("capacity")))
        power = np.ones_like(network.power) if self.curve == "quadratic" else network.power
        capacity, preload = seeded(instance, network.capacity), instance.link_values("preload", 0.0)
        curves = Power(network.base_time, network.delay, capacity, power, preload)
        return Chords.of(curves, self.breakpoints) if self.curve == "piecewise" else curves

    def node_curves(self, instance: Instance) -> tuple[np.ndarray, Power | Queue]:
        """The nodes that take time to pass, and their curves. Without a capacity the time is constant."""
        source, base, capacity = (
            instance.source_of("nodes"),
            instance.node_values("passing_time", 0.0),
            instance.node_values("capacity", np.inf),
        )
        b, power = (instance.node_values(name, LINKS[name].default or 0.0) for name in ("b", "power"))
        slow = base > 0
        capacity = seeded(instance, capacity)
        if self.node_curve == "queue":
            refuse(slow & (np.isinf(capacity) | (power == 0)), source, "the queue curve needs a capacity and a power")
            return np.flatnonzero(slow), Queue(base[slow], capacity[slow], power[slow])
        constant = np.isinf(capacity) | (power == 0)
        columns = (
            np.where(power == 0, base * (1 + b), base),
            np.where(constant, 0.0, base * b),
            np.where(constant, 1.0, capacity),
            np.where(constant, 1.0, power),
            np.zeros(len(base)),
        )
        return np.flatnonzero(slow), Power(*(column[slow] for column in columns))

    def toll_factors(self, instance: Instance) -> list[float]:
        """Time per unit of money, by class. Its own value of time comes first, then the option, then the instance's."""
        general = 1 / instance.value_of_time if instance.value_of_time else 0.0
        general = general if self.toll_factor is None else self.toll_factor
        return [1 / vehicle.value_of_time if vehicle.value_of_time else general for vehicle in instance.classes]

    def time_per_length(self, instance: Instance) -> float:
        return self.distance_factor or instance.distance_factor or 0.0

    def surcharge(self, instance: Instance, widened: bool = False) -> np.ndarray:
        """What a vehicle pays on top of time, by class and link, in units of time. Closed links are infinite.

        A link without capacity is closed too, unless links are being `widened`.
        """
        if self.time_per_length(instance):
            refuse(
                np.isnan(instance.link_values("length")),
                instance.source_of("links"),
                "a distance factor needs a length",
            )
        tolls, is_open = class_tolls_and_access(instance, widened)
        extra = np.array(self.toll_factors(instance))[:, None] * tolls
        return np.where(is_open, extra + self.time_per_length(instance) * instance.link_values("length", 0.0), np.inf)


def seeded(instance: Instance, capacity: np.ndarray) -> np.ndarray:
    """Capacities with a tiny one in the place of 0."""
    if (capacity > 0).all():
        return capacity
    load = instance.network.pair_load
    return np.where(capacity > 0, capacity, _SEED_CAPACITY * (load.mean() if len(load) else 1.0))


def refuse_impassable_nodes(instance: Instance) -> None:
    """Only a design can give a node the capacity that it lacks."""
    impassable = (instance.node_values("passing_time", 0.0) > 0) & (instance.node_values("capacity") == 0)
    refuse(impassable, instance.source_of("nodes"), "a node without capacity cannot be passed")


def class_tolls_and_access(instance: Instance, widened: bool | np.ndarray = False) -> tuple[np.ndarray, np.ndarray]:
    """By class and link. `toll_<class>` replaces `toll`, and `open_<class>` closes. A candidate needs `built`."""
    names = [vehicle.name for vehicle in instance.classes]
    schema = {f"toll_{name}": Column("amount") for name in names}
    schema |= {f"open_{name}": Column("flag", default=1) for name in names} | {"built": Column("flag", default=0)}
    for column in instance.links.columns:
        if (
            column.lower().startswith(("toll_", "open_"))
            and column not in schema
            and (hint := suggestion(column, schema))
        ):
            remark(f"column {column!r} names no class and is ignored{hint}", "unused")
    given, table = {name: column for name, column in schema.items() if name in instance.links}, instance.links
    table = convert(table[list(given)], given, instance.source_of("links")) if given else table
    tolls = np.array([values(table, f"toll_{name}") for name in names])
    exists = np.isnan(instance.link_values("build_cost")) | (values(table, "built", 0) == 1)
    is_open = np.array([values(table, f"open_{name}", 1) == 1 for name in names])
    is_open &= exists & (widened | (instance.network.capacity > 0))
    return np.where(np.isnan(tolls), instance.link_values("toll", 0.0), tolls), is_open


@dataclass(frozen=True, eq=False)
class Elastic:
    """The pairs whose demand falls with its cost c, in car units.

    It is `most * exp(-rate * c)` if `exponential`, and else `most - rate * c` down to zero.
    """

    pairs: np.ndarray
    most: np.ndarray
    rate: np.ndarray
    exponential: np.ndarray

    @classmethod
    def of(cls, instance: Instance) -> "Elastic":
        network, source = instance.network, instance.source_of("demand")
        slope, rate = (instance.demand_values(column, 0.0) for column in ("linear_slope", "exponential_rate"))
        refuse((slope > 0) & (rate > 0), source, "a pair has either a linear_slope or an exponential_rate")
        of_row = network.pairs.of_row
        rows = (slope + rate > 0) & (of_row >= 0)
        repeated = np.bincount(of_row + 1, minlength=1)[of_row + 1] > 1
        refuse(rows & repeated, source, "a pair with elastic demand must have a single row")
        pairs, pce = of_row[rows], network.pce[network.pairs.vehicle_class[of_row[rows]]]
        return cls(pairs, network.pair_load[pairs], pce * slope[rows] + rate[rows], rate[rows] > 0)

    def benefit(self, index: Any, served: Any, log: Callable[[Any], Any]) -> Any:
        """The integral of one pair's inverse demand function, D in (1) of Section 3.2."""
        most, rate = float(self.most[index]), float(self.rate[index])
        return (
            served * (1 - log(served / most)) / rate if self.exponential[index] else served * (most - served / 2) / rate
        )
