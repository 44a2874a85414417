"""Logit drivers as the optimum of the user's edit of Fisk's program, which is solved for each design."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo
from scipy.sparse import csc_array, diags_array
from scipy.sparse.linalg import splu

from roadopt.formulations.drivers import effect
from roadopt.formulations.logit.choice import RouteChoice
from roadopt.instances import Instance
from roadopt.instances.errors import InputError
from roadopt.models.logit import build_drivers
from roadopt.solvers.assignment.network import KernelNetwork
from roadopt.solvers.design.drivers import TRUSTED_GAP
from roadopt.solvers.design.effects import Effects
from roadopt.solvers.edits import Customize
from roadopt.solvers.logit.drivers import LogitDrivers, LogitTraffic
from roadopt.solvers.logit.equilibrium import LogitFlows
from roadopt.solvers.own_drivers.drivers import FAILED, NOT_CONVEX
from roadopt.solvers.own_drivers.editing import NO_CHANGE, edited
from roadopt.solvers.parametric.conditions import Conditions, is_convex
from roadopt.solvers.parametric.feasibility import presolved
from roadopt.solvers.parametric.programme import Point, Programme
from roadopt.solvers.parametric.solver import Solver
from roadopt.solvers.run import Run

# Ipopt need only come this close, since Newton's steps finish its work.
_CLOSE = 1e-6
_WARM_STEPS, _LEAST_SHARE = 15, 1e-30
# The prices of rows that say the same are not unique, so the equations need this on their diagonal.
_DAMPING, _SYMMETRIC = 1e-8, {"SymmetricMode": True}


class ShareConditions(Conditions):
    """The entropy makes the shares' diagonal strong. Pivots on it keep long rows from filling the factors."""

    def _solved(
        self, wanted: np.ndarray, row: np.ndarray, column: np.ndarray, value: np.ndarray, least_squares: bool = False
    ) -> np.ndarray:
        unknown = np.flatnonzero(self._unknown)
        matrix = csc_array((value, (row, column)), shape=(len(self._unknown),) * 2)[unknown][:, unknown]
        damping = np.where(unknown < len(self.bound), _DAMPING, -_DAMPING)
        try:
            solve = splu(csc_array(matrix + diags_array(damping)), "MMD_AT_PLUS_A", 1e-4, options=_SYMMETRIC).solve
        except RuntimeError:
            return super()._solved(wanted, row, column, value, least_squares)
        return solve(wanted + damping * solve(wanted + damping * solve(wanted)))


class Fisk:
    """One period's edited program, compiled. Its parameters are the links' added capacities.

    `values` gives the time that the edit adds to each link, and each path's cost with the prices of the user's rows.
    """

    def __init__(self, choice: RouteChoice, edit: Customize, period: Any) -> None:
        model = build_drivers(choice)
        terms, entropy, all_trips = [term.expr for term in model.link_term.values()], model.entropy, model.all_trips
        shares, self.changed = model.share, edited(model, edit, period).changed
        if model.component("share") is not shares:
            raise InputError("drivers replaced share, which the rest of the model still uses")
        model.design_parameter = pyo.Var(model.links, initialize=0.0)
        for a, entry in effect(model, "added_capacity").items():
            entry.set_value(model.design_parameter[a])
        self.flow_unit = pyo.value(model.flow_unit)
        unit = self.flow_unit * (choice.instance.network.base_time.mean() or 1.0)
        self.programme = programme = Programme(model, list(model.design_parameter.values()), unit)
        self._solver = Solver(programme)
        self.shares, self._loads = (programme.columns(part.values()) for part in (shares, model.link_load))

        def slopes(expression: Any) -> casadi.SX:
            return casadi.gradient(programme.symbolic(expression) / unit, programme.x)

        rewritten = zip(model.link_term.values(), terms, strict=True)
        added = slopes(sum(term - before for term, before in rewritten if term.expr is not before))
        pairs = programme.rows(all_trips.values())
        costs = programme.lagrangian_slopes(without=pairs[pairs >= 0]) + slopes(entropy / choice.theta)
        values = casadi.vertcat(
            programme.by_variables(added, self._loads) / self.flow_unit,
            programme.by_variables(costs, self.shares) / choice.load[choice.paths.pair],
        )
        weights, inputs = casadi.SX.sym("weights", values.numel()), (programme.x, programme.multipliers, programme.p)
        self.values = programme.function(values)
        self.pulled = programme.function(*(casadi.jtimes(values, by, weights, True) for by in inputs), given=[weights])

    def solve(
        self, network: KernelNetwork, added: np.ndarray, gap: float, near: Point | None, halt: Callable[[], bool]
    ) -> Point | None:
        """None if it is proven that the trips do not fit."""
        programme, upper = self.programme, np.full(len(self.programme.units), np.inf)
        upper[self._loads] = network.link_curves.limit / (self.flow_unit * programme.units[self._loads])
        if near is not None:
            bounds = programme.bounds._replace(upper=np.minimum(programme.bounds.upper, upper))
            start = presolved(Point(programme, np.clip(near.x, *bounds[:2]), near.multipliers, added, bounds))
            if start is not None and (found := self._refined(start, gap)).error <= gap:
                return found
        rough = self._solver.solve(added, upper, _CLOSE, None, halt)
        return rough and min(rough, self._refined(rough, gap), key=lambda point: point.error)

    def _refined(self, point: Point, gap: float) -> Point:
        """Newton's steps on the logarithms of the shares, which span too many orders of size for plain ones."""
        aim, shares, bounds = point.x, self.shares, point.bounds
        # A share only tends to 0, so that bound is never taken to be active.
        floorless, whole = bounds._replace(lower=bounds.lower.copy()), 1 / self.programme.units[shares]
        floorless.lower[shares[(bounds.lower[shares] == 0) & (bounds.upper[shares] > 0)]] = -np.inf
        with np.errstate(all="ignore"):
            for _ in range(_WARM_STEPS):
                moved, aim = ShareConditions(dataclasses.replace(point, bounds=floorless), aim).step()
                x, before = moved.x.copy(), point.x[shares] + _LEAST_SHARE
                x[shares] = np.minimum(before * np.exp((aim - point.x)[shares] / before), whole)
                point = dataclasses.replace(moved, x=np.clip(x, *bounds[:2]), bounds=bounds)
                if not gap / 100 < point.error < np.inf:
                    break
        return point


