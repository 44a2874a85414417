"""Which rows of an edited model are the planner's, and whether an edit has changed the drivers'.

The drivers' rows are those of the stock model that are not among the planner's rules. They are compared with the
edited model's, one by one. Every other row of the edited model is the planner's.
"""

import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import ExternalFunctionExpression, UnaryFunctionExpression

from roadopt.solvers.backends.matrix import active_constraints, active_objective, variable_bounds
from roadopt.solvers.design.formulas import parsed, variables_in

Key = tuple[str, Any]


class DriversEditedError(Exception):
    """An edit cannot be judged from the drivers' usual equilibrium. The message names it."""


class Levels:
    """`rules` are the planner's constraints. `change` names an edit of the drivers, if there is one.

    `rule_names` are the stock model's rules, and `shared` its variables that the planner may use. An edit of the rows
    named in `definitions` makes them the planner's too, and `redefined` lists those.
    """

    def __init__(
        self,
        model: pyo.Block,
        stock: pyo.Block,
        rule_names: Collection[str],
        shared: Collection[str],
        definitions: Collection[str] = (),
    ) -> None:
        self.change, self.redefined = "", set[str]()
        rows = active_constraints(model)
        if model is stock:
            self.rules, self._hidden = [row for row in rows if _local(row) in rule_names], set[int]()
            return
        variables, originals = (_by_key(each.component_data_objects(pyo.Var)) for each in (model, stock))
        twins = [(variable, originals[name]) for name, variable in variables.items() if name in originals]
        self._hidden = set()
        for variable, original in twins:
            if _local(original) not in shared:
                self._hidden.add(id(variable))
                if _domain(variable) != _domain(original):
                    self.change = self.change or f"the domain of {variable.name} is changed"
        ours = _by_key(rows)
        drivers = _by_key(row for row in active_constraints(stock) if _local(row) not in rule_names)
        free = [each for each in variables.values() if id(each) not in self._hidden]
        with unfixed([*free, *(each for each in originals.values() if _local(each) in shared)]):
            twin_of = {id(variable): original for variable, original in twins if not (variable.fixed or original.fixed)}
            for name, original in drivers.items():
                if name in ours and _same_row(ours[name], original, twin_of):
                    continue
                if _local(original) in definitions:
                    self.redefined.add(_local(original))
                    continue
                self.change = self.change or f"{name[0]} is changed or removed"
                # Variables that a user has put into the drivers' rows belong to the drivers.
                used = variables_in(parsed(ours[name].body)) if name in ours else ()
                self._hidden |= {id(each) for each in used if each.parent_component().local_name not in shared}
        self.rules = [row for name, row in ours.items() if name not in drivers or _local(row) in self.redefined]

    def hidden_in(self, terms: Any) -> Any:
        """One of the drivers' own variables among parsed terms, or None."""
        return next((variable for variable in variables_in(terms) if id(variable) in self._hidden), None)


def key(data: Any) -> Key:
    """A variable's or a row's name and index, which compare equal across models."""
    return _name(data.parent_component()), data.index()


def _by_key(entries: Iterable[Any]) -> dict[Key, Any]:
    return {key(data): data for data in entries}


def _name(component: Any) -> str:
    """Like `component.name`, which is too slow to ask of every row and column."""
    block = component.parent_block()
    if block is None or block.parent_block() is None:
        return component.local_name
    return f"{_name(block.parent_component())}[{block.index()}].{component.local_name}"


def _local(data: Any) -> str:
    return data.parent_component().local_name


def _domain(variable: Any) -> tuple[Any, ...]:
    return variable_bounds(variable), variable.is_integer()


def _same_row(row: Any, original: Any, twin_of: Mapping[int, Any]) -> bool:
    """Nearly all rows are written alike, which is far quicker to see than that they have the same terms."""
    return _written_alike(row.expr, original.expr, twin_of) or _form(row) == _form(original)


def _written_alike(ours: Any, original: Any, twin_of: Mapping[int, Any]) -> bool:
    """Whether two expressions have the same operations and numbers, and twins for variables, in the same places."""
    if (kind := type(ours)) is not type(original):
        return False
    if kind in native_types:
        return bool(ours == original)
    if ours.is_variable_type():
        return twin_of.get(id(ours)) is original
    if not ours.is_expression_type():
        return ours.is_parameter_type() and bool(ours.value == original.value)
    if isinstance(ours, UnaryFunctionExpression | ExternalFunctionExpression) and ours.getname() != original.getname():
        return False
    parts, originals = ours.args, original.args
    return len(parts) == len(originals) and all(map(_written_alike, parts, originals, itertools.repeat(twin_of)))


def _form(row: Any) -> tuple[Any, ...]:
    """A row's terms and bounds, with the values of its parameters."""
    lower, body, upper = row.to_bounded_expression(evaluate_bounds=True)
    return lower, upper, *_terms(body)


def _terms(expression: Any) -> tuple[Any, ...]:
    terms = parsed(expression)
    linear = dict(zip(map(key, terms.linear_vars), terms.linear_coefs, strict=True))
    return terms.constant, linear, "" if terms.is_linear() else with_values(terms.nonlinear_expr)


def same_goal(model: pyo.Block, stock: pyo.Block) -> bool:
    """Whether an edit has left the objective as it was."""
    ours, original = active_objective(model), active_objective(stock)
    if model is stock or ours is None or original is None:
        return model is stock
    return ours.sense == original.sense and _terms(ours.expr) == _terms(original.expr)


def fingerprint(model: pyo.Block) -> str:
    """Text that two models share only if they are the same problem."""
    objective = active_objective(model)
    goal = () if objective is None else (int(objective.sense), _terms(objective.expr))
    variables = [(key(variable), _domain(variable)) for variable in model.component_data_objects(pyo.Var)]
    return repr([goal, variables, [_form(row) for row in active_constraints(model)]])


def with_values(expression: Any) -> str:
    """An expression as text, in which mutable parameters and fixed variables are their values."""
    return expression.to_string(compute_values=True)


@contextmanager
def unfixed(variables: Iterable[Any]) -> Iterator[None]:
    fixed = [variable for variable in variables if variable.fixed]
    for variable in fixed:
        variable.unfix()
    try:
        yield
    finally:
        for variable in fixed:
            variable.fix()
