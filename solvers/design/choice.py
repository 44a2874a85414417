"""What the planner may still choose once a design's equilibrium is known.

That is the user's own variables, and which of several equilibria it is. Both are chosen together, by one LP or MILP.
Rules that are not linear in them are replaced by more and more of their tangents (Kelley, 1960). That finds the best
choice if the rules are convex, and otherwise a choice that is scored honestly but may not be the best.
"""

import dataclasses
from collections.abc import Sequence

import highspy
import numpy as np
from scipy.sparse import csc_array

from roadopt.instances.errors import InputError
from roadopt.solvers.backends.highs import new_highs
from roadopt.solvers.design.reading import Reading, Trial, best_of
from roadopt.solvers.design.rules import EXACT, well_scaled
from roadopt.solvers.equilibrium.split import Splits

_STATUS = highspy.HighsModelStatus
_MOST_TANGENTS, _CLOSE = 60, 1e-9
# While tangents leave a variable without a bound, it may move this many times its size.
_REACH = 10.0
# Rows `slopes @ point <= limit`, and which of them are below the cost instead of below 0.
_Tangents = tuple[np.ndarray, np.ndarray, np.ndarray]


class Choice:
    """`exact` stays true for as long as every choice made is proven to be the best."""

    def __init__(self, reading: Reading) -> None:
        self._reading, self.exact = reading, True
        planner = self._planner = reading.planner
        self._own = np.arange(len(planner.variables)) >= planner.known
        self._on_own = planner.formulas.uses(slice(planner.known, None))
        self.by_class = any(placed.outcome.by_class for placed in planner.used)
        # Classes trade places, or with ties all flows may move.
        self._moving = {False: np.zeros_like(self._own), True: np.zeros_like(self._own)}
        for placed in planner.used:
            self._moving[False][placed.columns] = placed.outcome.by_class
            self._moving[True][placed.columns] = placed.outcome.name not in ("time", "trip_cost")
        self._on_flows = {ties: planner.formulas.uses(np.flatnonzero(mask)) for ties, mask in self._moving.items()}
        self._linear = {
            (own, ties): planner.formulas.linear_in(own & self._own | self._moving.get(ties, False))  # type: ignore[arg-type]
            for own in (False, True)
            for ties in (None, False, True)
        }

    def best(self, first: Trial, splits: Sequence[Splits | None], with_own: bool = True) -> Trial:
        """`first` has the kernel's own splits. Unless `with_own`, its own variables stay as they are."""
        with_own = with_own and bool(self._own.any())
        parts = {period: each for period, each in enumerate(splits) if each is not None}
        ties = any(each.ties for each in parts.values()) if parts else None
        involved = with_own & self._on_own | (False if ties is None else self._on_flows[ties])
        if not involved.any():
            return first
        linear = self._linear[with_own, ties]
        if linear and not with_own and not involved[1:].any():
            return self._cheapest_splits(first, parts)
        self.exact &= linear
        return _Programme(self._reading, first, parts, self._own & with_own, np.flatnonzero(involved), linear).solve()

    def _cheapest_splits(self, first: Trial, parts: dict[int, Splits]) -> Trial:
        """The usual case, in which only the objective cares: one small LP per period."""
        day, weights = list(first.day), self._reading.weights(first.day, self._planner.formulas.slopes(first.x, 0))
        for period, splits in parts.items():
            if (each := weights[period]) is not None:
                class_flow, by_totals = splits.least(each.class_flow + splits.ties * each.flow)
                day[period] = dataclasses.replace(day[period], class_flow=class_flow, by_totals=by_totals)
        return self._reading.trial(first.decisions, tuple(day), first.x[self._planner.known :])


