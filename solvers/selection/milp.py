"""Choose the links by the single-level MILP."""

import numpy as np
import pyomo.environ as pyo

from roadopt.instances.errors import InfeasibleError, SolverError
from roadopt.solvers.backends.answer import Effort, Solution
from roadopt.solvers.backends.solving import solve_model
from roadopt.solvers.run import Run, Status
from roadopt.solvers.selection.judge import Judge, Traffic
from roadopt.solvers.selection.problem import Outcome, Problem


def milp(problem: Problem, judge: Judge, run: Run, gap: float) -> Outcome:
    """The model's design at its true equilibrium. One that breaks a constraint there is cut off, for another try."""
    model, start = problem.model, judge.fewest_links()
    trial, solution = judge.evaluate(start), None
    while not run.stopped:
        _set_start(model, start)
        try:
            solution = solve_model(model, run, Effort(gap))
        except InfeasibleError:
            if trial is None or trial.score.violation:
                raise
            problem.notes.append("On its tangents the MILP has no valid design, so this is the one of fewest links.")
            break
        except SolverError:
            if not run.stopped:
                raise
            break
        built = _built(model)
        found = judge.evaluate(built)
        if found is not None and not found.score.violation:
            trial = judge.without_unused(found)
            break
        _cut_off(model, built)
    if trial is None or trial.score.violation:
        raise SolverError("the MILP stopped before it found a design that serves all trips within the rules")
    objective = judge.leader.objective(trial.score)
    return Outcome(_status(run, solution), trial.traffic, objective, None, _figures(solution), model)


def milp_alone(problem: Problem, run: Run, gap: float) -> Outcome:
    """The model's own design, flows and objective, for edits that the kernel cannot judge."""
    model, network = problem.model, problem.instance.network
    _set_start(model, np.zeros(len(model.build)))
    solution = solve_model(model, run, Effort(gap))
    flow = np.maximum([pyo.value(flow) for flow in model.flow.values()], 0.0)
    time = network.base_time + network.delay * (flow / network.capacity) ** network.power
    traffic = Traffic(_built(model), flow, time)
    return Outcome(_status(run, solution), traffic, solution.objective, None, _figures(solution), model)


def _set_start(model: pyo.ConcreteModel, built: np.ndarray) -> None:
    for variable, value in zip(model.build.values(), built, strict=True):
        if not variable.fixed:
            variable.set_value(int(value), skip_validation=True)


def _built(model: pyo.ConcreteModel) -> np.ndarray:
    return np.array([pyo.value(variable) > 0.5 for variable in model.build.values()])


def _cut_off(model: pyo.ConcreteModel, built: np.ndarray) -> None:
    if model.component("rejected_designs") is None:
        model.rejected_designs = pyo.ConstraintList()
    changes = (
        1 - variable if chosen else variable for variable, chosen in zip(model.build.values(), built, strict=True)
    )
    model.rejected_designs.add(sum(changes) >= 1)


def _status(run: Run, solution: Solution | None) -> Status:
    """The model's proof is not one for the true curves."""
    return Status.FEASIBLE if solution is not None and solution.status is Status.OPTIMAL else run.status()


def _figures(solution: Solution | None) -> dict[str, float | None]:
    if solution is None:
        return {}
    return {"model_objective": solution.objective, "model_bound": solution.bound, "model_gap": solution.gap}
