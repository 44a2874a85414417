"""How decisions act on traffic."""

from collections.abc import Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np


class Kind(Enum):
    TOLL = auto()  # money per car unit, on top of the instance's own
    CLOSURE = auto()  # a half or more closes the link
    CAPACITY = auto()  # added to a link or, counted on after the links, to a node with a passing time
    WEIGHT = auto()  # added to the 1 that a car unit counts for on the link


class Effect(NamedTuple):
    """`amount` is a Pyomo expression of the decisions. A toll or a closure without a class is for all classes."""

    kind: Kind
    site: int
    amount: Any
    vehicle_class: int | None = None


class Effects(NamedTuple):
    """A design as the drivers meet it: `toll` and `closure` by class and link, `capacity` by site, `weight` by link."""

    toll: np.ndarray
    closure: np.ndarray
    capacity: np.ndarray
    weight: np.ndarray

    @classmethod
    def none(cls, classes: int, links: int, sites: int) -> "Effects":
        return cls(np.zeros((classes, links)), np.zeros((classes, links)), np.zeros(sites), np.zeros(links))

    @property
    def closed(self) -> np.ndarray:
        return self.closure >= 0.5


class Placement:
    """Where each of a list of effects lies in the arrays of `Effects`."""

    def __init__(self, effects: Sequence[Effect], empty: Effects) -> None:
        ends = np.cumsum([0, *(array.size for array in empty)]).tolist()
        self._parts = [(slice(a, b), array.shape) for a, b, array in zip(ends, ends[1:], empty, strict=False)]
        first, (classes, links) = dict(zip(Kind, ends, strict=False)), empty.toll.shape
        places = [
            (i, first[kind] + v * links + site)
            for i, (kind, site, _, own) in enumerate(effects)
            for v in ([0] if kind in (Kind.CAPACITY, Kind.WEIGHT) else range(classes) if own is None else [own])
        ]
        self._effect, self._cell = np.reshape(places, (-1, 2)).astype(int).T
        self._count, self._size = len(effects), ends[-1]

    def spread(self, amounts: np.ndarray) -> Effects:
        cells = np.bincount(self._cell, amounts[self._effect], self._size).astype(float, copy=False)
        return Effects(*[cells[part].reshape(shape) for part, shape in self._parts])

    def gather(self, by_cell: Effects) -> np.ndarray:
        """From a derivative by each cell to one by each effect."""
        cells = np.concatenate([array.ravel() for array in by_cell])
        return np.bincount(self._effect, cells[self._cell], self._count)
