"""The true equilibrium under a design, and what it earns."""

from dataclasses import dataclass

import numpy as np

from roadopt.formulations.follower import others_tolls
from roadopt.formulations.network import value_of_time
from roadopt.formulations.pricing.design import Design, controlled, risk_costs
from roadopt.instances import Instance
from roadopt.instances.errors import InputError
from roadopt.instances.network import refuse_stranded
from roadopt.instances.support import refuse_unsupported
from roadopt.solvers.equilibrium.kernel import Kernel
from roadopt.solvers.equilibrium.split import Split

CHECK_GAP = 1e-14


def check_supported(instance: Instance) -> None:
    """Refuse an instance that lies outside the paper's model."""
    if not controlled(instance).any():
        links = instance.source_of("links").name
        raise InputError(f"{links}: no link has a max_toll or a build_cost, so there is nothing to decide")
    refuse_unsupported(
        instance, "price", "no trips", "periods", "elastic demand", "values of time", "node times", "empty links"
    )
    free_costs = np.where(controlled(instance), np.inf, instance.network.base_time)
    refuse_stranded(instance, instance.network.stranded(free_costs), "toll-free route")


@dataclass(frozen=True, eq=False)
class Traffic:
    """Flows under a design. `class_flow[class, link]` is in car units, and `gap` is the equilibrium's."""

    design: Design
    class_flow: np.ndarray
    gap: float | None

    @property
    def flow(self) -> np.ndarray:
        return self.class_flow.sum(axis=0)


class Drivers:
    """The follower on the kernel. It keeps its last equilibrium as the next start."""

    def __init__(self, instance: Instance, threads: int = 1) -> None:
        self.kernel = Kernel.of(instance.network, threads)
        self.risk = risk_costs(instance) / instance.network.pce[:, None]
        self._value_of_time = value_of_time(instance)
        self._others_toll = others_tolls(instance)
        self._build_cost = instance.link_values("build_cost", 0.0)

    def settle(self, design: Design, gap: float = CHECK_GAP) -> float:
        """Solve for the link totals, and return the gap reached."""
        surcharge = (self._others_toll + design.toll) / self._value_of_time
        self.kernel.surcharge[:] = np.where(design.open, surcharge, np.inf)
        return self.kernel.solve(gap)

    def respond(self, design: Design, gap: float = CHECK_GAP) -> Traffic:
        """The equilibrium with the split of least risk, which is the paper's optimistic reading."""
        reached = self.settle(design, gap)
        self._split = Split(self.kernel, self.risk)
        return Traffic(design, self._split.class_flow, reached)

    def toll_derivative(self, link_weight: np.ndarray, class_weight: np.ndarray) -> np.ndarray:
        """The derivative of weighted link and class flows by each toll, at the last response."""
        return self.kernel.response(link_weight + self._split.derivative(class_weight)) / self._value_of_time

    def worst_risk(self) -> float:
        """The risk of the worst split of the last response."""
        return float((self.risk * Split(self.kernel, -self.risk).class_flow).sum())

    def accounts(self, traffic: Traffic) -> dict[str, float]:
        revenue = float(traffic.design.toll @ traffic.flow)
        building_cost = float(self._build_cost @ traffic.design.built)
        risk = float((self.risk * traffic.class_flow).sum())
        return {
            "profit": revenue - building_cost - risk,
            "revenue": revenue,
            "building_cost": building_cost,
            "risk": risk,
        }
