"""Link cost curves. Each link is one record."""

from typing import Any

import numpy as np

from roadopt.formulations.assignment.curves import LAST_RATIO
from roadopt.formulations.assignment.tabulated import CENTRE, COEFFICIENTS, HIGH, LOW, SCALE
from roadopt.solvers.equilibrium.compiled import brief, compiled, inlined, internal

# Invariant: `time` and `slope` are the curve's value and derivative at `flow`.
_CURVE = ("flow", "time", "slope", "base", "delay", "capacity", "power", "kind", "preload", "by_slope", "piece")
# An EXPANDABLE link buys the capacity y, from `least` to `most`, that minimises its total time + price * y**cost_power.
_EXPANSION = ("least", "most", "price", "cost_power")
# From the kind PRELOADED on, a cost below `level` can be raised towards it, by up to `height`.
_PLATEAU = ("level", "height")
# The cost of a RIVALLED link is level up to the flow `knee`. On its plateau it goes from `least` to `most` capacity.
_RIVAL = ("pull", "knee")
LINK = np.dtype([(name, float) for name in _CURVE + _EXPANSION + _PLATEAU + _RIVAL])
# `kinks` is a table for the curves whose formula changes along the way. A piecewise-linear total time has its link's
# row, with the flow at each kink (STARTS) and the growth of the slope there (RISES). TABULATED has a row per piece.
NO_KINKS = np.zeros((0, 0))
STARTS, RISES = np.s_[:, 0::2], np.s_[:, 1::2]

# The kinds of curve, with r for (flow + preload) / capacity.
POWER = 0  # base + delay * r**power, with no preload
EXPANDABLE = 1  # the marginal cost of a POWER curve at the best capacity for its flow
RAMPS = 2  # the derivative of a piecewise-linear total time, with each jump spread over a flow of `capacity`
# The others cost base + delay * g + by_slope * flow * dg/dflow, for a shape g.
PRELOADED = 3  # r**power
QUEUE = 4  # 1 / (1 - r**power)
LOGARITHM = 5  # -log(1 - r)
PIECEWISE = 6  # what the kinks add to a piecewise-linear total time, divided by the flow
TABULATED = 7  # polynomial pieces in r, of which `piece` is the one used last
RIVALLED = 8  # base + the derivative of delay * r**power * (flow - pull) / (power + 1), with no preload

_TINY_RATIO = 1e-12
# The series is then exact to 1e-12, and to rounding as the changes die down. Each round starts from exact times.
_SMALL = 2e-3


def make_links(kind: int, base: np.ndarray, delay: np.ndarray, capacity: np.ndarray, power: np.ndarray) -> np.ndarray:
    links = np.zeros(len(base), dtype=LINK)
    links["kind"], links["base"], links["delay"] = kind, base, delay
    links["capacity"], links["power"] = capacity, power
    return links


@internal
def time_at(links: np.ndarray, kinks: np.ndarray, link: int, flow: float) -> float:
    """`set_flow` for code in which a call costs less than compiling it in."""
    set_flow(links, kinks, np.uint32(link), flow)
    return links[link].time


@compiled
def set_flows(links: np.ndarray, kinks: np.ndarray, class_flow: np.ndarray) -> None:
    for link in range(len(links)):
        flow = 0.0
        for vehicle_class in range(len(class_flow)):
            flow += class_flow[vehicle_class, link]
        set_flow(links, kinks, np.uint32(link), flow)


@inlined
def set_flow(links: np.ndarray, kinks: np.ndarray, index: Any, flow: float) -> None:
    link = links[index]
    link.flow = flow
    if link.kind == POWER:
        ratio = max(flow, 0.0) / link.capacity
        steepness = link.delay * _below_power(ratio, link.power)
        link.time, link.slope = link.base + steepness * ratio, link.power * steepness / link.capacity
    elif link.kind == TABULATED:
        _set_shaped(link, *_tabulated_shape(link, kinks, (max(flow, 0.0) + link.preload) / link.capacity))
    else:
        _set_uncommon(link, kinks, index, max(flow, 0.0))


