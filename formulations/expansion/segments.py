"""Piecewise-linear total times that investment stretches: Sections 4.2.2 and 4.3.3 of Dantzig et al. (1976)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from roadopt.formulations.assignment.curves import Chords, Piecewise, Power


@dataclass(frozen=True, eq=False)
class Segments:
    """Segment m of site i has the `slope` C and the length K + F y, which is `length + stretch * y`.

    Slopes rise with m. Flow beyond all segments pays `last_slope`, that of today's steepest.
    """

    slope: np.ndarray
    length: np.ndarray
    stretch: np.ndarray
    last_slope: np.ndarray

    @classmethod
    def of(cls, curves: Power, breakpoints: Sequence[float], speed_up: np.ndarray, most: np.ndarray) -> "Segments":
        """Where the full expansion makes a site faster, its present segments shrink as faster ones grow."""
        today, widths = Chords.of(curves, breakpoints), np.diff(breakpoints, prepend=0.0)
        slope, length = today.slopes, np.outer(curves.capacity, widths)
        faster = speed_up < 1
        if not faster.any():
            return cls(slope, length, np.broadcast_to(widths, length.shape), slope[:, -1])
        share = np.divide(curves.capacity, most, out=np.zeros(len(most)), where=faster)
        slopes = np.hstack([slope * speed_up[:, None], slope])
        lengths = np.hstack([0 * length, length])
        stretches = np.hstack([np.outer(faster + share, widths), np.outer(~faster - share, widths)])
        order = np.argsort(slopes, axis=1, kind="stable")
        slopes, lengths, stretches = (np.take_along_axis(part, order, 1) for part in (slopes, lengths, stretches))
        return cls(slopes, lengths, stretches, slope[:, -1])

    def widened(self, added: np.ndarray) -> Piecewise:
        lengths = np.maximum(self.length + self.stretch * added[:, None], 0.0)
        return _curve(np.column_stack([self.slope, self.last_slope]), lengths.cumsum(axis=1))

    def best(self, price: np.ndarray, least: np.ndarray, most: np.ndarray) -> tuple[Piecewise, np.ndarray, np.ndarray]:
        """H less its constant, and the flows at which the best expansion leaves `least` and reaches `most`.

        Expansion pays once the marginal cost μ makes Σ F (μ − C) over the cheaper segments equal its price. So
        H has today's slopes below that μ, then μ itself while the site grows, and then the slopes above.
        """
        slopes = np.column_stack([self.slope, self.last_slope])
        gain = (np.maximum(slopes[:, :, None] - self.slope[:, None, :], 0.0) * self.stretch[:, None, :]).sum(axis=2)
        pays = (gain[:, -1] > price) & (most > least)
        below = np.where(pays, (gain > price[:, None]).argmax(axis=1), slopes.shape[1] - 1)[:, None]

        def last_below(values: np.ndarray) -> np.ndarray:
            return np.take_along_axis(values, below - 1, 1)[:, 0]

        growth = last_below(self.stretch.cumsum(axis=1))
        shortfall = np.divide(price - last_below(gain), growth, out=np.zeros(len(price)), where=pays)
        start = last_below((self.length + self.stretch * least[:, None]).cumsum(axis=1))
        span = np.where(pays, most - least, 0.0)
        paying_slope = np.where(pays, last_below(slopes) + shortfall, self.last_slope)
        added = least[:, None] + (np.arange(self.slope.shape[1]) >= below) * span[:, None]
        lengths = np.column_stack([self.length + self.stretch * added, growth * span])
        all_slopes = np.column_stack([self.slope, paying_slope])
        order = np.argsort(all_slopes, axis=1, kind="stable")
        all_slopes, lengths = (np.take_along_axis(part, order, 1) for part in (all_slopes, np.maximum(lengths, 0.0)))
        return (
            _curve(np.column_stack([all_slopes, self.last_slope]), lengths.cumsum(axis=1)),
            start,
            start + growth * span,
        )


def _curve(slopes: np.ndarray, kinks: np.ndarray) -> Piecewise:
    """Kinks at zero flow belong to the first slope."""
    rise, at_zero = np.diff(slopes, axis=1), kinks <= 0
    return Piecewise(slopes[:, 0] + (rise * at_zero).sum(axis=1), np.where(at_zero, 1.0, kinks), rise * ~at_zero)