class OwnLogitTraffic(LogitTraffic):
    """Its sensitivities come from the optimality conditions of the edited program."""

    def __init__(
        self, choice: RouteChoice, network: KernelNetwork, effects: Effects, fisk: Fisk, optimum: Point
    ) -> None:
        self._fisk, self.optimum, links = fisk, optimum, network.on_links.stop
        flows = LogitFlows.of_shares(choice, network, (optimum.x * fisk.programme.units)[fisk.shares])
        added, cost = np.split(fisk.values(optimum.x, optimum.multipliers, optimum.p).full().ravel(), [links])
        time = flows.time + np.pad(added, (0, network.size - links))
        super().__init__(dataclasses.replace(flows, time=time, own_cost=cost), effects, optimum.error)

    def gradient(self, weights: Any) -> Effects:
        fisk, optimum, flows, links = self._fisk, self.optimum, self.flows, self.network.on_links
        on_values, paths = np.append(weights.time[links], weights.path_cost), flows.choice.paths
        by_x, by_multipliers, by_p = (
            part.full().ravel() for part in fisk.pulled(optimum.x, optimum.multipliers, optimum.p, on_values)
        )
        by_flow = self.by_path_flow(weights) + paths.uses @ (weights.time * flows.slope)
        by_flow += paths.centred(weights.share, flows.share) / np.where(flows.served > 0, flows.served, 1)[paths.pair]
        by_x[fisk.shares] += by_flow * flows.choice.load[paths.pair] * fisk.programme.units[fisk.shares]
        capacity = weights.direct.capacity + (weights.time * self.network.by_capacity(self.flow))[self.network.on_sites]
        capacity[links] += by_p + ShareConditions(optimum).pulled(by_x, by_multipliers)
        return weights.direct._replace(capacity=capacity)


class OwnLogitDrivers(LogitDrivers):
    """`edit` is the user's `drivers`. What they should know about it is added to `notes`."""

    def __init__(self, instance: Instance, choices: Sequence[RouteChoice], edit: Customize, notes: list[str]) -> None:
        super().__init__(instance, choices)
        if not choices[0].theta:
            raise InputError("drivers= needs a theta above 0, since at 0 the drivers' objective has no costs")
        self._programs = [Fisk(choice, edit, name) for choice, name in zip(choices, self.periods, strict=True)]
        notes += [] if any(fisk.changed for fisk in self._programs) else [NO_CHANGE]

    def traffic(
        self, period: int, network: KernelNetwork, effects: Effects, gap: float, near: Any, run: Run | None
    ) -> LogitTraffic | None:
        fisk, added = self._programs[period], effects.capacity[network.on_links]
        optimum = fisk.solve(network, added, gap, near and near.optimum, lambda: run is not None and run.stopped)
        if optimum is None:
            return None
        if optimum.error > max(gap, TRUSTED_GAP):
            self.doubts.add(FAILED)
            return None
        # With elastic demand the entropy is convex only along the rows, which this test does not see.
        if not len(network.elastic.pairs) and not is_convex(optimum):
            self.doubts.add(NOT_CONVEX)
        return OwnLogitTraffic(self.choices[period], network, effects, fisk, optimum)
