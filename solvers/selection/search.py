"""Local search, and then branch and bound on the true equilibrium.

A new link can make traffic worse, so a set of designs is dropped only for one of these reasons: the rules forbid
it, it strands trips, or a relaxation shows that it cannot beat the best design.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from roadopt.instances.errors import InfeasibleError, SolverError
from roadopt.solvers.bounds.cuts import Cut
from roadopt.solvers.bounds.measures import Measure, objective_floor, time_caps
from roadopt.solvers.branching import Branch, Brancher, Tree
from roadopt.solvers.design.answer import Answer, search
from roadopt.solvers.design.drivers import Wardrop
from roadopt.solvers.design.judge import trusted
from roadopt.solvers.design.reading import Trial, best_of
from roadopt.solvers.design.rules import Box
from roadopt.solvers.run import Status
from roadopt.solvers.selection.guesses import Anarchy, Outlook, PseudoCosts
from roadopt.solvers.selection.local import locally_best
from roadopt.solvers.selection.problem import Selection
from roadopt.solvers.selection.relaxation import Relaxation, Routing, Visits

# With so many free candidates the local search comes first, with a share of the time. With fewer the tree may well
# be quicker, so it waits until that has solved so many relaxations for each pair of candidates.
_MANY_CANDIDATES, _LOCAL_SHARE, _LOCAL_DELAY = 25, 0.7, 2
_PLUNGE, _NOTABLE_GAIN = 0.3, 1e-6
# Until more is known, a link is guessed to lower Beckmann's objective by this share of what it saves the planner.
_BECKMANN_SHARE = 0.3
# A relaxation is solved if it is guessed to come within this share of its loss, and of what was dropped, of the cutoff.
_WORTH_A_TRY, _DOUBT = 0.1, 0.5
# It is solved in any case while this share of the candidates is free, since such nodes decide the gap at a time limit.
_NEAR_THE_ROOT = 0.5
# The weight of a multiplier that leaves little of the anarchy. Only a margin that is known exactly calls for more.
_DESIGN_WEIGHT = 40.0
# The anarchy is measured to this share. Free links that are worth less than the second share of it hardly matter.
_ANARCHY_ERROR, _HARDLY = 0.03, 0.02
# The cap's error may cost a bound this share of what it has to spare. It is seldom over this share of the gap.
_CAP_SHARE, _CAP_ERROR, _ROUGH_GAP = 0.25, 0.3, 1e-3
# A routing serves for multipliers within this factor of its own.
_ALIKE = 2.5


class _Node(NamedTuple):
    """`routing` is the latest that holds for the box. No design in it has a Beckmann's objective above `most`."""

    box: Box
    routing: Routing
    most: float = np.inf


class _Prospect(NamedTuple):
    """The best multiplier for a node, and the guesses for its bound's lead on the cutoff and for its cap."""

    multiplier: float
    spare: float
    cap: float


def branch_and_bound(answer: Answer[Selection]) -> None:
    """The relaxations know only the kernel's drivers, so those of the user's own get the general search."""
    if isinstance(answer.problem.drivers, Wardrop):
        _prove(answer)
    else:
        search(answer)
    answer.record("unused links", answer.problem.without_unused(answer.judge, answer.best))


def _prove(answer: Answer[Selection]) -> None:
    """Whatever the time limit, the first design is evaluated."""
    judge, run, box = answer.judge, answer.run, answer.judge.rules.box
    start = judge.evaluate(judge.rules.nearest(np.zeros(len(box.lower))))
    if (box.upper - box.lower).sum() >= _MANY_CANDIDATES:
        start = locally_best(judge, start, run.part(_LOCAL_SHARE))
        answer.record("local search", start)
    measures = [objective_floor(judge, np.ones(len(box.lower))), *time_caps(judge)]
    branchers = []
    for _ in range(run.threads):
        if answer.too_late_for_extras and start.day:
            answer.record("start", start)
            return
        branchers.append(_Brancher(answer, measures, start))
    unrouted = Routing(box.upper * np.nan, 0.0, Cut(-np.inf, 0 * box.upper), 0.0, 0 * box.upper)
    floor = Tree(branchers, run, answer.sense, _PLUNGE).search(_Node(box, unrouted))
    best = best_of(brancher.best for brancher in branchers)
    if best.score.violation:
        if floor < np.inf and run.stopped:
            raise SolverError("the search stopped before it found a design that serves all trips within the rules")
        if not best.day:
            raise InfeasibleError("every design within the budget and the rules leaves some trips without a route")
        message = "no design keeps the rules at its equilibrium; the closest tried breaks"
        raise InfeasibleError(message, judge.broken(best), proven=floor == np.inf)
    answer.record("branch and bound", judge.evaluate(best.decisions, best))
    answer.floor = min(floor, best.score.cost)
    answer.unproven = Status.STALLED if judge.choice.exact else Status.FEASIBLE
    answer.figures["equilibria"] = judge.equilibria + sum(
        each.judge.equilibria + len(each.visits.known) for each in branchers
    )
    answer.figures["relaxations"] = sum(each.solves for brancher in branchers for each in brancher.relaxations)


