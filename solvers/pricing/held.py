"""(13) with its design held, which is an LP. It stays in HiGHS, so that each design starts from a nearby basis."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import highspy
import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.pricing.design import OperatorChoice, TollLevels
from roadopt.formulations.tangents import Tangents
from roadopt.models.pricing import build_follower
from roadopt.solvers.backends.highs import new_highs
from roadopt.solvers.backends.matrix import Matrix, active_constraints, active_objective
from roadopt.solvers.design.scores import REJECTED, Score
from roadopt.solvers.pricing.problem import Pricing
from roadopt.solvers.run import Run

# The drivers' objective gains this share of the operator's cost, which breaks their ties in its favour.
_FAVOUR = 1e-4
# That LP is well scaled, and perturbing its costs would undo those ties in each warm solve. A limit on the iterations
# for each column takes the perturbation's place as the guard against cycling.
_UNPERTURBED = {"simplex_scale_strategy": 0, "dual_simplex_cost_perturbation_multiplier": 0.0}
_ITERATIONS_PER_COLUMN = 20


class Held(NamedTuple):
    """A design with its cost in the model, and its LP's values and reduced costs."""

    decisions: np.ndarray
    score: Score
    x: np.ndarray = np.zeros(0)
    reduced: np.ndarray = np.zeros(0)
    basis: highspy.HighsBasis | None = None


class HeldModel(ABC):
    """It serves one thread."""

    def __init__(self, matrix: Matrix, run: Run, **options: float) -> None:
        self._matrix, self._run = matrix, run
        bounds = (matrix.row_lower, matrix.row_upper), (matrix.lower, matrix.upper)
        self._highs = new_highs(matrix.rows, *bounds, matrix.cost, options, matrix.integer, matrix.offset)
        self._basis: highspy.HighsBasis | None = None

    @abstractmethod
    def look(self, decisions: np.ndarray, near: Held, accepted: float) -> Held | None:
        """None if the design has no solution, or if its cost is sure to be above `accepted`."""

    def _solve(self, near: Held, count: int | None = None) -> tuple[np.ndarray, np.ndarray] | None:
        """The values and reduced costs of the first `count` columns."""
        highs = self._highs
        if near.basis is not None and near.basis is not self._basis:
            highs.setBasis(near.basis)
        highs.setOptionValue("time_limit", highs.getRunTime() + self._run.remaining)
        highs.run()
        self._basis = None if self._matrix.integer.any() else highs.getBasis()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        solution = highs.getSolution()
        return np.array(solution.col_value[:count]), np.array(solution.col_dual[:count])


class Whole(HeldModel):
    """The edited model itself. The first columns of its matrix are the design's."""

    def __init__(self, problem: Pricing, levels: TollLevels, matrix: Matrix, held: int, run: Run) -> None:
        self._problem, self._levels, self._held = problem, levels, np.arange(held)
        super().__init__(matrix.replace(integer=matrix.integer & (np.arange(len(matrix.cost)) >= held)), run)

    @staticmethod
    def matrix_of(problem: Pricing, model: pyo.ConcreteModel) -> tuple[Matrix, int]:
        level = model.component("level")
        design = [*problem.variables(model), *(level.values() if isinstance(level, pyo.Var) else ())]
        return Matrix.of_parts(active_constraints(model), active_objective(model), design), len(design)

    def columns(self, decisions: np.ndarray) -> np.ndarray:
        chosen = self._levels.nearest(self._problem.choice(decisions).toll)[self._problem.tollable]
        return np.append(decisions, chosen[:, None] == np.arange(self._levels.prices.shape[1]))[self._held]

    def look(self, decisions: np.ndarray, near: Held, accepted: float) -> Held | None:
        values, held, matrix = self.columns(decisions), self._held, self._matrix
        if (values < matrix.lower[held]).any() or (values > matrix.upper[held]).any():
            return None
        # An LP's cost is convex in the columns that are held, so their reduced costs bound it from below.
        exact = near.basis is not None
        if exact and near.score.cost + near.reduced[held] @ (values - near.x[held]) > accepted > -np.inf:
            return None
        self._highs.changeColsBounds(len(held), held, values, values)
        self._highs.setOptionValue("objective_bound", accepted if exact and accepted > -np.inf else np.inf)
        if (found := self._solve(near)) is None:
            return None
        return Held(decisions, Score(0.0, float(matrix.cost @ found[0] + matrix.offset)), *found, self._basis)


