"""How the equilibrium answers a small change in the costs."""

import numpy as np

from roadopt.solvers.equilibrium.compiled import compiled
from roadopt.solvers.equilibrium.cycles import cost_and_slope
from roadopt.solvers.equilibrium.newton import _minimize, _to_links, _to_swaps
from roadopt.solvers.equilibrium.paths import Paths, Trips
from roadopt.solvers.equilibrium.swaps import Swaps, find_swaps


def class_response(
    trips: Trips, paths: Paths, surcharge: np.ndarray, links: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """The derivative of `weight @ flow` at equilibrium by a cost added for each class on each link."""
    swaps = find_swaps(trips, paths, surcharge)
    source = np.searchsorted(paths.first_path[trips.first_pair], swaps.main, side="right") - 1
    change = np.zeros(surcharge.shape)
    _respond(swaps, trips.vehicle_class[source], paths.flow, links, np.ascontiguousarray(weight, dtype=float), change)
    return change


@compiled
def _respond(
    swaps: Swaps, swap_class: np.ndarray, flow: np.ndarray, links: np.ndarray, weight: np.ndarray, change: np.ndarray
) -> None:
    """−B (BᵀDB)⁺ Bᵀ weight over the swaps between used paths, with B and D as in Newton's method, class by class."""
    count = len(swaps.main)
    gradient, scale, step = np.zeros(count), np.zeros(count), np.zeros(count)
    for swap in range(count):
        slope = cost_and_slope(swaps.cycles, swap, links)[1]
        if flow[swaps.other[swap]] > 0.0 and slope > 0.0:
            scale[swap] = 1.0 / slope
    _to_swaps(swaps.cycles, weight, scale, gradient)
    lower, upper = np.full(count, -np.inf), np.full(count, np.inf)
    _minimize(swaps.cycles, links, gradient, scale, lower, upper, step, 100 + 4 * len(links), 1e-8)
    own = np.empty(count)
    for vehicle_class in range(len(change)):
        for swap in range(count):
            own[swap] = step[swap] if swap_class[swap] == vehicle_class else 0.0
        _to_links(swaps.cycles, own, change[vehicle_class])
