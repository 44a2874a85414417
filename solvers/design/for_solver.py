"""An edited formulation as a solver should get it, for a method whose designs the judge then checks."""

import dataclasses
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import pyomo.environ as pyo

from roadopt.solvers.backends.answer import Effort, Solution
from roadopt.solvers.backends.matrix import active_objective
from roadopt.solvers.backends.solving import solve_model
from roadopt.solvers.design.answer import Answer
from roadopt.solvers.design.formulas import parsed
from roadopt.solvers.design.levels import key
from roadopt.solvers.run import Run

# Solvers' tolerances are absolute. A row whose size is outside the first range is scaled into the second.
_HARMLESS, _WANTED = (1e-1, 1e8), (1e2, 1e6)


def solve_for(answer: Answer[Any], model: pyo.ConcreteModel, run: Run, effort: Effort, linear: bool = True) -> Solution:
    """`solve_model`, with the planner's rows scaled and, for a `linear` solver, only those that it can take."""
    with for_solver(answer, model, linear) as scale:
        solution = solve_model(model, run, effort)
    bound = None if solution.bound is None else solution.bound / scale
    return dataclasses.replace(solution, objective=solution.objective / scale, bound=bound)


@contextmanager
def for_solver(answer: Answer[Any], model: pyo.ConcreteModel, linear: bool, tangents: bool = True) -> Iterator[float]:
    """Gives the factor on the objective.

    If `linear`, nonlinear rules are left to the judge. With `tangents` at the best design, a nonlinear objective and
    the rules that tie the user's own variables are kept approximately; the model's bound is then no bound.
    """
    judge = answer.problem.judge
    if judge is None or not answer.problem.edited or answer.trial is None or not answer.trial.day:
        yield 1.0
        return
    planner, near = judge.planner, answer.trial
    sizes = judge.reading.scorer.sizes(near.x, judge.reading.usual(near.day))
    scales = np.where(sizes == np.clip(sizes, *_HARMLESS), 1.0, 2 ** np.log2(np.clip(sizes, *_WANTED) / sizes).round())
    row_of = {key(source): row for row, source in enumerate(planner.sources) if row}
    on_own = planner.formulas.uses(slice(planner.known, None))
    with ExitStack() as undo:
        for constraint in list(model.component_data_objects(pyo.Constraint, active=True)):
            if (row := row_of.get(key(constraint))) is None:
                continue
            scale, curved = float(scales[row]), linear and not parsed(constraint.body).is_linear()
            undo.callback(constraint.set_value, constraint.expr)
            undo.callback(constraint.activate)
            if curved and on_own[row] and tangents:
                constraint.set_value((None, scale * _tangent(answer, model, row), 0.0))
            elif curved:
                constraint.deactivate()
            elif scale != 1:
                parts = constraint.to_bounded_expression()
                lower, body, upper = (None if part is None else scale * part for part in parts)
                constraint.set_value(body == lower if constraint.equality else (lower, body, upper))
        if (objective := active_objective(model)) is not None:
            undo.callback(objective.set_value, expression := objective.expr)
            if linear and tangents and planner.formulas.curved[0]:
                expression = planner.sense * _tangent(answer, model, 0)
            objective.set_value(expression if scales[0] == 1 else float(scales[0]) * expression)
        yield float(scales[0])


def _tangent(answer: Answer[Any], model: pyo.ConcreteModel, row: int) -> Any:
    planner, near = answer.judge.planner, answer.best
    slopes = planner.formulas.slopes(near.x, row)
    terms = ((float(slopes[column]), planner.variables[column].name) for column in np.flatnonzero(slopes))
    constant = float(planner.formulas(near.x)[row] - slopes @ near.x)
    return constant + sum(slope * model.find_component(name) for slope, name in terms)
