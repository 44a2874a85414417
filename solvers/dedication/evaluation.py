"""The true equilibrium of every period under a set of dedicated links."""

from dataclasses import dataclass

import numpy as np

from roadopt.formulations.assignment.curves import Power
from roadopt.formulations.dedication.fleet import Stage
from roadopt.formulations.network import value_of_time
from roadopt.instances import Instance
from roadopt.solvers.equilibrium.kernel import Kernel

_GAP = 1e-12


@dataclass(frozen=True, eq=False)
class Day:
    """Flows by period and link: vehicles of each kind, and the weighted flow of (7). `gap` is the equilibrium's."""

    dedicated: np.ndarray
    conventional: np.ndarray
    automated: np.ndarray
    weighted: np.ndarray
    travel_cost: float
    gap: float | None


class Traffic:
    """One kernel per period, in which AVs count as in mixed traffic.

    On a dedicated link they count for `discount` times that, which is the same as a link whose curve is scaled.
    """

    def __init__(self, instance: Instance, stage: Stage) -> None:
        curves = stage.curves(instance)
        assert isinstance(curves, Power)
        self._curves, self._stage, self._money = curves, stage, value_of_time(instance)
        self._kernels = [Kernel.of(trips.network) for trips in stage.split(instance).periods().values()]

    def under(self, dedicated: np.ndarray) -> Day | None:
        """None if some CVs have no route."""
        curves, discount = self._curves, np.where(dedicated, self._stage.discount, 1.0)
        gaps = []
        for kernel in self._kernels:
            links = kernel.links
            links["base"], links["delay"], links["power"] = (
                discount * curves.base,
                discount * curves.delay,
                curves.power,
            )
            links["capacity"] = curves.capacity / discount
            kernel.surcharge[0] = np.where(dedicated, np.inf, 0.0)
            gaps.append(kernel.solve(_GAP))
            if gaps[-1] == np.inf:
                return None
        conventional, automated = np.transpose([kernel.class_flow for kernel in self._kernels], (1, 0, 2))
        weighted = discount * (conventional + automated)
        cost = self._money * float(curves.integral(weighted).sum())
        return Day(dedicated.copy(), conventional, automated / self._stage.mixed_weight, weighted, cost, max(gaps))


def least_travel_cost(instance: Instance, stage: Stage) -> float:
    """A bound for every design: AVs count at their least on every link, and CVs still go everywhere."""
    factor = max(1.0, stage.discount) / stage.discount / stage.mixed_weight
    relaxed = Stage(stage.rate, lambda _: factor, curve=stage.curve)
    day = Traffic(instance, relaxed).under(np.zeros(len(instance.links), dtype=bool))
    assert day is not None
    return day.travel_cost
