"""Branch and bound on the true equilibrium.

A new link can make traffic worse, so a set of designs is dropped only for one of these reasons: the rules forbid
it, it strands trips, or a relaxation shows that it cannot beat the best design.
"""

import heapq
import itertools
from typing import NamedTuple

import numpy as np

from roadopt.instances.errors import InfeasibleError, SolverError
from roadopt.solvers.run import Run, Status
from roadopt.solvers.selection.judge import Judge, Trial
from roadopt.solvers.selection.problem import Outcome
from roadopt.solvers.selection.relaxation import Cut, Relaxation
from roadopt.solvers.selection.rules import Designs, Rules, objective_floor

# An equilibrium with a wider gap than this says nothing about its design.
_TRUSTED_GAP = 1e-8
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


class BranchAndBound:
    """Takes the node of least bound and dives from it, building first. Building leaves the relaxation as it is."""

    def __init__(self, judge: Judge, run: Run, gap: float) -> None:
        self._judge, self._run, self._gap = judge, run, gap
        self._rules = Rules(judge)
        self._relaxation = Relaxation(judge, objective_floor(judge), run)
        self._caps = [Relaxation(judge, cap, run) for cap in self._rules.time_caps]
        self._nodes, self._order = [_Node(-np.inf, 0, self._rules.all)], itertools.count(-1, -1)
        self._best: Trial | None = None
        self._closed = np.inf  # The least bound among the nodes that are done with.
        self._seen: dict[bytes, tuple[float, float] | None] = {}
        # What dropping each candidate has cost per unit of its flow, as a sum and a count.
        self._losses, self._drops = np.zeros((2, len(judge.candidates)))

    def solve(self) -> Outcome:
        """Whatever the time limit, the first design is evaluated and the root is bounded."""
        self._keep(self._judge.evaluate(self._judge.fewest_links()))
        self._dive()
        while self._nodes and self._nodes[0].bound < self._cutoff and not self._run.stopped:
            self._dive()
        return self._outcome()

    @property
    def _cost(self) -> float:
        return np.inf if self._best is None or self._best.score.violation else self._best.score.cost

    @property
    def _cutoff(self) -> float:
        cost = self._cost
        return cost - self._gap * abs(cost) if cost < np.inf else cost

    def _dive(self) -> None:
        node, sense = heapq.heappop(self._nodes), self._judge.leader.matrix.sense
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
        if bound >= self._cutoff or self._visit(designs.built) is None:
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

    def _cut(self, relaxation: Relaxation, designs: Designs, cutoff: float, *beckmann: float) -> Cut:
        """A cut that is just exact enough to tell on which side of the cutoff the bound lies."""
        for cut in relaxation.cuts(designs.allowed, *beckmann):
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
        cost, beckmann = self._visit(designs.built) or (np.inf, np.inf)
        if not bound < self._cutoff < cost < np.inf:
            return bound
        # The bound is about cost − anarchy / weight − fall * weight.
        anarchy, margin = cost - bound, cost - self._cutoff
        weight = min(np.sqrt(anarchy / fall) if fall else np.inf, 4 * anarchy / margin, 1e6)
        return self._least(self._cut(self._relaxation, designs, self._cutoff, weight, beckmann), designs)

    def _worth(self, cut: Cut) -> np.ndarray:
        """What dropping each candidate would add to the relaxation, by pseudo-costs. It only steers the search."""
        usual = self._losses.sum() / self._drops.sum() if self._losses.any() else self._relaxation.usual_price
        return cut.flow * np.where(self._drops > 0, self._losses / np.maximum(self._drops, 1), usual)

    def _visit(self, built: np.ndarray) -> tuple[float, float] | None:
        """A design's cost and Beckmann's objective: infinite if it strands trips, and None if they are not known."""
        key = np.packbits(built).tobytes()
        if key not in self._seen:
            self._seen[key] = self._keep(self._judge.evaluate(built, self._run))
        return self._seen[key]

    def _keep(self, trial: Trial | None) -> tuple[float, float] | None:
        if trial is None:
            return np.inf, np.inf
        if (trial.traffic.gap or 0.0) > _TRUSTED_GAP:
            return None
        if self._best is None or trial.score < self._best.score:
            self._best = trial
        return trial.score.cost, trial.beckmann

    def _outcome(self) -> Outcome:
        judge, bound = self._judge, min(self._closed, self._nodes[0].bound if self._nodes else np.inf)
        if self._best is None or self._best.score.violation:
            if bound < np.inf:
                raise SolverError("the search stopped before it found a design that serves all trips within the rules")
            if self._best is None:
                raise InfeasibleError("every design within the budget and the rules leaves some trips without a route")
            broken = judge.leader.broken(self._best.x)
            raise InfeasibleError("no design keeps the rules at its equilibrium; the closest tried breaks", broken)
        status = Status.OPTIMAL if bound >= self._cutoff else self._run.status(Status.STALLED)
        best = judge.without_unused(self._best)
        proven = judge.leader.matrix.sense * min(bound, best.score.cost) if bound > -np.inf else None
        relaxations = sum(relaxation.solves for relaxation in (self._relaxation, *self._caps))
        figures = {"equilibria": judge.equilibria, "relaxations": relaxations}
        return Outcome(status, best.traffic, judge.leader.objective(best.score), proven, figures)
