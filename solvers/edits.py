"""A user's edits of a model."""

from collections.abc import Callable

import pyomo.environ as pyo

from roadopt.instances.errors import InputError

Customize = Callable[[pyo.ConcreteModel], object]


def customized(model: pyo.ConcreteModel, customize: Customize | None, *needed: str) -> pyo.ConcreteModel:
    """What a builder returned, after the user's `customize`. The answer is read from the `needed` components."""
    if not isinstance(model, pyo.Block):
        raise InputError(f"the builder must return a Pyomo model, not {type(model).__name__}")
    if customize is not None:
        customize(model)
    for name in needed:
        if model.component(name) is None:
            raise InputError(f"the model has no component {name!r}, from which the answer is read")
    return model
