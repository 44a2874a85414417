"""The best set of dedicated roads for one stage, within a strategy's limits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.dedication.fleet import CV, Stage
from roadopt.instances import Instance
from roadopt.instances.errors import InfeasibleError, SolverError
from roadopt.models.dedication import DECISIONS, OUTCOMES, Builder, build_planner
from roadopt.solvers.backends.answer import Effort, Solution, relative_gap
from roadopt.solvers.backends.solving import solve_model
from roadopt.solvers.dedication.evaluation import Day, Traffic, least_travel_cost
from roadopt.solvers.dedication.judge import Judge, Limits
from roadopt.solvers.edits import Customize, customized
from roadopt.solvers.leader import BeyondKernelError, Leader
from roadopt.solvers.outer_approximation import OuterApproximation
from roadopt.solvers.run import Run, Status

# Under a time limit, the share that local search gets before the model is built.
_SEARCH_SHARE = 0.15


@dataclass(frozen=True, eq=False)
class Plan:
    """One stage's answer. `bound` holds for the stage within the limits under which it was solved."""

    day: Day
    objective: float
    bound: float | None
    status: Status
    seconds: float


@dataclass
class StageProblem:
    """`stock` is the formulation, and `builder` is the user's own, if it is another."""

    instance: Instance
    stage: Stage
    stock: Builder
    builder: Builder
    customize: Customize | None
    method: str
    gap: float
    beyond_kernel: str = ""

    @property
    def edited(self) -> bool:
        return self.builder is not self.stock or self.customize is not None

    @cached_property
    def judge(self) -> Judge | None:
        """None if the edits put the traffic beyond the kernel."""
        try:
            if callable(self.stage.curve):
                raise BeyondKernelError("it has a curve of its own")
            if self.edited:
                leader = Leader(self.model(), DECISIONS, OUTCOMES, self.stock(self.instance, self.stage))
            else:
                leader = Leader(build_planner(self.instance, self.stage), DECISIONS, OUTCOMES)
        except BeyondKernelError as reason:
            self.beyond_kernel = str(reason)
            return None
        return Judge(self.instance, self.stage, leader)

    def model(self, limits: Limits | None = None) -> pyo.ConcreteModel:
        model = self.builder(self.instance, self.stage)
        if limits is not None:
            required, barred = (np.flatnonzero(limits.required).tolist(), np.flatnonzero(~limits.allowed).tolist())
            model.kept_from_earlier = pyo.Constraint(required, rule=lambda m, a: m.dedicate[a] >= 1)
            model.within_later = pyo.Constraint(barred, rule=lambda m, a: m.dedicate[a] <= 0)
        return customized(model, self.customize, "dedicate")

    def solve(self, limits: Limits, run: Run) -> Plan:
        started, judge = run.seconds, self.judge
        if judge is None:
            model = self.model(limits)
            solution = self._solve_model(model, run)
            return Plan(self._day_in(model), solution.objective, solution.bound, solution.status, run.seconds - started)

        search = _Search(judge, limits, run)
        bound = None if self.edited else least_travel_cost(self.instance, self.stage)
        if np.array_equal(*limits):
            bound = search.objective
        if run.time_limit is not None and not self._proven(search.objective, bound):
            search.offer(judge.improve(search.best, judge.roads.roads, limits, run.part(_SEARCH_SHARE)))
        if not self._proven(search.objective, bound) and not run.stopped:
            bound = self._prove(search, bound, run)
            if self.method == "minlp":
                search.offer(judge.improve(search.best, judge.roads.roads, limits, run))
        if search.objective is None:
            raise search.failure()
        unproven = run.status(Status.LOCALLY_OPTIMAL if self.method == "minlp" else Status.STALLED)
        return self.plan(judge.trim(search.best, limits), bound, unproven, run.seconds - started)

    def plan(self, dedicated: np.ndarray, bound: float | None, unproven: Status, seconds: float) -> Plan:
        """The plan for a design that the judge accepts. It is optimal if the bound proves that.

        How AVs and CVs share equally good routes is not unique. A cold start makes it depend on the design alone.
        """
        assert self.judge is not None
        day, leader = Traffic(self.instance, self.stage).under(dedicated), self.judge.leader
        assert day is not None
        objective = leader.objective(self.judge.score(dedicated))
        if bound is not None:
            bound = min(bound, objective) if leader.matrix.sense > 0 else max(bound, objective)
        return Plan(day, objective, bound, Status.OPTIMAL if self._proven(objective, bound) else unproven, seconds)

    def _proven(self, objective: float | None, bound: float | None) -> bool:
        gap = None if objective is None else relative_gap(objective, bound)
        return gap is not None and gap <= self.gap + 1e-8

    def _prove(self, search: "_Search", bound: float | None, run: Run) -> float | None:
        """Solve the model, offer its designs to the search, and return the better bound."""
        run.report(f"rate {self.stage.rate:g}: building the model")
        model = self.model(search.limits)
        if run.stopped:
            return bound
        search.load(model)
        try:
            if self.method == "minlp":
                self._solve_model(model, run)
                search.consult(model)
                return bound
            found = OuterApproximation(model, run, self.gap, lambda: search.consult(model)).solve().bound
        except SolverError:
            if not run.stopped:
                raise
            return bound
        return found if bound is None else bound if found is None else max(bound, found)

    def _solve_model(self, model: pyo.ConcreteModel, run: Run) -> Solution:
        """A MINLP solver gives no bound: Bonmin prunes wrongly on some of these models, so its word is no proof."""
        if self.method == "minlp":
            return solve_model(model, run, Effort(gap=self.gap))
        return OuterApproximation(model, run, self.gap).solve()

    def _day_in(self, model: pyo.ConcreteModel) -> Day:
        blocks = list(model.period.values())
        conventional, automated, weighted = (
            np.maximum([[pyo.value(flow(block, a)) for a in model.links] for block in blocks], 0.0)
            for flow in (
                lambda block, a: block.class_flow[a, CV],
                lambda block, a: block.automated_flow[a],
                lambda block, a: block.weighted_flow[a],
            )
        )
        dedicated = np.array([pyo.value(variable) > 0.5 for variable in model.dedicate.values()])
        cost = sum(pyo.value(cost) for block in blocks for cost in block.link_cost.values())
        return Day(dedicated, conventional, automated, weighted, cost, None)


