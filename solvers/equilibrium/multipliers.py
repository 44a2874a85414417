"""The system optimum for piecewise-linear total times, by the method of multipliers.

Marginal costs jump at the kinks, and moving flow one pair at a time would jam there. Each jump is spread into a
ramp. After each equilibrium the ramps slide so that the present cost is reached exactly at the kink, and at the
limit of that the flows solve the LP itself, whatever the ramps' width.
"""

from collections.abc import Callable

import numpy as np

from roadopt.solvers.equilibrium.curves import RISES, STARTS
from roadopt.solvers.equilibrium.method import Method

_FIRST_GAP, _PATIENCE = 1e-3, 50
# Ramps that barely slide are too wide, and are narrowed by this factor, at most so many times.
_NARROWING, _MOST_NARROWINGS = 0.5, 8


def solve_with_kinks(
    method: Method, at: np.ndarray, gap: float, stop: Callable[[float], bool], halt: Callable[[], bool]
) -> float:
    """Like `Method.solve`, for kinks at the flows `at[link, m]`. The gap is the LP's duality gap.

    `stop` is told that gap after each slide, and `halt` can end an equilibrium early.
    """
    count, rise = len(at), method.kinks[RISES]
    width = method.links["capacity"][:count, None]
    inner_gap, last_slack, narrowings = _FIRST_GAP, np.inf, 0
    best, slides_since_best = np.inf, 0
    while True:
        reached = method.solve(inner_gap, lambda _: halt())
        if reached == np.inf:
            return reached
        flow = method.flow[:count, None]
        climbed = np.clip((flow - method.kinks[STARTS]) / width, 0.0, 1.0)
        slack = float((rise * (np.maximum(flow - at, 0.0) - climbed * (flow - at))).sum()) / (method.least_total or 1.0)
        reached += slack
        best, slides_since_best = min(best, reached), 0 if reached < best else slides_since_best + 1
        if stop(reached) or reached <= gap or slides_since_best > _PATIENCE:
            return reached
        if slack > 0.7 * last_slack and narrowings < _MOST_NARROWINGS:
            width *= _NARROWING
            narrowings += 1
        method.kinks[STARTS] = at - width * climbed
        inner_gap, last_slack = max(min(inner_gap, 0.03 * slack), 0.1 * gap), slack
