"""Scores designs at their true equilibrium, by the planner's rules and objective, and makes the final check."""

import copy
from typing import Self

import numpy as np

from roadopt.instances.errors import InfeasibleError, SolverError
from roadopt.solvers.design.choice import Choice
from roadopt.solvers.design.drivers import TRUSTED_GAP, Day, Drivers, SubsidyError, largest_gap
from roadopt.solvers.design.effects import Effects, Kind, Placement
from roadopt.solvers.design.planner import Planner
from roadopt.solvers.design.reading import Reading, Trial
from roadopt.solvers.design.rules import Rules
from roadopt.solvers.design.scores import REJECTED, TOLERANCE, Score
from roadopt.solvers.run import Run, out_of_time

_GLANCE_GAP = 1e-3
UNFINISHED = 1e-300  # The least of all violations.
NO_ROUTE = "a route with room for every trip"


class Judge:
    """`gap` is that of its equilibria. With `ties` the planner also chooses among tied routes of constant time.

    `units` says how far each decision has to move to matter. A judge serves one thread.
    """

    def __init__(self, planner: Planner, drivers: Drivers, gap: float, ties: bool) -> None:
        self.planner, self.drivers, self.gap, self._ties = planner, drivers, gap, ties
        self._placement = Placement(planner.effects, drivers.no_effects)
        self.units = _units(planner, drivers)
        self.reading = Reading(planner, drivers.weights, self.units)
        self.rules, self.choice = Rules(planner, self.reading.scorer), Choice(self.reading)
        self.equilibria = 0
        self._scores: dict[bytes, Score] = {}
        self._plain: Trial | None = None

    def fresh(self, threads: int = 1) -> Self:
        """A judge whose drivers start from an empty network."""
        new = copy.copy(self)
        new.drivers, new._scores = self.drivers.fresh(threads), {}
        return new

    def quick(self, threads: int = 1, gap: float = TRUSTED_GAP / 10) -> Self:
        """A fresh judge for a search of very many designs, which has a count and a looser gap of its own."""
        new = self.fresh(threads)
        new.gap, new.equilibria = gap, 0
        return new

    def effects(self, decisions: np.ndarray) -> Effects:
        return self._placement.spread(self.planner.amounts(decisions))

    def evaluate(
        self,
        decisions: np.ndarray,
        near: Trial | None = None,
        gap: float | None = None,
        own: np.ndarray | None = None,
        run: Run | None = None,
    ) -> Trial:
        """`own` gives the user's own variables; without it they take their best values.

        A `run` can cut the equilibrium short, and then the trial is not to be `trusted`. So can the end of the call,
        and such a trial loses against any other that keeps the rules.
        """
        day = self._respond(decisions, near, gap or self.gap, run)
        if out_of_time() and (largest_gap(day) or 0.0) > max(gap or self.gap, TRUSTED_GAP):
            return _unfinished(self.assess(decisions, day, own))
        if not day or not (self._ties or self.choice.by_class):
            return self.assess(decisions, day, own)
        first = self.reading.trial(decisions, day, own)
        splits = [self.drivers.splits(each, self.choice.by_class, self._ties) for each in day]
        if out_of_time() and self.drivers.slow:
            return _unfinished(self.assess(decisions, day, own))
        return self.choice.best(first, splits, own is None)

    def plain(self) -> Trial:
        """With every decision at 0. It is solved once, and from an empty network, so it needs no further check."""
        if self._plain is None:
            self._plain = self.fresh(self.drivers.threads).evaluate(np.zeros(self.planner.decisions))
            self._scores[self._plain.decisions.tobytes()] = (
                self._plain.score if self.rules.box.holds(self._plain.decisions) else REJECTED
            )
        return self._plain

    def glance(self, decisions: np.ndarray, near: Trial) -> Trial:
        """A quick, rough evaluation, with whatever split between classes the drivers arrive at."""
        return self.assess(decisions, self._respond(decisions, near, _GLANCE_GAP, None))

    def assess(self, decisions: np.ndarray, day: Day, own: np.ndarray | None = None) -> Trial:
        """The trial of a design whose traffic is known."""
        if not day:
            return Trial(decisions, day, decisions, REJECTED)
        return self.choice.best(self.reading.trial(decisions, day, own), (), own is None)

    def score(self, decisions: np.ndarray) -> Score:
        """Remembered, for searches that come back to designs."""
        key = (decisions + 0.0).tobytes()
        if key not in self._scores:
            self._scores[key] = self.evaluate(decisions).score if self.rules.box.holds(decisions) else REJECTED
        return self._scores[key]

    def gradient(self, trial: Trial, row: np.ndarray) -> np.ndarray:
        """The derivative of `row @ x` by the decisions, with the drivers' response."""
        by_effect = np.zeros(len(self.planner.effects))
        for traffic, weights in zip(trial.day, self.reading.weights(trial.day, row), strict=True):
            if weights is not None:
                by_effect += self._placement.gather(traffic.gradient(weights))
        return row[: self.planner.decisions] + self.planner.amounts.pulled(trial.decisions, by_effect)

    def objective(self, trial: Trial) -> float:
        return self.planner.sense * trial.score.cost + 0.0

    def broken(self, trial: Trial) -> list[str]:
        """The names of the rules and bounds that a trial does not keep."""
        if not trial.day:
            return [NO_ROUTE]
        planner, (lower, upper) = self.planner, self.rules.box
        rows = np.flatnonzero(self.reading.scorer.violations(trial.x, self.reading.usual(trial.day), TOLERANCE))
        outside = np.abs(trial.decisions - np.clip(trial.decisions, lower, upper)) > TOLERANCE * self.units
        bounds = [f"the bounds of {planner.variables[column].name}" for column in np.flatnonzero(outside)]
        return [*map(planner.name, rows.tolist()), *bounds]

    def checked(self, found: Trial, run: Run) -> Trial:
        """The final check: the equilibrium is solved again from an empty network, and every rule has to hold.

        Once time is up, it is solved from the flows that were found. A little later those stand, with their own gap.
        """
        slow, known = self.drivers.slow, largest_gap(found.day) is not None
        if known and (found is self._plain or (out_of_time() and (slow or trusted(found)))) and not self.broken(found):
            return found._replace(score=Score(0.0, found.score.cost))
        cold = self.fresh(run.threads).evaluate(found.decisions, found if slow and known and run.stopped else None)
        if not cold.day:  # If a subsidy is the cause, this says so.
            self.drivers.under(self.drivers.networks[0], self.effects(found.decisions))
        # Where the planner's choice is not proven to be the best, the search may have met a better one.
        trials = [cold, found] if trusted(found) else [cold]
        trials = trials[::-1] if cold.score.violation == UNFINISHED and found.day else trials
        for trial in trials if self.choice.exact else sorted(trials, key=lambda each: each.score):
            if not self.broken(trial):
                return trial._replace(score=Score(0.0, trial.score.cost))
        if any(np.isnan(traffic.flow).any() for traffic in cold.day):
            raise SolverError("the solver failed on the drivers' problem; check that it is convex, smooth and bounded")
        found_when = "before the run stopped" if run.stopped else "by the search"
        message = f"no design found {found_when} keeps, at its true equilibrium"
        raise InfeasibleError(message, self.broken(cold), proven=False)

    def _respond(self, decisions: np.ndarray, near: Trial | None, gap: float, run: Run | None) -> Day:
        self.equilibria += 1
        try:
            return self.drivers.respond(self.effects(decisions), gap, () if near is None else near.day, run)
        except SubsidyError:
            self.drivers.doubts.add("Designs with a subsidy worth more than a link's free-flow time were passed over.")
            return ()


