"""A bound on the profit at the true equilibrium, for a box of tolls in which some of the access is decided.

It is the bound of `bounds.rivals`. The rival flow keeps off all that may be closed, and the planner's may use all that
may be open. At given prices a link's share is concave in its tolls, so its least lies at an end of their ranges.
Arrays run over the classes and the tollable links.
"""

from typing import NamedTuple

import numpy as np

from roadopt.solvers.bounds.boxes import LEAST_DOUBT, Guess, Relaxed
from roadopt.solvers.bounds.cuts import Cut
from roadopt.solvers.bounds.measures import Measure, PeriodMeasure
from roadopt.solvers.bounds.rivals import RivalledPeriod
from roadopt.solvers.design.rules import Box
from roadopt.solvers.pricing.problem import Pricing
from roadopt.solvers.run import Run

# The anchor moves up to this share of the way to the planner's tolls. At a low weight those swing, so it moves less.
_DAMPING, _SWING = 0.8, 0.7
# The doubt about a toll that the planner sets at one end of its range, where 0.25 is that about one in the middle.
_END_DOUBT = 0.03


class _Ranges(NamedTuple):
    lowest: np.ndarray
    highest: np.ndarray
    surely_open: np.ndarray
    maybe_open: np.ndarray


class _Part(NamedTuple):
    """A period's share of the bound: a constant, and `by_link[end, link]` for each set of tolls that can be the worst.

    `high` is the share of the highest toll in the planner's choice, and `excess` what the planner's flow adds to the
    bound by breaking the inequality.
    """

    constant: float
    by_link: np.ndarray
    high: np.ndarray
    toll_doubt: np.ndarray
    access_doubt: np.ndarray
    excess: float
    shift: np.ndarray


class Relaxation:
    """A guess's `weight` is the multiplier, in units of one at which no toll can lower the planner's cost."""

    def __init__(self, problem: Pricing, measure: Measure, run: Run) -> None:
        drivers, self._build, self._by_decision = problem.drivers, problem.columns.build, measure.by_decision
        self._periods = [_Period(problem, *each, run) for each in enumerate(measure.periods)]
        self._constant, self._opens = measure.constant, problem.columns.open.T
        self._tolls = np.broadcast_to(problem.columns.toll, problem.columns.open.shape).T
        shares = [(part, weight) for part, weight in zip(measure.periods, drivers.weights, strict=True) if weight]
        income = max(np.abs(part.by_income).max() / weight for part, weight in shares) / drivers.toll_factors.min()
        time = max(np.abs(part.by_time).max() / weight for part, weight in shares)
        self._unit = 1.01 * (income or time or 1 / drivers.toll_factors.min())

    def __call__(self, box: Box, guess: Guess, lack: float) -> Relaxed:
        tolls, opens, width = self._tolls, self._opens, box.upper - box.lower
        ranges = _Ranges(box.lower[tolls], box.upper[tolls], box.lower[opens] > 0, box.upper[opens] > 0)
        anchor, multiplier = guess.anchor.copy(), guess.weight * self._unit
        parts = [
            period.relax(ranges, anchor[tolls], shift / guess.weight, multiplier, lack / len(self._periods))
            for period, shift in zip(self._periods, guess.shift, strict=True)
        ]
        found = [part for part in parts if part is not None and np.isfinite(part.constant + part.by_link.sum())]
        if len(found) < len(parts):
            return Relaxed(Cut(-np.inf, 0 * width), width, guess, box.lower + width / 2)
        total = _Part._make(map(sum, zip(*found, strict=True)))

        doubt, reach = np.zeros(len(width)), width[tolls] * ranges.maybe_open
        np.maximum.at(
            doubt, tolls, (total.toll_doubt + LEAST_DOUBT * lack) * reach / np.maximum(reach.max(axis=0), 1e-300)
        )
        doubt[opens] = total.access_doubt + LEAST_DOUBT * lack
        chosen = ranges.lowest + total.high / len(found) * width[tolls]
        anchor[tolls] += _DAMPING * (1 - _SWING / guess.weight) * (chosen - anchor[tolls])
        slack = total.toll_doubt.sum() + total.access_doubt.sum()
        guess = guess.improved(anchor, np.array([part.shift for part in found]), total.excess, slack)
        return Relaxed(self._cut(box, ranges, total), doubt, guess, (box.lower + box.upper + 2 * anchor) / 4)

    def _cut(self, box: Box, ranges: _Ranges, total: _Part) -> Cut:
        slope, least, width = self._by_decision.copy(), total.by_link.min(axis=0), box.upper - box.lower
        used, toll = ranges.surely_open.any(axis=0), self._tolls[0]
        if len(total.by_link) == 2:  # A link has one toll, and its share lies above the chord.
            highest, lowest = total.by_link
            rise = np.divide(highest - lowest, width[toll], out=0 * least, where=used & (width[toll] > 0))
            slope[toll] += rise
            least = np.where(used, lowest - rise * box.lower[toll], least)
        # A link that may stay unbuilt carries none of the rival flow, so it then has no share at all.
        optional = (self._build >= 0) & (width[self._build] > 0) & ~used
        slope[self._build[optional]] += least[optional]
        return Cut(self._constant + total.constant + least[~optional].sum(), slope)