class _Programme:
    """The columns are the pushes of every period's splits, the own variables, the cost, and a slack for each rule."""

    def __init__(
        self, reading: Reading, first: Trial, parts: dict[int, Splits], own: np.ndarray, rows: np.ndarray, linear: bool
    ) -> None:
        self._reading, self._first, self._parts, self._own, self._rows = reading, first, parts, own, rows
        self._linear, planner = linear, reading.planner
        self._pushes = sum(splits.size for splits in parts.values())
        self._lower = np.concatenate([*(splits.lower for splits in parts.values()), planner.lower[own]])
        self._upper = np.concatenate([*(splits.upper for splits in parts.values()), planner.upper[own]])
        self._integer = np.append(np.zeros(self._pushes, dtype=bool), planner.integer[own])
        self._is_cost = rows == 0
        # An equation stands as two rows of one source. Its older tangents would contradict each other.
        sources = [id(planner.sources[row]) for row in rows]
        twice = np.append(np.diff(sources) == 0, False)
        self._lasting = planner.formulas.curved[rows] & ~(twice | np.roll(twice, 1))

    def solve(self) -> Trial:
        trial, point = self._first, np.append(np.zeros(self._pushes), self._first.x[self._own])
        best, older = trial, list[_Tangents]()
        for _ in range(1 if self._linear else _MOST_TANGENTS):
            slopes = self._slopes(trial)
            limit = slopes @ point - self._reading.planner.formulas(trial.x)[self._rows]
            found = self._solve([*older, (slopes, limit, self._is_cost)], point) if np.isfinite(limit).all() else None
            if found is None:
                break
            older.append((slopes[self._lasting], limit[self._lasting], self._is_cost[self._lasting]))
            before, (point, hoped, highs) = point, found
            trial = self._trial(point, highs)
            best = best_of([trial, best])
            close = not trial.score.violation and trial.score.cost - hoped <= _CLOSE * abs(trial.score.cost)
            if np.allclose(point, before, rtol=_CLOSE, atol=0.0) or (close and not self._at_reach(point, before)):
                break
        return best

    def _at_reach(self, point: np.ndarray, before: np.ndarray) -> bool:
        return bool((np.abs(point - before) >= 0.99 * self._reach(before)).any())

    def _reach(self, point: np.ndarray) -> np.ndarray:
        return np.full(len(point), np.inf) if self._linear else _REACH * np.maximum(np.abs(point), 1.0)

    def _slopes(self, trial: Trial) -> np.ndarray:
        formulas, slopes = self._reading.planner.formulas, np.zeros((len(self._rows), len(self._lower)))
        if self._own.any():
            slopes[:, self._pushes :] = formulas.jacobian(trial.x)[:, np.flatnonzero(self._own)].toarray()[self._rows]
        for i, row in enumerate(self._rows.tolist() if self._parts else ()):
            weights, first = self._reading.weights(trial.day, formulas.slopes(trial.x, row)), 0
            for period, splits in self._parts.items():
                if (each := weights[period]) is not None:
                    costs = splits.costs(weight := each.class_flow + splits.ties * each.flow)
                    costs[np.abs(costs) < 1e-12 * np.abs(weight).max()] = 0.0
                    slopes[i, first : first + splits.size] = splits.unit * costs
                first += splits.size
        return slopes

    def _solve(
        self, tangents: Sequence[_Tangents], point: np.ndarray
    ) -> tuple[np.ndarray, float, highspy.Highs] | None:
        """The best point under the tangents, or else the one that breaks them least, and the cost that they promise."""
        slopes, limit, is_cost = map(np.concatenate, zip(*tangents, strict=True))
        reach, splits = self._reach(point), list(self._parts.values())
        lower = np.where(np.isinf(self._lower), point - reach, self._lower)
        upper = np.where(np.isinf(self._upper), point + reach, self._upper)
        # A rule that nothing here can change is for the score to judge.
        is_rule = ~is_cost & slopes.any(axis=1)
        rules, room = well_scaled(slopes[is_rule], limit[is_rule], lower, upper, self._integer)
        costs, offset = slopes[is_cost], limit[is_cost]
        unit, shift = np.abs(costs).max(initial=0.0) or 1.0, offset[-1] if len(offset) else 0.0
        ours = np.block([
            [rules, np.zeros((len(room), 1)), -np.eye(len(room))],
            [costs / unit, -np.ones((len(offset), 1)), np.zeros((len(offset), len(room)))],
        ])  # fmt: skip
        rows = _stacked([each.rows for each in splits], ours)
        row_upper = np.concatenate([*(each.row_upper for each in splits), room, (offset - shift) / unit])
        row_lower = np.concatenate([*(each.row_lower for each in splits), np.full(len(ours), -np.inf)])
        size, free = len(point), np.inf if len(offset) else 0.0
        integer = np.append(self._integer, np.zeros(1 + len(room), dtype=bool))

        options = EXACT if integer.any() else {"presolve": "off"}  # Presolve settles most small MILPs at once.

        def solved(most_slack: np.ndarray, for_cost: bool) -> highspy.Highs:
            bounds = np.concatenate([lower, [-free], 0 * room]), np.concatenate([upper, [free], most_slack])
            cost = np.concatenate([np.zeros(size), [for_cost], np.full(len(room), not for_cost)]).astype(float)
            highs = new_highs(rows, (row_lower, row_upper), bounds, cost, options, integer)
            highs.run()
            return highs

        highs = solved(0 * room, for_cost=True)
        if highs.getModelStatus() != _STATUS.kOptimal:
            mildest = solved(room + np.inf, for_cost=False)
            if mildest.getModelStatus() != _STATUS.kOptimal:
                return None
            highs = solved(np.array(mildest.getSolution().col_value)[size + 1 :].clip(0.0), for_cost=True)
            if highs.getModelStatus() in (_STATUS.kUnbounded, _STATUS.kUnboundedOrInfeasible):
                raise InputError("the model is unbounded")
            highs = highs if highs.getModelStatus() == _STATUS.kOptimal else mildest
        values = np.array(highs.getSolution().col_value)
        found = np.clip(np.where(self._integer, values[:size].round(), values[:size]), lower, upper) + 0.0
        return found, unit * values[size] - shift if len(offset) else np.inf, highs

    def _trial(self, point: np.ndarray, highs: highspy.Highs) -> Trial:
        first, day, row, column = self._first, list(self._first.day), 0, 0
        for period, splits in self._parts.items():
            class_flow = splits.pushed(point[column : column + splits.size])
            by_totals = None if self._integer.any() else splits.by_totals(highs, row, column)
            day[period] = dataclasses.replace(day[period], class_flow=class_flow, by_totals=by_totals)
            row, column = row + len(splits.row_lower), column + splits.size
        x = first.x.copy()
        x[self._own] = point[column:]
        return self._reading.trial(first.decisions, tuple(day), x[self._reading.planner.known :])


def _stacked(diagonal: Sequence[csc_array], below: np.ndarray) -> csc_array:
    """Blocks along the diagonal, and dense rows below them. SciPy's own stacking would take longer than the LP."""
    parts, rows, columns = [], 0, 0
    for block in diagonal:
        parts.append(
            (block.data, rows + block.indices, columns + np.repeat(np.arange(block.shape[1]), np.diff(block.indptr)))
        )
        rows, columns = rows + block.shape[0], columns + block.shape[1]
    row, column = np.nonzero(below)
    values, all_rows, all_columns = map(
        np.concatenate, zip(*parts, (below[row, column], rows + row, column), strict=True)
    )
    return csc_array((values, (all_rows, all_columns)), shape=(rows + len(below), below.shape[1]))
