"""The dual and the optimality conditions of a convex problem, derived from its objective and rows.

The problem is a block. Variables from outside it are data to it, as a planner's decisions are to the drivers.
Pyomo's `core.lp_dual` drops the objective's constant, and `core.kkt` writes components that no solver here takes.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.common.modeling import unique_component_name
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException, reverse_sd
from pyomo.core.expr.numvalue import is_potentially_variable
from pyomo.repn import generate_standard_repn

from roadopt.formulations.complementarity import relaxation
from roadopt.instances.errors import InputError


class Side(NamedTuple):
    """One side of a row, scaled so that `room` is about 1, and at least 0 or for an equation 0."""

    row: Any
    room: Any
    price: Any
    slopes: ComponentMap


class Lagrangian:
    """Deactivates a problem's objective, and gives it the block `optimality` with `price`s and their `stationarity`.

    The objective is measured in `unit`s. The variables in `implied` are at least 0 anyway, so that bound has no price.
    """

    def __init__(self, problem: pyo.Block, unit: float, implied: Iterable[Any] = ()) -> None:
        self.unit, self._bound_row = unit, ComponentMap()
        self.block = block = pyo.Block(concrete=True)
        problem.add_component(unique_component_name(problem, "optimality"), block)
        self.variables = ComponentSet(each for each in problem.component_data_objects(pyo.Var) if not each.fixed)
        if whole := [each.name for each in self.variables if each.is_integer()]:
            raise InputError(f"{whole[0]} is an integer, but the problem must be convex")
        (self.objective,) = problem.component_data_objects(pyo.Objective, active=True)
        self._signed = self._bounds_as_rows() - ComponentSet(implied)
        rows = list(problem.component_data_objects(pyo.Constraint, active=True))
        block.price = pyo.VarList()
        self._sides = ComponentMap((row, self._sides_of(row)) for row in rows)

        terms = ComponentMap((each, [slope / unit]) for each, slope in self.slopes(self.objective).items())
        for side in self.sides():
            for variable, slope in side.slopes.items():
                terms.setdefault(variable, []).append(-slope * side.price)
        self._reduced_cost = ComponentMap()
        block.reduced_cost, block.stationarity = pyo.VarList(within=pyo.NonNegativeReals), pyo.ConstraintList()
        for variable, parts in terms.items():
            if variable in self._signed:
                self._reduced_cost[variable] = block.reduced_cost.add()
            if is_potentially_variable(left := sum(parts) - self._reduced_cost.get(variable, 0.0)):
                block.stationarity.add(left == 0)
            elif pyo.value(left):
                raise InputError(f"nothing bounds {variable.name}, so the problem is unbounded")
        self.objective.deactivate()

    def sides(self, rows: Iterable[Any] | None = None) -> list[Side]:
        return [side for row in (self._sides if rows is None else rows) for side in self._sides.get(row, ())]

    def slopes(self, named: Any) -> ComponentMap:
        """The derivatives of an objective, a named expression or a row's body by the problem's variables."""
        expression = named.body if named.ctype is pyo.Constraint else named.expr
        try:
            found = reverse_sd(expression) if is_potentially_variable(expression) else {}
        except DifferentiationException as error:
            raise InputError(f"{named.name} has a function that Pyomo cannot differentiate") from error
        return ComponentMap((each, slope) for each, slope in found.items() if each in self.variables)

    def charged(self, variable: Any, rows: Iterable[Any]) -> Any:
        """What the prices of some rows add to the cost of one more unit of a variable, in the objective's units."""
        return -self.unit * sum(side.slopes.get(variable, 0.0) * side.price for side in self.sides(rows))

    def worth(self, rows: Iterable[Any] | None = None) -> Any:
        """The prices of linear rows times their right-hand sides, in `unit`s."""
        return -sum(side.price * generate_standard_repn(side.room).constant for side in self.sides(rows))

    def bounds_in(self, named: Any) -> list[Any]:
        """The rows that bound the variables of an expression."""
        return [self._bound_row[each] for each in self.slopes(named) if each in self._bound_row]

    def add_complementarity(self) -> None:
        """Of a price and its room, one is 0. That has no interior, so their product is held below `relaxation`."""
        block = self.block
        block.relaxation, block.complementarity = relaxation(), pyo.ConstraintList()
        pairs = [(side.room, side.price) for side in self.sides() if side.price.has_lb()]
        for room, price in (*pairs, *self._reduced_cost.items()):
            block.complementarity.add(room * price <= block.relaxation)

    def _bounds_as_rows(self) -> ComponentSet:
        """Returns the variables that are at least 0. Any other bound is repeated as a row, which gets its price."""
        self.block.variable_bounds = rows = pyo.ConstraintList()
        for variable in self.variables:
            lower, upper = variable.bounds
            if lower or upper is not None:
                self._bound_row[variable] = rows.add((lower or None, variable, upper))
        return ComponentSet(each for each in self.variables if each.lb == 0)

    def _sides_of(self, row: Any) -> list[Side]:
        """The row is scaled too, since a solver's tolerances are absolute."""
        lower, body, upper = row.to_bounded_expression(evaluate_bounds=True)
        if not (slopes := self.slopes(row)):
            return []
        terms = generate_standard_repn(body, quadratic=False)
        sizes = [abs(size) for each, size in zip(terms.linear_vars, terms.linear_coefs, strict=True) if each in slopes]
        size = max(sizes, default=0.0) or abs(upper or lower or terms.constant) or 1.0
        equation = lower == upper
        if size != 1:
            scaled = [None if part is None else part / size for part in (lower, body, upper)]
            row.set_value(scaled[1] == scaled[0] if equation else tuple(scaled))
        sides = []
        for sign, bound in ((1 / size, lower), (-1 / size, None if equation else upper)):
            if bound is not None:
                price = self.block.price.add()
                price.setlb(None if equation else 0.0)
                signed = ComponentMap((each, sign * slope) for each, slope in slopes.items())
                sides.append(Side(row, sign * (body - bound), price, signed))
        return sides
