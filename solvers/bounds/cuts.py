"""Bounds that are linear in the decisions, and what they say about a box of designs."""

from typing import NamedTuple

import numpy as np

from roadopt.solvers.design.rules import Box
from roadopt.solvers.equilibrium.compiled import brief


class Cut(NamedTuple):
    """A design of the box for which the cut was made costs at least `constant + slope @ decisions`."""

    constant: float
    slope: np.ndarray

    def least(self, box: Box) -> float:
        return self.constant + _least(self.slope, box.lower, box.upper)

    def narrowed(self, box: Box, cutoff: float, integer: np.ndarray) -> tuple[Box, float]:
        """The part of a box that may cost less than the cutoff, and a bound for the rest."""
        least, steepness = self.least(box), np.abs(self.slope)
        if not -np.inf < least < cutoff < np.inf or (steepness * (box.upper - box.lower)).max() <= cutoff - least:
            return box, np.inf
        reach = np.divide(cutoff - least, steepness, out=np.full(len(steepness), np.inf), where=steepness > 0)
        reach = np.where(integer, np.floor(reach), reach)
        if not (cut := reach < box.upper - box.lower).any():
            return box, np.inf
        lower, upper, rising = box.lower.copy(), box.upper.copy(), self.slope > 0
        upper[cut & rising] = box.lower[cut & rising] + reach[cut & rising]
        lower[cut & ~rising] = box.upper[cut & ~rising] - reach[cut & ~rising]
        return Box(lower, upper), max(cutoff, least + float(((reach + integer)[cut] * steepness[cut]).min()))

    def charged(self, rows: np.ndarray, limit: np.ndarray, box: Box) -> "Cut":
        """The cut with the best price on any one of the rules `rows @ decisions <= limit`: a fractional knapsack."""
        if not len(rows):
            return self
        row, price, _ = _best_price(self.slope, rows, limit, box.lower, box.upper)
        return Cut(self.constant - price * limit[row], self.slope + price * rows[row]) if price else self

    def charge(self, rows: np.ndarray, limit: np.ndarray, box: Box) -> float:
        """What that price adds to the least in the box."""
        return _best_price(self.slope, rows, limit, box.lower, box.upper)[2] if len(rows) else 0.0


@brief
def _least(slope: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> float:
    total = 0.0
    for column in range(len(slope)):
        total += slope[column] * (upper[column] if slope[column] < 0 else lower[column])
    return total


@brief
def _best_price(
    slope: np.ndarray, rows: np.ndarray, limit: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[int, float, float]:
    """As a rule's price rises, decisions go to their other bounds one by one. The bound rises until the rule holds."""
    best_row, best_price, most = 0, 0.0, 0.0
    for row in range(len(rows)):
        factor, excess, price, gain = rows[row], -limit[row], 0.0, 0.0
        for column in range(len(slope)):
            excess += factor[column] * (upper[column] if slope[column] < 0 else lower[column])
        moved = np.zeros(len(slope), np.bool_)
        while excess > 0:
            next_price, mover = np.inf, 0
            for column in range(len(slope)):
                helps = factor[column] > 0 if slope[column] < 0 else factor[column] < 0
                if helps and not moved[column] and -slope[column] / factor[column] < next_price:
                    next_price, mover = -slope[column] / factor[column], column
            if next_price == np.inf:
                break
            gain, price, moved[mover] = gain + (next_price - price) * excess, next_price, True
            excess -= abs(factor[mover]) * (upper[mover] - lower[mover])
        if gain > most:
            best_row, best_price, most = row, price, gain
    return best_row, best_price, most
