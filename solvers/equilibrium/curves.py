"""Link time curves. Each link is one record, which fills one cache line."""

import numpy as np

from roadopt.solvers.equilibrium.compiled import inlined

# Invariant: `time` and `slope` are the curve's value and derivative at `flow`.
LINK = np.dtype(
    [(name, float) for name in ("flow", "time", "slope", "base", "delay", "capacity", "power", "kind")]
)

_TINY_RATIO = 1e-12


def power_curves(base: np.ndarray, delay: np.ndarray, capacity: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Links that take `base + delay * (flow / capacity)**power`."""
    links = np.zeros(len(base), dtype=LINK)
    links["base"], links["delay"], links["capacity"], links["power"] = base, delay, capacity, power
    return links


@inlined
def set_flow(link: np.record, flow: float) -> None:
    link.flow = flow
    ratio = max(flow, 0.0) / link.capacity
    if link.power == 4.0:
        steepness = link.delay * ratio * ratio * ratio
    elif link.power == 1.0:
        steepness = link.delay
    else:
        # The floor keeps the slope finite at zero flow for powers below 1.
        steepness = link.delay * max(ratio, _TINY_RATIO) ** (link.power - 1.0)
    link.time = link.base + steepness * ratio
    link.slope = link.power * steepness / link.capacity