class Follower(HeldModel):
    """Unedited, the LP is the drivers' own, with ties broken for the operator. That is half the size of the whole."""

    def __init__(self, problem: Pricing, matrix: Matrix, units: tuple[float, float], run: Run) -> None:
        self._problem, (self._flow_unit, self._cost_unit) = problem, units
        self._loads = np.arange(problem.risk.size).reshape(problem.risk.shape)
        cost = matrix.cost / (self._flow_unit * self._cost_unit)
        cost[self._loads] += _FAVOUR * problem.risk / self._cost_unit
        self._tolled = self._loads[:, problem.tollable].T.ravel()
        self._untolled = cost[self._tolled]
        most = _ITERATIONS_PER_COLUMN * len(cost)
        super().__init__(matrix.replace(cost=cost), run, simplex_iteration_limit=most, **_UNPERTURBED)

    @staticmethod
    def matrix_of(problem: Pricing, lines: Tangents) -> tuple[Matrix, tuple[float, float]]:
        """The first columns are the classes' loads."""
        free = OperatorChoice.uniform(problem.instance)
        model = build_follower(problem.instance, lines, free)
        model.access_limit.deactivate()
        _use_stretches(model)
        loads = [model.class_load[a, v] for v in model.classes for a in model.links]
        matrix = Matrix.of_parts(active_constraints(model), model.cost, loads)
        return matrix, (pyo.value(model.flow_unit), pyo.value(model.cost_unit))

    def look(self, decisions: np.ndarray, near: Held, accepted: float) -> Held | None:
        problem, tolled = self._problem, self._tolled
        is_open, charge = self._terms(decisions)
        if near.basis is not None and self._moves_nobody(is_open, charge, near):
            x, reduced, basis = near.x, near.reduced.copy(), near.basis
            reduced[tolled] += charge - self._terms(near.decisions)[1]
        else:
            self._highs.changeColsBounds(len(tolled), tolled, 0 * charge, np.where(is_open, np.inf, 0.0))
            self._highs.changeColsCost(len(tolled), tolled, self._untolled + charge)
            if (found := self._solve(near, self._loads.size)) is None:
                return None
            (x, reduced), basis = found, self._basis
        revenue = self._cost_unit * charge @ x[tolled] / (1 - _FAVOUR)
        cost = problem.build_costs @ decisions + self._flow_unit * (np.vdot(problem.risk, x[self._loads]) - revenue)
        return Held(decisions, Score(0.0, float(cost)), x, reduced, basis)

    def _terms(self, decisions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, opens, tolls = self._problem.columns
        toll = np.broadcast_to(decisions[tolls], opens.shape).ravel()
        return decisions[opens].ravel() > 0.5, (1 - _FAVOUR) * toll / self._cost_unit

    def _moves_nobody(self, is_open: np.ndarray, charge: np.ndarray, near: Held) -> bool:
        """Whether only unused columns change, and none of them gets a negative reduced cost."""
        more, used = charge - self._terms(near.decisions)[1], near.x[self._tolled] > 0
        tempting = is_open & (near.reduced[self._tolled] + more < -1e-9)
        return not (tempting | used & (~is_open | (more != 0))).any()


def _use_stretches(model: pyo.ConcreteModel) -> None:
    """Write the tangents as a column for each stretch between their crossings, in place of a row each.

    The dual simplex method passes many such columns in one step, where it would need a step for each row.
    """
    lines = {a: {0.0: 0.0} for a in model.links}
    for a, n in model.pieces:
        lines[a][model.slope[a, n]] = model.intercept[a, n]
    stretches: dict[tuple[int, int], tuple[float, float]] = {}
    for a, intercepts in lines.items():
        slope, intercept = np.array(sorted(intercepts.items())).T
        crossings = np.maximum.accumulate(-np.diff(intercept) / np.diff(slope))
        widths = np.diff(crossings, prepend=0.0, append=np.inf)
        stretches |= {(a, n): each for n, each in enumerate(zip(slope.tolist(), widths.tolist(), strict=True))}
    model.stretch = pyo.Var(list(stretches), bounds=lambda _, a, n: (0.0, stretches[a, n][1]))
    model.tangent.deactivate()
    model.stretch_sum = pyo.Constraint(
        model.links, rule=lambda m, a: m.link_load[a] == sum(m.stretch[a, n] for n in range(len(lines[a])))
    )
    model.congestion.fix(0.0)
    model.time_cost.expr += sum(slope * model.stretch[key] for key, (slope, _) in stretches.items())


def unsolved(decisions: np.ndarray) -> Held:
    return Held(decisions, REJECTED)
