"""One stage of the transition: the share of automated vehicles, and what may be dedicated at what cost."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from roadopt.formulations.assignment.curves import Curve
from roadopt.formulations.assignment.setting import LinkTime, Setting
from roadopt.instances import Instance, VehicleClass
from roadopt.instances.columns import Column, convert, refuse
from roadopt.instances.errors import InputError, listing
from roadopt.instances.instance import check_amount, check_share

CV, AV = "CV", "AV"
# The paper's capacity of a road is 1 + 0.1636ρ + 0.5087ρ² times its own, at a rate ρ of automated vehicles.
CAPACITY_GAIN = (0.1636, 0.5087)
CapacityGain = Sequence[float] | Callable[[float], float]


@dataclass(frozen=True)
class Stage:
    """`capacity_gain` holds the coefficients of ρ, ρ² and so on, or is a function that returns the whole factor."""

    rate: float
    capacity_gain: CapacityGain = CAPACITY_GAIN
    upgrade_cost: float = 0.0
    curve: str | LinkTime = "bpr"

    def __post_init__(self) -> None:
        check_share("rate", self.rate)
        check_amount("upgrade_cost", self.upgrade_cost)
        for rate in (self.rate, 1.0):
            check_amount(f"the capacity factor at rate {rate:g}", self._factor(rate), positive=True)

    @property
    def mixed_weight(self) -> float:
        """α_MT: how many conventional vehicles an automated one counts for in mixed traffic."""
        return 1 / self._factor(self.rate)

    @property
    def discount(self) -> float:
        """α_AT / α_MT: how much less it counts for on a dedicated road."""
        return self._factor(self.rate) / self._factor(1.0)

    def curves(self, instance: Instance) -> Curve:
        return Setting(curve=self.curve).link_curves(instance)

    def split(self, instance: Instance) -> Instance:
        """The trips in the classes CV and AV, where an AV counts as in mixed traffic.

        One table is split by the rate. Tables per class keep their patterns and their total, scaled to the rate.
        """
        demand, share = instance.demand, automated_share(instance)
        if share is None:
            parts = [demand.assign(**{"class": CV}), demand.assign(**{"class": AV})]
            factors = [1 - self.rate, self.rate]
        else:
            parts = [demand[demand["class"].str.upper() == name].assign(**{"class": name}) for name in (CV, AV)]
            if (share == 0 and self.rate > 0) or (share == 1 and self.rate < 1):
                raise InputError(f"one class has no trips, so the demand cannot be scaled to the rate {self.rate:g}")
            factors = [(1 - self.rate) / (1 - share or 1.0), self.rate / (share or 1.0)]
        split = pd.concat(
            [part.assign(trips=factor * part["trips"]) for part, factor in zip(parts, factors, strict=True)]
        )
        classes = [VehicleClass(CV), VehicleClass(AV, pce=self.mixed_weight)]
        return instance.replace(demand=split, classes=classes)

    def _factor(self, rate: float) -> float:
        if callable(self.capacity_gain):
            return self.capacity_gain(rate)
        return 1 + sum(gain * rate**power for power, gain in enumerate(self.capacity_gain, start=1))


def automated_share(instance: Instance) -> float | None:
    """The share of AV trips if the demand has a table per class, and None if it is one table."""
    names = [vehicle.name for vehicle in instance.classes]
    if "class" in instance.demand and {name.upper() for name in names} <= {CV, AV}:
        trips = instance.demand["trips"]
        return float(trips[instance.demand["class"].str.upper() == AV].sum() / (trips.sum() or 1.0))
    if len(names) > 1:
        raise InputError(f"the classes must be {CV} and {AV}, or there must be only one, not {listing(names)}")
    return None


@dataclass(frozen=True, eq=False)
class RoadMap:
    """A road is a link with its reverse, if it has one, and goes by its first link, `road_of[link]`.

    `eligible` marks the links that may be dedicated: both directions lack a 0 in the column `dedicable`.
    """

    road_of: np.ndarray
    eligible: np.ndarray
    length: np.ndarray

    @classmethod
    def of(cls, instance: Instance) -> "RoadMap":
        network, source = instance.network, instance.source_of("links")
        ends = pd.DataFrame({"tail": network.tail, "head": network.head, "link": np.arange(len(network.tail))})
        keys = [np.minimum(network.tail, network.head), np.maximum(network.tail, network.head)]
        repeat = ends.groupby(["tail", "head"]).cumcount().to_numpy()
        road_of = ends.groupby([*keys, repeat])["link"].transform("min").to_numpy()
        flags = convert(instance.links.filter(["dedicable"]), {"dedicable": Column("flag", default=1)}, source)
        barred = np.bincount(road_of, ~flags["dedicable"].to_numpy(), len(road_of)) > 0
        return cls(road_of, ~barred[road_of], instance.link_values("length"))

    @property
    def roads(self) -> np.ndarray:
        return np.unique(self.road_of)

    def upgrade_costs(self, instance: Instance, per_length: float) -> np.ndarray:
        """By link. Each direction pays for its own length, which is how the paper counts kilometres."""
        if per_length:
            refuse(np.isnan(self.length), instance.source_of("links"), "an upgrade cost needs a length")
        return per_length * np.nan_to_num(self.length)
