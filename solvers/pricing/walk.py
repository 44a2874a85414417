"""One run of simulated annealing, on any estimate of a design's score."""

import math
import random
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from roadopt.solvers.design.scores import Score
from roadopt.solvers.pricing.moves import Moves
from roadopt.solvers.pricing.proposals import Memory, no_memory, remember
from roadopt.solvers.run import Run

# Until more has been gained, the heat is this share of a move's mean effect.
_LEAST_HEAT = 0.33


class Scored(Protocol):
    @property
    def decisions(self) -> np.ndarray: ...
    @property
    def score(self) -> Score: ...


Point = TypeVar("Point", bound=Scored)
# From a design, the present point and the cost that would be accepted, to the design's point, or None to pass it over.
Look = Callable[[np.ndarray, Point, float], Point | None]


class Cooling(NamedTuple):
    """The temperature falls from `hot` to `cold` in `steps` moves, or in the time left if that ends sooner."""

    steps: float
    hot: float
    cold: float
    toll_steps: float  # the share of steps that change a toll


class Walker(Generic[Point]):
    """It serves one thread, and looks at the clock after each `stride` of steps."""

    stride = 1

    def __init__(self, look: Look[Point], moves: Moves, chance: random.Random, memory: Memory | None = None) -> None:
        self.look, self._moves, self._memory = look, moves, memory or no_memory(moves.options)
        self._chance = np.random.default_rng(chance.getrandbits(64))

    def walk(self, current: Point, cooling: Cooling, run: Run) -> Point:
        """The best point met."""
        best, done, seconds = current, 0, run.remaining
        while done < cooling.steps and (left := run.remaining):
            progress = max(done / cooling.steps, 1 - left / seconds if seconds < math.inf else 0.0)
            ahead = np.minimum(progress + np.arange(min(self.stride, cooling.steps - done)) / cooling.steps, 1.0)
            temperatures = cooling.hot ** (1 - ahead) * cooling.cold**ahead
            current, best = self._advance(current, best, temperatures, cooling.toll_steps)
            done += len(temperatures)
        return best

    def mean_effect(self, start: Point, count: int, run: Run) -> float:
        """By how much a random move changes the cost."""
        effects = []
        for _ in range(count):
            if run.stopped:
                break
            design, _ = self._moves.propose(start.decisions, self._memory, self._chance, 0.0, 0.1)
            point = self.look(design, start, -math.inf)
            effects.append(abs(point.score.cost - start.score.cost) if point else 0.0)
        finite = [effect for effect in effects if math.isfinite(effect)]
        return float(np.mean(finite)) if finite else 0.0

    def _advance(self, current: Point, best: Point, temperatures: np.ndarray, toll_steps: float) -> tuple[Point, Point]:
        (temperature,) = temperatures
        design, allowance = self._moves.propose(current.decisions, self._memory, self._chance, temperature, toll_steps)
        violation, cost = current.score
        if np.array_equal(design, current.decisions) or not (point := self.look(design, current, cost + allowance)):
            return current, best
        if not violation:
            remember(self._memory, point.score.cost - cost)
        if point.score < (violation, cost + allowance):
            return point, point if point.score < best.score else best
        return current, best


def heat(effect: float, start: Score, best: Score, links: int) -> float:
    """What a link has gained on average, of which temperatures are shares.

    Good designs congest the roads, so a move near one can matter ten times its mean `effect` at the start.
    """
    gain = 0.0 if start.violation or best.violation else start.cost - best.cost
    return max(_LEAST_HEAT * effect, gain / links if math.isfinite(gain) else 0.0)
