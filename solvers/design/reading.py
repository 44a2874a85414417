"""Between a day's traffic and the planner's vector x: values one way, and derivatives the other."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from roadopt.solvers.design.drivers import Day
from roadopt.solvers.design.planner import Placed, Planner
from roadopt.solvers.design.scores import Score, Scorer
from roadopt.solvers.design.traffic import Weights


class Trial(NamedTuple):
    """A design with its traffic. `x` has the planner's columns, of which `decisions` are the first."""

    decisions: np.ndarray
    day: Day
    x: np.ndarray
    score: Score


def best_of(trials: Iterable[Trial]) -> Trial:
    return min(trials, key=lambda trial: trial.score)


class Reading:
    """`units` are the usual sizes of the decisions, and `weights` those of the periods."""

    def __init__(self, planner: Planner, weights: Sequence[float], units: np.ndarray) -> None:
        self.planner, self.scorer, self._weights, self._units = planner, Scorer(planner), weights, units
        self._resting = np.clip(0.0, planner.lower, planner.upper)[planner.known :]

    def trial(self, decisions: np.ndarray, day: Day, own: np.ndarray | None = None) -> Trial:
        """`own` gives the user's own variables, which otherwise are as near 0 as their bounds allow."""
        outcomes = [self.values(placed, day)[placed.entries] for placed in self.planner.used]
        x = np.concatenate([decisions, *outcomes, self._resting if own is None else own])
        return Trial(decisions, day, x, self.scorer.score(x, lambda: self.usual(day)))

    def values(self, placed: Placed, day: Day) -> np.ndarray:
        if placed.period is not None:
            return placed.outcome.value(day[placed.period])
        return np.dot(self._weights, [placed.outcome.value(traffic) for traffic in day])

    def usual(self, day: Day) -> np.ndarray:
        """Each column's usual size, which for an outcome is the mean of its entries."""
        usual = np.append(self._units, np.zeros(len(self.planner.variables) - len(self._units)))
        for placed in self.planner.used:
            usual[placed.columns] = np.abs(self.values(placed, day)).mean()
        return usual

    def weights(self, day: Day, row: np.ndarray) -> list[Weights | None]:
        """By period, the weights on its quantities that make up `row @ x`, or None if there are none."""
        weights: list[Weights | None] = [None] * len(day)
        for placed in self.planner.used:
            if row[placed.columns].any():
                amounts = np.zeros(len(placed.component))
                amounts[placed.entries] = row[placed.columns]
                for period, share in enumerate(self._weights) if placed.period is None else [(placed.period, 1.0)]:
                    weights[period] = into = weights[period] or day[period].weights()
                    placed.outcome.weigh(day[period], share * amounts, into)
        return weights

    def load(self, trial: Trial, model: Any) -> None:
        """Put a trial's decisions, own variables and all its outcomes into the planner's model, or one built like it.

        An outcome that the model calculates from its drivers' variables takes the true value in place of that.
        """
        planner = self.planner
        chosen = [*range(planner.decisions), *range(planner.known, len(trial.x))]
        parts = [(planner.variables[column], [trial.x[column]]) for column in chosen]
        for component, values in parts + [(each.component, self.values(each, trial.day)) for each in planner.outcomes]:
            if (own := component if model is planner.model else model.find_component(component)) is not None:
                for entry, value in zip(own.values() if own.is_indexed() else [own], values, strict=False):
                    entry.set_value(float(value), **({"skip_validation": True} if entry.is_variable_type() else {}))
