"""A bound for a box of expansions when the drivers choose their routes, with boxes as in Levin and Rey (2025).

It is the bound of `bounds.rivals`. At a given ratio of flow to capacity a site's share is linear in its capacity. So at
given prices the least over all flows is concave in the capacity, and lies above its chord.
"""

import numpy as np
from scipy.optimize import brentq

from roadopt.solvers.assignment.network import KernelNetwork
from roadopt.solvers.bounds.boxes import LEAST_DOUBT, Guess, Relaxed, tighten
from roadopt.solvers.bounds.cuts import Cut
from roadopt.solvers.bounds.measures import PeriodMeasure
from roadopt.solvers.bounds.plateaus import Plateaus
from roadopt.solvers.bounds.rivals import RivalledPeriod
from roadopt.solvers.design.answer import Answer
from roadopt.solvers.design.rules import Box
from roadopt.solvers.expansion.outline import Outline
from roadopt.solvers.expansion.problem import CapacityDesign
from roadopt.solvers.run import Run

# The anchor moves this share of the way to the planner's expansions.
_DAMPING = 0.6
# The chords' errors can be vast where the bound hardly feels them, so the multiplier minds no more than so many lacks.
_MOST_SLACK = 3.0


def bound_expansions(answer: Answer[CapacityDesign], outline: Outline, run: Run) -> None:
    """A site's expansion is worth considering only while it costs less than the whole of the best design."""
    sites, network = outline.sites, answer.problem.drivers.networks[0]
    whole = (answer.best.score.cost - outline.constant) / outline.scale + network.benefit(np.zeros(network.size))
    if sites.cost_weight:
        sites = sites.replace(budget=min(sites.budget, whole / sites.cost_weight))
    box = Box(sites.least[sites.expandable], sites.affordable[sites.expandable])
    tighten(answer, lambda: Relaxation(network, outline, run), box, Guess.first(answer.best.decisions, [network]), run)


class Relaxation:
    """A guess's `weight` is 1 more than the multiplier. The cost of expanding counts by its tangent at the anchor."""

    def __init__(self, network: KernelNetwork, outline: Outline, run: Run) -> None:
        self._outline, self._sites, self._chosen = outline, outline.sites, np.flatnonzero(outline.sites.expandable)
        nothing, by_time = np.zeros(network.size), np.arange(network.size) < network.on_bypasses.start
        net_time = PeriodMeasure(np.zeros_like(network.surcharge), nothing, 1.0 * by_time, 1.0, nothing[:0])
        self._relaxed = RivalledPeriod(network, net_time, self._chosen, run)
        self._capacity, self._delay, self._power = (
            self._relaxed.rival.links[name][self._chosen] for name in ("capacity", "delay", "power")
        )
        self._unit_cost = self._sites.unit_cost[self._chosen]

    def __call__(self, box: Box, guess: Guess, lack: float) -> Relaxed:
        anchor, weight, shift, price = guess
        sites, chosen, relaxed, width = self._sites, self._chosen, self._relaxed, box.upper - box.lower
        if self._spending(box.lower) > sites.budget * (1 + 1e-6):
            return Relaxed(Cut(np.inf, 0 * anchor), 0 * anchor, guess, anchor)
        scale, links, lack = self._outline.scale, relaxed.kernel.links, lack / self._outline.scale
        relaxed.rival.links["capacity"][chosen] = self._capacity + anchor
        relaxed.find_rival(shift[0] / weight, lack / weight)
        links["least"][chosen], links["most"][chosen] = box
        relaxed.price(weight - 1)
        relaxed.face_rival()
        marginal_cost = self._unit_cost * sites.cost_power * anchor ** (sites.cost_power - 1)
        rival = relaxed.rival.links["flow"][chosen]
        price = self._budget_price(box, marginal_cost, rival) if np.isnan(price) else price
        by_cost = sites.cost_weight + price
        plateaus = self._plateaus(by_cost * marginal_cost * width, rival)
        share = relaxed.route(plateaus, lack)

        least, most = (relaxed.on_ranges(end, links["time"][chosen]) for end in (0, 1))
        chord = np.divide(most - least, width, out=0 * width, where=width > 0)
        constant = relaxed.off_ranges() + least.sum() - chord @ box.lower - (price and price * sites.budget)
        constant += by_cost * (self._spending(anchor) - marginal_cost @ anchor)
        cut = Cut(scale * constant + self._outline.constant, scale * (chord + by_cost * marginal_cost))

        # Halving a range is guessed to gain the chord's errors at the planner's choice and in the middle.
        review, added = relaxed.review(plateaus, share), box.upper - share * width
        at_choice, in_middle = (self._above_curve(box, rival, each) for each in (share, 0.5))
        dearer = self._unit_cost * (added**sites.cost_power - anchor**sites.cost_power)
        doubt = weight * (at_choice + in_middle) + by_cost * (dearer - marginal_cost * (added - anchor))
        doubt += LEAST_DOUBT * lack * width / (self._capacity + box.upper)
        slack = min((at_choice + in_middle / 10).sum() / 2, _MOST_SLACK * lack / weight)
        guess = guess.improved(self._moved(anchor, added), review.shift[None], review.excess, slack)
        guess = guess._replace(price=self._budget_price(box, marginal_cost, links["flow"][chosen]))
        return Relaxed(cut, scale * doubt, guess, (box.lower + width / 2 + guess.anchor) / 2)

    def _moved(self, anchor: np.ndarray, added: np.ndarray) -> np.ndarray:
        """A steeper tangent lowers the planner's expansion, so with a rising cost the anchor has to go slowly."""
        swing = 2 * (self._sites.cost_power - 1) * (self._capacity + anchor) / (self._power + 1)
        return anchor + _DAMPING * (added - anchor) * (anchor + added) / np.maximum(anchor + added + swing, 1e-300)

    def _spending(self, added: np.ndarray) -> float:
        return float(self._unit_cost @ added**self._sites.cost_power)

    def _plateaus(self, fee: np.ndarray, near: np.ndarray) -> Plateaus:
        return self._relaxed.plateaus(0 * fee, fee, near)

    def _above_curve(self, box: Box, flow: np.ndarray, share: np.ndarray | float) -> np.ndarray:
        """How far the chord lies above each site's term of Beckmann's objective, at a mix of the ends."""
        power = self._power
        least, most = ((flow / (self._capacity + end)) ** power for end in box)
        mixed = (flow / (self._capacity + box.upper + share * (box.lower - box.upper))) ** power
        return self._delay * flow / (power + 1) * np.maximum(share * least + (1 - share) * most - mixed, 0.0)

    def _budget_price(self, box: Box, marginal_cost: np.ndarray, flow: np.ndarray) -> float:
        """The least multiplier at which the best expansions for given flows keep the budget."""
        sites, width = self._sites, box.upper - box.lower

        def excess(log_price: float) -> float:
            share = self._plateaus((sites.cost_weight + np.exp(log_price)) * marginal_cost * width, flow).share(flow)
            return self._spending(box.upper - share * width) - sites.budget

        if sites.budget == np.inf or excess(-60.0) <= 0 or excess(60.0) >= 0:
            return 0.0
        return float(np.exp(brentq(excess, -60.0, 60.0, xtol=1e-4)))
