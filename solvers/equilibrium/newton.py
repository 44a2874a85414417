"""Newton's method over all swaps at once, and the sensitivity of the equilibrium.

With B the link-by-swap incidence matrix and D the links' slopes, both solve systems in BᵀDB by conjugate
gradients. Sweeps alone crawl where pairs can trade places on busy links, and these steps do not.
"""

import numpy as np

from roadopt.solvers.equilibrium.compiled import compiled, internal, nested
from roadopt.solvers.equilibrium.curves import set_flow
from roadopt.solvers.equilibrium.cycles import Cycles, cost_and_slope
from roadopt.solvers.equilibrium.swaps import Swaps, sweep

_MOST_SWEEPS, _SWEEPS_PER_CALL = 400, 20
# A Newton step follows this many sweeps, if the last one kept more than `_SLOW` of the excess.
_SWEEPS_PER_STEP, _SLOW = 8, 0.8


@compiled
def balance(
    swaps: Swaps, flow: np.ndarray, links: np.ndarray, kinks: np.ndarray, goal: float, state: np.ndarray
) -> bool:
    """Shift flow between the known paths. Return whether their excess cost is below `goal`, or the effort is spent.

    It pauses every few sweeps, so that the caller can look at the clock. `state` starts as three zeros.
    """
    excess, since_step, sweeps = state[0], state[1], state[2]
    for _ in range(_SWEEPS_PER_CALL):
        before = excess
        excess = sweep(swaps, flow, links, kinks, 0.1 * before / max(len(swaps.main), 1))
        since_step += 1
        if excess <= goal:
            return True
        if since_step > _SWEEPS_PER_STEP and excess > _SLOW * before:
            _newton_step(swaps, flow, links, kinks)
            excess, since_step = 0.0, 0.0
    state[0], state[1], state[2] = excess, since_step, sweeps + _SWEEPS_PER_CALL
    return state[2] >= _MOST_SWEEPS


@nested
def _newton_step(swaps: Swaps, flow: np.ndarray, links: np.ndarray, kinks: np.ndarray) -> None:
    count = len(swaps.main)
    gradient, scale, step = np.zeros(count), np.zeros(count), np.zeros(count)
    lower, upper = np.zeros(count), np.zeros(count)
    sharing = np.zeros(len(flow))
    for swap in range(count):
        sharing[swaps.main[swap]] += flow[swaps.other[swap]] > 0.0
    for swap in range(count):
        main, other = flow[swaps.main[swap]], flow[swaps.other[swap]]
        gradient[swap], slope = cost_and_slope(swaps.cycles, swap, links)
        if main > 0.0 and other > 0.0 and slope > 0.0:
            lower[swap], upper[swap] = -other, main / sharing[swaps.main[swap]]
            # Weighing by flow steers the step away from the bounds.
            scale[swap] = main * other / (main + other) / slope
    iterations = 100 + 0 * len(links)  # A literal would compile `_minimize` a second time.
    _minimize(swaps.cycles, links, gradient, scale, lower, upper, step, iterations, 1e-2)
    change = np.zeros(len(links))
    _to_links(swaps.cycles, step, change)
    surcharge = 0.0
    for swap in range(count):
        surcharge += swaps.cycles.surcharge[swap] * step[swap]
    share = line_search(links, kinks, change, surcharge)
    for swap in range(count):
        flow[swaps.other[swap]] += share * step[swap]
        flow[swaps.main[swap]] = max(flow[swaps.main[swap]] - share * step[swap], 0.0)


@compiled
def line_search(links: np.ndarray, kinks: np.ndarray, change: np.ndarray, surcharge: float) -> float:
    """Move the links along `change` while the objective falls, by at most all of it. Return the share."""
    start = surcharge
    for link in range(len(links)):
        start += links[link].time * change[link]
    if start >= 0.0:
        return 0.0
    share, wanted = 0.0, 1.0
    for _ in range(10):
        derivative = surcharge
        for link in range(len(links)):
            if change[link] != 0.0:
                set_flow(links, kinks, np.uint32(link), links[link].flow + (wanted - share) * change[link])
                derivative += links[link].time * change[link]
        share = wanted
        if derivative < -0.5 * start:
            break
        wanted = share * max(start / (start - derivative), 0.25)
    return share


