"""The single-level model with the user's edits: it judges plans, and Ipopt improves them in it."""

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.reliability.blocks import DECISIONS, OUTCOMES
from roadopt.formulations.reliability.problem import Problem
from roadopt.models.reliability import Builder, build
from roadopt.solvers.backends.answer import Effort, Solution
from roadopt.solvers.backends.matrix import active_objective
from roadopt.solvers.backends.solving import solve_model
from roadopt.solvers.edits import Customize, customized
from roadopt.solvers.leader import BeyondKernelError, Leader
from roadopt.solvers.logit.equilibrium import Traffic
from roadopt.solvers.reliability.plan import Plan
from roadopt.solvers.run import Run

# F changes little per vehicle of capacity, so the tolerance is tight. A small barrier keeps the start.
_EFFORT = Effort(ipopt={"tol": 1e-10, "mu_strategy": "monotone", "mu_init": 1e-4, "max_iter": 500})
# Ipopt stops just inside a bound. An expansion this close to one, in capacities, is on it.
_ON_BOUND = 1e-7


class SingleLevel:
    """`leader` is None if the model is unedited, or if an edit is beyond it, which `beyond` then names."""

    def __init__(self, problem: Problem, builder: Builder | None, customize: Customize | None) -> None:
        self.problem, self.model = problem, customized((builder or build)(problem), customize)
        self.leader: Leader | None = None
        self.beyond = ""
        if customize is not None or builder not in (None, build):
            try:
                self.leader = Leader(self.model, DECISIONS, OUTCOMES, build(problem))
            except BeyondKernelError as reason:
                self.beyond = str(reason)

    @property
    def sense(self) -> int:
        """1 if the model minimises, and -1 if it maximises."""
        objective = active_objective(self.model)
        return 1 if objective is None else int(objective.sense)

    def columns(self, plan: Plan) -> np.ndarray:
        """The leader's columns at a plan's equilibrium."""
        assert self.leader is not None
        values = self._values(plan)
        return self.leader.complete(np.concatenate([values[name] for name in (*DECISIONS, *OUTCOMES)]))

    def load(self, plan: Plan) -> None:
        """Put a plan and its traffic into the variables that the model still has."""
        for name, values in self._values(plan).items():
            for variable, value in zip(getattr(self.model, name, {}).values(), values.tolist(), strict=False):
                if variable.is_variable_type() and not variable.fixed:
                    variable.set_value(value, skip_validation=True)
        if self.leader is not None:
            x = self.columns(plan)
            self.leader.matrix.load(x, np.arange(self.leader.known, len(x)))

    def solve(self, start: Plan, run: Run) -> tuple[Plan, Solution]:
        """The model's own plan and traffic, not yet checked."""
        model = self.model
        self.load(start)
        if not run.solver:
            free = (variable for variable in model.component_data_objects(pyo.Var) if not variable.fixed)
            run = run.part(solver="bonmin" if any(variable.is_integer() for variable in free) else "ipopt")
        solution = solve_model(model, run, _EFFORT)
        expansion, flow, time, share, logsum = (
            np.array([pyo.value(part) for part in model.component(name).values()])
            for name in ("expansion", "flow", "time", "share", "logsum")
        )
        lower = np.array([variable.lb or 0.0 for variable in model.expansion.values()])
        expansion = np.where(np.abs(expansion - lower) < _ON_BOUND * self.problem.capacity, lower, expansion)
        traffic = Traffic(self.problem.widened(expansion), flow, time, share, logsum, flow)
        return Plan(self.problem, expansion, traffic), solution

    def insist_on(self, expansion: np.ndarray) -> None:
        """Rows rather than fixed values, so that a plan cannot override the bounds that an edit set."""
        self.model.given_plan = pyo.Constraint(
            self.model.links, rule=lambda m, a: m.expansion[a] == float(expansion[a])
        )

    def _values(self, plan: Plan) -> dict[str, np.ndarray]:
        traffic, choice = plan.traffic, plan.traffic.choice
        return self.problem.saturation.variables(plan.ratio) | {
            "expansion": plan.expansion,
            "link_load": np.maximum(traffic.flow, 0.0) / pyo.value(self.model.flow_unit),
            "time": traffic.time,
            "saturation": plan.ratio,
            "share": traffic.share,
            "log_share": -choice.theta * choice.costs(traffic.time) - traffic.logsum[choice.paths.pair],
            "logsum": traffic.logsum,
            "pair_reliability": plan.reliability.pairs,
            "reliability": np.array([plan.reliability.network]),
        }
