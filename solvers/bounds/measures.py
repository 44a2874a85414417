"""Linear functions of the traffic that lie below the planner's objective and rules."""

from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy.sparse import csr_array

from roadopt.instances.errors import InputError
from roadopt.solvers.assignment.network import KernelNetwork
from roadopt.solvers.backends.answer import Verdict
from roadopt.solvers.backends.highs import solve_matrix
from roadopt.solvers.backends.matrix import Matrix
from roadopt.solvers.design.judge import Judge
from roadopt.solvers.design.rules import least_terms
from roadopt.solvers.design.scores import TOLERANCE
from roadopt.solvers.equilibrium.method import Method
from roadopt.solvers.run import Run


class PeriodMeasure(NamedTuple):
    """`sum(by_class * class_flow) + by_flow @ flow + by_time @ (flow * time) − by_benefit * benefit`

    `by_income` counts the tolls that are paid on each of the links that have a toll among the decisions.
    """

    by_class: np.ndarray
    by_flow: np.ndarray
    by_time: np.ndarray
    by_benefit: float
    by_income: np.ndarray

    def at(self, network: KernelNetwork, kernel: Method) -> float:
        """Without the income, at the flows of a kernel of the drivers."""
        flow = kernel.links["flow"]
        total = self.by_class.ravel() @ kernel.class_flow.ravel()  # `vdot` would hand Python's lock to another thread.
        total += flow @ (self.by_flow + self.by_time * kernel.links["time"])
        return total - self.by_benefit * network.benefit(flow) if len(network.elastic.pairs) else total


class Measure(NamedTuple):
    """`constant + by_decision @ decisions`, and a part for each period."""

    constant: float
    by_decision: np.ndarray
    periods: list[PeriodMeasure]


def measure_of(judge: Judge, row: np.ndarray, constant: float, tolled: int = 0) -> Measure:
    """At most `row @ x + constant`. The columns that have no place in a measure count at their kindest bounds."""
    planner, unit, rest, parts = judge.planner, pyo.value(judge.planner.model.flow_unit), row.copy(), []
    rest[: planner.decisions] = 0.0

    def take(name: str, period: int, size: int) -> np.ndarray:
        amounts = np.zeros(size)
        for placed in planner.used:
            if (placed.outcome.name, placed.period) == (name, period):
                amounts[placed.entries], rest[placed.columns] = row[placed.columns], 0.0
        return amounts

    for period, network in enumerate(judge.drivers.networks):
        classes, links = judge.drivers.no_effects.toll.shape
        by_class, (by_flow, by_time) = np.zeros((classes, network.size)), np.zeros((2, network.size))
        by_class[:, :links] = take("class_load", period, classes * links).reshape(links, -1).T / unit
        by_flow[:links] = take("link_load", period, links) / unit
        by_time[:links] = take("time_load", period, links) / unit + take("vehicle_time", period, links)
        by_time[links : network.on_bypasses.start] = take("junction_time", period, 1)
        by_income = take("toll_income", period, tolled)
        by_income /= unit * pyo.value(planner.model.cost_unit) if tolled else 1.0
        parts.append(PeriodMeasure(by_class, by_flow, by_time, -float(take("benefit", period, 1)[0]), by_income))
    least = least_terms(csr_array(rest[None]), planner.lower, planner.upper)[0]
    return Measure(constant + least, row[: planner.decisions], parts)


def time_caps(judge: Judge) -> list[Measure]:
    """The rules on total travel time, as measures that may not be above 0."""
    formulas, links, caps = judge.planner.formulas, len(judge.drivers.instance.links), []
    for row in np.flatnonzero(~formulas.curved & (np.diff(formulas.linear.indptr) >= links)):
        constant = formulas.constant[row]
        cap = measure_of(judge, formulas.linear[[row]].toarray()[0], constant - TOLERANCE * abs(constant))
        if row and cap.constant > -np.inf and any((part.by_time[:links] > 0).all() for part in cap.periods):
            caps.append(cap)
    return caps


def objective_floor(judge: Judge, near: np.ndarray, tolled: int = 0) -> Measure:
    """The objective with its nonlinear terms at their least, and a Benders cut for the user's own variables.

    That cut is made at the design `near`. `tolled` links have a toll among the decisions.
    """
    planner, known = judge.planner, judge.planner.known
    cost, constant = planner.formulas.linear[[0]].toarray()[0], planner.formulas.constant[0] + planner.least_curve
    if cost[known:].any() and (cut := _own_cut(judge, cost[known:], near)) is not None:
        cost, constant = np.append(cost[:known] + cut[0], 0 * cost[known:]), constant + cut[1]
    return measure_of(judge, cost, constant, tolled)


def _own_cut(judge: Judge, cost: np.ndarray, near: np.ndarray) -> tuple[np.ndarray, float] | None:
    """The slope and constant of a tangent to what the own variables cost at least, from their LP for one design."""
    planner, known, formulas = judge.planner, judge.planner.known, judge.planner.formulas
    trial = judge.evaluate(near)
    if not trial.day:
        return None
    kept = np.flatnonzero((formulas.uses(slice(known, None)) & ~formulas.curved)[1:]) + 1
    size = np.abs(formulas.linear[kept][:, known:].toarray()).max(axis=1, initial=0.0)
    rows, limit, unit = (
        csr_array(formulas.linear[kept] / size[:, None]),
        -formulas.constant[kept] / size,
        abs(cost).max(),
    )
    room, bounds = limit - rows[:, :known] @ trial.x[:known], (planner.lower[known:], planner.upper[known:])
    own = Matrix([], list(kept), rows[:, known:], room - np.inf, room, *bounds, cost < -np.inf, cost / unit, 0.0, 1)
    answer = solve_matrix(own, Run(threads=1))
    if answer.verdict is Verdict.UNBOUNDED and not formulas.curved.any():
        raise InputError("the model is unbounded")
    if answer.x is None or answer.duals is None:
        return None
    slope = -unit * (rows[:, :known].T @ answer.duals)
    return slope, float(cost @ answer.x - slope @ trial.x[:known])
