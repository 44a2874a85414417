"""A bound for a box of expansions when the drivers choose their routes, after Levin and Rey (2025).

At equilibrium Beckmann's objective is at most that of any fixed flow. As a function of a site's expansion that is
convex, and so lies below its chord. With a multiplier on this cap, what is left is a system-optimal design whose delays
and costs are changed, and one assignment on the costs H solves it.
"""

import numpy as np
from scipy.optimize import brentq

from roadopt.solvers.assignment.network import KernelNetwork
from roadopt.solvers.bounds.boxes import Guess, Relaxed, tighten
from roadopt.solvers.bounds.cuts import Cut
from roadopt.solvers.bounds.periods import Beckmann, bounding_kernel, next_weight, solve_within
from roadopt.solvers.design.answer import Answer
from roadopt.solvers.design.rules import Box
from roadopt.solvers.equilibrium.curves import EXPANDABLE, best_expansions
from roadopt.solvers.equilibrium.method import Method
from roadopt.solvers.expansion.outline import Outline
from roadopt.solvers.expansion.problem import CapacityDesign
from roadopt.solvers.run import Run

# The anchor moves this share of the way to the planner's expansions.
_DAMPING = 0.5


def bound_expansions(answer: Answer[CapacityDesign], outline: Outline, run: Run) -> None:
    """A site's expansion is worth considering only while it costs less than the whole of the best design."""
    sites, network = outline.sites, answer.problem.drivers.networks[0]
    whole = (answer.best.score.cost - outline.constant) / outline.scale + network.benefit(np.zeros(network.size))
    if sites.cost_weight:
        sites = sites.replace(budget=min(sites.budget, whole / sites.cost_weight))
    box = Box(sites.least[sites.expandable], sites.affordable[sites.expandable])
    tighten(answer, lambda: Relaxation(network, outline, run), box, Guess(answer.best.decisions, 1.0), run)


