"""The data of the design problem (8), and the reliabilities (1)-(7) as arrays."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from roadopt.formulations.assignment.setting import seeded
from roadopt.formulations.logit.choice import RouteChoice
from roadopt.formulations.reliability.saturation import Saturation


class Reliability(NamedTuple):
    """The four levels of Section 2."""

    links: np.ndarray
    paths: np.ndarray
    pairs: np.ndarray
    network: float


@dataclass(frozen=True, eq=False)
class ReliabilityData:
    """Of one period. `choice` is the drivers' problem on today's network, and `control` is d of (8)."""

    choice: RouteChoice
    saturation: Saturation
    control: float

    @cached_property
    def capacity(self) -> np.ndarray:
        return seeded(self.choice.instance, self.choice.instance.link_values("capacity"))

    @cached_property
    def preload(self) -> np.ndarray:
        return self.choice.instance.link_values("preload", 0.0)

    @cached_property
    def exists(self) -> np.ndarray:
        """All links but those without capacity and the candidates that are not built."""
        instance, values = self.choice.instance, self.choice.instance.link_values
        is_open = np.isfinite(self.choice.setting.surcharge(instance)).any(axis=0)
        return is_open | (np.isnan(values("build_cost")) & (values("capacity") > 0))

    @cached_property
    def price(self) -> np.ndarray:
        """What a unit of each link's expansion adds to the expansion ratio: its length times λ of (9)."""
        length = self.choice.instance.link_values("length")
        return length / (length @ (self.exists * self.capacity))

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the expansions. If some links have an `expand_cost`, only they can grow; otherwise all can."""
        values = self.choice.instance.link_values
        unpriced = np.isnan(values("expand_cost"))
        fixed = (unpriced & ~unpriced.all()) | ~self.exists
        lower, upper = np.where(fixed, 0.0, [values("expand_min", 0.0), values("expand_max", np.inf)])
        return lower, upper

    @cached_property
    def importance(self) -> np.ndarray:
        """(5)"""
        trips = self.choice.instance.network.pairs.trips
        return trips / trips.sum()

    def reliability(self, ratio: np.ndarray, share: np.ndarray, trips: np.ndarray | None = None) -> Reliability:
        """From each link's V/C, each path's share, and each pair's trips if not all of them are made."""
        importance = self.importance if trips is None else trips / (trips.sum() or 1.0)
        paths = np.clip(1 - self.saturation.values(ratio), 0.0, 1.0)  # (3)
        pairs = self.choice.paths.pair_sums(share * paths)  # (4)
        links = np.maximum(1 - ratio, 0.0)  # (1), (2)
        return Reliability(links, paths, pairs, float(importance @ pairs))  # (6), (7)


# The name under which builders of a user's own know it.
Problem = ReliabilityData
