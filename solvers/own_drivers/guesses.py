"""Guesses at an edited model's optimum from the kernel, which finds the routes in use far faster than a solver can.

The kernel sees the edit as fixed surcharges, taken from the last point. A Newton step on the model then corrects the
prices of the user's rows, and so on in turn. A guess counts only if the model's own optimality conditions accept it.
"""

import dataclasses
import itertools

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import inv

from roadopt.solvers.assignment.network import KernelNetwork
from roadopt.solvers.equilibrium.curves import set_flows
from roadopt.solvers.equilibrium.kernel import Kernel
from roadopt.solvers.own_drivers.costs import Costs
from roadopt.solvers.own_drivers.period import Period
from roadopt.solvers.parametric.conditions import Conditions
from roadopt.solvers.parametric.programme import Point

_SUMS = ("node_load", "link_load", "class_load")
_MOST_GUESSES, _MOST_KERNEL_ROUNDS = 12, 100
# A price first moves by no more than a usual link's time. That doubles while it goes one way, and halves when it turns.
_FIRST_REACH = 1.0


class Guesses:
    """Knows where a model's routes and their prices lie in x and in the multipliers. Threads share it."""

    def __init__(self, period: Period, costs: Costs) -> None:
        self._period, self._costs, model, programme = period, costs, period.model, period.programme
        self._sums = programme.rows(row for name in _SUMS for row in model.component(f"{name}_sum").values())
        self._sum_columns = programme.columns(load for name in _SUMS for load in model.component(name).values())
        self._balance = programme.rows(model.balance.values())
        self._own_rows = np.setdiff1d(np.arange(len(programme.constraints)), np.append(self._sums, self._balance))
        self._arcs = programme.columns(model.commodity_load.values())
        self._served = programme.columns(model.served.values())
        self._source, self._link = np.reshape(list(model.arcs), (-1, 2)).T
        # An origin has no row, and stands last.
        place = {key: i for i, key in enumerate(model.balance)}
        self._tail, self._head = (
            np.array([place.get((k, end[a]), -1) for k, a in model.arcs], dtype=int)
            for end in (model.tail.extract_values(), model.head.extract_values())
        )
        zeros = np.zeros(len(programme.constraints)), np.zeros(programme.p.numel())
        jacobian = Point(programme, programme.start, *zeros, programme.bounds).jacobian
        self._through_sums = csr_array(inv(csc_array(jacobian[:, self._sum_columns][self._sums].T)))

    def best(self, kernel: Kernel, network: KernelNetwork, gap: float, point: Point) -> Point:
        """From a point with the design's parameters and bounds, on a kernel with the design's network and surcharge."""
        best, own, closed = point, self._own_rows, np.isinf(kernel.surcharge)
        closed[:, network.on_links] |= point.bounds.upper[self._period.class_columns] <= 0
        lowest, highest = (
            np.where(np.isinf(bound[own]), 0.0, sign * np.inf)
            for bound, sign in zip(point.bounds[2:], (-1, 1), strict=True)
        )
        reach, before = np.full(len(own), _FIRST_REACH), np.zeros(len(own))
        for _ in range(_MOST_GUESSES):
            if best.error <= gap or not self._settle(kernel, network, closed, gap, point):
                break
            guess = self._priced(dataclasses.replace(point, x=np.clip(self._loads(kernel, point.x), *point.bounds[:2])))
            if not gap < guess.error < np.inf:
                return min(guess, best, key=_error)
            point = Conditions(guess).step()[0]
            best, wanted = min(best, guess, point, key=_error), point.multipliers[own] - guess.multipliers[own]
            reach *= np.where(wanted * before < 0, 0.5, np.where(np.abs(before) >= reach, 2.0, 1.0))
            before, multipliers = np.clip(wanted, -reach, reach), point.multipliers.copy()
            multipliers[own] = np.clip(guess.multipliers[own] + before, lowest, highest)
            x = point.x if (before == wanted).all() else guess.x
            point = dataclasses.replace(point, x=x, multipliers=multipliers)
        return best

    def _settle(self, kernel: Kernel, network: KernelNetwork, closed: np.ndarray, gap: float, last: Point) -> bool:
        """Solve the kernel with what the model charged at the last point beyond the curves. False if that fails."""
        sites, rounds = network.on_sites, itertools.count()
        set_flows(kernel.links, kernel.kinks, self._period.class_flow(last.x))
        extra = self._costs.at(last).cost - kernel.links["time"][sites]
        if not np.isfinite(extra).all():
            return False
        kernel.surcharge[:, sites] = np.maximum(extra, -network.times(np.zeros(network.size))[sites])
        kernel.surcharge[closed] = np.inf
        return network.solve(kernel, gap / 100, lambda _: next(rounds) > _MOST_KERNEL_ROUNDS) < np.inf

    def _loads(self, kernel: Kernel, x: np.ndarray) -> np.ndarray:
        period, network, paths, x = self._period, self._period.network, kernel.paths, x.copy()
        ends = paths.first_link[paths.first_path[kernel.trips.first_pair]]
        cells = np.repeat(np.arange(len(ends) - 1), np.diff(ends)) * network.size + paths.links[: ends[-1]]
        by_source = np.bincount(cells, np.repeat(paths.flow, np.diff(paths.first_link)), (len(ends) - 1) * network.size)
        for columns, flow in (
            (self._arcs, by_source[self._source * network.size + self._link]),
            (period.class_columns, kernel.class_flow[:, network.on_links]),
            (period.link_columns, kernel.flow[network.on_links]),
            (period.node_columns, kernel.flow[network.on_nodes]),
            (self._served, network.elastic.most - kernel.flow[network.on_bypasses]),
        ):
            x[columns] = flow / (period.flow_unit * period.programme.units[columns])
        return x

    def _priced(self, point: Point) -> Point:
        """The multipliers of the sums pass each cost on to the commodities, and those of `balance` are least costs."""
        programme, multipliers = self._period.programme, np.zeros(len(point.multipliers))
        multipliers[self._own_rows] = point.multipliers[self._own_rows]
        multipliers[self._sums] = -self._through_sums @ point.costs_under(multipliers)[self._sum_columns]
        cost = (point.costs_under(multipliers) / programme.units)[self._arcs]
        cost[point.bounds.upper[self._arcs] <= 0] = np.inf
        least = np.append(np.full(len(self._balance), np.inf), 0.0)
        for _ in self._period.model.nodes:  # Bellman and Ford's method, for all commodities at once.
            before = least.copy()
            np.minimum.at(least, self._head, least[self._tail] + cost)
            if np.array_equal(least, before):
                break
        least = np.minimum(least, least[np.isfinite(least)].max())
        multipliers[self._balance] = -least[:-1] * programme.row_units[self._balance]
        multipliers[np.isinf(point.bounds.row_lower) & np.isinf(point.bounds.row_upper)] = 0.0
        return point.with_multipliers(multipliers)


def _error(point: Point) -> float:
    return point.error
