"""A bound on the profit at the true equilibrium, for a box of tolls in which some of the access is decided.

It is the bound of `bounds.periods`. That is concave in the tolls, so its least over a box lies at a corner. With few
tolls, every corner is solved. Otherwise each link chooses its own end at one set of prices, which
takes a single solve but is looser.
"""

import functools
from typing import NamedTuple

import numpy as np

from roadopt.solvers.bounds.boxes import Guess, Relaxed
from roadopt.solvers.bounds.cuts import Cut
from roadopt.solvers.bounds.measures import Measure
from roadopt.solvers.bounds.periods import next_weight
from roadopt.solvers.design.rules import Box
from roadopt.solvers.pricing.capped import CappedPeriod, Flow
from roadopt.solvers.pricing.problem import Pricing
from roadopt.solvers.run import Run

_MOST_ENUMERATED, _MOST_REMEMBERED = 5, 200_000
# The anchor takes so many Newton steps between corners, or else moves this share of the way to the planner's tolls.
_ANCHOR_STEPS, _DAMPING = 2, 0.5
# The doubt about a toll that the planner sets at one end of its range, where 0.25 is that about one in the middle.
_CORNER_DOUBT, _LINK_DOUBT = 0.1, 0.03


class _Corner(NamedTuple):
    """The bound before the cap is subtracted, and the planner's flow."""

    value: float
    flow: Flow


