"""The single-level model on Ipopt, or on Bonmin if an edit has integers."""

import dataclasses
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np
import pyomo.environ as pyo

from roadopt.instances.errors import InfeasibleError, SolverError
from roadopt.solvers.backends.answer import Effort, Solution
from roadopt.solvers.design.answer import Answer
from roadopt.solvers.design.for_solver import solve_for
from roadopt.solvers.design.piecewise import sense_of
from roadopt.solvers.design.reading import Trial
from roadopt.solvers.design.scores import Score
from roadopt.solvers.edits import Edits
from roadopt.solvers.logit.drivers import LogitTraffic
from roadopt.solvers.logit.equilibrium import LogitFlows
from roadopt.solvers.reliability.outcomes import Unblocked
from roadopt.solvers.reliability.problem import Widening
from roadopt.solvers.reliability.search import gradient, starting_plans

# F changes little per vehicle of capacity, so the tolerance is tight. A small barrier keeps the start.
_EFFORT = Effort(ipopt={"tol": 1e-10, "mu_strategy": "monotone", "mu_init": 1e-4, "max_iter": 500})
# Ipopt stops just inside a bound. An expansion this close to one, in capacities, is on it.
_ON_BOUND = 1e-7
# Ipopt, too, needs a start beyond the plateau of saturated paths.
_STARTS = 2


def by_model(answer: Answer[Widening]) -> None:
    """The judge scores the model's plans at their true equilibria."""
    starts = list(islice(starting_plans(answer.problem, answer.judge, answer.run), _STARTS))
    answer.record("start", starts[0])
    for expansion, solution in () if answer.run.stopped else _solutions(answer, starts):
        if (trial := answer.judge.evaluate(expansion)).score <= answer.best.score:
            answer.record("model", trial, solution)


def model_alone(answer: Answer[Widening], starts: int, given: np.ndarray | None) -> None:
    """The model's own plan and traffic. The best of so many `starts` of the unedited problem is one more start."""
    problem, model, run = answer.problem, answer.problem.model, answer.run
    unedited = Answer(Widening(problem.instance, problem.periods, Edits()), run.part(0.5))
    plans = list(islice(starting_plans(unedited.problem, unedited.judge, run), _STARTS))
    if given is not None:  # Rows rather than fixed values, so that a plan cannot override the bounds that an edit set.
        model.given_plan = pyo.Constraint(model.links, rule=lambda m, a: m.expansion[a] == float(given[a]))
        plans = [unedited.judge.evaluate(given)]
    elif starts:
        gradient(unedited, starts)
        plans.insert(0, unedited.best)
    answer.sense, variables, kept = sense_of(model), list(model.component_data_objects(pyo.Var)), list[Any]()
    for expansion, solution in _solutions(answer, plans):
        score = Score(0.0, answer.sense * solution.objective)
        if answer.trial is None or score < answer.trial.score:
            answer.record("model", Trial(expansion, (_own_traffic(problem, expansion),), expansion, score), solution)
            answer.unproven, kept = solution.status, [variable.value for variable in variables]
    for variable, value in zip(variables, kept, strict=True):
        variable.set_value(value, skip_validation=True)
    answer.model = model


def load_plan(problem: Widening, trial: Trial) -> None:
    """Put a plan and its traffic into the variables that the model still has."""
    model, unblocked = problem.model, Unblocked(problem.data, trial.day[0])
    flows, choice = unblocked.traffic.flows, problem.data.choice
    values = problem.data.saturation.variables(unblocked.saturation) | {
        "expansion": trial.decisions,
        "link_load": flows.kernel_flow / pyo.value(model.flow_unit),
        "time": flows.time,
        "saturation": unblocked.saturation,
        "share": flows.share,
        "log_share": -choice.theta * choice.costs(flows.time) - flows.logsum[choice.paths.pair],
        "logsum": flows.logsum,
        "pair_reliability": unblocked.reliability.pairs,
        "reliability": np.array([unblocked.reliability.network]),
    }
    parts = [(getattr(model, name, {}).values(), amounts) for name, amounts in values.items()]
    if problem.judge is not None:
        known = problem.judge.planner.known
        parts.append((problem.judge.planner.variables[known:], trial.x[known:]))
    for variables, amounts in parts:
        for variable, value in zip(variables, amounts.tolist(), strict=False):
            if variable.is_variable_type() and not variable.fixed:
                variable.set_value(value, skip_validation=True)


def _solutions(answer: Answer[Widening], starts: Iterable[Trial]) -> Iterator[tuple[np.ndarray, Solution]]:
    """The model's expansions from each start, not yet checked. It is an error if no start leads to any."""
    problem, model, run, solved = answer.problem, answer.problem.model, answer.run, False
    if not run.solver:
        free = (variable for variable in model.component_data_objects(pyo.Var) if not variable.fixed)
        run = run.part(solver="bonmin" if any(variable.is_integer() for variable in free) else "ipopt")
    failure: Exception = SolverError("the trips fit no starting plan")
    for start in (start for start in starts if start.day):
        load_plan(problem, start)
        try:
            solution, solved = solve_for(answer, model, run, _EFFORT, linear=False), True
        except InfeasibleError as error:
            failure, error.proven = error, False  # The model is not convex, so another start may do better.
        except SolverError as error:
            failure = error
        else:
            expansion, lower = _values(model.expansion), np.array([each.lb or 0.0 for each in model.expansion.values()])
            yield np.where(np.abs(expansion - lower) < _ON_BOUND * problem.data.capacity, lower, expansion), solution
        if run.stopped:
            break
    if not solved and (answer.trial is None or not run.stopped):
        raise failure


def _own_traffic(problem: Widening, expansion: np.ndarray) -> LogitTraffic:
    effects, model = problem.widened_by(expansion), problem.model
    network = problem.drivers.networks[0].changed(effects.capacity)
    flows = LogitFlows.at(problem.data.choice, network, _values(model.flow))
    return LogitTraffic(dataclasses.replace(flows, time=_values(model.time), share=_values(model.share)), effects, None)


def _values(component: Any) -> np.ndarray:
    return np.array([pyo.value(entry) for entry in component.values()], dtype=float)
