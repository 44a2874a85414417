"""One period's relaxation from the drivers' variational inequality (Smith, 1979).

At the link costs t(x) of an equilibrium x, no *rival* flow z is cheaper: t(x) (x − z) <= 0. That implies the cap on
Beckmann's objective by B(z), and is far tighter. It loses nothing where z keeps to shortest routes, so z can be put
where it cancels what the planner would gain by leaving the equilibrium. The error then falls with the square of a
box's width, and not in step with it.

A link's term t(x) (x − z) is convex only from a *knee* on, and is replaced by its tangent below that. The knee is known
for a power curve. Other links keep their term B(x) − B(z), which is no larger.
"""

from typing import Any, NamedTuple

import numpy as np

from roadopt.solvers.assignment.network import KernelNetwork
from roadopt.solvers.bounds.measures import PeriodMeasure
from roadopt.solvers.bounds.periods import RelaxedPeriod, bounding_kernel, solve_within
from roadopt.solvers.bounds.plateaus import Plateaus, find_plateaus, flows_at
from roadopt.solvers.equilibrium.compiled import brief, inlined
from roadopt.solvers.equilibrium.curves import POWER, PRELOADED, RIVALLED, power_integrals, rivalled_cost
from roadopt.solvers.equilibrium.method import Method
from roadopt.solvers.run import Run

# The shares of what a bound lacks that the errors of the rival's and the planner's equilibria may cost it.
_RIVAL_ERROR, _PLANNER_ERROR = 0.1, 0.02
_HALVINGS = 12


class Review(NamedTuple):
    """What the planner's flow says of the rival and the multiplier.

    The best rival is shortest at the times that the planner's flow has on average, which are those of the rival's flow
    plus `shift`. `excess` is by how much the planner's flow breaks the inequality, without the ranged links' tolls.
    """

    shift: np.ndarray
    excess: float


class RivalledPeriod(RelaxedPeriod):
    """A decision has a range on each `ranged` link. The methods are called in the order in which they stand."""

    def __init__(self, network: KernelNetwork, measure: PeriodMeasure, ranged: np.ndarray, run: Run) -> None:
        super().__init__(network, measure)
        self.rival, self.ranged, self._run = bounding_kernel(network), ranged, run
        self._most, links = float(network.instance.network.pair_load.sum()), self.kernel.links
        self._rivalled = (links["kind"] == POWER) & (self._growth["delay"] * links["power"] > 0)
        self._rivalled[network.on_bypasses] = False
        links["kind"][ranged] = np.where(links["kind"] == POWER, PRELOADED, links["kind"])[ranged]
        links["kind"][self._rivalled], self.rival.links["kind"][self._rivalled] = RIVALLED, PRELOADED
        self._preload = self.rival.links["preload"].copy()

    def find_rival(self, shift: np.ndarray, lack: float) -> bool:
        """The equilibrium of drivers who see `shift` more on each link. Return whether they have one."""
        self.rival.links["preload"] = self._preload + shift
        return solve_within(self.rival, _RIVAL_ERROR * lack, self._run) < np.inf

    def face_rival(self) -> None:
        """Put the inequality in the place of Beckmann's objective, once `price` has been called."""
        kernel, flow = self.kernel, self.rival.links["flow"]
        _pull(kernel.links, self._records, self._growth, self._multiplier, self.rival.links, kernel.surcharge)
        self._ends = kernel.links[self.ranged], kernel.links[self.ranged]
        for end, added in zip(self._ends, ("least", "most"), strict=True):
            end["least"] = end["most"] = end[added]
            end["height"] = 0.0
        self._rival_terms = self._growth["base"] * flow
        if not self._rivalled.all():
            self._rival_terms = np.where(self._rivalled, self._rival_terms, self.beckmann.terms(flow))

    def plateaus(self, height: np.ndarray, fee: np.ndarray, near: np.ndarray) -> Plateaus:
        """See `find_plateaus`."""
        return Plateaus(*find_plateaus(*self._ends, self.kernel.kinks, height, fee, near, self._most), height)

    def route(self, plateaus: Plateaus, lack: float) -> np.ndarray:
        """Let the planner choose routes, and the ends of the ranges. Return the share of each first end."""
        links = self.kernel.links
        links["level"][self.ranged], links["height"][self.ranged] = plateaus.level, plateaus.height
        solve_within(self.kernel, _PLANNER_ERROR * lack, self._run)
        return plateaus.share(links["flow"][self.ranged])

    def off_ranges(self) -> float:
        """The part of the bound which, at the planner's prices, is the same for all decisions."""
        conjugates = self.conjugates()
        conjugates[self.ranged] = 0.0
        cap = self._rival_terms.sum() + self.beckmann.tolls(self.rival)
        return self.constant + self.kernel.least_total - float(conjugates.sum() + self._multiplier * cap)

    def on_ranges(self, end: int, price: np.ndarray) -> np.ndarray:
        """The rest, by link, for the curve of one end and the price that is left for it."""
        links, ranged = self._ends[end], self.ranged
        flow, error = flows_at(links, self.kernel.kinks, price, self.kernel.links["flow"][ranged], self._most)
        costs = power_integrals(links, flow)
        if not self.beckmann.of_powers:
            flows = np.zeros(self.network.size)
            flows[ranged] = flow
            costs = np.where(self._rivalled[ranged], costs, super().costs(flows)[ranged])
        return costs - price * flow - error

    def review(self, plateaus: Plateaus, share: np.ndarray) -> Review:
        kernel, rival, (_, start, end, _) = self.kernel, self.rival, plateaus
        shift, terms = _review(kernel.links, self._growth, rival.links, self.ranged, start, end, share)
        if not self._rivalled.all():
            terms = np.where(self._rivalled, terms, self.beckmann.terms(kernel.links["flow"]) - self._rival_terms)
        return Review(shift, float(terms.sum()) + self.beckmann.tolls(kernel) - self.beckmann.tolls(rival))

    def costs(self, flow: np.ndarray) -> np.ndarray:
        powers = power_integrals(self.kernel.links, np.ascontiguousarray(flow))
        return powers if self.beckmann.of_powers else np.where(self._rivalled, powers, super().costs(flow))