@nested
def _minimize(
    cycles: Cycles,
    links: np.ndarray,
    gradient: np.ndarray,
    scale: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    step: np.ndarray,
    most: int,
    tolerance: float,
) -> None:
    """Lower gradient·step + ½ step·BᵀDB·step within bounds. A swap with `scale` 0 stays where it is.

    Conjugate gradients, preconditioned by `scale`. At a bound they hold that swap there and start again.
    """
    count = len(step)
    direction, curved, change = np.zeros(count), np.zeros(count), np.zeros(len(links))
    first_size, old_size = -1.0, np.inf
    for _ in range(most):
        size = 0.0
        for swap in range(count):
            size += scale[swap] * gradient[swap] ** 2
        first_size = size if first_size < 0.0 else first_size
        if size <= tolerance**2 * first_size:
            return
        for swap in range(count):
            direction[swap] = size / old_size * direction[swap] - scale[swap] * gradient[swap]
        _to_links(cycles, direction, change)
        curvature = 0.0
        for link in range(len(links)):
            curvature += links[link].slope * change[link] ** 2
            change[link] *= links[link].slope
        _to_swaps(cycles, change, scale, curved)
        length, blocking, old_size = size / curvature, -1, size
        for swap in range(count):
            if direction[swap] != 0.0:
                room = ((upper[swap] if direction[swap] > 0.0 else lower[swap]) - step[swap]) / direction[swap]
                if room < length:
                    length, blocking = max(room, 0.0), swap
        if length == np.inf:
            return
        for swap in range(count):
            step[swap] = min(max(step[swap] + length * direction[swap], lower[swap]), upper[swap])
            gradient[swap] += length * curved[swap]
        if blocking >= 0:
            step[blocking] = upper[blocking] if direction[blocking] > 0.0 else lower[blocking]
            scale[blocking], old_size = 0.0, np.inf


@compiled
def flow_response(
    swaps: Swaps, swap_class: np.ndarray, flow: np.ndarray, links: np.ndarray, weight: np.ndarray, change: np.ndarray
) -> None:
    """−B (BᵀDB)⁺ Bᵀ weight over the swaps between used paths, written into `change` class by class."""
    count = len(swaps.main)
    gradient, scale, step = np.zeros(count), np.zeros(count), np.zeros(count)
    for swap in range(count):
        slope = cost_and_slope(swaps.cycles, swap, links)[1]
        if flow[swaps.other[swap]] > 0.0 and slope > 0.0:
            scale[swap] = 1.0 / slope
    _to_swaps(swaps.cycles, weight, scale, gradient)
    lower, upper = np.full(count, -np.inf), np.full(count, np.inf)
    _minimize(swaps.cycles, links, gradient, scale, lower, upper, step, 100 + 4 * len(links), 1e-8)
    own = np.empty(count)
    for vehicle_class in range(len(change)):
        for swap in range(count):
            own[swap] = step[swap] if swap_class[swap] == vehicle_class else 0.0
        _to_links(swaps.cycles, own, change[vehicle_class])


@internal
def _to_links(cycles: Cycles, step: np.ndarray, change: np.ndarray) -> None:
    """change = B step"""
    change[:] = 0.0
    for swap in range(len(step)):
        amount = step[swap]
        if amount != 0.0:
            for position in range(cycles.first[swap], cycles.middle[swap]):
                change[cycles.links[np.uint64(position)]] += amount
            for position in range(cycles.middle[swap], cycles.first[swap + 1]):
                change[cycles.links[np.uint64(position)]] -= amount


@internal
def _to_swaps(cycles: Cycles, cost: np.ndarray, scale: np.ndarray, difference: np.ndarray) -> None:
    """difference = Bᵀ cost, for the swaps whose `scale` is not 0"""
    for swap in range(len(scale)):
        total = 0.0
        if scale[swap] != 0.0:
            for position in range(cycles.first[swap], cycles.middle[swap]):
                total += cost[cycles.links[np.uint64(position)]]
            for position in range(cycles.middle[swap], cycles.first[swap + 1]):
                total -= cost[cycles.links[np.uint64(position)]]
        difference[swap] = total
