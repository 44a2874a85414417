"""The other equilibria of an edited model, among which the planner chooses."""

import dataclasses

import highspy
import numpy as np

from roadopt.solvers.equilibrium.split import ByTotals, Splits
from roadopt.solvers.own_drivers.period import Period
from roadopt.solvers.parametric.conditions import Conditions
from roadopt.solvers.parametric.optima import Optima
from roadopt.solvers.parametric.programme import Point


class OwnSplits(Splits):
    """A push is the move of one of the model's variables, so every split keeps the user's rows."""

    def __init__(self, period: Period, optimum: Point, optima: Optima, ties: bool) -> None:
        self._period, self._optimum, self.ties = period, optimum, ties
        self._moving, self.lower, self.upper, self.rows, self.row_lower, self.row_upper = optima
        self.class_flow, self.unit, self.size = period.class_flow(optimum.x), period.flow_unit, len(self._moving)
        flows = period.flows[:, self._moving].tocoo()
        self._cell, self._column, self._sign = flows.row, flows.col, flows.data / self.unit

    @classmethod
    def around(cls, period: Period, optimum: Point, by_class: bool, ties: bool) -> "OwnSplits | None":
        """The flags are those of `Splits.of`."""
        by_class = by_class and len(period.class_columns) > 1
        if not (by_class or ties):
            return None
        optima, network = Optima.around(optimum, period.link_columns[: None if not ties else 0]), period.network
        ties = ties and bool(
            np.isin(period.link_columns, optima.columns).any() or network.constant[network.on_moves].any()
        )
        return cls(period, optimum, optima, ties) if (by_class or ties) and len(optima.columns) else None

    def by_totals(self, highs: highspy.Highs, first_row: int = 0, first_column: int = 0) -> ByTotals:
        """The split that the LP chose is an optimum too, and its own active rows say how it follows the parameters."""

        def derivative(weight: np.ndarray) -> np.ndarray:
            x = self._optimum.x.copy()
            x[self._moving] += highs.getSolution().col_value[first_column : first_column + self.size]
            chosen = dataclasses.replace(self._optimum, x=np.clip(x, *self._optimum.bounds[:2]))
            return Conditions(chosen).pulled(weight.ravel() @ self._period.flows, 0 * chosen.multipliers)

        return derivative
