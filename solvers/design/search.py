"""A search for any design problem, which needs nothing but the judge.

Few whole decisions are enumerated, and if there are no others that is a proof. Continuous decisions descend along their
sensitivities from several starts. Many decisions get an iterated local search, which can stop at any moment.
"""

import random
from collections.abc import Iterator, Sequence

import numpy as np

from roadopt.instances.errors import InfeasibleError
from roadopt.solvers.design.descent import descend
from roadopt.solvers.design.judge import NO_ROUTE, Judge, trusted
from roadopt.solvers.design.reading import Trial, best_of
from roadopt.solvers.design.rules import Box
from roadopt.solvers.design.scores import REJECTED
from roadopt.solvers.run import Run

# Without a time limit, a search may scan about this many links in all, within these numbers of equilibria.
_WORK, _FEWEST, _MOST = 4e7, 300, 20_000
# Evaluations for one descent, at least and per continuous decision, and how many kicks in a row may gain nothing.
_DESCENT, _DESCENT_EACH, _PATIENCE = 30, 5, 12
# With a time limit, the search is this many times as patient.
_WITH_LIMIT = 5
_GAIN, _NOTABLE_GAIN = 1e-9, 1e-5


class Search:
    """`best` is the best trial so far, and `proven` says whether all designs in the box have been tried."""

    def __init__(self, judge: Judge, run: Run, box: Box | None = None, patient: bool = False) -> None:
        """Without a time limit its effort is limited, unless it is `patient`."""
        self._judge, self._run, self._rules = judge, run, judge.rules
        self._box = self._rules.narrowed(box or self._rules.box) or box or self._rules.box
        self._chance, movable = random.Random(run.seed), self._box.lower < self._box.upper
        self._whole = np.flatnonzero(movable & self._rules.integer).tolist()
        self._smooth = np.flatnonzero(movable & ~self._rules.integer)
        self._descent = _DESCENT + _DESCENT_EACH * len(self._smooth)
        self._effort = float(np.clip(_WORK / judge.drivers.work, _FEWEST, _MOST))
        self._last = judge.equilibria + (self._effort if run.time_limit is None and not patient else np.inf)
        self.best, self.proven = Trial(self._box.lower, (), self._box.lower, REJECTED), False

    def phases(self, starts: Sequence[np.ndarray] = ()) -> Iterator[str]:
        """Improve `best`, and name each phase as it ends. Whatever the limit, the starts are evaluated."""
        judge, origin = self._judge, np.zeros(len(self._box.lower))
        self.best = best_of(judge.evaluate(self._allowed(start)) for start in (*starts, origin))
        yield "start"
        most = self._effort / (4 * self._descent if len(self._smooth) else 1)
        small = self._rules.count(self._box, self._chance, most) <= most
        if self._whole or len(self._smooth):
            self.improve(self.best)
            yield "local search"
        if small and (self._whole or not len(self._smooth)):
            self._enumerate(20 * most)
            yield "enumeration"
        if not self.proven:
            self._scan()
            self._iterate()
            yield "kicks"
        if len(self._smooth):
            self._offer(descend(judge, self.best, self._run, 4 * self._descent))
            yield "descent"

    def improve(self, start: Trial) -> Trial:
        """The local optimum below a trial, by steps of the whole decisions and descent of the others in turn."""
        current = self._descended(start)
        while self._whole and not self._spent:
            before, current = current, self.stepped(current, self._whole)
            current = current if current is before else self._descended(current)
            if not (len(self._smooth) and beats(current.score, before.score, _NOTABLE_GAIN)):
                break
        return current

    @property
    def _spent(self) -> bool:
        return self._run.stopped or self._judge.equilibria >= self._last

    def _offer(self, trial: Trial) -> Trial:
        if trial.score < self.best.score and trusted(trial):
            self.best = trial
        if not self.best.score.violation:
            self._run.report(f"searching: best {self._judge.objective(self.best):,.7g}")
        return trial

    def _descended(self, trial: Trial) -> Trial:
        return self._offer(descend(self._judge, trial, self._run, self._descent))

    def stepped(self, current: Trial, columns: Sequence[int]) -> Trial:
        """Take every step of the whole decisions in `columns` that gains, until none does."""
        while True:
            before = current
            for column in self._chance.sample(columns, len(columns)):
                for decisions in self._neighbours(current.decisions, column):
                    if self._spent:
                        return current
                    if beats(self._judge.score(decisions), current.score):
                        current = self._offer(self._judge.evaluate(decisions))
                        break
            if current is before:
                return current

    def _neighbours(self, decisions: np.ndarray, column: int) -> Iterator[np.ndarray]:
        """One up or down. Where the rules forbid that, the same in exchange for the opposite step elsewhere."""
        for step in (1, -1):
            if (moved := self._rules.moved(decisions, column, step, self._box)) is None:
                continue
            if self._keeps_rules(moved):
                yield moved
                continue
            others = [other for other in self._whole if moved[other] == decisions[other]]
            exchanges = (
                self._rules.moved(moved, other, -step, self._box) for other in self._chance.sample(others, len(others))
            )
            yield from (each for each in exchanges if each is not None and self._keeps_rules(each))

    def _keeps_rules(self, decisions: np.ndarray) -> bool:
        return bool((self._rules.rows @ decisions <= self._rules.limit).all())

    def _enumerate(self, most: float) -> None:
        judge, sure = self._judge, not len(self._smooth)
        for count, pattern in enumerate(self._rules.patterns(self._box)):
            if self._run.stopped or count > most:
                return
            if not len(self._smooth):
                sure &= trusted(self._offer(judge.evaluate(pattern.lower)))
                continue
            for start in (self.best.decisions, self._drawn(pattern, self._smooth)):
                if (decisions := self._repaired(np.clip(start, *pattern), 1.0, pattern)) is not None:
                    self._descended(judge.evaluate(decisions))
        self.proven = sure and judge.choice.exact and not judge.drivers.doubts
        if self.proven and judge.broken(self.best):
            if judge.broken(self.best) == [NO_ROUTE]:
                raise InfeasibleError("every design within the rules leaves some trips without a route that has room")
            raise InfeasibleError(
                "no design keeps the rules at its equilibrium; the closest breaks", judge.broken(self.best)
            )

    def _scan(self) -> None:
        """Try each continuous decision across its range, since a slope says nothing about what lies past a plateau."""
        for column in self._chance.sample(self._smooth.tolist(), min(len(self._smooth), _PATIENCE)):
            before, reach = self.best, self._judge.units[column]
            for step in (-1.0, -0.5, 0.5, 1.0):
                decisions = before.decisions.copy()
                decisions[column] += step * reach
                if not self._spent and self._rules.permits(decisions := np.clip(decisions, *self._box)):
                    self._offer(self._judge.evaluate(decisions, before))
            if beats(self.best.score, before.score, _NOTABLE_GAIN):
                self.improve(self.best)

    def _iterate(self) -> None:
        """Kick the best design, by turns a little and a lot, and search from there."""
        columns, idle = np.array([*self._whole, *self._smooth], dtype=int), 0
        patience = (_PATIENCE + min(len(columns), _PATIENCE)) * (1 if self._run.time_limit is None else _WITH_LIMIT)
        while len(columns) and idle < patience and not self._spent:
            before, many = self.best, self._chance.choice([1, 2, 3, len(columns)])
            kicked = np.array(self._chance.sample(columns.tolist(), min(many, len(columns))))
            wanted, weight = self._drawn(self._box, kicked), np.ones(len(self._box.lower))
            weight[kicked] = 1e3
            if (decisions := self._repaired(wanted, weight, self._box)) is not None:
                self.improve(self._judge.evaluate(decisions, before))
            idle = 0 if beats(self.best.score, before.score, _NOTABLE_GAIN) else idle + 1

    def _drawn(self, box: Box, columns: np.ndarray) -> np.ndarray:
        """The best design with some decisions drawn anew: at a bound, near zero, or anywhere within reach."""
        decisions, chance = self.best.decisions.copy(), self._chance
        for column in columns.tolist():
            lower, upper, now = box.lower[column], box.upper[column], decisions[column]
            reach = max(self._judge.units[column] * chance.choice([0.1, 0.3, 1, 1]), 2 * abs(now) * chance.random())
            if self._rules.integer[column]:
                value = now + chance.choice([step for step in (-1, 1) if lower <= now + step <= upper] or [0])
            elif chance.random() < 0.2:
                value = chance.choice([bound for bound in (lower, upper) if np.isfinite(bound)] or [0.0])
            else:
                centre = chance.choice([now, min(max(0.0, lower), upper)])
                value = chance.uniform(max(centre - reach, lower), min(centre + reach, upper))
            decisions[column] = value
        return decisions

    def _allowed(self, wanted: np.ndarray) -> np.ndarray:
        return self._rules.nearest(wanted, 1 / self._judge.units, self._box)

    def _repaired(self, wanted: np.ndarray, weight: np.ndarray | float, box: Box) -> np.ndarray | None:
        return self._rules.closest(wanted, weight / self._judge.units, box)


def beats(score: tuple[float, float], other: tuple[float, float], gain: float = _GAIN) -> bool:
    """By more than the share `gain`."""
    if score[0] or other[0]:
        return score[0] < other[0] * (1 - gain)
    return score[1] + gain * abs(score[1]) < other[1]
