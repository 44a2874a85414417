"""Lower bounds from the system optimum: the planner, and not the drivers, chooses the routes.

Let f be a link's convex share of a measure, and π any prices. Then f(x) >= π x − f*(π), and a link that is not built
gives 0 on both sides. So every flow on a design costs at least the trips' shortest paths at π, less f*(π) of each link
that is there. That holds however roughly π was found, and it is linear in the design.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from roadopt.solvers.equilibrium.kernel import Kernel
from roadopt.solvers.run import Run
from roadopt.solvers.selection.judge import Judge, Measure, toll_times

_GAPS = (1e-3, 1e-5, 1e-7, 1e-9)
_LEAST_GAP = 1e-14
# A solve goes on to this gap after the time limit, since a rougher one can give a bound below zero.
_USEFUL_GAP = 0.05


class Cut(NamedTuple):
    """The measure is at least `constant + slope @ built` for every design that builds only links in `allowed`.

    An exact solve could raise that by about `error`. `flow` is what the planner sends over each candidate.
    """

    allowed: np.ndarray
    constant: float
    slope: np.ndarray
    error: float
    flow: np.ndarray

    @property
    def value(self) -> float:
        """The bound if all that is allowed is built."""
        return self.constant + self.slope @ self.allowed


class Relaxation:
    """Terms of the measure that are concave, or that reward flow, are taken at their worst: with all trips on them."""

    def __init__(self, judge: Judge, measure: Measure, run: Run) -> None:
        self._network = network = judge.instance.network
        self._candidates, self._toll, self._run = judge.candidates, toll_times(judge.instance), run
        self._kernel = Kernel.of(network, run.threads)
        self.solves = 0
        trips = network.pair_load.sum()
        linear = measure.by_flow + measure.by_time * network.base_time
        most_delay = network.delay * (trips / network.capacity) ** network.power
        worst = trips * (np.minimum(linear, 0.0) + np.minimum(measure.by_time, 0.0) * most_delay).sum()
        self._constant, self._by_build = measure.constant + worst, measure.by_build
        self._linear, self._by_delay = np.maximum(linear, 0.0), np.maximum(measure.by_time, 0.0)
        self._scale, self.usual_price = self._by_delay.max(), self._linear.mean()

    def cuts(self, allowed: np.ndarray, weight: float = 0.0, most_beckmann: float = 0.0) -> Iterator[Cut]:
        """Ever more exact cuts. The constant is infinite if trips are stranded.

        A `weight` is the multiplier of Beckmann's objective <= `most_beckmann`, and the cuts then hold for
        equilibria that keep this. It draws the planner's flows towards the drivers' own.
        """
        kernel, network, multiplier = self._kernel, self._network, weight * self._scale
        base = self._linear + multiplier * (network.base_time + self._toll)
        kernel.links["base"] = base
        kernel.links["delay"] = network.delay * (self._by_delay * (network.power + 1) + multiplier)
        kernel.surcharge[:, self._candidates] = np.where(allowed, 0.0, np.inf)
        self.solves += 1
        for gap in _GAPS:
            reached = kernel.solve(max(gap / (1 + weight), _LEAST_GAP), self._gives_up)
            if reached == np.inf:
                yield Cut(allowed, np.inf, self._by_build, 0.0, np.zeros(len(allowed)))
                return
            flow = kernel.flow
            conjugate = flow * (kernel.time - base) * network.power / (network.power + 1)
            saving = conjugate[self._candidates]
            constant = self._constant + kernel.least_total - conjugate.sum() + saving.sum() - multiplier * most_beckmann
            yield Cut(allowed, constant, self._by_build - saving, reached * kernel.least_total, flow[self._candidates])

    def _gives_up(self, gap: float) -> bool:
        return gap < _USEFUL_GAP and self._run.stopped