class _Search:
    """The best design that the kernel has checked, which is the outer approximation's oracle."""

    def __init__(self, judge: Judge, limits: Limits, run: Run) -> None:
        self._judge, self.limits, self._run = judge, limits, run
        self.best, self._consulted = limits.required, False
        for wanted in (limits.required, limits.allowed):
            self.offer(
                judge.leader.nearest(wanted.astype(float), 1.0 + 1e3 * (limits.required == limits.allowed)) > 0.5
            )

    @property
    def objective(self) -> float | None:
        score = self._judge.score(self.best)
        return None if score.violation else self._judge.leader.objective(score)

    def offer(self, dedicated: np.ndarray) -> None:
        if self.limits.admit(dedicated) and self._judge.beats(dedicated, self.best):
            self.best = dedicated

    def consult(self, model: pyo.ConcreteModel) -> float | None:
        """Round the model's design, try the roads that it leaves open, and load the best design's equilibrium."""
        judge, before = self._judge, self.best
        share = np.array([variable.value or 0.0 for variable in model.dedicate.values()])[judge.roads.road_of]
        rounded = min((share > threshold for threshold in (0.999, 0.5, 0.001)), key=judge.score)
        if self.limits.admit(rounded):
            undecided = np.unique(judge.roads.road_of[(share > 0.001) & (share < 0.999)])
            promising = not judge.beats(self.best, rounded) or not self._consulted
            self.offer(judge.improve(rounded, undecided, self.limits, self._run) if promising else rounded)
        self._consulted = True
        if self.best is not before:
            self.load(model)
        return self.objective

    def load(self, model: pyo.ConcreteModel) -> None:
        day = self._judge.traffic.under(self.best)
        for block, weighted in zip(model.period.values(), () if day is None else day.weighted, strict=False):
            block.weighted_load.set_values(dict(enumerate((weighted.clip(0) / pyo.value(model.flow_unit)).tolist())))

    def failure(self) -> InfeasibleError:
        day = self._judge.traffic.under(self.best)
        broken = ["a route for every CV"] if day is None else self._judge.leader.broken(self._judge.columns(day))
        return InfeasibleError("no design was found that keeps", broken)
