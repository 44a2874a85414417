"""Components that a model offers to edits, and that give way to a user's own of the same name."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData, declare_custom_block
from pyomo.core.base.component import Component


class Declared(NamedTuple):
    """`written` has an Expression's first expressions, by which an overwritten one is noticed."""

    component: Any
    written: list[Any]


def declare(block: pyo.Block, name: str, component: Any) -> None:
    """Add an outcome or a parameter. It is found by `declared` even after a user's component has taken its name."""
    if block.component(name) is not None:
        block.del_component(name)
    block.add_component(name, component)
    written = [each.expr for each in component.values()] if component.ctype is pyo.Expression else []
    vars(block).setdefault("_declared", {})[name] = Declared(component, written)


def declare_data(block: pyo.Block, name: str, values: float | Mapping[Any, float]) -> Any:
    """A mutable Param, for data that researchers sweep."""
    index = [list(values)] if isinstance(values, Mapping) else []
    declare(block, name, pyo.Param(*index, initialize=values, mutable=True, within=pyo.Reals))
    return block.component(name)


def add_budget(block: pyo.Block, spending: Any, limit: float | None) -> None:
    """The row `budget`, whose `budget_limit` is infinite if there is none."""
    block.budget = pyo.Constraint(
        expr=(None, spending, declare_data(block, "budget_limit", math.inf if limit is None else limit))
    )


def cut_off(model: pyo.Block, binaries: Iterable[Any], design: Iterable[float]) -> None:
    """Forbid one design, in `rejected_designs`."""
    if model.component("rejected_designs") is None:
        model.rejected_designs = pyo.ConstraintList()
    changes = (1 - variable if chosen else variable for variable, chosen in zip(binaries, design, strict=True))
    model.rejected_designs.add(sum(changes) >= 1)


def offer(block: pyo.Block, name: str, component: Any) -> None:
    """`declare`, unless an earlier block has given the model this outcome in its own way."""
    if block.component(name) is None:
        declare(block, name, component)


def data_of(block: pyo.Block, name: str, default: float, index: Any = None) -> float:
    """The present value of such a Param. A builder of the user's own may lack it."""
    return float(pyo.value(declared(block)[name].component[index])) if name in declared(block) else default


def declared(block: pyo.Block) -> dict[str, Declared]:
    return vars(block).get("_declared", {})


class _GivingWay(BlockData):
    def __setattr__(self, name: str, value: Any) -> None:
        if name in declared(self) and (isinstance(value, Component) or declared(self)[name].component.is_indexed()):
            self._give_way(name, value)
        super().__setattr__(name, value)

    def add_component(self, name: str, value: Any) -> None:
        self._give_way(name, value)
        super().add_component(name, value)

    def _give_way(self, name: str, value: Any) -> None:
        if name in declared(self) and value is not self.component(name) is declared(self)[name].component:
            self.del_component(name)

    def del_component(self, name_or_object: Any) -> None:
        """A component that stands in for older rows of its name, `rows`, takes those with it."""
        rows = getattr(self.component(name_or_object), "rows", None)
        super().del_component(name_or_object)
        if isinstance(rows, pyo.Constraint):
            super().del_component(rows)


class Model(_GivingWay, pyo.ConcreteModel):
    """A `ConcreteModel` in all but this: a declared component can be replaced without a warning or an error."""


@declare_custom_block(name="Part")
class PartData(_GivingWay):
    """The same for a model's periods and stages. The decorator defines the block `Part`."""


Part: Any
