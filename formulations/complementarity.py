"""The relaxation of complementarity conditions, which a nonlinear solver needs on its way to the true problem."""

from typing import Any

import pyomo.environ as pyo

# A model in which a product may be this large is the true problem, to a solver's tolerance.
TIGHT = 1e-8
_MARK = "The most that a complementary product may be."


def relaxation() -> pyo.Param:
    """A Param to bound complementary products by. `relaxations` finds it under any name and in any block."""
    return pyo.Param(initialize=TIGHT, mutable=True, doc=_MARK)


def relaxations(model: pyo.Block) -> list[Any]:
    return [param for param in model.component_objects(pyo.Param, active=True) if param.doc == _MARK]


def adopt_relaxations(model: pyo.Block) -> None:
    """A builder may write its own conditions, with a plain mutable Param of the name `relaxation`."""
    for param in model.component_objects(pyo.Param):
        if param.local_name == "relaxation" and param.mutable and not param.is_indexed() and param.doc != _MARK:
            param.doc, param.value = _MARK, TIGHT
