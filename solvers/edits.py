"""A user's edits of a model."""

from collections.abc import Callable

import pyomo.environ as pyo

from roadopt.instances.errors import InputError

Customize = Callable[[pyo.ConcreteModel], object]


def customized(model: pyo.ConcreteModel, customize: Customize | None) -> pyo.ConcreteModel:
    """What a builder returned, after the user's `customize`."""
    if not isinstance(model, pyo.Block):
        raise InputError(f"the builder must return a Pyomo model, not {type(model).__name__}")
    if customize is not None:
        customize(model)
    return model