def trusted(trial: Trial) -> bool:
    return (largest_gap(trial.day) or 0.0) <= TRUSTED_GAP


def _unfinished(trial: Trial) -> Trial:
    return trial._replace(score=Score(trial.score.violation or UNFINISHED, trial.score.cost))


def _units(planner: Planner, drivers: Drivers) -> np.ndarray:
    """A decision's range, unless less of it already charges the worth of a whole trip or adds many roads' capacity."""
    count, network = planner.decisions, drivers.networks[0]
    lower, upper = planner.lower[:count], planner.upper[:count]
    if planner.integer[:count].all():
        return np.ones(count)
    arrays, empty = network.instance.network, network.times(np.zeros(network.size))[network.on_links]
    capacity = network.capacity[np.isfinite(network.capacity) & ~network.constant[network.on_sites]]
    much = {
        Kind.TOLL: empty.mean() * np.sqrt(len(empty)) * 4 / drivers.toll_factors.min(),
        Kind.CAPACITY: 2 * max(np.median(capacity) if len(capacity) else 0.0, arrays.pair_load.mean()),
    }
    somewhere = np.clip(1.0, lower, upper)
    slopes = abs(planner.amounts.jacobian(somewhere)).tocoo()
    effect = np.array([much.get(each.kind, 1.0) or 1.0 for each in planner.effects])
    strength = np.zeros(count)
    np.maximum.at(strength, slopes.col, slopes.data / effect[slopes.row])
    units = np.minimum(upper - lower, np.divide(1.0, strength, out=np.full(count, np.inf), where=strength > 0))
    return np.where(planner.integer[:count] | (units == 0) | np.isinf(units), 1.0, units)
