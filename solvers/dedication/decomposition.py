"""Branch and bound over the roads, on the relaxation that is solved pair by pair."""

import functools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from roadopt.formulations.assignment.setting import Setting
from roadopt.formulations.dedication.fleet import Fleet
from roadopt.formulations.network import value_of_time
from roadopt.instances import Instance
from roadopt.models.dedication import build
from roadopt.solvers.bounds.cuts import Cut
from roadopt.solvers.branching import Branch, Brancher, Tree
from roadopt.solvers.dedication.growth import detours, grown
from roadopt.solvers.dedication.problem import Dedication
from roadopt.solvers.dedication.relaxation import Relaxation
from roadopt.solvers.design.answer import Answer
from roadopt.solvers.design.reading import Trial
from roadopt.solvers.design.rules import Box
from roadopt.solvers.design.search import Search, beats
from roadopt.solvers.edits import Edits
from roadopt.solvers.equilibrium.kernel import load_kernel
from roadopt.solvers.run import Run

# The bound is taken after so many rounds. A node is split once they gain less than this share of what it lacks.
_ROUNDS, _WORTH_MORE_ROUNDS = 10, 0.05
# The root, and a node that has nothing to split, go on while they gain this share, unless that could take hours.
_WORTH_PATIENCE = 0.005
# A share this near to 0 or 1 counts as decided.
_WHOLE = 0.01
_THRESHOLDS = (0.5, 0.6, 0.9)
# The root's rounds get this share of a time limit, which leaves time to find a design.
_ROOT_SHARE, _PLUNGE = 0.55, 0.3


def decompose(answer: Answer[Dedication], box: Box, run: Run, branching: bool) -> None:
    """Raise the answer's floor, and take better designs. Without `branching` only the whole box is relaxed."""
    roads = _Roads(answer, box, run)
    tree = Tree([roads], run, answer.sense, _PLUNGE, bound_only=True)
    answer.floor = tree.search(box, answer.floor, np.inf if branching else 1)
    answer.note_limit(run)


@functools.cache
def load_decomposition() -> None:
    """Compile what it needs, or load that from disk."""
    load_kernel()
    trip = pd.DataFrame({"origin": [1], "destination": 2, "trips": 1.0})
    links = pd.DataFrame({"from": [1], "to": 2, "capacity": 1.0, "free_flow_time": 1.0})
    problem = Dedication(Instance(links, trip), Setting(), Fleet(0.5), build, Edits(), "decomposition")
    judge = problem.judge
    assert judge is not None
    (traffic,) = judge.quick().evaluate(problem.box.lower).day
    relaxation = Relaxation(problem, judge.rules, np.zeros(1), (traffic,), Run(threads=1))
    relaxation.improve(problem.box)
    relaxation.cut(problem.box)
    detours(traffic.graph, traffic.cost, traffic.trips, problem.automated)


class _Roads(Brancher[Box]):
    def __init__(self, answer: Answer[Dedication], box: Box, run: Run) -> None:
        problem, judge, best = answer.problem, answer.judge, answer.best
        super().__init__(answer.gap, np.inf if best.score.violation else best.score.cost)
        self._answer, self._box, self._run, self._at_root = answer, box, run, True
        self._patient = run.time_limit is not None or not problem.oversized
        self._rest, factor = problem.linear_cost
        self._scale = factor * value_of_time(problem.instance)
        self._relaxation = Relaxation(problem, judge.rules, self._rest.slope / self._scale, best.day, run)
        self._judge, self._polished = judge.quick(run.threads), set[bytes]()

    def branches(self, bound: float, node: Box) -> Iterator[Branch[Box]]:
        rules = self._judge.rules
        if (box := rules.narrowed(node)) is None:
            return
        if np.array_equal(*box):
            score = self._offer(self._answer.judge.evaluate(box.lower)).score
            if self._judge.choice.exact:
                yield Branch(np.inf if score.violation else score.cost)
                return
        cut = self._best_cut(box, self._run.part(_ROOT_SHARE) if self._at_root else self._run)
        if (bound := max(bound, cut.least(box))) < self.cutoff:
            self._polish(self._rounded(box))
        self._at_root = False
        if bound >= self.cutoff or not (doubt := self._doubt(box)).any():
            yield Branch(bound)
            return
        link, shares = int(doubt.argmax()), self._relaxation.shares
        for value in (0.0, 1.0) if shares[link] > 0.5 else (1.0, 0.0):
            if (half := rules.narrowed(box.fixing(link, value, value))) is not None:
                half, beyond = cut.narrowed(half, self.cutoff, rules.integer)
                yield Branch(beyond)
                yield Branch(cut.least(half), half)

    def _best_cut(self, box: Box, rounds: Run) -> Cut:
        """Improve the prices until the bound rules the box out or stops rising, or `rounds` has run out."""
        best, last = Cut(-np.inf, np.zeros(len(box.lower))), -np.inf
        while not rounds.stopped and (cut := self._next_cut(box, rounds)) is not None:
            least = cut.least(box)
            best = cut if least > best.least(box) else best
            if self._at_root:
                self._run.report(f"rate {self._answer.problem.fleet.rate:g}: bound {self._answer.sense * least:,.7g}")
                self._consider(self._rounded(box))
            patient = self._patient and (self._at_root or not self._doubt(box).any())
            worth = _WORTH_PATIENCE if patient else _WORTH_MORE_ROUNDS
            if least >= self.cutoff or best.least(box) - last <= worth * min(self.cost - least, abs(least)):
                break
            last = best.least(box)
        return best

    def _next_cut(self, box: Box, rounds: Run) -> Cut | None:
        for _ in range(_ROUNDS):
            if rounds.stopped or not self._relaxation.improve(box):
                break
        if (cut := self._relaxation.cut(box)) is None:
            return None
        return Cut(self._rest.constant + self._scale * cut.constant, self._scale * cut.slope)

    def _doubt(self, box: Box) -> np.ndarray:
        """By link, how much deciding its road may raise the bound."""
        split = np.minimum(self._relaxation.shares, 1 - self._relaxation.shares)
        return np.where((box.lower < box.upper) & (split > 0), split * (self._relaxation.stakes + 1e-9), 0.0)

    def _rounded(self, box: Box) -> np.ndarray:
        """The best of some designs that dedicate the roads with the largest shares."""
        designs = (np.clip(1.0 * (self._relaxation.shares > least), *box) for least in _THRESHOLDS)
        allowed = (self._judge.rules.closest(each, 1.0, box) for each in designs if not self._run.stopped)
        return min((each for each in allowed if each is not None), key=self._judge.score, default=box.lower)

    def _polish(self, decisions: np.ndarray) -> None:
        """Add the roads that look good, and then try the undecided ones one by one."""
        if self._run.stopped or decisions.tobytes() in self._polished:
            return
        self._polished.add(decisions.tobytes())
        judge, shares, cost = self._judge, self._relaxation.shares, self._rest.slope / self._scale
        found = grown(self._answer.problem, judge, judge.evaluate(decisions), self._box, cost, self._run)
        undecided = np.flatnonzero((shares > _WHOLE) & (shares < 1 - _WHOLE)).tolist()
        self._consider(Search(judge, self._run, self._box).stepped(found, undecided).decisions)

    def _consider(self, decisions: np.ndarray) -> None:
        if beats(self._judge.score(decisions), self._answer.best.score):
            self._offer(self._answer.judge.evaluate(decisions))

    def _offer(self, trial: Trial) -> Trial:
        if beats(trial.score, self._answer.best.score):
            self._answer.record("rounding", trial)
            self.cost = np.inf if trial.score.violation else trial.score.cost
        return trial
