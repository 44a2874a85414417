"""One stage of the transition: the share of automated vehicles, and what may be dedicated at what cost."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from roadopt.formulations.assignment.curves import Curve
from roadopt.formulations.assignment.setting import LinkTime, Setting
from roadopt.instances import Instance, VehicleClass
from roadopt.instances.columns import flags, refuse
from roadopt.instances.errors import InputError
from roadopt.instances.instance import check_amount, check_share

CV, AV = "CV", "AV"
# The paper's capacity of a road is 1 + 0.1636ρ + 0.5087ρ² times its own, at a rate ρ of automated vehicles.
CAPACITY_GAIN = (0.1636, 0.5087)
CapacityGain = Sequence[float] | Callable[[float], float]
# A stage's drivers and each of its models need the same split, and checking it takes long on a large network.
_SPLITS = WeakKeyDictionary[Instance, dict[tuple[float, float, int], Instance]]()


@dataclass(frozen=True)
class Fleet:
    """The vehicles at one stage of the transition, of which the share `rate` is automated.

    `capacity_gain` holds the coefficients of ρ, ρ² and so on, or is a function that returns the whole factor.
    """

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
        """The trips in conventional classes and then automated ones, where an AV counts as in mixed traffic.

        With a class AV, the tables keep their patterns and their total, scaled to the rate. Otherwise the rate splits
        each class: a single one into CV and AV, and any other into `<class>_CV` and `<class>_AV`.
        """
        tables = instance.links, instance.demand, instance.nodes, instance.turns  # A user may edit them in place.
        content = b"".join(pd.util.hash_pandas_object(table).to_numpy().tobytes() for table in tables)
        known, key = _SPLITS.setdefault(instance, {}), (self.rate, self.mixed_weight, hash(content))
        if key not in known:
            known[key] = self._split(instance)
        return known[key]

    def _split(self, instance: Instance) -> Instance:
        share, classes = automated_share(instance), list(instance.classes)
        if share is None:
            prefixes = [""] if len(classes) == 1 else [f"{vehicle.name}_" for vehicle in classes]
            parts = [(v, prefix + kind) for kind in (CV, AV) for v, prefix in zip(classes, prefixes, strict=True)]
            factors = 1 - self.rate, self.rate
        else:
            if (share == 0 and self.rate > 0) or (share == 1 and self.rate < 1):
                raise InputError(f"one class has no trips, so the demand cannot be scaled to the rate {self.rate:g}")
            named = {v.name.upper() if v.name.upper() in (CV, AV) else v.name: v for v in classes}
            automated = named.pop(AV, VehicleClass(AV))
            parts = [(v, name) for name, v in (named or {CV: VehicleClass(CV)}).items()] + [(automated, AV)]
            factors = (1 - self.rate) / (1 - share or 1.0), self.rate / (share or 1.0)
        demand, links, tables, fleet = instance.demand, instance.links.copy(), [], []
        for vehicle, name in parts:
            fleet.append(dataclasses.replace(vehicle, name=name))
            rows = demand[demand["class"] == vehicle.name] if share is not None or len(classes) > 1 else demand
            scaled = rows.filter(["trips", "linear_slope"]) * factors[is_automated(fleet[-1])]
            tables.append(rows.assign(**{"class": name}, **scaled))
            for prefix in ("toll", "open"):
                if f"{prefix}_{vehicle.name}" in instance.links:
                    links = links.drop(columns=f"{prefix}_{vehicle.name}", errors="ignore")
                    links[f"{prefix}_{name}"] = instance.links[f"{prefix}_{vehicle.name}"]
        weighted = [dataclasses.replace(v, pce=v.pce * self.mixed_weight) if is_automated(v) else v for v in fleet]
        read_from = {table: source for table, source in instance.read_from.items() if table != "demand"}
        return instance.replace(demand=pd.concat(tables), links=links, classes=weighted, read_from=read_from)

    def _factor(self, rate: float) -> float:
        if callable(self.capacity_gain):
            return self.capacity_gain(rate)
        return 1 + sum(gain * rate**power for power, gain in enumerate(self.capacity_gain, start=1))


Stage = Fleet  # Its name in version 0.1.0.


def is_automated(vehicle: VehicleClass) -> bool:
    """Of the classes that `Fleet.split` makes."""
    return vehicle.name == AV or vehicle.name.endswith(f"_{AV}")


def automated_share(instance: Instance) -> float | None:
    """The share of AV trips if the demand says which they are, and otherwise None."""
    names = {vehicle.name.upper() for vehicle in instance.classes}
    if "class" not in instance.demand or not (AV in names or names == {CV}):
        return None
    trips = instance.demand["trips"]
    return float(trips[instance.demand["class"].str.upper() == AV].sum() / (trips.sum() or 1.0))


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
        parallel, first_link = Counter[tuple[int, int]](), dict[tuple[int, ...], int]()
        road_of = np.empty(len(network.tail), dtype=int)
        for link, ends in enumerate(zip(network.tail.tolist(), network.head.tolist(), strict=True)):
            parallel[ends] += 1  # Parallel links pair off with their reverses in the table's order.
            road_of[link] = first_link.setdefault((*sorted(ends), parallel[ends]), link)
        cells = instance.links.get("dedicable")
        allowed = np.ones(len(road_of), dtype=bool) if cells is None else flags(cells, source, blank=True)
        barred = np.bincount(road_of, ~allowed, len(road_of)) > 0
        return cls(road_of, ~barred[road_of], instance.link_values("length"))

    @property
    def roads(self) -> np.ndarray:
        return np.unique(self.road_of)

    def paid_lengths(self, instance: Instance, per_length: float) -> np.ndarray:
        """By link. Each direction pays for its own length, which is how the paper counts kilometres."""
        if per_length:
            refuse(np.isnan(self.length), instance.source_of("links"), "an upgrade cost needs a length")
        return np.nan_to_num(self.length)
