"""Solves a programme again and again, on Ipopt or, if it is an LP, on HiGHS."""

import dataclasses
import threading
from collections.abc import Callable, Iterator
from typing import Any

import casadi
import numpy as np

from roadopt.instances.errors import InputError
from roadopt.solvers.backends.highs import new_highs
from roadopt.solvers.backends.ipopt import OPTIONS
from roadopt.solvers.parametric.conditions import refined
from roadopt.solvers.parametric.feasibility import STATUS, TIGHT, is_infeasible, linearised, presolved
from roadopt.solvers.parametric.programme import Point, Programme

# Ipopt's linear solver takes one caller at a time. Nothing is printed, so standard output needs no redirection.
_ONE_AT_A_TIME = threading.Lock()
_COMMON = {**OPTIONS, "tol": 1e-10, "acceptable_tol": 1e-8, "max_iter": 300, "mumps_pivot_order": 0}
_ATTEMPTS: dict[str, dict[str, Any]] = {
    "quick": {},
    "careful": {"mu_strategy": "monotone", "tol": 1e-12, "max_iter": 1000, "mumps_permuting_scaling": 7},
}
# Newton steps from a neighbour's optimum, and from Ipopt's answer. If the first fail, Ipopt is quickest from afresh.
_FROM_NEAR, _POLISH = 8, 6
# No error below this is worth another attempt.
_GOOD_ENOUGH = 1e-10
# From the error that is asked for and a start, to the best point that it finds.
Guess = Callable[[float, Point], Point]


class Solver:
    """It remembers nothing of its solves, so threads can share it."""

    def __init__(self, programme: Programme) -> None:
        self.programme, self._ipopt = programme, dict[str, casadi.Function]()

    def solve(
        self,
        p: np.ndarray,
        upper: np.ndarray,
        error: float,
        near: Point | None = None,
        halt: Callable[[], bool] = lambda: False,
        guess: Guess | None = None,
    ) -> Point | None:
        """The optimum under further `upper` bounds on x, or None if it is proven that there is none.

        `guess` may know a quicker way to it than Newton's method from the optimum `near` it.
        If all attempts fail, or `halt` ends them, the point's `error` is larger than was asked for.
        """
        programme = self.programme
        bounds = programme.bounds._replace(upper=np.minimum(programme.bounds.upper, upper))
        x, multipliers = (
            (programme.start, np.zeros(len(bounds.row_lower))) if near is None else (near.x, near.multipliers)
        )
        start = presolved(Point(programme, np.clip(x, *bounds[:2]), multipliers, p, bounds))
        if start is None:
            return None
        if programme.linear:
            return _solve_linear(start, None if near is None else near.basis)
        best, error = start, max(error, _GOOD_ENOUGH)
        if guess is not None:
            with np.errstate(all="ignore"):
                best = guess(error, start)
        elif near is not None:
            best = refined(start, _FROM_NEAR)
        if best.error <= error:
            return best
        if is_infeasible(start, tangents=False):
            return None
        for found in self._attempts(start):
            best = min(best, refined(found, _POLISH), key=lambda each: each.error)
            if best.error <= error or halt():
                break
            if found.infeasibility > error and is_infeasible(found, tangents=True):
                return None
        return best

    def _attempts(self, start: Point) -> Iterator[Point]:
        lower, upper, row_lower, row_upper = start.bounds
        first = np.clip(self.programme.start, lower, upper)
        for name in _ATTEMPTS:
            with _ONE_AT_A_TIME:
                ipopt = self._built(name)
                found = ipopt(x0=first, p=start.p, lbx=lower, ubx=upper, lbg=row_lower, ubg=row_upper)
                if ipopt.stats()["return_status"] == "Diverging_Iterates" and name == "careful":
                    raise InputError("the drivers' problem is unbounded")
            x, multipliers = (np.nan_to_num(found[part].full().ravel()) for part in ("x", "lam_g"))
            yield dataclasses.replace(start, x=np.clip(x, lower, upper), multipliers=multipliers)

    def _built(self, name: str) -> casadi.Function:
        if name not in self._ipopt:
            programme = self.programme
            x, p, g = programme.x, programme.p, programme.g
            settings = dict.fromkeys(("print_time", "show_eval_warnings", "calc_lam_p", "inputs_check"), False)
            own = {
                "jac_g": casadi.Function("jac_g", [x, p], [g, programme.jacobian]),
                "ipopt": _COMMON | _ATTEMPTS[name],
            }
            self._ipopt[name] = casadi.nlpsol(name, "ipopt", {"x": x, "p": p, "f": programme.f, "g": g}, settings | own)
        return self._ipopt[name]


def _solve_linear(start: Point, basis: Any) -> Point | None:
    rows, *row_bounds = linearised(start, ~start.programme.curved_rows)
    highs = new_highs(rows, (row_bounds[0], row_bounds[1]), start.bounds[:2], start.gradient, TIGHT)
    if basis is not None:
        highs.setBasis(basis)
    highs.run()
    if (status := highs.getModelStatus()) == STATUS.kUnbounded:
        raise InputError("the drivers' problem is unbounded")
    if status != STATUS.kOptimal:
        return None if status == STATUS.kInfeasible else start
    found = highs.getSolution()
    x, multipliers = np.clip(found.col_value, *start.bounds[:2]), -np.array(found.row_dual)
    return dataclasses.replace(start, x=x, multipliers=multipliers, basis=highs.getBasis())