def load_rivals(kernel: Method) -> None:
    """Compile this file's parts, or load them from disk."""
    links, ones = kernel.links, np.ones(len(kernel.links))
    _pull(links, links, links, 1.0, links, kernel.surcharge)
    _review(links, links, links, np.arange(len(links)), ones, ones, ones)
    power_integrals(links, ones)


@brief
def _pull(
    links: np.ndarray, own: np.ndarray, times: np.ndarray, multiplier: float, rival: np.ndarray, surcharge: np.ndarray
) -> None:
    """The knee is where the tangent passes through 0, or else further on, where no class's cost is negative."""
    for index in range(len(links)):
        link, subsidy = links[index], 0.0
        if link.kind != RIVALLED:
            continue
        for vehicle_class in range(len(surcharge)):
            subsidy = max(subsidy, -surcharge[vehicle_class, index])
        drivers = multiplier * (link.power + 1.0) * times[index].delay
        link.delay = own[index].delay + drivers
        link.pull = max(rival[index].flow, 0.0) * drivers / link.delay if drivers > 0.0 else 0.0
        low, high = link.pull * max(1.0 - 1.0 / link.power, 0.0), link.pull
        link.knee = low
        if rivalled_cost(link, low, link.least)[0] <= subsidy:
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                low, high = (low, middle) if rivalled_cost(link, middle, link.least)[0] > subsidy else (middle, high)
            link.knee = high


@brief
def _review(
    links: np.ndarray, times: np.ndarray, rival: np.ndarray, ranged: np.ndarray, start: np.ndarray, end: np.ndarray,
    share: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """Each link's shift, and its term t(x) (x − z) on average over the planner's mix."""
    shift, terms, place = np.zeros(len(links)), np.zeros(len(links)), np.zeros(len(links))
    for number in range(len(ranged)):
        place[ranged[number]] = number + 1
    for index in range(len(links)):
        link, z, number = links[index], rival[index].flow, int(place[index]) - 1
        if link.kind != RIVALLED:
            continue
        first, one, other = 1.0, link.flow, link.flow
        if number >= 0:
            first, one, other = share[number], min(one, start[number]), max(other, end[number])
        by_one, by_other = first * _shape(link, one, link.least), (1.0 - first) * _shape(link, other, link.most)
        capacity = link.capacity + first * link.least + (1.0 - first) * link.most
        shift[index] = (by_one + by_other) ** (1.0 / link.power) * capacity - z
        delays = by_one * (max(one, link.knee) - z) + by_other * (max(other, link.knee) - z)
        terms[index] = times[index].base * (link.flow - z) + times[index].delay * delays
    return shift, terms


@inlined
def _shape(link: Any, flow: float, added: float) -> float:
    """Below the knee, a flow stands for a mix of none and that at the knee."""
    at = max(flow, link.knee)
    return (at / (link.capacity + added)) ** link.power * (flow / at if flow > 0.0 else 0.0)
