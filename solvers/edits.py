"""A user's edits of a model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.component import ComponentBase
from pyomo.core.expr.relational_expr import RelationalExpression

from roadopt.instances.errors import InputError
from roadopt.instances.remarks import remark

Customize = Callable[[pyo.ConcreteModel], object]
NO_CHANGE = "customize changed nothing in the model, so this is the answer without it."


class Edits(NamedTuple):
    """`builder` replaces the formulation, `customize` speaks for the planner, and `drivers` for the drivers."""

    builder: Callable[..., pyo.ConcreteModel] | None = None
    customize: Customize | None = None
    drivers: Customize | None = None


def customized(model: pyo.ConcreteModel, customize: Customize | None, *needed: str) -> pyo.ConcreteModel:
    """What a builder returned, after the user's `customize`. The answer is read from the `needed` components."""
    if not edit(model, customize, *needed) and customize is not None:
        remark(NO_CHANGE)
    return model


def edit(model: pyo.ConcreteModel, customize: Customize | None, *needed: str, watch: bool = True) -> bool:
    """The same in place. Returns whether `customize` changed the model, which is assumed unless asked to `watch`."""
    if not isinstance(model, pyo.Block):
        raise InputError(f"the builder must return a Pyomo model, not {type(model).__name__}")
    changed = customize is not None
    if customize is not None:
        before = _state(model) if watch else []
        _refuse_loose(customize(model), model)
        changed = not watch or not _same(before, _state(model, len(before[0])))
    for name in needed:
        if model.component(name) is None:
            raise InputError(f"the model has no component {name!r}, from which the answer is read")
    return changed


def _refuse_loose(returned: Any, model: pyo.Block) -> None:
    """What an edit returns is not used, so it may only be something that is in the model already."""
    for part in returned if isinstance(returned, list | tuple) else [returned]:
        if isinstance(part, ComponentBase):
            loose = part.model() is not model.model()
        else:
            loose = isinstance(part, RelationalExpression)
        if loose:
            kind = "another model" if isinstance(part, pyo.Model) else "a component or relation that is in no model"
            raise InputError(
                f"customize or drivers returned {kind}, which would be ignored; "
                "change the model that it is given, as in model.name = pyo.Constraint(...)"
            )


def _state(model: pyo.Block, components: int | None = None) -> list[list[Any]]:
    """All that an edit can change. A different number of `components` is change enough, and saves looking further."""
    parts: list[Any] = list(model.component_objects())
    state: list[list[Any]] = [parts]
    for part in parts if components in (None, len(parts)) else ():
        if part.ctype is pyo.Var:
            state.append([x for v in part.values() for x in (*v.bounds, v.domain, v.fixed, v.value)])
        elif part.ctype is pyo.Param:
            state.append([getattr(each, "value", each) for each in part.sparse_values()])
        elif part.ctype in (pyo.Constraint, pyo.Objective, pyo.Expression, pyo.Block):
            state.append([getattr(each, name, None) for each in part.values() for name in ("active", "expr", "sense")])
    return state


def _same(one: list[list[Any]], other: list[list[Any]]) -> bool:
    """Expressions are compared by identity, since == would build a constraint."""
    if list(map(len, one)) != list(map(len, other)):
        return False
    pairs = (pair for parts in zip(one, other, strict=True) for pair in zip(*parts, strict=True))
    return all(a is b or (isinstance(a, int | float) and isinstance(b, int | float) and a == b) for a, b in pairs)
