"""Traffic under given capacities, and the best capacities under given traffic."""

from dataclasses import dataclass

import numpy as np

from roadopt.formulations.assignment.curves import Piecewise, Power
from roadopt.formulations.expansion.sites import Sites
from roadopt.solvers.assignment.network import KernelNetwork
from roadopt.solvers.assignment.records import kink_table, records
from roadopt.solvers.equilibrium.curves import EXPANDABLE, NO_KINKS, best_expansions
from roadopt.solvers.equilibrium.kernel import Kernel
from roadopt.solvers.equilibrium.method import Method
from roadopt.solvers.equilibrium.multipliers import solve_with_kinks
from roadopt.solvers.run import Run

CHECK_GAP = 1e-10


@dataclass(frozen=True, eq=False)
class Layout:
    """Added capacity and flow by site, with their totals. `gap` is that of the assignment."""

    added: np.ndarray
    flow: np.ndarray
    total_time: float
    spending: float
    objective: float
    gap: float | None = None

    @classmethod
    def of(cls, sites: Sites, added: np.ndarray, flow: np.ndarray, gap: float | None = None) -> "Layout":
        time, spending = sites.total_time(flow, added), sites.spending(added)
        return cls(added, flow, time, spending, time + sites.cost_weight * spending, gap)


class Traffic:
    """The sites on the kernel, which starts each assignment from the one before."""

    def __init__(self, sites: Sites, run: Run) -> None:
        self._sites, self.run = sites, run
        self.network = KernelNetwork(sites.instance, sites.setting)
        self.kernel = self.network.start(Kernel, run.threads)

    def under(self, added: np.ndarray, follower: str, gap: float = CHECK_GAP) -> Layout:
        sites, marginal = self._sites, follower == "system"
        curves = sites.widened(added) if sites.segments is None else sites.segments.widened(added)
        reached = self.assign(curves, marginal, gap)
        return Layout.of(sites, added, self.kernel.flow, reached)

    def assign(
        self, curves: Power | Piecewise | np.ndarray, marginal: bool, gap: float, method: Method | None = None
    ) -> float:
        """Solve for curves or the kernel's records of them, on the kernel or by another method. Return the gap."""
        kernel, run = method or self.kernel, self.run
        kernel.links = (
            curves if isinstance(curves, np.ndarray) else records(curves, by_slope=float(marginal), ramps=marginal)
        )
        kernel.kinks = kink_table(curves) if isinstance(curves, Piecewise) else NO_KINKS
        if isinstance(curves, Piecewise) and marginal:
            reached = solve_with_kinks(kernel, curves.kink, gap, lambda _: run.stopped, lambda: run.stopped)
        else:
            reached = kernel.solve(gap, lambda _: run.stopped)
        if reached == np.inf:
            self.network.refuse_stranded()
        return reached


def expandable_links(sites: Sites, multiplier: float) -> np.ndarray:
    """The kernel's records of H, for a multiplier on the spending."""
    links = records(sites.curves)
    links["kind"], links["least"], links["most"] = EXPANDABLE, sites.least, sites.affordable
    links["price"], links["cost_power"] = multiplier * sites.unit_cost, sites.cost_power
    return links


def best_for_flows(sites: Sites, flow: np.ndarray, weight: np.ndarray | float = 1.0) -> np.ndarray:
    """Sasaki's step 1: the closed forms (12)-(14), with β raised by bisection until (15) holds.

    `weight` scales what each site's delay counts for.
    """
    links = expandable_links(sites, 0.0)
    links["delay"] *= weight

    def design(beta: float) -> np.ndarray:
        links["price"] = beta * sites.unit_cost
        return best_expansions(links, flow)

    if sites.spending(free := design(sites.cost_weight)) <= sites.budget:
        return free
    low, high = -100.0, 100.0
    for _ in range(55):
        middle = (low + high) / 2
        low, high = (
            (middle, high)
            if sites.spending(design(sites.cost_weight + np.exp(middle))) > sites.budget
            else (low, middle)
        )
    return sites.afforded(design(sites.cost_weight + np.exp(high)))
