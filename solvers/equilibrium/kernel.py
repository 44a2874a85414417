"""The default method for the equilibrium, which balances the flows of each pair's paths.

Each round finds shortest path trees, which measure the gap and supply new paths, and then balances the flows
over the known paths. Only pairs with several paths, and only the links in which those differ, take part in that.
"""

import functools

import numpy as np

from roadopt.solvers.equilibrium.curves import POWER, make_links
from roadopt.solvers.equilibrium.method import Method, Roads
from roadopt.solvers.equilibrium.newton import balance
from roadopt.solvers.equilibrium.paths import Paths, add_up, make_trips, renew_paths
from roadopt.solvers.equilibrium.swaps import find_swaps
from roadopt.solvers.equilibrium.trees import NONE, make_graph

_SOURCES_AT_ONCE = 100
# Balancing further than this share of the present excess is wasted while paths are still missing.
_BALANCE_SHARE = 0.01
# Balancing aims well below the goal, since its own measure of the excess is rough and another round costs more.
_GOAL_SHARE = 0.1


class Kernel(Method):
    """`paths` never changes once `solve` has returned, so assigning kept paths back restores that solution."""

    def tree_paths(self) -> Paths:
        """One shortest path for each pair, from the last `survey` of a kernel that has not been solved."""
        return renew_paths(self.graph, self.trips, self.paths, self.surcharge, self._survey, 1)

    def _add_up(self) -> None:
        add_up(self.trips, self.paths, self.class_flow)

    def _excess(self, class_cost: np.ndarray) -> float:
        return float(self._survey.excess.sum())

    def _find_routes(self, class_cost: np.ndarray) -> None:
        self.paths = renew_paths(self.graph, self.trips, self.paths, class_cost, self._survey, self._threads)

    def _improve(self, class_cost: np.ndarray, excess: float, goal: float) -> None:
        self._find_routes(class_cost)
        swaps = find_swaps(self.trips, self.paths, self.surcharge)
        share = _BALANCE_SHARE if self._survey.new_length.any() else 0.0
        goal, state = max(share * excess, _GOAL_SHARE * goal), np.zeros(3)
        while not (balance(swaps, self.paths.flow, self.links, self.kinks, goal, state) or self.has_to_stop):
            pass


class BoundingKernel(Kernel):
    """For relaxations, which an answer can do without. If it has to stop, it raises `TimeoutError` within a round."""

    def _survey_sources(self, class_cost: np.ndarray, first: int, last: int) -> None:
        for start in range(first, last, _SOURCES_AT_ONCE):
            if self.has_to_stop:
                raise TimeoutError
            super()._survey_sources(class_cost, start, min(start + _SOURCES_AT_ONCE, last))


def two_links(pairs: int = 1) -> Roads:
    """The smallest network that calls on every part of a kernel."""
    zeros, ones = np.zeros(2, dtype=int), np.ones(2, dtype=int)
    trips = make_trips(zeros[:pairs], zeros[:pairs], ones[:pairs], ones[:pairs])
    return Roads(make_graph(zeros, ones, NONE * ones), make_links(POWER, ones, ones, ones, ones), trips, 1)


@functools.cache
def load_kernel() -> None:
    """Compile the kernel, or load it from disk."""
    Kernel(two_links()).solve()