@internal
def _set_uncommon(link: Any, kinks: np.ndarray, index: int, flow: float) -> None:
    """These are not inlined, which keeps the inner loops short."""
    if link.kind == EXPANDABLE:
        _set_expandable(link, flow)
    elif link.kind == RIVALLED:
        time, slope = rivalled_cost(link, flow, link.least)
        link.time, link.slope = time + link.height, slope
        if link.time > link.level:
            time, slope = rivalled_cost(link, flow, link.most) if link.least < link.most else (time, slope)
            link.time, link.slope = max(time, link.level), slope * (time >= link.level)
    elif link.kind == RAMPS:
        link.time, link.slope = link.base, 0.0
        for piece in range(kinks.shape[1] // 2):
            start, rise = kinks[index, 2 * piece], kinks[index, 2 * piece + 1]
            if flow > start:
                link.time += rise * min((flow - start) / link.capacity, 1.0)
                link.slope += rise / link.capacity if flow < start + link.capacity else 0.0
    elif link.kind == PIECEWISE:
        _set_shaped(link, *_piecewise_shape(kinks, index, flow))
    else:
        _set_shaped(link, *_smooth_shape(link, max(flow + link.preload, 0.0) / link.capacity))


@inlined
def rivalled_cost(link: Any, flow: float, added: float) -> tuple[float, float]:
    """With its slope, at some added capacity and off any plateau."""
    at, capacity, power = max(flow, link.knee), link.capacity + added, link.power
    steepness, pull = link.delay * _below_power(at / capacity, power) / capacity, link.pull * power / (power + 1.0)
    slope = steepness * (power - (power - 1.0) * pull / at) if flow > link.knee else 0.0
    return max(link.base + steepness * (at - pull), 0.0), slope


@inlined
def rivalled_integral(link: Any, flow: float, added: float) -> float:
    """It holds for a POWER link too. Below the knee it follows the tangent there."""
    at, capacity, power = max(flow, link.knee), link.capacity + added, link.power
    steepness = link.delay * _below_power(at / capacity, power) / capacity / (power + 1.0)
    along_tangent = ((power + 1.0) * at - power * link.pull) * (flow - at)
    return link.base * flow + steepness * (at * (at - link.pull) + along_tangent)


@inlined
def _set_shaped(link: Any, shape: float, first: float, second: float) -> None:
    """From the shape and its first two derivatives by the ratio."""
    share = max(link.flow, 0.0) / link.capacity
    link.time = link.base + link.delay * shape + link.by_slope * share * first
    # A marginal cost may fall, and Newton's step would then go the wrong way.
    link.slope = max(0.0, link.delay * first + link.by_slope * (first + share * second)) / link.capacity
    if link.height > 0.0 and link.time < link.level:
        link.slope *= link.time + link.height < link.level
        link.time = min(link.time + link.height, link.level)


@inlined
def add_flow(links: np.ndarray, kinks: np.ndarray, index: int, change: float) -> None:
    """Like `set_flow`. Most changes are so small that a binomial series can stand in for a costly power."""
    link = links[index]
    exponent = link.power - 1.0
    if link.kind == POWER and link.power != 4.0 and abs(change) * (exponent + 4.0) < _SMALL * link.flow:
        e = change / link.flow
        growth = exponent * e * (1.0 + (exponent - 1.0) * 0.5 * e * (1.0 + (exponent - 2.0) * (1.0 / 3.0) * e))
        link.flow += change
        link.slope += link.slope * growth
        link.time = link.base + link.slope * link.flow / link.power
    else:
        set_flow(links, kinks, index, link.flow + change)


@inlined
def _below_power(ratio: float, power: float) -> float:
    """ratio**(power - 1). The floor keeps it finite at zero flow for powers below 1."""
    if power == 4.0:
        return ratio * ratio * ratio
    return 1.0 if power == 1.0 else max(ratio, _TINY_RATIO) ** (power - 1.0)


@internal
def _smooth_shape(link: Any, ratio: float) -> tuple[float, float, float]:
    r = ratio if link.kind == PRELOADED else min(ratio, LAST_RATIO)
    below = _below_power(r, link.power)
    shape, first = below * r, link.power * below
    second = (link.power - 1.0) * first / max(r, _TINY_RATIO)
    if link.kind == LOGARITHM:
        shape, first, second = -np.log1p(-r), 1.0 / (1.0 - r), 1.0 / (1.0 - r) ** 2
    elif link.kind == QUEUE:
        room = 1.0 - shape
        shape, first, second = 1.0 / room, first / room**2, (second * room + 2.0 * first**2) / room**3
    return shape + first * (ratio - r), first, second if ratio == r else 0.0


@inlined
def _tabulated_shape(link: Any, pieces: np.ndarray, ratio: float) -> tuple[float, float, float]:
    piece = int(link.piece)
    while ratio > pieces[piece, HIGH]:
        piece += 1
    while ratio < pieces[piece, LOW]:
        piece -= 1
    link.piece, scale = piece, pieces[piece, SCALE]
    u = (ratio - pieces[piece, CENTRE]) * scale
    shape = first = half_second = 0.0
    for column in range(pieces.shape[1] - 1, COEFFICIENTS - 1, -1):
        shape, first, half_second = shape * u + pieces[piece, column], first * u + shape, half_second * u + first
    # Rounding must not give a negative cost, on which shortest paths would loop.
    return max(0.0, shape), max(0.0, first * scale), 2.0 * half_second * scale**2


@inlined
def _piecewise_shape(kinks: np.ndarray, index: int, flow: float) -> tuple[float, float, float]:
    shape = first = second = 0.0
    for piece in range(kinks.shape[1] // 2):
        start, rise = kinks[index, 2 * piece], kinks[index, 2 * piece + 1]
        if flow > start:
            shape += rise * (1.0 - start / flow)
            first += rise * start / flow**2
            second -= 2.0 * rise * start / flow**3
    return shape, first, second


@internal
def _set_expandable(link: Any, flow: float) -> None:
    """The derivative of H in Section 4.3.2 of Dantzig et al. (1976)."""
    added = _best_expansion(link, flow)
    capacity, power = link.capacity + added, link.power
    steepness = (power + 1.0) * link.delay * _below_power(flow / capacity, power)
    link.time, link.slope = link.base + steepness * flow / capacity, power * steepness / capacity
    if link.least < added < link.most:
        # Capacity grows with the flow here, and at a linear cost it keeps the marginal cost flat.
        rising_cost = (link.cost_power - 1.0) / added
        link.slope *= rising_cost / (rising_cost + (power + 1.0) / capacity)


@internal
def _best_expansion(link: Any, flow: float) -> float:
    """I of Section 4.3.2, and Sasaki's (12)-(14). For a power cost it is found by Newton's method in log y."""
    if link.least == link.most or flow <= 0.0 or link.delay <= 0.0:
        return link.least
    if link.price <= 0.0:
        return link.most
    exponent, rise = link.power + 1.0, link.cost_power - 1.0
    gain = exponent * np.log(flow) + np.log(link.power * link.delay / (link.price * link.cost_power))
    log_added = gain / (exponent + rise)
    if rise == 0.0:
        return min(max(np.exp(log_added) - link.capacity, link.least), link.most)
    for _ in range(50):
        added = np.exp(log_added)
        step = gain - exponent * np.log(link.capacity + added) - rise * log_added
        step /= exponent * added / (link.capacity + added) + rise
        log_added += step
        if abs(step) < 1e-13:
            break
    return min(max(np.exp(log_added), link.least), link.most)


@brief
def power_integrals(links: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """Each link's cost integrated up to a flow, for the kinds POWER and RIVALLED, and at the `least` capacity."""
    areas = np.empty(len(links))
    for index in range(len(links)):
        areas[index] = rivalled_integral(links[index], max(flow[index], 0.0), links[index].least)
    return areas


@brief
def integrals(links: np.ndarray) -> np.ndarray:
    """Each link's cost integrated from zero to its flow, for the kinds POWER, PRELOADED and EXPANDABLE."""
    areas = np.empty(len(links))
    for index in range(len(links)):
        link, flow = links[index], max(links[index].flow, 0.0)
        added = _best_expansion(link, flow) if link.kind == EXPANDABLE else 0.0
        capacity, load = link.capacity + added, flow + link.preload
        shape = _below_power(load / capacity, link.power) * load / capacity
        area = (load * shape - link.preload * (link.preload / capacity) ** link.power) / (link.power + 1.0)
        if link.kind == EXPANDABLE:
            delay = link.delay * flow * shape + link.price * added**link.cost_power
        else:
            delay = link.delay * area + (link.kind == PRELOADED) * link.by_slope * (flow * shape - area)
        areas[index] = link.base * flow + delay
    return areas


@brief
def best_expansions(links: np.ndarray, flow: np.ndarray) -> np.ndarray:
    added = np.empty(len(links))
    for link in range(len(links)):
        added[link] = _best_expansion(links[link], flow[link])
    return added