class _Brancher(Brancher[_Node]):
    """The first measure is the objective's and the others are caps. Building a link leaves a relaxation as it is."""

    dives = True

    def __init__(self, answer: Answer[Selection], measures: Sequence[Measure], start: Trial) -> None:
        super().__init__(answer.gap, np.inf if start.score.violation else start.score.cost)
        self.judge, self.best, self._run = answer.judge.quick(), start, answer.run
        self.relaxations = [Relaxation(answer.problem, measure, answer.run) for measure in measures]
        self._planner, *self._caps = self.relaxations
        self.visits = Visits(answer.problem, measures[0], answer.run)
        self._rules, self._rows = self.judge.rules, self.judge.rules.rows.toarray()
        self._settled: dict[bytes, bool] = {}
        free = (self._rules.box.upper - self._rules.box.lower).sum()
        self._delay = 0 if free >= _MANY_CANDIDATES else _LOCAL_DELAY * free**2
        self._polished = np.inf if self._delay else self.cost
        usual, self._many_free = self._planner.usual_price, _NEAR_THE_ROOT * free
        fall = _BECKMANN_SHARE * usual / (self._planner.scale or 1.0)
        self._drops = PseudoCosts(len(start.decisions), Outlook(usual, fall))
        self._anarchy, self._measured_at = Anarchy(), np.inf

    def branches(self, bound: float, parent: _Node) -> Iterator[Branch[_Node]]:
        if (box := self._rules.narrowed(parent.box)) is None:
            return
        if self._planner.solves >= self._delay and self.best.score.cost <= self.cost < self._polished:
            self._keep(locally_best(self.judge, self.best, self._run))
            self._polished = self.cost - _NOTABLE_GAIN * abs(self.cost)
        self._measure_anarchy()
        free = box.upper - box.lower
        for node in self._refined(_Node(box, parent.routing, parent.most), free):
            cut = self._cut(node)
            if (bound := max(bound, cut.least(box))) >= self.cutoff:
                yield Branch(bound)
                return
        if not free.any():
            if not (self._settle(box.lower) and self.judge.choice.exact):
                yield Branch(bound, node if self._run.stopped else None)
            return
        narrower, beyond = cut.narrowed(box, self.cutoff, self._rules.integer)
        if narrower is not box:
            yield from (Branch(beyond), Branch(bound, node._replace(box=narrower)))
            return
        candidate = int(np.where(free, self._worth(node.routing), -1.0).argmax())
        without = box.fixing(candidate, 0.0, 0.0)
        yield Branch(max(bound, cut.least(without)), node._replace(box=without))
        yield Branch(bound, node._replace(box=box.fixing(candidate, 1.0, 1.0)))

    def _refined(self, node: _Node, free: np.ndarray) -> Iterator[_Node]:
        """The node with what its parent knew, and then with whatever work of its own may well close it."""
        yield node
        old, count = node.routing, free.sum()
        changed = (old.allowed != node.box.upper).any()
        if changed and count and any(self._breaks(cap, node) for cap in self._caps):
            yield node._replace(routing=old._replace(cut=Cut(np.inf, 0 * old.flow)))
        prospect = self._prospect(node, free)
        if not (prospect.spare > 0 or not count or count >= self._many_free or self._hardly_matter(node, free)):
            return
        if changed:
            yield (node := self._rerouted(node, prospect))
            dropped = (old.allowed - node.box.upper) * old.flow
            self._drops.learn(dropped, self._anarchy.outlook(old), self._anarchy.outlook(node.routing))
            prospect = self._prospect(node, free)
        if not count:
            yield from self._refined_design(node, prospect.multiplier)
        elif self._hardly_matter(node, free):
            yield from self._refined_closely(node, free)
        elif prospect.spare > 0 and prospect.multiplier:
            yield (node := self._visited(node, _CAP_SHARE * prospect.spare / prospect.multiplier)[0])
            if not 1 / _ALIKE < node.routing.multiplier / prospect.multiplier < _ALIKE:
                yield self._rerouted(node, prospect._replace(cap=node.most))

    def _refined_design(self, node: _Node, first: float) -> Iterator[_Node]:
        """A single design's cap comes with its routing, and both together cost less than an exact equilibrium."""
        yield (node := node._replace(most=min(node.most, node.routing.beckmann)))
        for multiplier in (first, _DESIGN_WEIGHT * self._planner.scale) if self.cutoff < np.inf else ():
            if multiplier > _ALIKE * node.routing.multiplier:
                yield (node := self._rerouted(node, _Prospect(multiplier, 0.0, np.inf)))

    def _refined_closely(self, node: _Node, free: np.ndarray) -> Iterator[_Node]:
        """All designs of the node are much like the least one, whose equilibrium tells more than any guess."""
        saving, fall = (self._drops.rates @ (free * node.routing.flow)).tolist()
        error, multiplier = np.inf, 0.0
        for _ in range(2):  # The second time with a visit as exact as the first asks for.
            node, value = self._visited(node, error)
            yield node
            margin = max(value, self.cost) - saving - self.cutoff
            multiplier = self._anarchy.multiplier(fall, margin) if 0 < margin < np.inf else 0.0
            if not multiplier or self._anarchy.loss(multiplier, fall) > margin:
                return
            error = _CAP_SHARE * margin / multiplier
        if multiplier > _ALIKE * node.routing.multiplier or node.routing.error > _CAP_SHARE * margin:
            yield self._rerouted(node, _Prospect(multiplier, margin, node.most))

    def _hardly_matter(self, node: _Node, free: np.ndarray) -> bool:
        return self._drops.rates[0] @ (free * node.routing.flow) < _HARDLY * self._anarchy.size

    def _prospect(self, node: _Node, free: np.ndarray) -> _Prospect:
        routing, rates = node.routing, self._drops.rates
        if not abs(routing.cut.constant) < np.inf:
            return _Prospect(0.0, np.inf, np.inf)
        cost, beckmann = self._anarchy.outlook(routing)
        more, dearer = (rates @ ((routing.allowed - node.box.upper) * routing.flow)).tolist()
        fall = float(rates[1] @ (free * routing.flow))
        margin = cost + more + self._by_choice(routing, node.box) - self.cutoff
        multiplier = min(self._anarchy.multiplier(fall, margin), _DESIGN_WEIGHT * self._planner.scale)
        spare = margin + _DOUBT * more - (1 - _WORTH_A_TRY) * self._anarchy.loss(multiplier, fall)
        return _Prospect(multiplier, spare if self._anarchy.size else np.inf, beckmann + dearer + fall)

    def _measure_anarchy(self) -> None:
        """At the best design, whenever that has gained much."""
        if self.best.score.violation or self.best.score.cost >= self._measured_at - 0.3 * self._anarchy.size:
            return
        self._measured_at, built = self.best.score.cost, self.best.decisions
        for plain in self._planner.routings(built > 0):
            lack = self.best.score.cost - plain.value
            if not plain.error > max(_ANARCHY_ERROR * lack, _ANARCHY_ERROR * (self.cost - self.cutoff)):
                break
        visit = self.visits(built, min(plain.error / (abs(plain.value) or 1.0), _ROUGH_GAP))
        size, detour = float(visit.value - plain.value - plain.error / 2), float(plain.beckmann - visit.most)
        self._anarchy = Anarchy(size, detour) if 0 < size < np.inf and 0 < detour < np.inf else Anarchy()

    def _visited(self, node: _Node, error: float) -> tuple[_Node, float]:
        """With the cap from the links that are surely built, to about an error, and about the cost of just those."""
        visit = self.visits(node.box.lower, min(error / _CAP_ERROR / (abs(node.routing.beckmann) or 1.0), _ROUGH_GAP))
        if visit.value < self.cost:
            self._settle(node.box.lower)
        return node._replace(most=min(visit.most, node.most)), visit.value

    def _rerouted(self, node: _Node, prospect: _Prospect) -> _Node:
        """With a routing just exact enough to tell on which side of the cutoff its bound is likely to lie."""
        box, weight = node.box, prospect.multiplier / (self._planner.scale or 1.0)
        single = (box.lower == box.upper).all()
        for routing in self._planner.routings(box.upper > 0, weight):
            node = _Node(box, routing, min(node.most, routing.beckmann) if single else node.most)
            cap = routing.multiplier and routing.multiplier * (node.most if single else prospect.cap)
            if not 0 < self.cutoff - (routing.value - cap + self._by_choice(routing, box)) <= routing.error < np.inf:
                break
        return node

    def _by_choice(self, routing: Routing, box: Box) -> float:
        """By how much a cut's least within the rules is above its value with all of the box's links built."""
        saved = float(np.maximum(routing.cut.slope, 0.0) @ (box.upper - box.lower))
        return routing.cut.charge(self._rows, self._rules.limit, box) - saved

    def _breaks(self, cap: Relaxation, node: _Node) -> bool:
        """Whether no design of the node keeps a cap on travel time."""
        for routing in cap.routings(node.box.upper > 0):
            if (
                not 0
                <= -(excess := self._cut(node._replace(routing=routing)).least(node.box))
                <= routing.error
                < np.inf
            ):
                break
        return excess > 0

    def _cut(self, node: _Node) -> Cut:
        return node.routing.capped(node.most).charged(self._rows, self._rules.limit, node.box)

    def _worth(self, routing: Routing) -> np.ndarray:
        """What dropping each candidate would add to the relaxation. It only steers the search."""
        return routing.flow * (self._drops.rates[0] + routing.multiplier * self._drops.rates[1])

    def _settle(self, built: np.ndarray) -> bool:
        """Keep a design if it is the best so far. Return whether that is known."""
        if not self._settled.get(key := np.packbits(built > 0).tobytes()):
            trial = self.judge.evaluate(built, run=self._run)
            self._settled[key] = trusted(trial)
            self._keep(trial)
        return self._settled[key]

    def _keep(self, trial: Trial) -> None:
        if trusted(trial) and trial.score < self.best.score:
            self.best, self.cost = trial, self.cost if trial.score.violation else min(self.cost, trial.score.cost)
