"""The operator's choices as data: one design, and the toll levels that a model may choose from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from roadopt.instances import Instance
from roadopt.instances.instance import check_count


@dataclass(frozen=True, eq=False)
class OperatorChoice:
    """Arrays over all links: the operator's `toll`, `open[class, link]`, and which candidates are `built`.

    Tolls that differ by class are `toll[class, link]`.
    """

    toll: np.ndarray
    open: np.ndarray
    built: np.ndarray

    @classmethod
    def uniform(cls, instance: Instance, toll_share: float = 0.0) -> OperatorChoice:
        """Nothing built, every existing link open to all, and each toll at a share of its maximum."""
        existing = np.isnan(instance.link_values("build_cost"))
        toll = toll_share * instance.link_values("max_toll", 0.0)
        return cls(toll, np.tile(existing, (len(instance.classes), 1)), np.zeros_like(existing))


Design = OperatorChoice  # Its name in version 0.1.0.


@dataclass(frozen=True, eq=False)
class TollLevels:
    """`prices[link, level]` is p of (11). Links that cannot be tolled have a row of zeros."""

    prices: np.ndarray

    @classmethod
    def uniform(cls, instance: Instance, levels: int) -> TollLevels:
        """Equal steps from 0 to each link's maximum."""
        highest = instance.link_values("max_toll", 0.0)
        return cls.between(np.zeros_like(highest), highest, levels)

    @classmethod
    def between(cls, lowest: np.ndarray, highest: np.ndarray, levels: int) -> TollLevels:
        check_count("levels", levels, 2)
        prices = np.linspace(lowest, highest, levels, axis=1)
        return cls(np.where(np.abs(prices) < 1e-12 * np.abs(prices).max(initial=0.0), 0.0, prices))  # Round-off.

    def nearest(self, toll: np.ndarray) -> np.ndarray:
        """Each link's level that is closest to its toll."""
        return np.abs(self.prices - toll[:, None]).argmin(axis=1)

    def including(self, toll: np.ndarray) -> TollLevels:
        """The same levels, with the closest on each link moved onto its toll."""
        prices = self.prices.copy()
        prices[np.arange(len(toll)), self.nearest(toll)] = toll
        return TollLevels(prices)

    def halved(self, toll: np.ndarray, lowest: np.ndarray, highest: np.ndarray, upwards: bool) -> TollLevels:
        """Half as wide, with the middle level on each toll unless a limit is near. `upwards` picks one of two."""
        steps = self.prices.shape[1] - 1
        step = np.maximum(np.ptp(self.prices, axis=1) / (2 * steps), 1e-300)
        below = np.maximum((steps + (not upwards)) // 2, steps - np.floor((highest - toll) / step + 1e-9))
        below = np.clip(np.minimum(below, np.floor((toll - lowest) / step + 1e-9)), 0, steps)
        prices = toll[:, None] + step[:, None] * (np.arange(steps + 1) - below[:, None])
        return TollLevels(prices.clip(np.minimum(lowest, toll)[:, None], np.maximum(highest, toll)[:, None]))


def controlled(instance: Instance) -> np.ndarray:
    """The links that the operator may toll and close. A candidate without `max_toll` is one, at toll 0."""
    return ~(np.isnan(instance.link_values("max_toll")) & np.isnan(instance.link_values("build_cost")))
