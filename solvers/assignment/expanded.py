"""One period's assignment as a plain one on an expanded network.

A node with a passing time becomes a link from its entrance to its exit. An elastic pair gets a bypass, whose
cost at a flow e is the cost at which e trips are not made. So the links are the roads, the nodes, the bypasses.
"""

from typing import TypeVar

import numpy as np

from roadopt.formulations.assignment.curves import Curve, Custom, Piecewise, Power, Queue
from roadopt.formulations.assignment.setting import Elastic, Setting
from roadopt.instances import Instance
from roadopt.instances.errors import InputError, listing
from roadopt.instances.network import refuse_stranded
from roadopt.solvers.equilibrium import curves as kinds
from roadopt.solvers.equilibrium.curves import KINK, NO_KINKS, make_links
from roadopt.solvers.equilibrium.method import Method, Roads
from roadopt.solvers.equilibrium.paths import make_trips
from roadopt.solvers.equilibrium.trees import NONE, make_graph

# A marginal cost's jump starts as a ramp over this share of the flow at the link's middle kink.
_RAMP_WIDTH = 0.07
_Method = TypeVar("_Method", bound=Method)


class Expanded:
    def __init__(self, instance: Instance, setting: Setting) -> None:
        self.instance, self.setting = instance, setting
        self.link_curves, self.elastic = setting.link_curves(instance), Elastic.of(instance)
        self.slow_nodes, self.node_curves = setting.node_curves(instance)
        ends = np.cumsum([0, len(instance.links), len(self.slow_nodes), len(self.elastic.pairs)])
        self.on_links, self.on_nodes, self.on_bypasses = map(slice, ends, ends[1:])
        self.surcharge = np.pad(setting.surcharge(instance), ((0, 0), (0, ends[-1] - ends[1])))
        self.exit = np.arange(len(instance.nodes))
        self.exit[self.slow_nodes] = len(instance.nodes) + np.arange(len(self.slow_nodes))

    @property
    def node_of(self) -> np.ndarray:
        """The instance's node to which each entrance and exit belongs."""
        return np.append(np.arange(len(self.exit)), self.slow_nodes)

    def start(self, method: type[_Method], threads: int) -> _Method:
        started = method(self.roads(), threads)
        started.surcharge[:] = self.surcharge
        return started

    def times(self, flow: np.ndarray) -> np.ndarray:
        """The time of every road and node at given flows, and no time on the bypasses."""
        parts = self.link_curves.time(flow[self.on_links]), self.node_curves.time(flow[self.on_nodes])
        return np.concatenate([*parts, np.zeros(len(self.elastic.pairs))])

    def served(self, flow: np.ndarray) -> np.ndarray:
        """Each pair's load that travels."""
        served = self.instance.network.pair_load
        served[self.elastic.pairs] = np.maximum(self.elastic.most - flow[self.on_bypasses], 0.0)
        return served

    def objective(self, class_flow: np.ndarray) -> float:
        flow, used, term = class_flow.sum(axis=0), class_flow > 0, self.setting.term
        times = term(self.link_curves, flow[self.on_links]).sum() + term(self.node_curves, flow[self.on_nodes]).sum()
        served = self.served(flow)[self.elastic.pairs].tolist()
        benefit = sum(self.elastic.benefit(i, load, np.log) for i, load in enumerate(served) if load > 0)
        return float(times + (self.surcharge[used] * class_flow[used]).sum() - benefit)

    def refuse_stranded(self) -> None:
        """Raise an error that lists the pairs with no open route, if there are any."""
        network = self.instance.network
        stranded = np.array([network.stranded(cost[self.on_links]) for cost in self.surcharge])
        refuse_stranded(self.instance, stranded[network.pairs.vehicle_class, np.arange(len(network.pairs))])

    def refuse_overloaded(self, flow: np.ndarray) -> None:
        if isinstance(self.node_curves, Queue):
            full = self.slow_nodes[flow[self.on_nodes] > kinds.LAST_RATIO * self.node_curves.capacity]
            if len(full):
                names, source = (self.instance.nodes["node"].iloc[full].tolist(), self.instance.source_of("nodes"))
                raise InputError(f"{source.row(full[0])}: the trips do not fit the capacity of node {listing(names)}")

    def roads(self) -> Roads:
        network, elastic, marginal = self.instance.network, self.elastic, self.setting.objective == "system"
        gate = np.full(len(self.exit) + len(self.slow_nodes), NONE)
        gate[self.exit[~network.through]] = np.flatnonzero(~network.through)
        tail, head = (
            np.append(self.exit[network.tail], self.slow_nodes),
            np.append(network.head, self.exit[self.slow_nodes]),
        )

        ones = np.ones(len(elastic.pairs))
        bypasses = make_links(
            kinds.POWER, 0 * ones, np.where(elastic.exponential, 1, elastic.most) / elastic.rate, elastic.most, ones
        )
        bypasses["kind"][elastic.exponential] = kinds.LOGARITHM
        links = np.concatenate([records(self.link_curves, marginal), records(self.node_curves, marginal), bypasses])
        kinks = kink_table(self.link_curves) if isinstance(self.link_curves, Piecewise) else NO_KINKS

        pairs, bypass = network.pairs, np.full(len(network.pairs), NONE)
        bypass[elastic.pairs] = np.arange(len(links))[self.on_bypasses]
        trips = make_trips(pairs.vehicle_class, pairs.origin, self.exit[pairs.destination], network.pair_load, bypass)
        return Roads(make_graph(tail, head, gate), links, trips, len(network.pce), kinks)


def kink_table(curves: Piecewise) -> np.ndarray:
    kinks = np.zeros(curves.kink.shape, dtype=KINK)
    kinks["start"], kinks["rise"] = curves.kink, curves.rise
    return kinks


def records(curves: Curve, marginal: bool) -> np.ndarray:
    """The kernel's links. The system optimum is the equilibrium of marginal costs."""
    if isinstance(curves, Power):
        delay = curves.delay * (curves.power + 1) if marginal else curves.delay
        return make_links(kinds.POWER, curves.base, delay, curves.capacity, curves.power)
    if isinstance(curves, Queue):
        kind = kinds.QUEUE_MARGINAL if marginal else kinds.QUEUE
        return make_links(kind, curves.base, 0 * curves.base, curves.capacity, curves.power)
    if isinstance(curves, Piecewise):
        ones = np.ones(len(curves.base))
        width = _RAMP_WIDTH * np.median(curves.kink, axis=1) if curves.kink.size else ones
        return make_links(kinds.RAMPS if marginal else kinds.PIECEWISE, curves.base, 0 * ones, width, ones)
    # The kernel cannot follow the user's own curve. It only finds shortest paths for it, at given times.
    assert isinstance(curves, Custom)
    ones = np.ones(len(curves.links))
    return make_links(kinds.POWER, 0 * ones, 0 * ones, ones, ones)
