"""The data of the design problem (8), and the reliabilities (1)-(7) as arrays."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from roadopt.formulations.logit.choice import Choice
from roadopt.formulations.reliability.saturation import Saturation


class Reliability(NamedTuple):
    """The four levels of Section 2."""

    links: np.ndarray
    paths: np.ndarray
    pairs: np.ndarray
    network: float


@dataclass(frozen=True, eq=False)
class Problem:
    """`choice` is the drivers' problem on today's network, and `control` is d of (8)."""

    choice: Choice
    saturation: Saturation
    control: float

    @cached_property
    def capacity(self) -> np.ndarray:
        return self.choice.instance.link_values("capacity")

    @cached_property
    def price(self) -> np.ndarray:
        """What a unit of each link's expansion adds to the expansion ratio: its length times λ of (9)."""
        length = self.choice.instance.link_values("length")
        return length / (length @ self.capacity)

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the expansions. If some links have an `expand_cost`, only they can grow; otherwise all can."""
        values = self.choice.instance.link_values
        unpriced = np.isnan(values("expand_cost"))
        fixed = unpriced & ~unpriced.all()
        lower, upper = np.where(fixed, 0.0, [values("expand_min", 0.0), values("expand_max", np.inf)])
        return lower, upper

    @cached_property
    def importance(self) -> np.ndarray:
        """(5)"""
        trips = self.choice.instance.network.pairs.trips
        return trips / trips.sum()

    def widened(self, expansion: np.ndarray) -> Choice:
        curves = dataclasses.replace(self.choice.curves, capacity=self.capacity + expansion)
        return dataclasses.replace(self.choice, curves=curves)

    def reliability(self, ratio: np.ndarray, share: np.ndarray) -> Reliability:
        """From each link's V/C and each path's share."""
        paths = np.clip(1 - self.saturation.values(ratio), 0.0, 1.0)  # (3)
        pairs = self.choice.paths.pair_sums(share * paths)  # (4)
        links = np.maximum(1 - ratio, 0.0)  # (1), (2)
        return Reliability(links, paths, pairs, float(self.importance @ pairs))  # (6), (7)
