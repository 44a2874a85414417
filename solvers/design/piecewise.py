"""What the problems share whose formulation is a MILP on tangents to the link curves."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.network import value_of_time
from roadopt.formulations.pricing.design import controlled
from roadopt.formulations.tangents import Tangents
from roadopt.instances.errors import InfeasibleError, SolverError
from roadopt.solvers.assignment.circling import stop_circling
from roadopt.solvers.backends.answer import Effort, NoSolutionError, Solution
from roadopt.solvers.backends.matrix import active_objective
from roadopt.solvers.backends.solving import solve_model
from roadopt.solvers.design.answer import Answer
from roadopt.solvers.design.effects import Placement
from roadopt.solvers.design.outcomes import Outcome, potentials
from roadopt.solvers.design.problem import DesignProblem
from roadopt.solvers.design.reading import Trial
from roadopt.solvers.design.scores import Score
from roadopt.solvers.design.traffic import Traffic, Weights
from roadopt.solvers.interruption import interruptible
from roadopt.solvers.run import Run

_PROBE_GAP = 1e-6
# Checking an edited model's design: the first distance of the new tangents from its flows, as a share, and the last.
_FIRST_SPREAD, _LAST_SPREAD, _MOST_REFINEMENTS, _CHECK_SECONDS = 0.1, 1e-4, 24, 10.0


class PiecewiseProblem(DesignProblem):
    """`lines` is the number of tangents per link."""

    lines: int
    lacks = (
        "periods", "elastic demand", "values of time", "class tolls", "closures", "node times", "turns", "weights",
        "empty links",
    )  # fmt: skip

    @abstractmethod
    def held(self, lines: Tangents, solved: pyo.ConcreteModel) -> pyo.ConcreteModel:
        """The edited formulation on other tangents, in which the design of a solved one is possible."""

    def unformulated(self) -> str:
        setting, usual = self.setting, (None, 1 / value_of_time(self.instance))
        other_costs = setting.time_per_length(self.instance) or setting.toll_factor not in usual
        return super().unformulated() or "a toll factor or a distance factor" * bool(other_costs)

    def outcomes(self, stock: pyo.ConcreteModel) -> list[Outcome]:
        """The drivers' dual has outcomes too."""
        time_unit, flow_unit = pyo.value(stock.cost_unit) / value_of_time(self.instance), pyo.value(stock.flow_unit)
        duals = [potentials("potential", time_unit), _congestion(time_unit * flow_unit), _link_costs(time_unit)]
        return [*super().outcomes(stock), *duals]

    @cached_property
    def probes(self) -> list[Traffic]:
        """The equilibria of some extreme designs."""
        drivers, instance = self.drivers.fresh(), self.instance
        none, new = drivers.no_effects, ~np.isnan(instance.link_values("build_cost"))
        designs = [
            none._replace(toll=none.toll + share * instance.link_values("max_toll", 0.0), closure=none.closure + closed)
            for closed in (new, False, controlled(instance))
            for share in (0.0, 1.0)
        ]
        days = (drivers.respond(effects, _PROBE_GAP) for effects in designs)
        return [traffic for day in days for traffic in day if not np.isnan(traffic.flow).any()]

    @cached_property
    @interruptible()
    def tangents(self) -> Tangents:
        """Appendix B's lines, spread over the flows that each link has at the `probes`."""
        flows = [traffic.flow[traffic.network.on_links] for traffic in self.probes]
        flows = flows or [np.zeros(len(self.instance.links))]  # The trips may fit no extreme design.
        return self.tangents_between(0.8 * np.min(flows, axis=0), 1.2 * np.max(flows, axis=0))

    @interruptible()
    def tangents_between(self, low: np.ndarray, high: np.ndarray) -> Tangents:
        """A link that is empty or nearly so gets lines up to its capacity, or to all the trips if those are fewer."""
        network = self.instance.network
        high = np.maximum(high, np.minimum(network.capacity, network.pair_load.sum()))
        return Tangents.spread(self.instance, self.lines, low, high, self.drivers.networks[0].link_curves)

    def variables(self, model: pyo.ConcreteModel) -> list[Any]:
        return [variable for name in self.decisions for variable in model.component(name).values()]

    def decisions_in(self, model: pyo.ConcreteModel) -> np.ndarray:
        return np.array([round(x.value) if x.is_integer() else x.value for x in self.variables(model)], dtype=float)

    def start_from(self, model: pyo.ConcreteModel, decisions: np.ndarray) -> None:
        for variable, value in zip(self.variables(model), decisions.tolist(), strict=True):
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)

    def trial_in(self, model: pyo.ConcreteModel, solution: Solution) -> Trial:
        """A solved model's own design, flows and objective."""
        effects, network = list(self.effects(model)), self.drivers.networks[0]
        stop_circling(model, network.instance.network)
        amounts = np.array([pyo.value(effect.amount) for effect in effects], dtype=float)
        flows = np.reshape([pyo.value(flow) for flow in model.class_flow.values()], (len(model.links), -1))
        class_flow = np.maximum(flows * network.instance.network.pce, 0.0).T
        traffic = self.drivers.loaded(Placement(effects, self.drivers.no_effects).spread(amounts), class_flow)
        decisions = self.decisions_in(model)
        return Trial(decisions, (traffic,), decisions, Score(0.0, sense_of(model) * solution.objective))


