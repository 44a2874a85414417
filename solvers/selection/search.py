"""Branch and bound on the true equilibrium.

A new link can make traffic worse, so a set of designs is dropped only for one of these reasons: the rules forbid
it, it strands trips, or a relaxation shows that it cannot beat the best design.
"""

import heapq
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from roadopt.instances.errors import InfeasibleError, SolverError
from roadopt.solvers.design.answer import Answer, search
from roadopt.solvers.design.drivers import Wardrop
from roadopt.solvers.design.judge import trusted
from roadopt.solvers.design.reading import Trial
from roadopt.solvers.equilibrium.method import paid
from roadopt.solvers.run import Status
from roadopt.solvers.selection.measures import objective_floor, time_caps
from roadopt.solvers.selection.problem import Selection
from roadopt.solvers.selection.relaxation import Cut, Relaxation
from roadopt.solvers.selection.rules import Designs, Knapsacks

# A link is guessed to lower Beckmann's objective by this share of what it saves the planner. The bound from that
# objective is tried once the guess for all free links is below the second share of what the node lacks.
_BECKMANN_SHARE, _SMALL_SHARE = 0.3, 0.2


class _Node(NamedTuple):
    """`cut` is the parent's, and `dropped` the candidate that the branch has ruled out, if it has."""

    bound: float
    order: int
    designs: Designs
    cut: Cut | None = None
    dropped: int | None = None


def branch_and_bound(answer: Answer[Selection]) -> None:
    """The relaxations know only the kernel's drivers, so those of the user's own get the general search."""
    if isinstance(answer.problem.drivers, Wardrop):
        _BranchAndBound(answer).solve()
    else:
        search(answer)
    answer.record("unused links", answer.problem.without_unused(answer.judge, answer.best))


def beckmann(trial: Trial, weights: Sequence[float]) -> float:
    """What the drivers minimise, over the periods."""
    terms = [each.integrals.sum() + paid(each.surcharge, each.class_flow).sum() for each in trial.day]
    return float(np.dot(weights, terms))


