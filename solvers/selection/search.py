"""Branch and bound on the true equilibrium, after LeBlanc (1975).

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
    """`dropped` is the candidate whose loss made the node, with its flow and the relaxation's value before that."""

    bound: float
    order: int
    designs: Designs
    dropped: tuple[int, float, float] | None = None


class BranchAndBound:
    """Takes the node of least bound and dives from it, always building. Building leaves the relaxation as it is."""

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
        """The first design's equilibrium is solved to its end, so that there is an answer at any time limit."""
        self._keep(self._judge.evaluate(self._judge.fewest_links()))
        while self._nodes and self._nodes[0].bound < self._cutoff:
            self._dive(heapq.heappop(self._nodes))
            if self._run.stopped:
                break
            sense = self._judge.leader.matrix.sense
            self._run.report(f"branching: best {sense * self._cost:,.7g}, bound {sense * self._bound:,.7g}")
        return self._outcome()

    @property
    def _cost(self) -> float:
        return np.inf if self._best is None or self._best.score.violation else self._best.score.cost

    @property
    def _cutoff(self) -> float:
        cost = self._cost
        return cost - self._gap * abs(cost) if cost < np.inf else cost

    @property
    def _bound(self) -> float:
        return min(self._cost, self._closed, self._nodes[0].bound if self._nodes else np.inf)

    def _dive(self, node: _Node) -> None:
        bound, designs, cut = node.bound, self._rules.narrowed(node.designs), None
        while designs is not None:
            if cut is not None:
                bound = max(bound, self._least(cut, designs))
            if bound < self._cutoff and (cut is None or (cut.allowed != designs.allowed).any()):
                if any(self._least(self._cut(cap, designs, 0.0), designs) > 0 for cap in self._caps):
                    return
                first, cut = cut is None, self._cut(self._relaxation, designs, self._cutoff)
                bound = max(bound, self._least(cut, designs))
                if first and node.dropped is not None:
                    self._learn(cut, *node.dropped)
            if cut is None or bound >= self._cutoff or self._run.stopped:
                break
            if not designs.free.any():
                if self._visit(designs.built) is not None:
                    return
                break
            worth = self._worth(cut) * designs.free
            bound = max(bound, self._beckmann_bound(designs, bound, worth.sum()))
            if bound >= self._cutoff:
                break
            candidate = int(np.where(designs.free, worth, -1.0).argmax())
            without, built = designs.branches(candidate)
            dropped = candidate, cut.flow[candidate], cut.value
            sibling = _Node(max(bound, self._least(cut, without)), next(self._order), without, dropped)
            heapq.heappush(self._nodes, sibling)
            designs = self._rules.narrowed(built)
        if designs is not None:
            self._closed = min(self._closed, bound)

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

    def _learn(self, cut: Cut, candidate: int, flow: float, before: float) -> None:
        if flow > 0 and np.isfinite(cut.value):
            self._losses[candidate] += max(cut.value - before, 0.0) / flow
            self._drops[candidate] += 1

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
        judge, bound = self._judge, self._bound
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
