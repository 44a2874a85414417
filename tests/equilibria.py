"""Equilibria over all simple paths of a tiny network. Only the instance's tables are read, and no code is shared.

Flows are in car units, except `class_flow`, which is in vehicles. Costs are in units of time.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy.optimize import linprog

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(60)


def bpr(flow, link):
    return link["free_flow_time"] * (1 + link["b"] * (flow / link["capacity"]) ** link["power"])


def queue(flow, node):
    return node["free_flow_time"] / (1 - (flow / node["capacity"]) ** node["power"])


def column(table, name, default):
    return table[name].astype(float).fillna(default).to_numpy() if name in table else np.full(len(table), default)


class Effects(NamedTuple):
    """What a design does to the traffic. Each is by class and link, or broadcasts to that; `capacity` is by link."""

    toll: object = 0.0
    closed: object = False
    capacity: object = 0.0
    weight: object = 1.0


def balance(cost, rows, totals, start):
    """The x ≥ 0 with `rows @ x == totals` at which only the cheapest are used, by an interior point method.

    `cost(x)` gives the costs and their Jacobian.
    """
    x, size = start, len(start)
    unit, typical = np.abs(cost(x)[0]).mean(), x.mean()
    excess, price, length = np.full(size, unit), np.zeros(len(rows)), 0.0
    matrix = np.block([[np.zeros((size, size)), -rows.T], [rows, np.zeros((len(rows), len(rows)))]])
    for _ in range(300):
        costs, jacobian = cost(x)
        unbalanced, unmet, slack = costs - rows.T @ price - excess, totals - rows @ x, x @ excess / size
        error = max(np.abs(unbalanced).max() / unit, np.abs(unmet).max() / typical)
        if error < 1e-11 and slack < 1e-17 * unit * typical:
            return x
        aim = slack * max(0.01, (1 - length) ** 0.5 / 2, min(error, 0.5))
        matrix[:size, :size] = jacobian + np.diag(excess / x + 1e-9 * unit / typical)
        step = np.linalg.solve(matrix, np.concatenate([aim / x - excess - unbalanced, unmet]))
        move, change = step[:size], (aim - excess * step[:size]) / x - excess
        length = 0.995 / max(0.995, (-move / x).max(), (-change / excess).max())
        x, excess, price = x + length * move, excess + length * change, price + length * step[size:]
    raise ArithmeticError("the oracle did not converge")


class Drivers:
    """One period's demand. They follow Wardrop's rule, or logit with `theta`, or the planner if `system`.

    `limits` holds hard capacities by link, and `options` the commands' factors and node curve.
    """

    def __init__(self, city, demand=None, *, curve=bpr, theta=None, system=False, limits=None, **options):
        self.curve, self.theta, self.system, self.limits = curve, theta, system, limits or {}
        links, nodes, demand = city.links, city.nodes, city.demand if demand is None else demand
        self.names, self.nodes = [vehicle.name for vehicle in city.classes], nodes.node.tolist()
        self.pce = np.array([vehicle.pce for vehicle in city.classes])
        general = 1 / options["toll_factor"] if "toll_factor" in options else city.value_of_time or 1.0
        self.value_of_time = np.array([vehicle.value_of_time or general for vehicle in city.classes])
        self.by_distance = options.get("distance_factor", 0.0) * column(links, "length", 0.0)
        self.node_curve = queue if options.get("node_curve") == "queue" else bpr
        self.link = {name: column(links, name, np.nan) for name in ("free_flow_time", "capacity", "b", "power")}
        self.preload = column(links, "preload", 0.0)
        self.node = {
            "free_flow_time": column(nodes, "passing_time", 0.0),
            "capacity": column(nodes, "capacity", 1e30),
            "b": column(nodes, "b", 0.15),
            "power": column(nodes, "power", 4.0),
        }
        own = np.array([column(links, f"toll_{name}", np.nan) for name in self.names])
        self.toll = np.where(np.isnan(own), column(links, "toll", 0.0), own)
        self.closed = np.array([column(links, f"open_{name}", 1.0) == 0 for name in self.names])

        classes = demand["class"] if "class" in demand else self.names[:1] * len(demand)
        self.pairs = list(zip(demand.origin, demand.destination, classes, strict=True))
        self.pair_class = np.array([self.names.index(name) for name in classes])
        self.most = demand.trips.to_numpy() * self.pce[self.pair_class]
        self.slope = column(demand, "linear_slope", 0.0) * self.pce[self.pair_class]
        self.rate = column(demand, "exponential_rate", 0.0)
        self.elastic = np.flatnonzero(self.slope + self.rate > 0)
        self.pair, self.on_link, self.on_node, self.penalty = map(np.array, zip(*self._paths(city), strict=True))

    def _paths(self, city):
        """Each path's pair, its links, its nodes and its turns' penalties."""
        graph, turns = nx.MultiDiGraph(), {}
        graph.add_edges_from(zip(city.links["from"], city.links["to"], range(len(city.links)), strict=True))
        if (table := getattr(city, "turns", None)) is not None and len(table):
            penalty = np.where(column(table, "banned", 0.0) > 0, np.inf, column(table, "penalty", 0.0))
            turns = dict(zip(zip(table["from"], table["via"], table["to"], strict=True), penalty, strict=True))
        zones = set(city.nodes.node[~city.nodes.through])
        for k, (origin, destination, _) in enumerate(self.pairs):
            for path in nx.all_simple_edge_paths(graph, origin, destination):
                stops, used = [origin, *(head for _, head, _ in path)], [a for *_, a in path]
                penalty = sum(turns.get(tuple(stops[i : i + 3]), 0.0) for i in range(len(stops)))
                if penalty < np.inf and not zones & set(stops[1:-1]):
                    yield k, np.isin(range(len(city.links)), used), np.isin(self.nodes, stops), penalty

    def willingness(self, served):
        """The cost at which the elastic pairs make so many trips, its slope, and its integral."""
        most, slope, rate = (values[self.elastic] for values in (self.most, self.slope, self.rate))
        share, k = np.maximum(served / most, 1e-300), slope + rate
        linear = (most - served) / k, -1 / k, served * (most - served / 2) / k
        exponential = -np.log(share) / k, -1 / (k * share * most), served * (1 - np.log(share)) / k
        return np.where(rate > 0, exponential, linear)

    def respond(self, effects=None):
        """The equilibrium, or None if a pair has no route."""
        effects = effects or Effects()
        classes = self.pair_class[self.pair]
        usable = ~(self.on_link & (self.closed | effects.closed)[classes]).any(axis=1)
        if len(set(self.pair[usable])) < len(self.pairs):
            return None
        on_link, classes = self.on_link[usable], classes[usable]
        tolls = (on_link * ((self.toll + effects.toll) / self.value_of_time[:, None])[classes]).sum(axis=1)
        tolls += on_link @ self.by_distance
        weights = on_link * np.broadcast_to(effects.weight, self.toll.shape)[classes]
        return Equilibrium(
            self,
            link=self.link | {"capacity": self.link["capacity"] + effects.capacity},
            pair=self.pair[usable],
            on_link=on_link,
            loads=np.hstack([weights, self.on_node[usable]]).T,
            penalty=self.penalty[usable],
            tolls=0 * tolls if self.system else tolls,
        )


@dataclass(eq=False)
class Equilibrium:
    """The open paths, and the outcomes under the names that a model gives them. A site is a link or a node."""

    drivers: Drivers
    link: dict
    pair: np.ndarray
    on_link: np.ndarray
    loads: np.ndarray
    penalty: np.ndarray
    tolls: np.ndarray

    def __post_init__(self):
        drivers, self.links = self.drivers, self.on_link.shape[1]
        self.carries = np.equal.outer(range(len(drivers.pairs)), self.pair).astype(float)
        self.path_flow = self._path_flows()
        self.served, self.load = self.carries @ self.path_flow, self.loads @ self.path_flow
        times = self._times(self.load)
        self.flow, self.time = self.load[: self.links], times[: self.links]
        self.node_flow = dict(zip(drivers.nodes, self.load[self.links :], strict=True))
        self.vehicle_time = self.flow * self.time
        self.travel_time = self.load @ times + self.penalty @ self.path_flow
        self.benefit = drivers.willingness(self.served[drivers.elastic])[2].sum()
        self.net_benefit = self.benefit - self.travel_time
        costs = times @ self.loads + self.penalty + self.tolls
        mean = self.carries @ (costs * self.path_flow) / self.served
        least = np.where(self.carries > 0, costs, np.inf).min(axis=1)
        self.trip_cost = dict(zip(drivers.pairs, mean if drivers.theta else least, strict=True))

    @cached_property
    def beckmann(self):
        """The objective of `assign` at user equilibrium."""
        integrals = self.load * (_WEIGHTS @ self._times(np.outer((_POINTS + 1) / 2, self.load))) / 2
        return integrals.sum() + (self.penalty + self.tolls) @ self.path_flow - self.benefit

    def best_split(self, cost, cap=None):
        """The `class_flow[v, a]` of least `cost[v, a]` among the equilibria, with `cap = (v, a, most)`; or None."""
        drivers = self.drivers
        of_class = np.equal.outer(range(len(drivers.pce)), drivers.pair_class[self.pair]) / drivers.pce[:, None]
        vehicles = of_class[:, None, :] * self.on_link.T
        if drivers.theta:  # Logit flows are unique.
            split = vehicles @ self.path_flow
            return split if cap is None or split[cap[:2]] <= cap[2] else None
        fixed, same = self.penalty + self.tolls, np.vstack([self.carries, self.loads])
        rows = [(fixed, fixed @ self.path_flow + 1e-9), *([(vehicles[cap[:2]], cap[2])] if cap else [])]
        found = linprog(np.tensordot(cost, vehicles), *zip(*rows, strict=True), same, same @ self.path_flow)
        return vehicles @ found.x if found.success else None

    def _times(self, load):
        on_links = self.drivers.curve(load[..., : self.links] + self.drivers.preload, self.link)
        return np.concatenate([on_links, self.drivers.node_curve(load[..., self.links :], self.drivers.node)], axis=-1)

    def _felt(self, load):
        """A site's time, or for the planner its marginal cost, by a complex step."""
        if not self.drivers.system:
            return self._times(load)
        return ((load + 1e-30j) * self._times(load + 1e-30j)).imag / 1e-30

    def _path_flows(self):
        """The unknowns are the paths' flows, each elastic pair's trips not made, and the room below each limit."""
        drivers, paths = self.drivers, len(self.pair)
        elastic, limited = drivers.elastic, list(drivers.limits)
        rows = np.block(
            [
                [self.carries, np.eye(len(drivers.pairs))[:, elastic], np.zeros((len(drivers.pairs), len(limited)))],
                [self.loads[limited], np.zeros((len(limited), len(elastic))), np.eye(len(limited))],
            ]
        )
        home, fixed = slice(paths, paths + len(elastic)), self.penalty + self.tolls

        def cost(x):
            flow, costs, jacobian = x[:paths], np.zeros(len(x)), np.zeros((len(x), len(x)))
            load = self.loads @ flow
            felt, further = self._felt(np.array([load, load + 1e-6]))
            costs[:paths] = felt @ self.loads + fixed
            jacobian[:paths, :paths] = self.loads.T * (further - felt) / 1e-6 @ self.loads
            if drivers.theta:  # With the log of its share, each path costs its pair's logsum.
                served = (self.carries @ flow)[self.pair]
                costs[:paths] += np.log(flow / served) / drivers.theta
                jacobian[:paths, :paths] += (np.diag(1 / flow) - self.carries[self.pair] / served) / drivers.theta
            if len(elastic):
                costs[home], slope, _ = drivers.willingness(drivers.most[elastic] - x[home])
                jacobian[home, home] = np.diag(-slope)
            return costs, jacobian

        shares = rows[: len(drivers.pairs)]
        start = np.where(shares.any(axis=0), drivers.most / shares.sum(axis=1) @ shares, 1.0)
        return balance(cost, rows, np.array([*drivers.most, *drivers.limits.values()]), start)[:paths]


def periods(city, **options):
    """Each period's weight and drivers."""
    demand = city.demand
    parts = [rows for _, rows in demand.groupby("period", sort=False)] if "period" in demand else [demand]
    return [(column(rows, "period_weight", 1.0)[0], Drivers(city, rows, **options)) for rows in parts]