class Relaxation:
    """A guess's `weight` is the multiplier, in units of one at which no toll can lower the planner's cost."""

    def __init__(self, problem: Pricing, measure: Measure, run: Run) -> None:
        drivers, self._build, self._by_decision = problem.drivers, problem.columns.build, measure.by_decision
        self._periods = [CappedPeriod(problem, *each, run) for each in enumerate(measure.periods)]
        self._constant, self._opens = measure.constant, problem.columns.open.T
        self._tolls = np.broadcast_to(problem.columns.toll, problem.columns.open.shape).T
        self._own_tolls = problem.columns.toll.shape[1]
        shares = [(part, weight) for part, weight in zip(measure.periods, drivers.weights, strict=True) if weight]
        income = max(np.abs(part.by_income).max() / weight for part, weight in shares) / drivers.toll_factors.min()
        time = max(np.abs(part.by_time).max() / weight for part, weight in shares)
        self._unit = 1.01 * (income or time or 1 / drivers.toll_factors.min())
        self._few = len(np.unique(self._tolls)) <= _MOST_ENUMERATED
        self._known: dict[bytes, _Corner] = {}

    def __call__(self, box: Box, guess: Guess, error: float) -> Relaxed:
        live = np.unique(self._tolls[box.upper[self._opens] > 0])
        live = live[box.lower[live] < box.upper[live]]
        error /= len(self._periods)
        if len(live) <= _MOST_ENUMERATED and (self._few or not len(live)):
            relaxed = self._by_corners(box, guess, error, live)
        else:
            relaxed = self._by_links(box, guess, error)
        if relaxed is None or not np.isfinite(relaxed.cut.constant + relaxed.cut.slope.sum()):
            return Relaxed(Cut(-np.inf, 0 * box.lower), box.upper - box.lower, guess, (box.lower + box.upper) / 2)
        return relaxed

    def _by_corners(self, box: Box, guess: Guess, error: float, live: np.ndarray) -> Relaxed | None:
        """Boxes are halved in the middle and multipliers are powers of 2, so that neighbours share their corners."""
        weight = 2.0 ** round(np.log2(guess.weight))
        multiplier, high, width = weight * self._unit, _corners(len(live)), (box.upper - box.lower)[live]
        designs = np.tile(box.upper, (len(high), 1))
        designs[:, live] = np.where(high, box.upper[live], box.lower[live])
        tolls, maybe = designs[:, self._tolls], box.upper[self._opens] > 0
        for period in self._periods:
            period.weigh(multiplier)
        corners = [self._corner(each * maybe, maybe, weight, error) for each in tolls]
        values = np.array([corner.value for corner in corners])
        use = np.array([self._by_column(corner.flow.by_toll)[live] for corner in corners])
        sides = (2 * high - 1) / max(len(high) / 2, 1)
        # How far each toll drives traffic off its link, from one end of its range to the other.
        response = np.maximum(-(sides * use).sum(axis=0), 1e-9 * use.max(initial=0.0) + 1e-300)

        anchor, best = guess.anchor.copy(), None
        for _ in range(_ANCHOR_STEPS):
            if (cap := self._cap(anchor, box, error / multiplier)) is None:
                return None
            capped = cap.untolled + (tolls * cap.by_toll).sum(axis=(1, 2))
            bounds = values - multiplier * capped
            if best is None or bounds.min() > best[0]:
                best = bounds.min(), anchor.copy(), capped, cap
            # The best anchor leaves the bound level from each face of the box to the opposite one.
            before = anchor[live]
            step = -0.8 * (bounds @ sides) / (multiplier * response)
            anchor[live] = np.clip(before + step, box.lower[live], box.upper[live])
            if (np.abs(anchor[live] - before) < 0.1 * width).all():
                break
        assert best is not None
        least, at, capped, cap = best
        share = (at - box.lower)[live] / width
        mix = np.where(high, share, 1 - share).prod(axis=1)
        doubt = np.zeros(len(anchor))
        doubt[live] = (share * (1 - share) + _CORNER_DOUBT) * (multiplier - self._unit / 1.01) * width * response / 2
        excess = multiplier * mix @ ([each.flow.at(toll) for each, toll in zip(corners, tolls, strict=True)] - capped)
        self._doubt_access(doubt, box, at, cap, multiplier, error)
        guess = Guess(anchor, next_weight(weight, excess + doubt.sum(), doubt.sum(), 0.5, 2.0))
        return Relaxed(Cut(self._constant + least, self._by_decision), doubt, guess, (box.lower + box.upper) / 2)

    def _corner(self, tolls: np.ndarray, is_open: np.ndarray, weight: float, error: float) -> _Corner:
        key = tolls.tobytes() + is_open.tobytes() + weight.hex().encode()
        if key not in self._known:
            if len(self._known) > _MOST_REMEMBERED:
                self._known.clear()
            flow = _summed([period.route(tolls, is_open, error) for period in self._periods])
            self._known[key] = _Corner(sum(period.value(tolls, is_open) for period in self._periods), flow)
        return self._known[key]

    def _by_links(self, box: Box, guess: Guess, error: float) -> Relaxed | None:
        multiplier, lowest, highest = guess.weight * self._unit, box.lower[self._tolls], box.upper[self._tolls]
        used, maybe = (box.lower[self._opens] > 0).any(axis=0), box.upper[self._opens] > 0
        # The dearest price decides a link's share, so its least has no more than one of its tolls at the lowest.
        ends = [
            np.where(np.arange(len(maybe))[:, None] % self._own_tolls == low, lowest, highest)
            for low in range(-1, self._own_tolls)
        ]
        constant, values, caps = self._constant, np.zeros((len(ends), len(used))), list[Flow]()
        share, slack, excess = np.zeros(len(used)), np.zeros(len(used)), 0.0
        for period in self._periods:
            if (
                cap := period.cap(guess.anchor[self._tolls], box.lower[self._opens] > 0, 5 * error / multiplier)
            ) is None:
                return None
            period.weigh(multiplier)
            held = multiplier * (cap.by_toll * (highest - lowest)).sum(axis=0)
            height, start, end = period.level((highest - lowest) * maybe, held)
            flow, routed = period.route(lowest, maybe, error), period.routed
            high = np.divide(end - routed, end - start, out=1.0 * (routed < end), where=end > start).clip(0.0, 1.0)
            constant += period.without_tollable() - multiplier * cap.untolled
            values += [period.on_tollable(each, maybe) - multiplier * (cap.by_toll * each).sum(axis=0) for each in ends]
            share, caps = share + high / len(self._periods), [*caps, cap]
            slack += (high * (1 - high) + _LINK_DOUBT) * height * (end - start) / 2
            excess += multiplier * (flow.at(mixed := lowest + high * (highest - lowest)) - cap.at(mixed))

        slope, least, width, toll = self._by_decision.copy(), values.min(axis=0), box.upper - box.lower, self._tolls[0]
        if self._own_tolls == 1:
            rise = np.divide(values[0] - values[1], width[toll], out=0 * least, where=used & (width[toll] > 0))
            slope[toll] += rise
            least = np.where(used, values[1] - rise * box.lower[toll], least)
        # A link that may stay unbuilt carries none of the capping flow, so it then has no share at all.
        optional = (self._build >= 0) & (width[self._build] > 0) & ~used
        slope[self._build[optional]] += least[optional]
        doubt, anchor = np.zeros(len(slope)), guess.anchor.copy()
        doubt[self._tolls] = slack * (highest - lowest) / np.maximum((highest - lowest).max(axis=0), 1e-300)
        access = self._doubt_access(doubt, box, guess.anchor, _summed(caps), multiplier, error)
        anchor[self._tolls] += _DAMPING * (lowest + share * (highest - lowest) - anchor[self._tolls])
        guess = Guess(anchor, next_weight(guess.weight, excess + access, slack.sum() + access))
        return Relaxed(
            Cut(constant + least[~optional].sum(), slope), doubt, guess, (box.lower + box.upper + 2 * anchor) / 4
        )

    def _cap(self, anchor: np.ndarray, box: Box, error: float) -> Flow | None:
        return self._drivers(anchor[self._tolls], box.lower[self._opens] > 0, error)

    def _drivers(self, tolls: np.ndarray, is_open: np.ndarray, error: float) -> Flow | None:
        flows = [period.cap(tolls, is_open, 5 * error) for period in self._periods]
        found = [flow for flow in flows if flow is not None]
        return _summed(found) if len(found) == len(flows) else None

    def _doubt_access(
        self, doubt: np.ndarray, box: Box, anchor: np.ndarray, cap: Flow, multiplier: float, error: float
    ) -> float:
        """The cap is too high by what the drivers would gain if all that is undecided were open."""
        tolls, undecided = anchor[self._tolls], (box.lower < box.upper)[self._opens]
        if not undecided.any():
            return 0.0
        flow = self._drivers(tolls, box.upper[self._opens] > 0, error / multiplier) or cap
        gain, use = multiplier * max(cap.at(tolls) - flow.at(tolls), 0.0), flow.by_toll * undecided
        doubt[self._opens] = (gain * use / (use.sum() or 1.0) + 1e-9 * error) * undecided
        return gain

    def _by_column(self, amounts: np.ndarray) -> np.ndarray:
        return np.bincount(self._tolls.ravel(), amounts.ravel(), len(self._by_decision))


def _summed(flows: list[Flow]) -> Flow:
    return Flow(sum(flow.untolled for flow in flows), np.sum([flow.by_toll for flow in flows], axis=0))


@functools.cache
def _corners(count: int) -> np.ndarray:
    """Which tolls are at their highest, in an order in which one changes at a time."""
    number = np.arange(2**count)
    return ((number ^ number >> 1)[:, None] >> np.arange(count) & 1).astype(bool)
