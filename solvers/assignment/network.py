"""One period's traffic as a plain assignment on the kernel's network.

The kernel's links are, in this order, the instance's links, the nodes with a passing time, the moves across nodes with
turns, and a bypass for each elastic pair, which carries the trips not made. The first two
are the *sites*: the places with a capacity.
"""

import copy
from collections.abc import Callable
from typing import Self, TypeVar

import numpy as np

from roadopt.formulations.assignment.curves import Piecewise
from roadopt.formulations.assignment.setting import Elastic, Setting, seeded
from roadopt.instances import Instance
from roadopt.instances.errors import InputError, listing
from roadopt.instances.stranded import refuse_stranded
from roadopt.solvers.assignment.layout import Layout
from roadopt.solvers.assignment.records import PerLink, bypass_records, constant_records, kink_table, records
from roadopt.solvers.equilibrium.curves import LINK, STARTS
from roadopt.solvers.equilibrium.method import Method, Roads
from roadopt.solvers.equilibrium.multipliers import solve_with_kinks
from roadopt.solvers.equilibrium.paths import make_trips
from roadopt.solvers.equilibrium.trees import NONE

_DO_NOT_FIT = "the trips do not fit the capacity of"
_Method = TypeVar("_Method", bound=Method)


class KernelNetwork:
    """Flows are in car units, and arrays run over all the kernel's links unless they say otherwise.

    `surcharge[class, link]` is what is paid on top of time. It is infinite on closed links, and on sites without
    capacity for as long as they have none, so read it from the changed network.
    """

    def __init__(self, instance: Instance, setting: Setting) -> None:
        self.instance, self.setting = instance, setting
        self.link_curves, self.elastic = setting.link_curves(instance), Elastic.of(instance)
        self.slow_nodes, self.node_curves = setting.node_curves(instance)
        self._layout, self._penalty = Layout.of(instance.network, self.slow_nodes), instance.network.moves.penalty
        ends = np.cumsum(
            [0, len(instance.links), len(self.slow_nodes), len(self._penalty), len(self.elastic.pairs)]
        ).tolist()
        self.on_links, self.on_nodes, self.on_moves, self.on_bypasses = map(slice, ends, ends[1:])
        self.on_sites, self.size = slice(0, ends[2]), ends[-1]

        self.weight: PerLink = 1.0
        self.capacity = np.append(
            instance.link_values("capacity"), instance.node_values("capacity", np.inf)[self.slow_nodes]
        )
        self._open_surcharge = np.pad(setting.surcharge(instance, widened=True), ((0, 0), (0, ends[-1] - ends[1])))
        self._bypasses = bypass_records(self.elastic)
        self._needs_capacity = np.append(instance.network.delay > 0, np.ones(len(self.slow_nodes), dtype=bool))
        self.surcharge = self._surcharge()
        self.has_poles = any(np.isfinite(each.limit).any() for each in (self.link_curves, self.node_curves))

    @property
    def constant(self) -> np.ndarray:
        """The links whose time does not depend on their flow. A bypass is none of them."""
        constant = np.zeros(self.size, dtype=bool)
        constant[self.on_links], constant[self.on_nodes] = self.link_curves.constant, self.node_curves.constant
        constant[self.on_moves] = True
        return constant

    @property
    def convex(self) -> bool:
        """Whether flow times time is known to be convex on every site."""
        return self.link_curves.convex

    def changed(self, added: np.ndarray | None = None, weight: np.ndarray | None = None) -> Self:
        """A copy with `added[site]` more capacity, on whose links a car unit counts `weight[link]`.

        At a flow x a link then takes the time t(w x), and drivers perceive w t(w x). A site that is left without
        capacity is closed, unless its time is constant.
        """
        new = copy.copy(self)
        if weight is not None:
            new.weight = weight
        if added is not None and added.any():
            new.capacity = self.capacity + added
            new.surcharge = new._surcharge()
            before = np.append(self.link_curves.capacity, self.node_curves.capacity)
            more = np.where((added != 0) & (new.capacity < np.inf), seeded(self.instance, new.capacity) - before, 0.0)
            new.link_curves = self.link_curves.widened(more[self.on_links])
            new.node_curves = self.node_curves.widened(more[self.on_nodes])
        return new

    # Running a method on the network.

    def start(self, method: type[_Method], threads: int) -> _Method:
        started = method(self.roads(), threads)
        started.surcharge[:] = self.surcharge
        return started

    def apply(self, kernel: Method, records: np.ndarray | None = None) -> None:
        """Give a running kernel the curves for `setting.objective`, or other `records` of this network.

        It keeps its paths and its `surcharge`. Records may refer to tables, so do not assign `kernel.links` yourself.
        """
        kernel.links = self._own_records() if records is None else records
        kernel.kinks = kink_table(self.link_curves, self.weight)

    def solve(
        self, method: Method, gap: float, stop: Callable[[float], bool], halt: Callable[[], bool] = lambda: False
    ) -> float:
        """`method.solve` for `setting.objective`, also where marginal costs jump. See `solve_with_kinks`."""
        if isinstance(self.link_curves, Piecewise) and self.setting.objective == "system":
            return solve_with_kinks(method, kink_table(self.link_curves, self.weight)[STARTS], gap, stop, halt)
        return method.solve(gap, stop)

    def records(self, by_time: PerLink = 1.0, by_slope: PerLink = 0.0, constant: PerLink = 0.0) -> np.ndarray:
        """Records for `apply` of the cost `constant + by_time * t(x) + by_slope * x * t'(x)`, with t as perceived.

        On a bypass t is the inverse demand, and `by_slope` has no effect: a trip not made delays nobody.
        """
        return self._records(by_time, by_slope, constant, ramps=False)

    def roads(self) -> Roads:
        arrays, pairs = self.instance.network, self.instance.network.pairs
        bypass = np.full(len(pairs), NONE)
        bypass[self.elastic.pairs] = np.arange(self.size)[self.on_bypasses]
        trips = make_trips(
            pairs.vehicle_class, pairs.origin, self.arrival_node(pairs.destination), arrays.pair_load, bypass
        )
        kinks = kink_table(self.link_curves, self.weight)
        return Roads(self._layout.graph, self._own_records(), trips, len(arrays.pce), kinks)

    @property
    def node_of(self) -> np.ndarray:
        """The instance's node to which each of the kernel's nodes belongs."""
        return self._layout.node_of

    def source_node(self, origin: np.ndarray) -> np.ndarray:
        """The kernel's nodes at which trips from the instance's nodes start."""
        return origin

    def arrival_node(self, node: np.ndarray) -> np.ndarray:
        """The kernel's nodes at which trips to the instance's nodes end."""
        return self._layout.arrival[node]

    # What follows from the kernel's flows.

    def times(self, flow: np.ndarray) -> np.ndarray:
        """The real time of every link, turn penalties included, and none on the bypasses."""
        times = self._on_sites("time", flow)
        times[self.on_moves] = self._penalty
        return times

    def slopes(self, flow: np.ndarray) -> np.ndarray:
        """The derivative of `times` by the flow."""
        slopes = self._on_sites("slope", flow)
        slopes[self.on_links] *= self.weight
        return slopes

    def by_capacity(self, flow: np.ndarray) -> np.ndarray:
        """The derivative of `times` by added capacity."""
        return self._on_sites("by_capacity", flow)

    def integrals(self, flow: np.ndarray) -> np.ndarray:
        """Beckmann's terms, the integrals of the perceived costs. That of a bypass is the benefit forgone."""
        integrals = self._on_sites("integral", flow)
        integrals[self.on_moves] = self._penalty * flow[self.on_moves]
        if len(self.elastic.pairs):
            integrals[self.on_bypasses] = self._benefits(np.zeros(self.size)) - self._benefits(flow)
        return integrals

    def served(self, flow: np.ndarray) -> np.ndarray:
        """Each pair's load that travels."""
        served = self.instance.network.pair_load
        served[self.elastic.pairs] = np.maximum(self.elastic.most - flow[self.on_bypasses], 0.0)
        return served

    def benefit(self, flow: np.ndarray) -> float:
        """What the elastic trips that are made are worth, in units of time."""
        return float(self._benefits(flow).sum())

    def node_flows(self, flow: np.ndarray) -> np.ndarray:
        """Sasaki's flow of each of the instance's nodes: all that enters it or starts there."""
        arrays, nodes = self.instance.network, len(self.instance.nodes)
        starting = np.bincount(arrays.pairs.origin, self.served(flow), nodes)
        return starting + np.bincount(arrays.head, flow[self.on_links], nodes)

    def objective(self, class_flow: np.ndarray) -> float:
        """What the assignment minimises."""
        flow, used = class_flow.sum(axis=0), class_flow > 0
        terms = self._on_sites("total" if self.setting.objective == "system" else "integral", flow)
        terms[self.on_moves] = self._penalty * flow[self.on_moves]
        return float(terms.sum() + (self.surcharge[used] * class_flow[used]).sum() - self.benefit(flow))

    def overloaded(self, flow: np.ndarray) -> bool:
        """Whether a site whose curve has a pole carries more than it can. Such flows are no equilibrium."""
        return self.has_poles and any(full.size for full in self._full(flow))

    def refuse_overloaded(self, flow: np.ndarray) -> None:
        instance, (links, nodes) = self.instance, self._full(flow)
        if len(links):
            ends = instance.links[["from", "to"]].iloc[links].itertuples(index=False)
            names = listing([f"from {start} to {end}" for start, end in ends])
            raise InputError(f"{instance.source_of('links').row(links[0])}: {_DO_NOT_FIT} the link {names}")
        if len(nodes):
            names = listing(instance.nodes["node"].iloc[nodes].tolist())
            raise InputError(f"{instance.source_of('nodes').row(nodes[0])}: {_DO_NOT_FIT} node {names}")

    def refuse_stranded(self) -> None:
        """Raise an error that lists the pairs with no open route, if there are any."""
        arrays = self.instance.network
        impassable = self.slow_nodes[self.capacity[self.on_nodes] <= 0]
        blocked = np.where(np.isin(arrays.tail, impassable) | np.isin(arrays.head, impassable), np.inf, 0.0)
        cost = self.surcharge[:, self.on_links] + blocked
        refuse_stranded(self.instance, arrays.stranded_by_class(cost), closed=np.isinf(cost))

    def _surcharge(self) -> np.ndarray:
        surcharge = self._open_surcharge.copy()
        surcharge[:, np.flatnonzero((self.capacity <= 0) & self._needs_capacity)] = np.inf
        return surcharge

    def _own_records(self) -> np.ndarray:
        """The system optimum is the equilibrium of marginal costs."""
        marginal = self.setting.objective == "system"
        return self._records(1.0, float(marginal), 0.0, ramps=marginal)

    def _records(self, by_time: PerLink, by_slope: PerLink, constant: PerLink, ramps: bool) -> np.ndarray:
        def on(part: slice) -> tuple[PerLink, PerLink]:
            time, slope = (factor[part] if isinstance(factor, np.ndarray) else factor for factor in (by_time, by_slope))
            return time, slope

        links = np.empty(self.size, dtype=LINK)
        links[self.on_links] = records(self.link_curves, *on(self.on_links), weight=self.weight, ramps=ramps)
        if len(self.slow_nodes):
            links[self.on_nodes] = records(self.node_curves, *on(self.on_nodes))
        if len(self._penalty):
            links[self.on_moves] = constant_records(on(self.on_moves)[0] * self._penalty)
        if len(self.elastic.pairs):
            links[self.on_bypasses] = self._bypasses
            links["delay"][self.on_bypasses] *= on(self.on_bypasses)[0]
        links["base"] += constant
        return links

    def _on_sites(self, quantity: str, flow: np.ndarray) -> np.ndarray:
        """One of the curves' methods at the flows, and 0 beyond the sites."""
        values, flow = np.zeros(self.size), np.maximum(flow, 0.0)
        values[self.on_links] = getattr(self.link_curves, quantity)(self.weight * flow[self.on_links])
        if len(self.slow_nodes):
            values[self.on_nodes] = getattr(self.node_curves, quantity)(flow[self.on_nodes])
        return values

    def _benefits(self, flow: np.ndarray) -> np.ndarray:
        most, rate = self.elastic.most, self.elastic.rate
        served = np.maximum(most - flow[self.on_bypasses], 0.0)
        exponential = served * (1 - np.log(np.where(served > 0, served / most, 1.0)))
        return np.where(self.elastic.exponential, exponential, served * (most - served / 2)) / rate

    def _full(self, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The instance's links and nodes that are past their poles."""
        links = np.flatnonzero(self.weight * flow[self.on_links] > self.link_curves.limit)
        return links, self.slow_nodes[flow[self.on_nodes] > self.node_curves.limit]
