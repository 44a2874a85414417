"""One run of simulated annealing, on any estimate of a design's score."""

import math
import random
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from roadopt.solvers.design.scores import Score
from roadopt.solvers.pricing.moves import Moves, Step
from roadopt.solvers.run import Run

# A move is mostly skipped if half of what it cost when last tried would already have it rejected.
_SKIP_CHANCE = 0.85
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


def walk(look: Look[Point], current: Point, moves: Moves, cooling: Cooling, chance: random.Random, run: Run) -> Point:
    """The best point met."""
    best, done, seconds = current, 0, run.remaining
    last_cost: dict[Step, float] = {}
    while done < cooling.steps and (left := run.remaining):
        progress = max(done / cooling.steps, 1 - left / seconds if seconds < math.inf else 0.0)
        temperature = cooling.hot ** (1 - progress) * cooling.cold**progress
        allowance = -temperature * math.log(1.0 - chance.random())
        move = moves.draw(current.decisions, chance, cooling.toll_steps)
        if sum(last_cost.get(step, 0.0) for step in move) > 2 * allowance and chance.random() < _SKIP_CHANCE:
            continue
        done += 1
        design, (violation, cost) = moves.apply(current.decisions, move, chance), current.score
        if design.tobytes() == current.decisions.tobytes() or not (point := look(design, current, cost + allowance)):
            continue
        if len(move) == 1 and math.isfinite(change := point.score.cost - cost) and not violation:
            last_cost[move[0].reversed()], last_cost[move[0]] = -change, change
        if point.score < (violation, cost + allowance):
            current, best = point, point if point.score < best.score else best
    return best


def heat(effect: float, start: Score, best: Score, links: int) -> float:
    """What a link has gained on average, of which temperatures are shares.

    Good designs congest the roads, so a move near one can matter ten times its mean `effect` at the start.
    """
    gain = 0.0 if start.violation or best.violation else start.cost - best.cost
    return max(_LEAST_HEAT * effect, gain / links if math.isfinite(gain) else 0.0)


def mean_effect(look: Look[Point], start: Point, moves: Moves, count: int, chance: random.Random, run: Run) -> float:
    """By how much a random move changes the cost."""
    effects = []
    for _ in range(count):
        if run.stopped:
            break
        point = look(moves.apply(start.decisions, moves.draw(start.decisions, chance, 0.1), chance), start, -math.inf)
        effects.append(abs(point.score.cost - start.score.cost) if point else 0.0)
    finite = [effect for effect in effects if math.isfinite(effect)]
    return float(np.mean(finite)) if finite else 0.0
