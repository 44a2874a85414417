"""Curves as the kernel's records."""

import numpy as np

from roadopt.formulations.assignment.curves import Curve, Piecewise, Power, Queue
from roadopt.formulations.assignment.setting import Elastic
from roadopt.formulations.assignment.tabulated import Tabulated
from roadopt.solvers.equilibrium import curves as kinds
from roadopt.solvers.equilibrium.curves import LINK, NO_KINKS, RISES, STARTS, make_links

# One number for all links, or one for each.
PerLink = float | np.ndarray

# A marginal cost's jump starts as a ramp over this share of the flow at the link's middle kink.
_RAMP_WIDTH = 0.07


def records(
    curves: Curve, by_time: PerLink = 1.0, by_slope: PerLink = 0.0, weight: PerLink = 1.0, ramps: bool = False
) -> np.ndarray:
    """Records of the cost `by_time * c(x) + by_slope * x * c'(x)`, where c(x) is `weight * time(weight * x)`.

    With `ramps`, piecewise curves get their marginal cost instead, in the form that `solve_with_kinks` needs.
    """
    by_time, by_slope = by_time * weight, by_slope * weight
    if isinstance(curves, Power):
        # Without a preload, x c'(x) is a power of x itself, and the kernel's fastest kind will do.
        plain = curves.preload == 0
        delay = curves.delay * (by_time + plain * by_slope * curves.power)
        links = make_links(kinds.POWER, by_time * curves.base, delay, curves.capacity / weight, curves.power)
        if not np.all(plain):
            links["kind"] = np.where(plain, kinds.POWER, kinds.PRELOADED)
            links["preload"], links["by_slope"] = curves.preload / weight, by_slope * curves.delay
        return links
    if isinstance(curves, Queue):
        links = make_links(kinds.QUEUE, 0 * curves.base, by_time * curves.base, curves.capacity / weight, curves.power)
        links["by_slope"] = by_slope * curves.base
        return links
    if isinstance(curves, Piecewise):
        ones = np.ones(len(curves.base))
        if ramps:
            width = _RAMP_WIDTH * np.median(curves.kink, axis=1) if curves.kink.size else ones
            return make_links(kinds.RAMPS, weight * curves.base, 0 * ones, width / weight, ones)
        # The table of kinks has the weight in it already.
        links = make_links(kinds.PIECEWISE, by_time * curves.base, by_time / weight * ones, ones, ones)
        links["by_slope"] = by_slope / weight
        return links
    assert isinstance(curves, Tabulated)
    links = np.zeros(len(curves.capacity), dtype=LINK)
    links["kind"], links["piece"] = kinds.TABULATED, curves.first_piece
    links["delay"], links["by_slope"] = by_time, by_slope
    links["capacity"], links["preload"] = curves.capacity / weight, curves.preload / weight
    return links


def constant_records(cost: np.ndarray) -> np.ndarray:
    ones = np.ones(len(cost))
    return make_links(kinds.POWER, cost, 0 * ones, ones, ones)


def bypass_records(elastic: Elastic) -> np.ndarray:
    """A bypass's cost at a flow e is the cost at which e trips are not made."""
    links = np.zeros(len(elastic.pairs), dtype=LINK)
    links["kind"] = np.where(elastic.exponential, kinds.LOGARITHM, kinds.POWER)
    links["delay"] = np.where(elastic.exponential, 1, elastic.most) / elastic.rate
    links["capacity"], links["power"] = elastic.most, 1.0
    return links


def kink_table(curves: Curve, weight: PerLink = 1.0) -> np.ndarray:
    """What the kernel needs to know of curves beyond their records."""
    if isinstance(curves, Tabulated):
        return curves.pieces
    if not isinstance(curves, Piecewise):
        return NO_KINKS
    kinks, by_link = np.zeros((len(curves.kink), 2 * curves.kink.shape[1])), np.reshape(weight, (-1, 1))
    kinks[STARTS], kinks[RISES] = curves.kink / by_link, curves.rise * by_link
    return kinks