class _Period:
    def __init__(self, problem: Pricing, period: int, measure: PeriodMeasure, run: Run) -> None:
        drivers, self._links, network = problem.drivers, problem.tollable, problem.drivers.networks[period]
        self._weight, self._factors = drivers.weights[period], drivers.toll_factors
        self._relaxed = RivalledPeriod(network, measure, self._links, run)
        self._by_income, self._untolled = measure.by_income, network.surcharge[:, self._links]
        self._empty = network.times(np.zeros(network.size))[self._links]
        # The dearest price decides a link's share, so its least has no more than one of its tolls at the lowest.
        own = problem.columns.toll.shape[1]
        self._at_lowest = np.arange(len(self._untolled))[:, None] % own == np.arange(-1, own)[:, None, None]

    def relax(
        self, ranges: _Ranges, anchor: np.ndarray, shift: np.ndarray, multiplier: float, lack: float
    ) -> _Part | None:
        """None if the trips cannot do without what may be closed. Subsidies that make a cost negative are cut short."""
        relaxed, links, (lowest, highest, surely_open, maybe_open) = self._relaxed, self._links, ranges
        planner, rival, width = relaxed.kernel, relaxed.rival, (highest - lowest) * maybe_open
        charged = np.maximum(self._untolled + self._factors * anchor, -self._empty)
        rival.surcharge[:, links] = np.where(surely_open, charged, np.inf)
        if not relaxed.find_rival(shift, lack / multiplier):
            return None

        relaxed.price(multiplier := multiplier * self._weight)
        plain, by_toll = planner.surcharge[:, links], multiplier * self._factors + self._by_income
        least = np.maximum(plain + by_toll * lowest, -multiplier * self._empty)
        planner.surcharge[:, links] = np.where(maybe_open, least, np.inf)
        relaxed.face_rival()
        rival_use = multiplier * self._factors * rival.class_flow[:, links]
        height, fee = (by_toll * width).max(axis=0), (rival_use * width).sum(axis=0)
        plateaus = relaxed.plateaus(height, fee, np.divide(fee, height, out=0 * fee, where=height > 0))
        high = relaxed.route(plateaus, lack)

        by_link, left = [], np.where(maybe_open & (plain < np.inf), least, -np.inf) - plain
        for tolls in np.where(self._at_lowest, lowest, highest):
            price = (planner.links["time"][links] + left - by_toll * tolls).max(axis=0)
            own = relaxed.on_ranges(0, np.where(price > -np.inf, price, 0.0))
            by_link.append(own - (rival_use * tolls).sum(axis=0))
        constant, review = relaxed.off_ranges(), relaxed.review(plateaus, high)

        use, length = multiplier * self._factors * planner.class_flow[:, links], plateaus.end - plateaus.start
        # A mix has the highest toll when the flow is small, so it pays less than the mean toll would.
        mixed = high * (1 - high) * length @ (multiplier * self._factors * width).max(axis=0)
        excess = multiplier * review.excess + np.vdot(use - rival_use, lowest + high * width) - mixed
        toll_doubt = (high * (1 - high) + _END_DOUBT) * height * length / 2
        access_doubt = use * (maybe_open & ~surely_open)
        if access_doubt.any():
            access_doubt *= multiplier * self._gain(np.where(maybe_open, charged, np.inf)) / access_doubt.sum()
        return _Part(constant, np.array(by_link), high, toll_doubt, access_doubt, excess, review.shift)

    def _gain(self, charged: np.ndarray) -> float:
        """At most what the rival's drivers would save if all that is undecided were open."""
        rival = self._relaxed.rival
        before, cost = rival.least_total, rival.links["time"] + rival.surcharge
        cost[:, self._links] = rival.links["time"][self._links] + charged
        return max(before - rival.survey(cost), 0.0)
