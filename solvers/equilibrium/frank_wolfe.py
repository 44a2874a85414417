"""The Frank-Wolfe method: Sections 2.3.1 and 3.3.1 of Dantzig, Maier and Lansdowne (1976)."""

import numpy as np
from scipy.optimize import brentq

from roadopt.solvers.equilibrium.curves import set_flows
from roadopt.solvers.equilibrium.link_method import LinkMethod


class FrankWolfe(LinkMethod):
    """Moves the link flows towards the all-or-nothing loading, as far as the objective falls."""

    def _add_up(self) -> None:
        """The class flows are the only record."""

    def _find_routes(self, class_cost: np.ndarray) -> None:
        self.class_flow[:] = self._all_or_nothing(self.trips.vehicle_class, len(self.class_flow))

    def _improve(self, class_cost: np.ndarray, excess: float, goal: float) -> None:
        direction = self._all_or_nothing(self.trips.vehicle_class, len(self.class_flow)) - self.class_flow
        moved, change = direction != 0, direction.sum(axis=0)
        surcharge = (self.surcharge[moved] * direction[moved]).sum()

        def derivative(step: float) -> float:
            set_flows(self.links, self.kinks, self.class_flow + step * direction)
            return float((self.links["time"] * change).sum() + surcharge)

        if derivative(0.0) < 0:
            self.class_flow += direction * (1.0 if derivative(1.0) <= 0 else brentq(derivative, 0.0, 1.0))
