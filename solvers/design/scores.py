"""Whether a rule holds, and by how much it is broken.

Both are measured against the terms of the row that are inexact: outcomes, and continuous variables off their bounds.
Whole numbers are exact. So neither the row's scale nor a big-M on a binary variable has any part in the verdict.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from roadopt.instances.errors import InputError
from roadopt.solvers.design.planner import Planner

# A search keeps to half of this, so that its best design passes the final check.
TOLERANCE = 1e-6
_ROUNDING = 4 * float(np.finfo(float).eps)
# An outcome near zero is as inexact as one of this share of its usual size.
_FLOOR = 1e-3


class Score(NamedTuple):
    """Lower is better: first the violation of the rules, then the objective as one to minimise."""

    violation: float
    cost: float


REJECTED = Score(np.inf, np.inf)


class Scorer:
    def __init__(self, planner: Planner) -> None:
        self._planner, self._linear = planner, abs(planner.formulas.linear)
        self._is_outcome = np.zeros(len(planner.variables), dtype=bool)
        self._is_outcome[planner.decisions : planner.known] = True
        smallest = [row.min(initial=np.inf) for row in np.split(self._linear.data, self._linear.indptr[1:-1])]
        self._noise = 1e-9 * np.nan_to_num(smallest, posinf=0.0)
        self._noise[planner.formulas.curved], self._noise[0] = 0.0, np.inf

    def score(self, x: np.ndarray, usual: Callable[[], np.ndarray], tolerance: float = TOLERANCE / 2) -> Score:
        """`usual` gives each column's usual size. It is asked only if a rule is in doubt."""
        values = self._planner.formulas(x)
        if np.isnan(values).any():
            return REJECTED
        doubtful = (values > self._noise).any()
        violation = self.violations(x, usual(), tolerance, values).sum() if doubtful else 0.0
        return Score(float(violation), float(values[0]))

    def violations(
        self, x: np.ndarray, usual: np.ndarray, tolerance: float = TOLERANCE / 2, values: np.ndarray | None = None
    ) -> np.ndarray:
        """By row, as shares of the row's size. They are 0 within the tolerance."""
        planner, size = self._planner, np.abs(x)
        values = planner.formulas(x) if values is None else values
        if not (over := ~(values <= self._noise)).any():
            return np.zeros(len(values))
        slopes = abs(planner.formulas.jacobian(x)) if planner.formulas.curved.any() else self._linear
        exact = planner.integer | (~self._is_outcome & ((x == planner.lower) | (x == planner.upper)))
        inexact = slopes @ np.where(exact, 0.0, np.maximum(size, _FLOOR * usual * self._is_outcome))
        rounding = _ROUNDING * (slopes @ size + np.abs(planner.formulas.constant))
        broken = over & ~(values <= tolerance * inexact + rounding)
        if (lost := over & ~broken & (values > 1e3 * tolerance * inexact) & (inexact > 0)).any():
            raise InputError(
                f"the big-M in {planner.name(int(lost.argmax()))} is so large that rounding hides the rest"
            )
        return np.where(broken, np.nan_to_num(values / self.sizes(x, usual), nan=np.inf), 0.0)

    def sizes(self, x: np.ndarray, usual: np.ndarray) -> np.ndarray:
        """How much each row varies when its continuous columns change by their size, or else its integers by one."""
        planner = self._planner
        slopes = abs(planner.formulas.jacobian(x)) if planner.formulas.curved.any() else self._linear
        sizes = slopes @ np.where(planner.integer, 0.0, np.maximum(np.abs(x), usual))
        for instead in (slopes @ np.ones(len(x)), np.abs(planner.formulas.constant), 1.0):
            sizes = np.where(sizes > 0, sizes, instead)
        return sizes
