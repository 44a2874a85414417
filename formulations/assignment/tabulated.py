"""Any travel time function as a table of polynomial pieces, which the kernel can follow."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from roadopt.formulations.assignment.curves import Curve
from roadopt.formulations.assignment.fitting import Fit, Spans
from roadopt.formulations.assignment.functions import Formula, LinkTime, Sampler
from roadopt.instances import Instance

# The table reaches to this many times all trips, since a route may use a link twice, or count for more than its cars.
_MARGIN = 4.0
# The columns of a piece. It holds for ratios r from LOW to HIGH, as a polynomial in (r − CENTRE) * SCALE.
LOW, HIGH, CENTRE, SCALE, COEFFICIENTS = range(5)


@dataclass(frozen=True, eq=False)
class Tabulated(Curve):
    """The methods take arrays, and `curves[a]` gives the function itself, for Pyomo expressions.

    `spans` and their `coefficients` are sorted by link and ratio. A curve that `ends_early` has a pole, just past its
    last span. Beyond that span every curve goes on along its tangent.
    """

    sampler: Sampler
    capacity: np.ndarray
    preload: np.ndarray
    trips: float
    spans: Spans
    coefficients: np.ndarray
    ends_early: np.ndarray

    @classmethod
    def of(cls, instance: Instance, curve: str | LinkTime, capacity: np.ndarray) -> "Tabulated":
        trips, links = float(instance.network.pair_load.sum()) or 1.0, np.arange(len(capacity))
        sampler, preload = Sampler(instance, curve, capacity), instance.link_values("preload", 0.0)
        spans, coefficients, ends_early = Fit(sampler, capacity, _MARGIN * trips + preload).afresh(links)
        return cls(sampler, capacity, preload, trips, *_sorted(spans, coefficients), ends_early)

    def __getitem__(self, index: int) -> Formula:  # type: ignore[override]
        return self.sampler.formula(index, float(self.capacity[index]), float(self.preload[index]))

    def widened(self, added: Any) -> "Tabulated":
        """Only the links that change are fitted again."""
        capacity, ends_early = self.capacity + added, self.ends_early.copy()
        changed = capacity != self.capacity
        if not changed.any():
            return self
        fit, stale = Fit(self.sampler, capacity, _MARGIN * self.trips + self.preload), changed[self.spans.link]
        # The old spans will do if they still cover all trips, or still end at the pole.
        enough = self._end * capacity >= 2 * self.trips + self.preload
        if (poles := np.flatnonzero(changed & ends_early)).size:
            enough[poles] = self._same_at_end(poles, capacity[poles])
        fitted = fit.again(self.spans.only(stale)) if enough[changed].all() else None
        if fitted is None:
            spans, coefficients, ends_early[changed] = fit.afresh(np.flatnonzero(changed))
            fitted = spans, coefficients
        spans = Spans(*map(np.append, self.spans.only(~stale), fitted[0]))
        spans, coefficients = _sorted(spans, np.concatenate([self.coefficients[~stale], fitted[1]]))
        return dataclasses.replace(
            self, capacity=capacity, spans=spans, coefficients=coefficients, ends_early=ends_early
        )

    def time(self, flow: Any) -> Any:
        piece, u = self._locate(flow)
        return _polynomial(self.pieces[piece, COEFFICIENTS:], u)

    def slope(self, flow: np.ndarray) -> np.ndarray:
        piece, u = self._locate(flow)
        higher = self.pieces[piece, COEFFICIENTS + 1 :]
        by_u = _polynomial(higher * np.arange(1, higher.shape[1] + 1), u)
        return np.maximum(by_u, 0.0) * self.pieces[piece, SCALE] / self.capacity

    def integral(self, flow: Any) -> Any:
        return self._area(flow) - self._area(np.zeros(len(flow)))

    def by_capacity(self, flow: np.ndarray) -> np.ndarray:
        """The ratio falls, which the table knows. What else the capacity does is found by a difference."""
        ratio, links, step = (flow + self.preload) / self.capacity, np.arange(len(flow)), 1e-5
        wider, narrower = (
            self.sampler(links, (np.minimum(ratio, self._end) * capacity)[:, None], capacity)[:, 0]
            for capacity in ((1 + step) * self.capacity, (1 - step) * self.capacity)
        )
        direct = (wider - narrower) / (2 * step * self.capacity)
        return np.where(np.isfinite(direct), direct, 0.0) - self.slope(flow) * ratio

    @property
    def limit(self) -> np.ndarray:
        return np.where(self.ends_early, np.maximum(self._end * self.capacity - self.preload, 0.0), np.inf)

    @property
    def constant(self) -> np.ndarray:
        return np.bincount(self.spans.link, self.coefficients[:, 1:].any(axis=1)) == 0

    @cached_property
    def convex(self) -> bool:
        """Whether the chords of flow times time get ever steeper, between a few points of each span."""
        u, (link, low, high) = np.linspace(-0.9, 0.9, 7), self.spans
        wide = high - low > 1e-6 * np.maximum(high, 1.0)
        ratio = ((low + high)[wide, None] + (high - low)[wide, None] * u).ravel() / 2
        times = (self.coefficients[wide] @ np.vander(u, self.coefficients.shape[1], increasing=True).T).ravel()
        link = np.repeat(link[wide], len(u))
        flow = ratio - (self.preload / self.capacity)[link]
        link, flow, total = (values[flow > 0] for values in (link, flow, flow * times))
        with np.errstate(all="ignore"):
            chords = np.diff(total) / np.diff(flow)
        return bool((chords[1:] >= chords[:-1] * (1 - 1e-6))[link[2:] == link[:-2]].all())

    @cached_property
    def first_piece(self) -> np.ndarray:
        links = np.arange(len(self.capacity))
        return np.searchsorted(self.spans.link, links) + links

    @cached_property
    def pieces(self) -> np.ndarray:
        """A row for each span, and after a link's last one a row for its tangent. Unused powers are left out."""
        link, low, high = self.spans
        terms = max(2, 1 + np.flatnonzero(self.coefficients.any(axis=0)).max(initial=0))
        pieces = np.zeros((len(link) + len(self.capacity), COEFFICIENTS + terms))
        own = np.column_stack([low, high, (low + high) / 2, 2 / (high - low), self.coefficients[:, :terms]])
        pieces[np.arange(len(link)) + link] = own
        last, tangent = own[self._last], self._last + np.arange(len(self.capacity)) + 1
        pieces[tangent, LOW] = pieces[tangent, CENTRE] = last[:, HIGH]
        pieces[tangent, HIGH], pieces[tangent, SCALE] = np.inf, last[:, SCALE]
        pieces[tangent, COEFFICIENTS] = last[:, COEFFICIENTS:].sum(axis=1)
        pieces[tangent, COEFFICIENTS + 1] = np.maximum(last[:, COEFFICIENTS:] @ np.arange(terms), 0.0)
        return pieces

    @cached_property
    def _last(self) -> np.ndarray:
        return np.searchsorted(self.spans.link, np.arange(len(self.capacity)), side="right") - 1

    @property
    def _end(self) -> np.ndarray:
        return self.spans.high[self._last]

    def _same_at_end(self, links: np.ndarray, capacity: np.ndarray) -> np.ndarray:
        """Whether the time at the last ratio is of the size that it was, so that the pole has kept its place."""
        before, after = (
            self.sampler(links, (self._end[links] * own)[:, None], own)[:, 0]
            for own in (self.capacity[links], capacity)
        )
        return np.isclose(after, before, rtol=1e-3, atol=0.0)

    @cached_property
    def _span_ends(self) -> np.ndarray:
        """Complex numbers sort by their real part first, so one search finds every link's span."""
        return self.spans.link + 1j * self.spans.high

    def _locate(self, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each link's piece at a flow, and the argument of its polynomial."""
        links, ratio = np.arange(len(flow)), (np.maximum(flow, 0.0) + self.preload) / self.capacity
        piece = np.searchsorted(self._span_ends, links + 1j * ratio) + links
        return piece, (ratio - self.pieces[piece, CENTRE]) * self.pieces[piece, SCALE]

    def _area(self, flow: np.ndarray) -> np.ndarray:
        """The integral of the time from no load at all."""
        piece, u = self._locate(flow)
        antiderivative, offset = self._antiderivatives
        return self.capacity * (offset[piece] + u * _polynomial(antiderivative[piece], u))

    @cached_property
    def _antiderivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """For each piece, the area up to u is an offset plus u times a polynomial."""
        pieces, powers = self.pieces, np.arange(1, self.pieces.shape[1] - COEFFICIENTS + 1)
        antiderivative = pieces[:, COEFFICIENTS:] / powers / pieces[:, SCALE, None]
        left = np.where(np.isfinite(pieces[:, HIGH]), antiderivative @ (-1.0) ** powers, 0.0)
        whole, before = antiderivative.sum(axis=1) - left, np.zeros(len(pieces))
        # One running sum over all links would lose the small areas in the huge ones before them.
        piece = self.first_piece
        while (piece := piece[np.isfinite(pieces[piece, HIGH])] + 1).size:
            before[piece] = before[piece - 1] + whole[piece - 1]
        return antiderivative, before - left


def _sorted(spans: Spans, coefficients: np.ndarray) -> tuple[Spans, np.ndarray]:
    order = np.lexsort((spans.low, spans.link))
    return spans.only(order), coefficients[order]


def _polynomial(coefficients: np.ndarray, u: np.ndarray) -> np.ndarray:
    return np.polynomial.polynomial.polyval(u, coefficients.T, tensor=False)
