"""How the equilibrium answers a small change in the costs."""

import numpy as np

from roadopt.solvers.equilibrium.newton import flow_response
from roadopt.solvers.equilibrium.paths import Paths, Trips
from roadopt.solvers.equilibrium.swaps import find_swaps


def class_response(
    trips: Trips, paths: Paths, surcharge: np.ndarray, links: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """The derivative of `weight @ flow` at equilibrium by a cost added for each class on each link."""
    swaps = find_swaps(trips, paths, surcharge)
    source = np.searchsorted(paths.first_path[trips.first_pair], swaps.main, side="right") - 1
    change = np.zeros(surcharge.shape)
    flow_response(
        swaps, trips.vehicle_class[source], paths.flow, links, np.ascontiguousarray(weight, dtype=float), change
    )
    return change
