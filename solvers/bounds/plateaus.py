"""The convex envelope of a link's cost over the range of a decision, which is a toll or an added capacity.

The relaxation may take either end of the range, or mix the two. While the flow is small it takes the *first* end, the
highest toll or the least capacity, and once the flow is large the second. In between, the marginal cost is level.
"""

from typing import NamedTuple

import numpy as np

from roadopt.solvers.equilibrium.compiled import brief, internal
from roadopt.solvers.equilibrium.curves import RIVALLED, rivalled_integral, time_at

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_MOST_STEPS = 60


class Plateaus(NamedTuple):
    """By link. The first end costs `height` more than its curve for each vehicle."""

    level: np.ndarray
    start: np.ndarray
    end: np.ndarray
    height: np.ndarray

    def share(self, flow: np.ndarray) -> np.ndarray:
        """That of the first end, at some flows."""
        length = self.end - self.start
        return np.divide(self.end - flow, length, out=1.0 * (flow < self.end), where=length > 0).clip(0.0, 1.0)


@brief
def find_plateaus(
    first: np.ndarray, second: np.ndarray, kinks: np.ndarray, height: np.ndarray, fee: np.ndarray, near: np.ndarray,
    most: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    """Each link's level, at which its ends tie, and the flows at which its plateau begins and ends.

    The second end costs a `fee` more than its curve, whatever the flow. The search starts from the flows `near`.
    """
    level, start, end = np.zeros(len(first)), np.zeros(len(first)), np.zeros(len(first))
    for link in range(len(first)):
        low, high, start[link], end[link] = 0.0, np.inf, min(near[link], most), min(near[link], most)
        level[link] = time_at(first, kinks, link, start[link]) + height[link] / 2
        for _ in range(_MOST_STEPS if height[link] > 0.0 or first[link].least < second[link].least else 0):
            one = start[link] = _flow_at(first, kinks, link, level[link] - height[link], start[link], most)
            other = end[link] = _flow_at(second, kinks, link, level[link], end[link], most)
            lead = level[link] * (other - one) + height[link] * one - fee[link]
            lead -= _rise(first, second, kinks, link, one, other)
            if abs(lead) <= 1e-7 * (other - one) * level[link]:
                break
            low, high = (low, level[link]) if lead > 0.0 else (level[link], high)
            step = level[link] - lead / (other - one)
            level[link] = step if low < step < high else (low + high) / 2 if high < np.inf else 2 * low + height[link]
    return level, start, end


@internal
def _rise(first: np.ndarray, second: np.ndarray, kinks: np.ndarray, link: int, one: float, other: float) -> float:
    """The second curve's integral up to the `other` flow, less the first one's up to `one`."""
    if first[link].kind == RIVALLED:
        below = rivalled_integral(first[link], one, first[link].least)
        return rivalled_integral(second[link], other, second[link].least) - below
    total = 0.0
    for node in range(len(_NODES)):
        total += _WEIGHTS[node] * time_at(first, kinks, link, one + (other - one) * (_NODES[node] + 1) / 2)
    return total * (other - one) / 2


@brief
def flows_at(
    links: np.ndarray, kinks: np.ndarray, price: np.ndarray, near: np.ndarray, most: float
) -> tuple[np.ndarray, np.ndarray]:
    """About the flow at which each link costs `price`, and what the conjugate there may lack for that "about"."""
    flow, lack = np.zeros(len(links)), np.zeros(len(links))
    for link in range(len(links)):
        flow[link] = _flow_at(links, kinks, link, price[link], near[link], most)
        short = price[link] - time_at(links, kinks, link, flow[link])
        lack[link] = short * (most - flow[link]) if short > 0.0 else -short * flow[link]
    return flow, lack


@internal
def _flow_at(links: np.ndarray, kinks: np.ndarray, link: int, price: float, flow: float, most: float) -> float:
    """Newton's method from `flow`, within a bracket that starts from 0 to `most`."""
    low, high = 0.0, most
    if time_at(links, kinks, link, low) >= price:
        return low
    if time_at(links, kinks, link, high) <= price:
        return high
    for _ in range(_MOST_STEPS):
        excess = time_at(links, kinks, link, flow) - price
        if abs(excess) <= 1e-14 * price:
            break
        low, high = (low, flow) if excess > 0.0 else (flow, high)
        step = flow - excess / links[link].slope
        flow = step if low < step < high else (low + high) / 2
    return flow
