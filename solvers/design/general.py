"""A design problem that the user states: any variables, acting through tolls, capacities and closures."""

from collections.abc import Iterator

import pyomo.environ as pyo

from roadopt.instances.errors import InputError
from roadopt.models.design import build_planner
from roadopt.solvers.design.effects import Effect, Kind
from roadopt.solvers.design.problem import Builder, DesignProblem


class OwnDesign(DesignProblem):
    """Its decisions are the variables that have an effect."""

    ties = shows_model = True

    def planner_model(self) -> pyo.ConcreteModel:
        return build_planner(self.instance)

    def formulate(self, builder: Builder) -> pyo.ConcreteModel:
        return builder(self.instance)

    def unformulated(self) -> str:
        return ""

    def refuse_oversized(self) -> None:
        """The model has no flows by commodity, so any network will do."""

    def effects(self, model: pyo.ConcreteModel) -> Iterator[Effect]:
        rank = {name: v for v, name in enumerate(model.classes)}
        for name, kind in (("added_toll", Kind.TOLL), ("added_capacity", Kind.CAPACITY), ("closed", Kind.CLOSURE)):
            if (component := model.component(name)) is None:
                raise InputError(f"the model has no component {name!r}, through which decisions act")
            for index, amount in component.items():
                link, vehicle = (index, None) if kind is Kind.CAPACITY else (index[0], rank[index[1]])
                if not pyo.is_constant(expression := getattr(amount, "expr", amount)) or pyo.value(expression):
                    yield Effect(kind, link, expression, vehicle)
