"""What the search expects of a relaxation before it solves one. A wrong guess costs time, and never a design.

The planner's routes beat the drivers' by the *anarchy* A. A multiplier λ on Beckmann's objective wins back all of that
but about A / (1 + κ λ). It costs λ times the *fall*, which is how far the free links could lower that objective.
"""

import math
from typing import NamedTuple

import numpy as np

from roadopt.solvers.selection.relaxation import Routing

# A bound is meant to have so many times the room that it needs for what its multiplier leaves of the anarchy.
_AMPLE = 2.2
# No candidate is taken to matter less than this share of the average.
_LEAST_RATE = 0.02


class Outlook(NamedTuple):
    """About the planner's cost and Beckmann's objective, when the drivers may use all links that a routing allows."""

    cost: float
    beckmann: float


class Anarchy(NamedTuple):
    """`size` is A. At λ = 0 the planner's routes lie above the drivers' in Beckmann's objective by `detour`, or κ A."""

    size: float = 0.0
    detour: float = 0.0

    def share(self, multiplier: float) -> float:
        """How much of the anarchy is left."""
        return self.size / (self.size + self.detour * multiplier) if self.size else 0.0

    def loss(self, multiplier: float, fall: float) -> float:
        """By how much a bound lies below the drivers' cost."""
        return self.size * self.share(multiplier) + multiplier * fall

    def outlook(self, routing: Routing) -> Outlook:
        if routing.beckmann == np.inf:
            return Outlook(np.inf, np.inf)
        share = self.share(routing.multiplier)
        beckmann = routing.beckmann - self.detour * share**2
        return Outlook(routing.value + routing.error / 2 - routing.multiplier * beckmann + self.size * share, beckmann)

    def multiplier(self, fall: float, margin: float) -> float:
        """The one of least loss, or a smaller one that is ample for a loss of `margin`, and is solved sooner."""
        if not fall < self.detour:
            return 0.0
        best = math.sqrt(self.detour / fall) if fall else math.inf
        ample = _AMPLE * self.size / margin if margin > 0 else math.inf
        return max(min(best, ample) - 1, 0.0) * self.size / self.detour


class PseudoCosts:
    """What dropping each candidate adds to the two parts of an `Outlook`, per unit of the planner's flow on it."""

    def __init__(self, count: int, usual: Outlook) -> None:
        self._changes, self._flows = np.zeros((2, count)), np.zeros(count)
        self._usual = np.c_[list(usual)]
        self.rates = self._usual + self._changes

    def learn(self, flow: np.ndarray, before: Outlook, after: Outlook) -> None:
        """`flow` is 0 but on the candidates that were dropped, which share the change as they were guessed to."""
        change, guess = (after.cost - before.cost, after.beckmann - before.beckmann), flow * self.rates
        if not (math.isfinite(sum(change)) and (total := guess.sum(axis=1)).all()):
            return
        self._changes += guess * (change / total)[:, None]
        self._flows += flow
        usual = np.maximum(self._changes.sum(axis=1, keepdims=True) / self._flows.sum(), _LEAST_RATE * self._usual)
        own = np.where(self._flows > 0, self._changes / np.maximum(self._flows, 1e-300), usual)
        self.rates = np.maximum(own, _LEAST_RATE * usual)
