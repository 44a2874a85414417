"""The planner's side of a model, as functions of a vector x: the decisions, the outcomes, and the user's own variables.

A search knows a design's decisions, and the outcomes at its equilibrium. Every constraint and objective that is
written in those terms can be evaluated without the drivers' rows, whether it is linear or not.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from roadopt.formulations.declared import declared
from roadopt.formulations.outcomes import period_blocks
from roadopt.instances.errors import InputError
from roadopt.solvers.backends.matrix import active_objective, bounds_of, variable_bounds
from roadopt.solvers.design.effects import Effect
from roadopt.solvers.design.formulas import Formulas, least_curve, parsed, variables_in
from roadopt.solvers.design.levels import DriversEditedError, Levels, same_goal, unfixed
from roadopt.solvers.design.outcomes import Outcome


class Placed(NamedTuple):
    """An outcome in a model. x holds only the `entries` that the planner uses, in its `columns`."""

    outcome: Outcome
    period: int | None
    component: Any
    entries: np.ndarray
    columns: slice


class Planner:
    """Row 0 of `formulas` is the cost, the objective as one to minimise. The other rows may not be above 0.

    `sources` has the constraint of each row, or the variable whose bound it is. `change` names an edit that is not
    the planner's, if there is one; the rules are then incomplete. `least_curve` is below the cost's nonlinear term.
    """

    def __init__(
        self,
        model: pyo.Block,
        stock: pyo.Block,
        decisions: Sequence[str],
        rules: Sequence[str],
        outcomes: Sequence[Outcome],
        effects: Sequence[Effect],
    ) -> None:
        """`stock` is the model before its edits. Variables that have effects are decisions, named or not."""
        self.model, self.effects = model, effects
        acting = (each for effect in effects for each in identify_variables(effect.amount))
        shared = {*decisions, *(outcome.name for outcome in outcomes)}
        shared |= {each.parent_component().local_name for each in acting}
        levels = Levels(model, stock, rules, shared, [outcome.defined_by for outcome in outcomes])
        self.change = levels.change
        named = {name: list(_same_variable(model, stock, name).values()) for name in decisions}
        ends = np.cumsum([0, *map(len, named.values())]).tolist()
        self.columns = dict(zip(named, map(np.arange, ends, ends[1:]), strict=True))
        found = list(_find(model, stock, [each for each in outcomes if each.defined_by not in levels.redefined]))
        chosen = {id(each): each for part in named.values() for each in part}
        with unfixed(chosen.values()):
            self.same_goal = same_goal(model, stock)
        with _as_variables([(component, outcome.least) for outcome, _, component, _ in found]) as leaves:
            outcome_ids = {id(leaf) for part in leaves for leaf in part}
            chosen |= {id(each): each for effect in effects for each in identify_variables(effect.amount)}
            if not outcome_ids.isdisjoint(chosen):
                raise InputError("a toll, capacity or closure depends on an outcome; give it a variable of its own")
            bounds = [bound for (*_, ours, original) in found for bound in _changed_bounds(ours, original)]
            with unfixed([*chosen.values(), *(leaf for part in leaves for leaf in part)]):
                terms = self._parse(levels, bounds)
                used = {id(each): each for row in terms for each in variables_in(row)}
                self.variables, self.decisions = list(chosen.values()), len(chosen)
                self.outcomes = [self._place(*each[:3], part, used) for each, part in zip(found, leaves, strict=True)]
                self.known = len(self.variables)
                self.variables += [each for i, each in used.items() if i not in chosen and i not in outcome_ids]
                self.formulas = Formulas(terms, self.variables)
                self.least_curve = least_curve(terms[0])
                self.amounts = Formulas([parsed(each.amount) for each in effects], self.variables[: self.decisions])
        self.used = [placed for placed in self.outcomes if len(placed.entries)]
        self.lower, self.upper = bounds_of(self.variables)
        self.integer = np.array([variable.is_integer() for variable in self.variables], dtype=bool)
        self.lower[self.integer], self.upper[self.integer] = (
            np.ceil(self.lower[self.integer] - 1e-9) + 0.0,
            np.floor(self.upper[self.integer] + 1e-9),
        )
        for placed in self.used:
            self.lower[placed.columns], self.upper[placed.columns] = placed.outcome.least, np.inf
            self.variables[placed.columns] = np.array(list(placed.component.values()), object)[placed.entries]
        self.on_outcomes = self.formulas.uses(slice(self.decisions, self.known))
        self._refuse_undefined()

    def name(self, row: int) -> str:
        source = self.sources[row]
        return f"the bounds of {source.name}" if source.ctype is pyo.Var else source.name

    def _parse(self, levels: Levels, bounds: Sequence[tuple[Any, Any]]) -> list[Any]:
        objective = active_objective(self.model)
        self.sense = 1 if objective is None else int(objective.sense)
        sides = [(objective, 0.0 if objective is None else self.sense * objective.expr)]
        for row in levels.rules:
            lower, body, upper = row.to_bounded_expression(evaluate_bounds=True)
            sides += [(row, lower - body)] if lower is not None else []
            sides += [(row, body - upper)] if upper is not None else []
        self.sources, terms = list[Any](), []
        for source, expression in (*sides, *bounds):
            row = parsed(expression)
            if (hidden := levels.hidden_in(row)) is not None:
                self.change = self.change or f"an edit uses {hidden.name}"
                if source is objective:
                    raise DriversEditedError(self.change)
            else:
                self.sources.append(source)
                terms.append(row)
        return terms

    def _place(
        self, outcome: Outcome, period: int | None, component: Any, leaves: Sequence[Any], used: dict[int, Any]
    ) -> Placed:
        entries, first = [i for i, leaf in enumerate(leaves) if id(leaf) in used], len(self.variables)
        self.variables += [leaves[i] for i in entries]
        return Placed(outcome, period, component, np.array(entries, dtype=int), slice(first, len(self.variables)))

    def _refuse_undefined(self) -> None:
        undefined = ~np.isfinite(abs(self.formulas.linear).sum(axis=1)) | np.isnan(self.formulas.constant)
        if undefined.any():
            raise InputError(f"{self.name(int(undefined.argmax()))} has a coefficient or a bound that is not a number")


def _same_variable(block: pyo.Block, stock: pyo.Block, name: str) -> Any:
    component, original = block.component(name), stock.component(name)
    if component is None or component.ctype is not pyo.Var or list(component) != list(original):
        raise DriversEditedError(f"the variable {name} is replaced")
    if any(component[index].is_integer() != original[index].is_integer() for index in original):
        raise DriversEditedError(f"the domain of {name} is changed")
    return component


def _find(
    model: pyo.Block, stock: pyo.Block, outcomes: Sequence[Outcome]
) -> Iterator[tuple[Outcome, int | None, Any, Any]]:
    """Each outcome that the model has, with its period, its component, and the stock model's if it is a variable."""
    if len(period_blocks(model)) != len(period_blocks(stock)):
        raise DriversEditedError("its periods are replaced")
    periods = list(enumerate(zip(period_blocks(model), period_blocks(stock), strict=True)))
    for outcome in outcomes:
        for period, (block, original) in [(None, (model, stock))] if outcome.whole_day else periods:
            theirs = original.component(outcome.name)
            if theirs is not None and theirs.ctype is pyo.Var:
                yield outcome, period, _same_variable(block, original, outcome.name), theirs
            elif outcome.name in declared(block):
                component, written = declared(block)[outcome.name]
                for entry, expression in zip(component.values(), written, strict=True):
                    if entry.expr is not expression:
                        raise InputError(
                            f"{entry.name} is an outcome of the drivers' choices, so it cannot be set; "
                            "change their times with curve= or their problem with drivers="
                        )
                yield outcome, period, component, None


def _changed_bounds(ours: Any, original: Any) -> Iterator[tuple[Any, Any]]:
    """An edited bound on an outcome is a rule like any other."""
    for index in () if original is None or ours is original else ours:
        (lower, upper), before = variable_bounds(ours[index]), variable_bounds(original[index])
        if lower > before[0]:
            yield ours[index], lower - ours[index]
        if upper < before[1]:
            yield ours[index], ours[index] - upper


@contextmanager
def _as_variables(components: Sequence[tuple[Any, float]]) -> Iterator[list[list[Any]]]:
    """Each component's entries as variables. For a while, each entry of an Expression is a variable of its own."""
    leaves, hidden = [], []
    for component, least in components:
        if component.ctype is pyo.Var:
            leaves.append(list(component.values()))
            continue
        stand_ins = pyo.Var(range(len(component)), name=component.local_name, bounds=(least, None))
        stand_ins.construct()
        leaves.append(list(stand_ins.values()))
        for entry, stand_in in zip(component.values(), leaves[-1], strict=True):
            hidden.append((entry, entry.expr, stand_ins))
            entry.set_value(stand_in)
    try:
        yield leaves
    finally:
        for entry, expression, _ in hidden:
            entry.set_value(expression)
