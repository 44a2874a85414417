"""Tangents below the congestion term of the Beckmann objective: (5) and Appendix B of López-Ramos et al. (2019)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from roadopt.formulations.assignment.curves import Curve, Power
from roadopt.formulations.assignment.setting import Setting
from roadopt.instances import Instance
from roadopt.instances.instance import check_count

_MOST_ITERATIONS, _GRID = 200, 129
# Lines are spread no closer to a pole than this, since steeper ones would ruin a MILP's scaling.
_NEAR_POLE = 0.99


@dataclass(frozen=True, eq=False)
class Tangents:
    """Line l of link a is `slope[a, l] * flow + intercept[a, l]`, in time units, and touches at `pivot[a, l]`."""

    pivot: np.ndarray
    slope: np.ndarray
    intercept: np.ndarray
    empty: np.ndarray | None = None  # Each link's time at no flow, unless the curves are the instance's own BPR ones.

    @classmethod
    def at(cls, instance: Instance, pivot: np.ndarray, curves: Curve | None = None) -> "Tangents":
        """The tangents at given flows, one row of them per link, to the BPR curves or to `setting.link_curves(...)`.

        The congestion term is the integral of the time above the time at zero flow.
        """
        curves = Setting().link_curves(instance) if curves is None else curves
        pivot = np.asarray(pivot, dtype=float)
        pivot = np.broadcast_to(pivot, (len(instance.links), pivot.shape[-1]))
        pivot = np.minimum(pivot, np.reshape(curves.limit, (-1, 1)))
        time, integral = _by_column(curves.time, pivot), _by_column(curves.integral, pivot)
        empty = curves.time(np.zeros(len(pivot)))
        slope = np.maximum(time - empty[:, None], 0.0)
        plain = (
            isinstance(curves, Power) and not np.any(curves.preload) and (curves.power == instance.network.power).all()
        )
        return cls(
            pivot, slope, np.where(slope > 0, np.minimum(integral - time * pivot, 0.0), 0.0), None if plain else empty
        )

    @classmethod
    def spread(
        cls,
        instance: Instance,
        lines: int,
        low: np.ndarray | float,
        high: np.ndarray | float,
        curves: Curve | None = None,
    ) -> "Tangents":
        """The lines with the least worst error between the flows `low` and `high`, given per link or for all.

        That is exact for BPR curves without a preload, and approximate for others.
        """
        check_count("lines", lines, 1)
        curves = Setting().link_curves(instance) if curves is None else curves
        high = np.broadcast_to(high, len(instance.links)).astype(float)
        high = np.minimum(high, _NEAR_POLE * curves.limit)
        start = np.divide(low, high, out=np.zeros_like(high), where=high > low)
        if isinstance(curves, Power) and not np.any(curves.preload):
            shapes, of_link = np.unique(np.column_stack([curves.power + 1, start]), axis=0, return_inverse=True)
            pivots = _remembered_pivots(tuple(map(tuple, shapes.tolist())), lines)
            return cls.at(instance, high[:, None] * pivots[of_link], curves)
        return cls.at(instance, _even_pivots(curves, start * high, high, lines), curves)


def _by_column(function: Callable[[np.ndarray], np.ndarray], flows: np.ndarray) -> np.ndarray:
    return np.column_stack([function(flow) for flow in flows.T])


def _even_pivots(curves: Curve, low: np.ndarray, high: np.ndarray, lines: int) -> np.ndarray:
    """A tangent's error grows as the slope of the time, times the distance squared. So lines go by the slope's root."""
    flows = np.linspace(low, high, _GRID, axis=1)
    rise = np.maximum(np.diff(_by_column(curves.time, flows)), 0.0)
    measure = np.pad(np.sqrt(rise + 1e-100).cumsum(axis=1), ((0, 0), (1, 0)))
    shares = (np.arange(lines) + 0.5) / lines
    return np.array([np.interp(shares * own[-1], own, flow) for own, flow in zip(measure, flows, strict=True)])


@lru_cache(maxsize=32)
def _remembered_pivots(shapes: tuple[tuple[float, float], ...], lines: int) -> np.ndarray:
    """Of each exponent and start. An edit or a sweep builds one model after another on the same ones."""
    exponent, start = np.transpose(shapes)
    return minimax_pivots(exponent, start, lines)


def minimax_pivots(exponent: np.ndarray, start: np.ndarray, lines: int, tolerance: float = 1e-6) -> np.ndarray:
    """Algorithm 2 (Imamoto and Tang) for x**exponent between `start` and 1, with one row per curve.

    It moves each pivot until the errors at the knots on its two sides are equal.
    """
    exponent, start = exponent[:, None], start[:, None]

    def knots_and_errors(pivot: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slope, intercept = exponent * pivot ** (exponent - 1), (1 - exponent) * pivot**exponent
        knot = np.hstack([start, -np.diff(intercept) / np.diff(slope), np.ones_like(start)])
        line = np.minimum(np.arange(lines + 1), lines - 1)
        return knot, knot**exponent - slope[:, line] * knot - intercept[:, line]

    pivot = start + (np.arange(1, lines + 1) - 0.5) / lines * (1 - start)
    step = np.ones_like(start)
    with np.errstate(all="ignore"):
        knot, error = knots_and_errors(pivot)
        for _ in range(_MOST_ITERATIONS):
            if (error.max(axis=1) <= (1 + tolerance) * error.min(axis=1)).all():
                break
            left, right = error[:, :-1], error[:, 1:]
            trial = pivot + step * (right - left) / (right / (knot[:, 1:] - pivot) + left / (pivot - knot[:, :-1])) / 2
            trial_knot, trial_error = knots_and_errors(trial)
            ordered = (np.diff(np.hstack([start, trial, np.ones_like(start)])) > 0).all(axis=1)
            better = (ordered & (trial_error.max(axis=1) <= error.max(axis=1) * (1 + 1e-12)))[:, None]
            pivot, knot = np.where(better, trial, pivot), np.where(better, trial_knot, knot)
            error, step = np.where(better, trial_error, error), np.where(better, step, step / 2)
    return pivot
