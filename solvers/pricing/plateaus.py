"""The convex envelope of a link's cost over a range of tolls.

The relaxation may charge each link its lowest or its highest toll, or mix the two. It charges the highest while the
flow is small and the lowest once it is large. In between, the marginal cost is level.
"""

import numpy as np

from roadopt.solvers.equilibrium.compiled import brief, internal
from roadopt.solvers.equilibrium.curves import time_at

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_MOST_STEPS = 60


@brief
def find_plateaus(
    links: np.ndarray, kinks: np.ndarray, height: np.ndarray, mean: np.ndarray, most: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each link's level, and the flows at which its plateau begins and ends.

    The two tolls tie if the flow is `mean` on average while the link's cost rises by `height` up to the level.
    """
    level, start, end = np.zeros(len(links)), mean.copy(), mean.copy()
    for link in range(len(links)):
        low = time_at(links, kinks, link, mean[link])
        high, level[link] = low + height[link], low + height[link] / 2 * (mean[link] > 0.0)
        for _ in range(_MOST_STEPS if height[link] > 0.0 and mean[link] > 0.0 else 0):
            first = start[link] = _flow_at(links, kinks, link, level[link] - height[link], start[link], most)
            last = end[link] = _flow_at(links, kinks, link, level[link], end[link], most)
            excess = (first - mean[link]) * height[link]
            for node in range(len(_NODES)):
                cost = time_at(links, kinks, link, first + (last - first) * (_NODES[node] + 1) / 2)
                excess += (last - first) * _WEIGHTS[node] / 2 * (level[link] - cost)
            if abs(excess) <= 1e-5 * (last - first) * height[link]:
                break
            low, high = (low, level[link]) if excess > 0.0 else (level[link], high)
            step = level[link] - excess / (last - first)
            level[link] = step if low < step < high else (low + high) / 2
    return level, start, end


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
