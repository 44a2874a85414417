"""Tangents below the congestion term of the Beckmann objective: (5) and Appendix B of López-Ramos et al. (2019)."""

from dataclasses import dataclass

import numpy as np

from roadopt.instances import Instance
from roadopt.instances.instance import check_count

_MOST_ITERATIONS = 200


@dataclass(frozen=True, eq=False)
class Tangents:
    """Line l of link a is `slope[a, l] * flow + intercept[a, l]`, in time units, and touches at `pivot[a, l]`."""

    pivot: np.ndarray
    slope: np.ndarray
    intercept: np.ndarray

    @classmethod
    def at(cls, instance: Instance, pivot: np.ndarray) -> "Tangents":
        """The tangents at given flows, one row of them per link."""
        network = instance.network
        delay, capacity, power = network.delay[:, None], network.capacity[:, None], network.power[:, None]
        slope = delay * (pivot / capacity) ** power
        return cls(pivot, slope, -slope * pivot * power / (power + 1))

    @classmethod
    def spread(cls, instance: Instance, lines: int, low: np.ndarray | float, high: np.ndarray | float) -> "Tangents":
        """The lines with the least worst error between the flows `low` and `high`, given per link or for all."""
        check_count("lines", lines, 1)
        power = instance.network.power
        high = np.broadcast_to(high, power.shape).astype(float)
        start = np.divide(low, high, out=np.zeros_like(high), where=high > low)
        return cls.at(instance, high[:, None] * minimax_pivots(power + 1, start, lines))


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
