"""Spatial branch and bound: boxes of designs are halved until a relaxation rules each of them out."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from roadopt.solvers.assignment.network import KernelNetwork
from roadopt.solvers.bounds.cuts import Cut
from roadopt.solvers.bounds.periods import next_weight
from roadopt.solvers.branching import Branch, Brancher, Tree
from roadopt.solvers.design.answer import Answer
from roadopt.solvers.design.descent import descend
from roadopt.solvers.design.judge import trusted
from roadopt.solvers.design.reading import best_of
from roadopt.solvers.design.rules import Box
from roadopt.solvers.design.search import beats
from roadopt.solvers.run import Run

# A range that seems to cost nothing still gets this share of what the bound lacks, or it would never be halved.
LEAST_DOUBT = 1e-10
_PLUNGE = 0.05
# The whole box is relaxed so many times, and more if its parts will start from it. For a part, halving gains more.
_QUICK_TRIES, _ROOT_TRIES = 3, 12
# If halving could remove no more than this share of what the bound lacks, the guess is at fault. The box is then
# relaxed again, so many times or for as long as its multiplier grows.
_WORTH_HALVING, _MOST_TRIES = 0.1, 8
# Whole steps make a guess swing. Its shift goes this share of the way, and its weight falls to no less than the second.
_SHIFT_STEP, _STEEPEST_FALL = 0.4, 0.75
# The judge sees the anchor of one box in so many.
_SAMPLING, _DESCENT = 64, 30


class Guess(NamedTuple):
    """What a relaxation starts from. Any values give a valid bound, and good ones a tight bound.

    The rival flow is that of drivers under the design `anchor`, who see `shift[period, link] / weight` more on each
    link. `weight` sets the multiplier of their inequality, and `price` is that of the budget if the relaxation has one.
    """

    anchor: np.ndarray
    weight: float
    shift: np.ndarray
    price: float = np.nan

    @classmethod
    def first(cls, anchor: np.ndarray, networks: Sequence[KernelNetwork]) -> Self:
        return cls(anchor, 1.0, np.zeros((len(networks), networks[0].size)))

    def improved(self, anchor: np.ndarray, shift: np.ndarray, excess: float, slack: float) -> Self:
        """`excess` is the bound's derivative by the multiplier, and `slack` what the box's width takes off that."""
        weight = max(next_weight(self.weight, excess + slack, slack), _STEEPEST_FALL * self.weight)
        shift = self.shift + _SHIFT_STEP * (self.weight * shift - self.shift)
        return self._replace(anchor=anchor, weight=weight, shift=shift)


class Relaxed(NamedTuple):
    """`doubt` is about what the width of each decision's range costs the cut, and `middle` is where to halve it."""

    cut: Cut
    doubt: np.ndarray
    guess: Guess
    middle: np.ndarray


class Relaxation(Protocol):
    def __call__(self, box: Box, guess: Guess, lack: float) -> Relaxed:
        """The box's bound is `lack` below the best design, so equilibria need be no more exact than that calls for."""


class _Node(NamedTuple):
    box: Box
    guess: Guess
    tries: int = 1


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
            cut, doubt, guess, middle = self._relaxation(box, guess, lack)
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
        hopeful = node.tries < _MOST_TRIES or guess.weight > 1.1 * node.guess.weight
        if doubt.sum() <= _WORTH_HALVING * (self.cutoff - bound) and hopeful:
            yield Branch(bound, _Node(box, guess, node.tries + 1))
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