class _BranchAndBound:
    """Takes the node of least bound and dives from it, building first. Building leaves the relaxation as it is."""

    def __init__(self, answer: Answer[Selection]) -> None:
        problem, judge, run = answer.problem, answer.judge, answer.run
        self._answer, self._judge, self._run, self._gap = answer, judge, run, answer.gap
        self._rules = Knapsacks(judge.rules)
        self._relaxation = Relaxation(problem, objective_floor(judge), run)
        self._caps = [Relaxation(problem, cap, run) for cap in time_caps(judge)]
        self._nodes, self._order = [_Node(-np.inf, 0, self._rules.all)], itertools.count(-1, -1)
        self._best: Trial | None = None
        self._closed = np.inf  # The least bound among the nodes that are done with.
        self._seen: dict[bytes, tuple[float, float] | None] = {}
        # What dropping each candidate has cost per unit of its flow, as a sum and a count.
        self._losses, self._drops = np.zeros((2, len(problem.candidates)))

    def solve(self) -> None:
        """Whatever the time limit, the first design is evaluated and the root is bounded."""
        self._keep(self._judge.evaluate(self._judge.rules.nearest(np.zeros(len(self._losses)))))
        self._dive()
        while self._nodes and self._nodes[0].bound < self._cutoff and not self._run.stopped:
            self._dive()
        self._conclude()

    @property
    def _cost(self) -> float:
        return np.inf if self._best is None or self._best.score.violation else self._best.score.cost

    @property
    def _cutoff(self) -> float:
        cost = self._cost
        return cost - self._gap * abs(cost) if cost < np.inf else cost

    def _dive(self) -> None:
        node, sense = heapq.heappop(self._nodes), self._judge.planner.sense
        known = f": best {sense * self._cost:,.7g}, bound {sense * node.bound:,.7g}"
        self._run.report(f"branching{known if np.isfinite(self._cost - node.bound) else ''}")
        while children := self._children(node):
            without, node = children
            heapq.heappush(self._nodes, without)
            if self._run.stopped:
                heapq.heappush(self._nodes, node)
                return

    def _children(self, node: _Node) -> list[_Node]:
        """The two halves of a node, or none if it is settled."""
        designs = self._rules.narrowed(node.designs)
        if designs is None:
            return []
        bound, cut = self._relax(node, designs)
        if bound < self._cutoff and designs.free.any():
            worth = self._worth(cut) * designs.free
            bound = max(bound, self._beckmann_bound(designs, bound, worth.sum()))
            if bound < self._cutoff:
                candidate = int(np.where(designs.free, worth, -1.0).argmax())
                without, built = designs.branches(candidate)
                return [
                    _Node(max(bound, self._least(cut, without)), next(self._order), without, cut, candidate),
                    _Node(bound, next(self._order), built, cut),
                ]
        if bound >= self._cutoff or self._visit(designs.built) is None or not self._judge.choice.exact:
            self._closed = min(self._closed, bound)
        return []

    def _relax(self, node: _Node, designs: Designs) -> tuple[float, Cut]:
        """A node's bound and cut. The parent's cut will do if it settles the node, or allows the same links."""
        bound, old = node.bound, node.cut
        if old is not None:
            bound = max(bound, self._least(old, designs))
            if bound >= self._cutoff or (old.allowed == designs.allowed).all():
                return bound, old
        for cap in self._caps:
            if self._least(cut := self._cut(cap, designs, 0.0), designs) > 0:
                return np.inf, cut
        cut = self._cut(self._relaxation, designs, self._cutoff)
        if old is not None and node.dropped is not None and old.flow[node.dropped] > 0 and np.isfinite(cut.value):
            self._losses[node.dropped] += max(cut.value - old.value, 0.0) / old.flow[node.dropped]
            self._drops[node.dropped] += 1
        return max(bound, self._least(cut, designs)), cut

    def _least(self, cut: Cut, designs: Designs) -> float:
        return cut.constant + self._rules.least(cut.slope, designs)

    def _cut(self, relaxation: Relaxation, designs: Designs, cutoff: float, *capped: float) -> Cut:
        """A cut that is just exact enough to tell on which side of the cutoff the bound lies."""
        for cut in relaxation.cuts(designs.allowed, *capped):
            if not 0 < cutoff - self._least(cut, designs) <= cut.error < np.inf:
                break
        return cut

    def _beckmann_bound(self, designs: Designs, bound: float, worth: float) -> float:
        """A new link never raises Beckmann's objective, so its value with only `built` caps it for all the designs.

        That closes most of the distance between the planner's routes and the drivers', if the free links matter little.
        """
        fall = _BECKMANN_SHARE * worth
        if not fall < _SMALL_SHARE * (self._cutoff - bound) < np.inf:
            return bound
        cost, most = self._visit(designs.built) or (np.inf, np.inf)
        if not bound < self._cutoff < cost < np.inf:
            return bound
        # The bound is about cost − anarchy / weight − fall * weight.
        anarchy, margin = cost - bound, cost - self._cutoff
        weight = min(np.sqrt(anarchy / fall) if fall else np.inf, 4 * anarchy / margin, 1e6)
        return self._least(self._cut(self._relaxation, designs, self._cutoff, weight, most), designs)

    def _worth(self, cut: Cut) -> np.ndarray:
        """What dropping each candidate would add to the relaxation, by pseudo-costs. It only steers the search."""
        usual = self._losses.sum() / self._drops.sum() if self._losses.any() else self._relaxation.usual_price
        return cut.flow * np.where(self._drops > 0, self._losses / np.maximum(self._drops, 1), usual)

    def _visit(self, built: np.ndarray) -> tuple[float, float] | None:
        """A design's cost and Beckmann's objective: infinite if it strands trips, and None if they are not known."""
        key = np.packbits(built).tobytes()
        if key not in self._seen:
            self._seen[key] = self._keep(self._judge.evaluate(built.astype(float), run=self._run))
        return self._seen[key]

    def _keep(self, trial: Trial) -> tuple[float, float] | None:
        if not trial.day:
            return np.inf, np.inf
        if not trusted(trial):
            return None
        if self._best is None or trial.score < self._best.score:
            self._best = trial
        return trial.score.cost, beckmann(trial, self._judge.drivers.weights)

    def _conclude(self) -> None:
        answer, bound = self._answer, min(self._closed, self._nodes[0].bound if self._nodes else np.inf)
        if self._best is None or self._best.score.violation:
            if bound < np.inf and self._run.stopped:
                raise SolverError("the search stopped before it found a design that serves all trips within the rules")
            if self._best is None:
                raise InfeasibleError("every design within the budget and the rules leaves some trips without a route")
            message = "no design keeps the rules at its equilibrium; the closest tried breaks"
            raise InfeasibleError(message, self._judge.broken(self._best), proven=bound == np.inf)
        answer.record("branch and bound", self._best)
        answer.floor = min(bound, self._best.score.cost)
        answer.unproven = Status.STALLED if self._judge.choice.exact else Status.FEASIBLE
        relaxations = sum(relaxation.solves for relaxation in (self._relaxation, *self._caps))
        answer.figures |= {"equilibria": self._judge.equilibria, "relaxations": relaxations}
