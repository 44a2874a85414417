"""Fitting polynomial pieces to a travel time function, which is known only by its values.

Each piece interpolates the function at Chebyshev points, its ends among them, so the pieces join up. A piece is
halved until its last Chebyshev coefficients are negligible. A polynomial such as the BPR curve is met at once, while
pieces crowd around a kink and before a pole. Positions are *ratios*: a link's load over its capacity.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from roadopt.formulations.assignment.curves import LAST_RATIO
from roadopt.formulations.assignment.functions import Sampler

DEGREE = 11
_POINTS = (1 + chebyshev.chebpts2(DEGREE + 1)) / 2
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * _POINTS - 1, DEGREE)).T
_TO_POWERS = np.array([np.pad(chebyshev.cheb2poly(np.eye(n + 1)[n]), (0, DEGREE - n)) for n in range(DEGREE + 1)])

_TOLERANCE, _ROUNDING = 1e-10, 1e-14
# No equilibrium of interest lies where the time is this many times its usual value, so accuracy may fall off there.
_JAMMED, _JAMMED_TOLERANCE = 1e3, 1e-5
# The first pieces end at the ratios 1, 16, 256 and so on. None is narrower than this share of its end, or of 1.
_GROWTH, _NARROWEST = 16.0, 1e-10
# A curve ends where its time passes this. One that has more rough pieces than this at a time is noise.
_LONGEST_TIME, _MOST_PIECES = 1e40, 2000


class Spans(NamedTuple):
    """Span i covers the ratios from `low[i]` to `high[i]` on `link[i]`."""

    link: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def only(self, kept: np.ndarray) -> "Spans":
        return Spans(*(column[kept] for column in self))

    @property
    def points(self) -> np.ndarray:
        return self.low[:, None] * (1 - _POINTS) + self.high[:, None] * _POINTS


class Fit:
    """The function is fitted up to `reach[link]`, a load. It must rise all the way, or until a pole."""

    def __init__(self, sampler: Sampler, capacity: np.ndarray, reach: np.ndarray) -> None:
        self._sampler, self._capacity, self._reach = sampler, capacity, reach

    def afresh(self, links: np.ndarray) -> tuple[Spans, np.ndarray, np.ndarray]:
        """Spans and their coefficients in any order, and for each of the links whether its curve ends early."""
        end, ends_early = self._reach / self._capacity, np.zeros(len(self._reach), dtype=bool)
        spans = _first_spans(links, end[links])
        times = self._sample(spans)
        if (faulty := _faults(times)).any():
            broken, last = self._ends(spans, times, faulty)
            end[broken], ends_early[broken] = last, True
            spans = _first_spans(links, end[links])
            times = self._sample(spans)
        return *self._refined(spans, times), ends_early[links]

    def again(self, spans: Spans) -> tuple[Spans, np.ndarray] | None:
        """Start from the spans of another capacity, which mostly still do. None if the function breaks on them."""
        times = self._sample(spans)
        return None if _faults(times).any() else self._refined(spans, times)

    def _sample(self, spans: Spans) -> np.ndarray:
        return self._times(spans.link, spans.points)

    def _times(self, links: np.ndarray, ratio: np.ndarray) -> np.ndarray:
        capacity = self._capacity[links]
        return self._sampler(links, ratio * capacity[:, None], capacity)

    def _refined(self, spans: Spans, times: np.ndarray) -> tuple[Spans, np.ndarray]:
        """The coefficients are those of the powers of u, which runs from −1 to 1 over the span."""
        first, usual = spans.low == 0, np.zeros(len(self._capacity))
        usual[spans.link[first]] = np.maximum(times[first, DEGREE // 2], 1e-300)
        done = []
        while True:
            series, width = times @ _TO_CHEBYSHEV, spans.high - spans.low
            level = np.maximum(times[:, 0], usual[spans.link] / _JAMMED)
            allowed = level * np.clip(_TOLERANCE * level / (_JAMMED * usual[spans.link]), _TOLERANCE, _JAMMED_TOLERANCE)
            # The ratio itself is rounded, which a steep curve magnifies.
            allowed += _ROUNDING * (times[:, -1] - times[:, 0]) * spans.high / width * (width < 1e-3 * spans.high)
            rough = np.abs(series[:, -2:]).max(axis=1) > allowed
            series[np.abs(series) < 0.1 * _ROUNDING * times[:, -1:]] = 0.0
            if not rough.any():
                done.append((*spans, series))
                link, low, high, series = map(np.concatenate, zip(*done, strict=True))
                return Spans(link, low, high), series @ _TO_POWERS
            # A jump, or an infinite slope, is bridged by a line.
            bridged = rough & (width < _NARROWEST * np.maximum(spans.high, 1.0))
            series[bridged] = 0.0
            series[bridged, :2] = times[bridged][:, [0, -1]] @ [[0.5, -0.5], [0.5, 0.5]]
            rough &= ~bridged
            done.append((*spans.only(~rough), series[~rough]))
            spans = self._halves(spans.only(rough))
            times = self._sample(spans)
            if (faulty := _faults(times)).any():
                span, point = np.argwhere(faulty)[0]
                raise self._refusal(spans.link[span], spans.points[span, point], times[span, point])

    def _halves(self, spans: Spans) -> Spans:
        counts = np.bincount(spans.link, minlength=1)
        if counts.max() > _MOST_PIECES:
            raise self._sampler.refuse(int(counts.argmax()), "is too rough to follow; is it rounded, or random?")
        middle = (spans.low + spans.high) / 2
        return Spans(np.tile(spans.link, 2), np.append(spans.low, middle), np.append(middle, spans.high))

    def _ends(self, spans: Spans, times: np.ndarray, faulty: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The links with a fault, and the ratio up to which each is sound. A pole looks like a fall, until bisected."""
        span, point = np.nonzero(faulty)
        links, first = np.unique(spans.link[span], return_index=True)
        span, point, points = span[first], point[first], spans.points
        if (point == 0).any():
            raise self._refusal(links[point.argmin()], 0.0, times[span[point.argmin()], 0])
        low, high, before, after = (values[span, at] for values in (points, times) for at in (point - 1, point))
        seen, seen_time = high, after
        for _ in range(55):
            middle = (low + high) / 2
            time = self._times(links, middle[:, None])[:, 0]
            rises = (before * (1 - _ROUNDING) <= time) & (time < _LONGEST_TIME)
            low, before = np.where(rises, middle, low), np.where(rises, time, before)
            high, after = np.where(rises, high, middle), np.where(rises, after, time)
        last = LAST_RATIO * low
        pole = ~(after < _LONGEST_TIME) | (before > 10 * self._times(links, last[:, None])[:, 0])
        if (falls := ~pole | (low < _NARROWEST)).any():
            raise self._refusal(*(values[falls.argmax()] for values in (links, seen, seen_time)))
        return links, last

    def _refusal(self, link: int, ratio: float, time: float) -> Exception:
        fault = "is negative" if time < 0 else "falls" if time < _LONGEST_TIME else "gives no finite time"
        return self._sampler.refuse(
            link, f"{fault} at a flow of {ratio * self._capacity[link]:.6g}; a time must rise with the flow, from 0 up"
        )


def _first_spans(links: np.ndarray, end: np.ndarray) -> Spans:
    counts = 1 + np.ceil(np.log(np.maximum(end, 1.0)) / np.log(_GROWTH) - 1e-9).astype(int)
    place = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    high = np.minimum(_GROWTH**place, np.repeat(end, counts))
    return Spans(np.repeat(links, counts), np.where(place > 0, _GROWTH ** (place - 1.0), 0.0), high)


def _faults(times: np.ndarray) -> np.ndarray:
    """The samples that are no finite time, or are below the one before."""
    faulty = ~((times >= 0) & (times < _LONGEST_TIME))
    faulty[:, 1:] |= times[:, 1:] < times[:, :-1] * (1 - 1e-11)
    return faulty
