"""What the planner's rules, such as the budget, say about a set of designs before any traffic is known."""

from typing import NamedTuple

import numpy as np

from roadopt.solvers.design.rules import Box, Rules


class Designs(NamedTuple):
    """All designs that build the candidates in `built`, and otherwise only ones in `free`."""

    built: np.ndarray
    free: np.ndarray

    @property
    def allowed(self) -> np.ndarray:
        return self.built | self.free

    def branches(self, candidate: int) -> "tuple[Designs, Designs]":
        """Those without a free candidate, and those with it."""
        chosen = np.arange(len(self.free)) == candidate
        return Designs(self.built, self.free & ~chosen), Designs(self.built | chosen, self.free & ~chosen)


class Knapsacks:
    """The planner's rules as rows over the candidates."""

    def __init__(self, rules: Rules) -> None:
        self._rules, self._rows, self._limit = rules, rules.rows.toarray(), rules.limit
        self.all = _designs(rules.box)

    def narrowed(self, designs: Designs) -> Designs | None:
        """The same designs less those that break a row by one choice, or None if all do."""
        box = self._rules.narrowed(Box(designs.built.astype(float), designs.allowed.astype(float)))
        return None if box is None else _designs(box)

    def least(self, slope: np.ndarray, designs: Designs) -> float:
        """A lower bound of `slope @ built`: the best that a price on any one row gives, as in a fractional knapsack."""
        rows, gain = self._rows[:, designs.free], slope[designs.free]
        room = self._limit - self._rows @ designs.built
        row, column = np.nonzero(rows * gain < 0)
        price = -gain[column] / rows[row, column]
        priced = np.minimum(gain + price[:, None] * rows[row], 0.0).sum(axis=1) - price * room[row]
        return float(slope @ designs.built + priced.max(initial=np.minimum(gain, 0.0).sum()))


def _designs(box: Box) -> Designs:
    return Designs(box.lower > 0, box.lower < box.upper)