def sense_of(model: pyo.ConcreteModel) -> int:
    objective = active_objective(model)
    return 1 if objective is None else int(objective.sense)


def on_tangents(method: Callable[[Answer[Any]], None]) -> Callable[[Answer[Any]], None]:
    """A method on the MILP alone, with the check of its design. What the MILP cannot do, the true curves may allow."""

    def checked(answer: Answer[Any]) -> None:
        try:
            method(answer)
            _on_true_curves(answer)
        except InfeasibleError as error:
            message = "the edited MILP is infeasible on its tangents and any toll levels"
            raise InfeasibleError(message, error.conflict, proven=False) from error

    return checked


def _on_true_curves(answer: Answer[Any]) -> None:
    """Check a design against the edited model's own drivers: add tangents around its flows until they are the curves.

    The design is held while that is feasible. If it breaks a rule on the finer tangents, the model chooses again.
    """
    problem, run = answer.problem, answer.run
    problem.notes[-1] += " Its big-Ms still assume the unedited drivers."
    pivots, spread, clock = problem.tangents.pivot, _FIRST_SPREAD, _after(run)
    for _ in range(_MOST_REFINEMENTS):
        flow = answer.best.day[0].flow[:, None]
        pivots = np.hstack([pivots, flow * (1 + spread * np.array([-1.0, -0.3, 0.3, 1.0]))])
        model = problem.held(
            Tangents.at(problem.instance, pivots, problem.drivers.networks[0].link_curves), answer.model
        )
        try:
            solution = _solve_holding(problem, model, answer.best.decisions, clock)
        except SolverError as error:
            if not isinstance(error, NoSolutionError):
                answer.note_failure(error)
            break
        before, answer.model, answer.solution = answer.best, model, solution
        answer.trial = problem.trial_in(model, solution)
        if (np.abs(answer.best.day[0].flow - before.day[0].flow) <= 1.01 * spread * flow[:, 0] + 1e-9).all():
            if spread <= _LAST_SPREAD:
                return answer.record("true curves", answer.best, solution)
            spread /= 4
    problem.notes[-1] += f" Its tangents were refined only to within {spread:.0e} of the flows."
    return answer.record("finer tangents", answer.best)


def _after(run: Run) -> Run:
    """The check comes even after the time limit."""
    return run if run.time_limit is None else Run.of(max(run.remaining, _CHECK_SECONDS), run.solver, {}, run.threads, 0)


def _solve_holding(problem: PiecewiseProblem, model: pyo.ConcreteModel, decisions: np.ndarray, run: Run) -> Solution:
    problem.start_from(model, decisions)
    free = [variable for variable in problem.variables(model) if not variable.fixed]
    for variable in free:
        variable.fix()
    try:
        return solve_model(model, run, Effort(explain=False))
    except InfeasibleError:
        pass
    finally:
        for variable in free:
            variable.unfix()
    return solve_model(model, run)


def _congestion(unit: float) -> Outcome:
    """The integral of a link's delay."""

    def empty(traffic: Traffic) -> np.ndarray:
        return traffic.network.times(0 * traffic.flow)

    def weigh(traffic: Traffic, amounts: np.ndarray, weights: Weights) -> None:
        weights.flow += amounts * (traffic.time - empty(traffic)) / unit

    return Outcome("congestion", lambda traffic: (traffic.integrals - empty(traffic) * traffic.flow) / unit, weigh)


def _link_costs(unit: float) -> Outcome:
    """Time and toll, which are the same for all classes in the formulation, and have a value on a closed link too."""

    def value(traffic: Traffic) -> np.ndarray:
        return (traffic.time + traffic.network.surcharge[0] + traffic.effects.toll[0] * traffic.toll_factors[0]) / unit

    def weigh(_: Traffic, amounts: np.ndarray, weights: Weights) -> None:
        weights.cost[0] += amounts / unit

    return Outcome("link_cost", value, weigh, least=-np.inf)
