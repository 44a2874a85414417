"""Spatial branch and bound: boxes of designs are halved until a relaxation rules each of them out."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from roadopt.solvers.bounds.cuts import Cut
from roadopt.solvers.branching import Branch, Brancher, Tree
from roadopt.solvers.design.answer import Answer
from roadopt.solvers.design.descent import descend
from roadopt.solvers.design.judge import trusted
from roadopt.solvers.design.reading import best_of
from roadopt.solvers.design.rules import Box
from roadopt.solvers.design.search import beats
from roadopt.solvers.run import Run

_PLUNGE = 0.05
# The whole box is relaxed so many times, and more if its parts will start from it. For a part, halving gains more.
_QUICK_TRIES, _ROOT_TRIES = 3, 12
# While the multiplier still grows, halving is put off if it could remove no more than this share of that.
_WORTH_HALVING = 0.05
# An equilibrium's error may cost the bound this share of what it lacks.
_ERROR_SHARE = 0.02
# The judge sees the anchor of one box in so many.
_SAMPLING, _DESCENT = 64, 30


class Guess(NamedTuple):
    """What a relaxation starts from. Any values give a valid bound, and good ones a tight bound.

    The drivers' flows under the design `anchor` cap Beckmann's objective, and that cap has the multiplier `weight`.
    `price` is the multiplier of the budget, if the relaxation has one of its own.
    """

    anchor: np.ndarray
    weight: float
    price: float = np.nan


class Relaxed(NamedTuple):
    """`doubt` is about what the width of each decision's range costs the cut, and `middle` is where to halve it."""

    cut: Cut
    doubt: np.ndarray
    guess: Guess
    middle: np.ndarray


class Relaxation(Protocol):
    def __call__(self, box: Box, guess: Guess, error: float) -> Relaxed:
        """Inexact equilibria may lower the cut by about `error`."""


class _Node(NamedTuple):
    box: Box
    guess: Guess


def tighten(
    answer: Answer[Any], relaxation: Callable[[], Relaxation], box: Box, guess: Guess, run: Run, branching: bool = True
) -> None:
    """Raise the answer's floor, and take any better design that turns up.

    No design outside the box may be better than all within. Without `branching` it is only relaxed as a whole.
    """
    if answer.proven or answer.best.score.violation:
        return
    threads, tries = (run.threads, _ROOT_TRIES) if branching and not run.stopped else (1, _QUICK_TRIES)
    branchers = [_Boxes(answer, relaxation(), run, tries) for _ in range(threads)]
    tree = Tree(branchers, run, answer.sense, _PLUNGE, bound_only=True)
    answer.floor = tree.search(_Node(box, guess), answer.floor, np.inf if branching else 1)
    answer.note_limit(run)
    answer.figures["boxes"] = tree.nodes
    if beats((best := best_of(brancher.best for brancher in branchers)).score, answer.best.score):
        answer.record("branch and bound", answer.judge.evaluate(best.decisions, best))


class _Boxes(Brancher[_Node]):
    def __init__(self, answer: Answer[Any], relaxation: Relaxation, run: Run, first_tries: int) -> None:
        super().__init__(answer.gap, answer.best.score.cost)
        self.best, self._judge, self._relaxation, self._run = answer.best, answer.judge.fresh(), relaxation, run
        self._rules, self._rows, self._count = self._judge.rules, self._judge.rules.rows.toarray(), 0
        self._first_tries = first_tries

    def branches(self, bound: float, node: _Node) -> Iterator[Branch[_Node]]:
        if (box := self._rules.narrowed(node.box)) is None:
            return
        self._count, guess = self._count + 1, node.guess
        if (box.lower == box.upper).all() and self._offer(box.lower) and self._judge.choice.exact:
            yield Branch(self.cost)
            return
        for _ in range(self._first_tries if self._count == 1 else 1):
            guess = guess._replace(anchor=np.clip(guess.anchor, *box))
            lack = min(self.cost - bound, max(abs(self.cost), 1e-6))
            cut, doubt, guess, middle = self._relaxation(box, guess, _ERROR_SHARE * lack)
            cut = cut.charged(self._rows, self._rules.limit, box)
            if (bound := max(bound, cut.least(box))) >= self.cutoff:
                yield Branch(bound)
                return
            box, beyond = cut.narrowed(box, self.cutoff, self._rules.integer)
            yield Branch(beyond)
            if self._run.stopped:
                break
        if self._count % _SAMPLING == 0 and not self._run.stopped:
            self._offer(np.clip(guess.anchor, *box))
        doubt = np.where(box.lower < box.upper, doubt, 0.0)
        if doubt.sum() <= _WORTH_HALVING * (self.cutoff - bound) and guess.weight > 1.1 * node.guess.weight:
            yield Branch(bound, _Node(box, guess))
        elif doubt.max() > 0:
            for half in self._halves(box, int(doubt.argmax()), middle):
                yield Branch(max(bound, cut.least(half)), _Node(half, guess))
        else:
            yield Branch(bound)

    def _halves(self, box: Box, column: int, middle: np.ndarray) -> tuple[Box, Box]:
        lower, upper, whole = box.lower[column], box.upper[column], self._rules.integer[column]
        at = np.clip(middle[column], (3 * lower + upper) / 4, (lower + 3 * upper) / 4)
        at = np.floor(at) if whole else at
        return box.fixing(column, lower, at), box.fixing(column, at + whole, upper)

    def _offer(self, decisions: np.ndarray) -> bool:
        """Keep a design if it is the best so far. Return whether that is known."""
        trial = self._judge.evaluate(decisions, run=self._run)
        if trusted(trial) and trial.score < (0.0, self.cost) and not trial.score.violation:
            self.best = descend(self._judge, trial, self._run, _DESCENT)
            self.cost = self.best.score.cost
        return trusted(trial)
