"""The methods for (8), and the check that every answer passes."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from roadopt.formulations.reliability.problem import Problem
from roadopt.instances.errors import InfeasibleError, SolverError
from roadopt.solvers.logit.equilibrium import GAP
from roadopt.solvers.notes import model_alone
from roadopt.solvers.reliability.plan import Plan
from roadopt.solvers.reliability.search import Rank, climb, hooke_jeeves, starting_plans
from roadopt.solvers.run import Run, Status

if TYPE_CHECKING:
    from roadopt.solvers.reliability.single_level import SingleLevel

METHODS = ("gradient", "hooke-jeeves", "model")

# Up to this many links the paper's search is cheap, and its plan is one more start for the gradients.
_MOST_LINKS_TO_EXPLORE = 40
_MODEL_STARTS = 2


@dataclass
class Outcome:
    """`model_objective` is the model's own value of the plan, if the plan came from there."""

    today: Plan
    plan: Plan
    objective: float
    status: Status
    model: Any = None
    model_objective: float | None = None
    notes: list[str] = field(default_factory=list)


def _unedited_rank(plan: Plan) -> tuple[float, float]:
    return 0.0, -plan.objective


class Designer:
    """`single_level` is needed for the method `model` and for edits, and is None otherwise."""

    def __init__(self, problem: Problem, single_level: SingleLevel | None, run: Run) -> None:
        self.problem, self.single_level, self.run = problem, single_level, run
        self.leader = single_level.leader if single_level else None
        self.today = Plan.of(problem, np.zeros_like(problem.capacity))
        self._model_objective: dict[Plan, float] = {}
        self._status, self._notes = Status.FEASIBLE, list[str]()

    def evaluate(self, expansion: np.ndarray) -> Outcome:
        plan = Plan.of(self.problem, expansion, self.today)
        if self.single_level and self.single_level.beyond:
            self.single_level.insist_on(expansion)
            return self._by_model_alone([plan])
        return self._checked(plan, "the plan is not allowed; it breaks")

    def design(self, method: str, starts: int) -> Outcome:
        least = self._allowed(Plan.of(self.problem, self.problem.bounds[0], self.today))
        # Ipopt, too, needs a start beyond the plateau of saturated paths.
        plain = list(islice(starting_plans(least, self.run.seed), 2)) if self.single_level else []
        if self.single_level and self.single_level.beyond:
            tops = self._tops(least, starts, self.run.part(0.5)) if method == "gradient" else []
            return self._by_model_alone([*tops[:_MODEL_STARTS], *plain])
        if method == "hooke-jeeves":
            plans = [hooke_jeeves(least, self._rank, self.run)]
        elif method == "model":
            plans = [*self._improved_by_model(plain, insist=True), least]
        elif self.leader is None:
            plans = self._tops(least, starts, self.run)
        else:
            # The climbs know nothing of the edit, so they only suggest where the edited model should start.
            share = self.run.part(0.5)
            tops = [*map(self._allowed, self._tops(least, starts, share))]
            tops = sorted(tops + self._explored(least, self._rank, share), key=self._rank)
            plans = [*self._improved_by_model([*tops[:_MODEL_STARTS], *plain]), *tops, least]
        return self._checked(min(plans, key=self._rank), "no allowed plan was found; the nearest breaks")

    def _rank(self, plan: Plan) -> tuple[float, float]:
        """Lower is better: first how far the plan breaks the edits, then its objective."""
        if self.single_level is None or self.leader is None:
            return _unedited_rank(plan)
        return self.leader.score(self.single_level.columns(plan))

    def _allowed(self, plan: Plan) -> Plan:
        """The nearest plan that keeps the edits that speak of expansions alone."""
        if self.leader is None:
            return plan
        return Plan.of(self.problem, self.leader.nearest(plan.expansion, 1 / self.problem.capacity), plan)

    def _tops(self, least: Plan, starts: int, run: Run) -> list[Plan]:
        """Distinct local optima of the unedited problem, the best first."""
        tops = []
        for start in islice(starting_plans(least, run.seed), starts):
            tops.append(climb(start, run))
            if run.stopped:
                break
        tops += [climb(plan, run) for plan in self._explored(least, _unedited_rank, run)]
        if run.stopped:
            self._status = run.status()
        tops.sort(key=lambda plan: plan.objective)
        return list({round(plan.objective, 6): plan for plan in tops}.values())[::-1]

    @staticmethod
    def _explored(least: Plan, rank: Rank, run: Run) -> list[Plan]:
        return [hooke_jeeves(least, rank, run)] if len(least.expansion) <= _MOST_LINKS_TO_EXPLORE else []

    def _improved_by_model(self, starts: list[Plan], insist: bool = False) -> list[Plan]:
        """The model's plans at their true equilibria. If one does `insist`, having none is an error."""
        assert self.single_level is not None
        plans, failures = [], []
        for start in starts:
            if self.run.stopped:
                break
            try:
                own, solution = self.single_level.solve(start, self.run)
            except (InfeasibleError, SolverError) as error:
                failures.append(error)
                continue
            plans.append(Plan.of(self.problem, own.expansion, own))
            self._model_objective[plans[-1]] = solution.objective
        if not plans and not self.run.stopped:
            if insist:
                raise failures[-1]
            self._notes.append(f"The model improved no plan: {failures[-1]}.")
        return plans

    def _by_model_alone(self, starts: list[Plan]) -> Outcome:
        from pyomo.environ import Var

        single_level, answers, failures = self.single_level, [], []
        assert single_level is not None
        variables = list(single_level.model.component_data_objects(Var))
        for start in starts:
            try:
                answers.append((*single_level.solve(start, self.run), [each.value for each in variables]))
            except (InfeasibleError, SolverError) as error:
                failures.append(error)
            if self.run.stopped:
                break
        if not answers:
            raise failures[-1]
        plan, solution, values = min(answers, key=lambda answer: single_level.sense * answer[1].objective)
        for variable, value in zip(variables, values, strict=True):
            variable.set_value(value, skip_validation=True)
        note = model_alone(single_level.beyond)
        status = self.run.status(solution.status)
        return Outcome(self.today, plan, solution.objective, status, single_level.model, notes=[note])

    def _checked(self, found: Plan, complaint: str) -> Outcome:
        """Solve the equilibrium again from an empty network, and let the edited model have the last word."""
        status = self.run.status(self._status)
        plan = Plan.of(self.problem, found.expansion)
        if not plan.traffic.settles(GAP):
            status = Status.STALLED
            self._notes.append(f"The equilibrium reached only the gap {plan.traffic.gap:.1e}.")
        objective = plan.objective
        if self.single_level is not None and self.leader is not None:
            columns = self.single_level.columns(plan)
            if (score := self.leader.score(columns)).violation:
                raise InfeasibleError(complaint, self.leader.broken(columns))
            objective = self.leader.objective(score)
        outcome = Outcome(self.today, plan, objective, status, notes=self._notes)
        if self.single_level is not None:
            self.single_level.load(plan)
            outcome.model, outcome.model_objective = self.single_level.model, self._model_objective.get(found)
        return outcome