class Relaxation:
    """A guess's `weight` is 1 + λ, and the planner's kernel has all its costs divided by that."""

    def __init__(self, network: KernelNetwork, outline: Outline, run: Run) -> None:
        self._network, self._outline, self._run = network, outline, run
        sites = self._sites = outline.sites
        self._chosen, self._unit_cost = np.flatnonzero(sites.expandable), sites.unit_cost[sites.expandable]
        self._drivers, self._planner = bounding_kernel(network), bounding_kernel(network)
        self._records, self._unexpanded = self._drivers.links.copy(), Beckmann(network)
        self._capacity, self._delay, self._power = (
            self._records[name][self._chosen] for name in ("capacity", "delay", "power")
        )
        self._planner.links["kind"][self._chosen], self._planner.links["cost_power"] = EXPANDABLE, 1.0
        # The other sites keep their kind, whose `delay` is that of the marginal cost.
        self._to_marginal = np.where(self._planner.links["kind"] == EXPANDABLE, 1.0, self._records["power"] + 1)
        self._benefit = network.benefit(np.zeros(network.size))
        self._closed = np.where(np.isinf(network.surcharge), np.inf, 0.0)
        self._tolls = np.nan_to_num(network.surcharge, posinf=0.0)

    def __call__(self, box: Box, guess: Guess, error: float) -> Relaxed:
        anchor, weight, price = guess
        sites, chosen, planner, multiplier = self._sites, self._chosen, self._planner, weight - 1
        if self._spending(box.lower) > sites.budget * (1 + 1e-6):
            return Relaxed(Cut(np.inf, 0 * anchor), 0 * anchor, guess, anchor)
        error /= self._outline.scale * weight
        self._drivers.links["capacity"][chosen] = self._capacity + anchor
        solve_within(self._drivers, 5 * error, self._run)
        fixed = self._drivers.links["flow"][chosen]
        at_lower, width = self._delays(fixed, box.lower), box.upper - box.lower
        chord = np.divide(self._delays(fixed, box.upper) - at_lower, width, out=0 * width, where=width > 0)
        rest = self._beckmann(self._drivers, anchor) - self._delays(fixed, anchor).sum()

        marginal_cost = self._unit_cost * sites.cost_power * anchor ** (sites.cost_power - 1)
        on_sites, links = self._network.on_sites, planner.links
        share = (1 + multiplier / (self._records["power"] + 1)) / weight
        links["delay"][on_sites] = (self._records["delay"] * share * self._to_marginal)[on_sites]
        links["least"][chosen], links["most"][chosen] = box
        planner.surcharge[:] = self._closed + self._tolls * (multiplier / weight)
        own, unit = (sites.cost_weight * marginal_cost - multiplier * chord) / weight, marginal_cost / weight
        if np.isnan(price):
            price = self._budget_price(fixed, own, unit)
        links["price"][chosen] = own + price * unit
        solve_within(planner, error, self._run)

        # At given prices a site's conjugate is in proportion to its capacity.
        flow, power = links["flow"], self._records["power"]
        added = best_expansions(links[chosen], flow[chosen])
        conjugate = flow * (links["time"] - links["base"]) * power / (power + 1)
        if len(self._network.elastic.pairs):
            bypasses = self._network.on_bypasses
            conjugate[bypasses] = (flow * links["time"] - self._network.integrals(flow))[bypasses]
        per_capacity = conjugate[chosen] / (self._capacity + added)
        constant = weight * (planner.least_total - conjugate.sum() + per_capacity @ added) - self._benefit
        constant -= multiplier * (rest + at_lower.sum() - chord @ box.lower) + (price and price * sites.budget)
        constant += (sites.cost_weight + price) * (self._spending(anchor) - marginal_cost @ anchor)
        scale = self._outline.scale
        cut = Cut(scale * constant + self._outline.constant, scale * weight * (links["price"][chosen] - per_capacity))

        def above_curve(expansion: np.ndarray) -> np.ndarray:
            return at_lower + chord * (expansion - box.lower) - self._delays(fixed, expansion)

        slack, moved = above_curve(added), anchor + _DAMPING * (added - anchor)
        detour = self._beckmann(planner, added) - rest - self._delays(fixed, added).sum()
        # Halving a range is guessed to gain the chord's errors at the planner's choice and in the middle.
        doubt = scale * weight * (slack + above_curve(box.lower + width / 2))
        price = self._budget_price(flow[chosen], own, unit)
        return Relaxed(
            cut,
            doubt,
            Guess(moved, next_weight(weight, detour, slack.sum()), price),
            (box.lower + width / 2 + moved) / 2,
        )

    def _spending(self, added: np.ndarray) -> float:
        return float(self._unit_cost @ added**self._sites.cost_power)

    def _delays(self, flow: np.ndarray, added: np.ndarray) -> np.ndarray:
        """The terms of Beckmann's objective that the expansions change."""
        return self._delay * flow * (flow / (self._capacity + added)) ** self._power / (self._power + 1)

    def _beckmann(self, kernel: Method, added: np.ndarray) -> float:
        """Of a kernel's flows, with the given expansions."""
        flow, chosen = kernel.links["flow"], self._chosen
        terms = self._unexpanded.terms(flow)
        terms[chosen] = self._records["base"][chosen] * flow[chosen] + self._delays(flow[chosen], added)
        return float(terms.sum()) + self._unexpanded.tolls(kernel)

    def _budget_price(self, flow: np.ndarray, own: np.ndarray, unit: np.ndarray) -> float:
        """The least multiplier at which the best expansions for given flows keep the budget."""
        links, budget = self._planner.links[self._chosen], self._sites.budget

        def excess(log_price: float) -> float:
            links["price"] = own + np.exp(log_price) * unit
            return self._spending(best_expansions(links, flow)) - budget

        if budget == np.inf or excess(-60.0) <= 0 or excess(60.0) >= 0:
            return 0.0
        return float(np.exp(brentq(excess, -60.0, 60.0, xtol=1e-4)))
