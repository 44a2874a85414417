"""The outcomes of capacity design, where they differ from those in `formulations.outcomes`."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.expression import IndexedExpression

from roadopt.formulations.declared import declare, offer
from roadopt.formulations.expansion.sites import Sites
from roadopt.formulations.flows import add_loads
from roadopt.formulations.outcomes import (
    add_node_flows,
    add_open_times,
    add_periods,
    add_totals,
    add_travel_time,
    pair_names,
    period_weights,
)
from roadopt.instances.errors import InputError


def add_periods_of(model: pyo.Block, sites: Sites) -> list[tuple[pyo.Block, Sites]]:
    """The block of each period with its sites. A single period's block is the model itself."""
    if period_weights(sites.instance) == [1.0]:
        return [(model, sites)]
    return [(block, sites.replace(instance=trips)) for block, trips in add_periods(model, sites.instance)]


def add_day_totals(model: pyo.Block, sites: Sites) -> None:
    if model.component("period") is not None:
        names = "flow", "class_flow", "flow_at_node", "vehicle_time", "total_time", "travel_time", "benefit"
        add_totals(model, sites.instance, (*names, "net_benefit"))
        _add_node_flow(model, sites)


def add_open_traffic(block: pyo.Block, sites: Sites, trip_costs: bool) -> None:
    """Outcomes that wait to be filled in from an equilibrium."""
    add_loads(block, sites.instance)
    _add_total_variable(block)
    add_open_times(block, sites.instance, trip_costs)
    declare(block, "flow_at_node", pyo.Expression(block.model().nodes, initialize=0.0))
    _add_node_flow(block, sites)


def add_times(block: pyo.Block, times: Sequence[Any], spent: Sequence[Any], junction_time: Any = 0.0) -> None:
    """Each link's time and vehicle time, in place of any earlier ones, and the totals."""
    links = block.model().links
    declare(block, "time", pyo.Expression(links, rule=lambda _, a: times[a]))
    declare(block, "vehicle_time", pyo.Expression(links, rule=lambda _, a: spent[a]))
    _add_total_variable(block)
    add_travel_time(block, junction_time)


def add_flows_at_nodes(block: pyo.Block, sites: Sites) -> None:
    """A node with a passing time has a load of its own. At the others the elastic trips not made are taken off."""
    root, own = block.model(), {node: flow.expr for node, flow in block.node_flow.items()}
    add_node_flows(block, sites.instance)
    flows = {node: flow.expr for node, flow in block.node_flow.items()}
    for (k, destination), served in getattr(block, "served", {}).items():
        trips = block.commodity[k]
        flows[trips.origin] += pyo.value(root.flow_unit) * served - trips.demand[destination]
    declare(block, "flow_at_node", pyo.Expression(root.nodes, initialize=flows | own))
    _add_node_flow(block, sites)


def _add_total_variable(block: pyo.Block) -> None:
    """`travel_time` is the variable `total_time`, which keeps an objective on it linear."""
    if block.component("total_time") is None:
        block.total_time = pyo.Var(within=pyo.NonNegativeReals)
    offer(block, "travel_time", pyo.Expression(expr=block.total_time))


def _add_node_flow(block: pyo.Block, sites: Sites) -> None:
    """`node_flow[n]` serves every node, but if some have a passing time, a loop over it meets only those."""
    declare(block, "node_flow", _NodeFlows(sites.nodes or block.model().nodes, rule=lambda b, n: b.flow_at_node[n]))


class _NodeFlows(IndexedExpression):
    def __getitem__(self, node: Any) -> Any:
        unlisted = isinstance(node, int | str | np.integer) and node not in self.index_set()
        return self.parent_block().flow_at_node[node] if unlisted else super().__getitem__(node)


class MeanTripTimes(Mapping[tuple[Hashable, Hashable, str], Any]):
    """`trip_cost` on the planner's routes, where the trips of one pair may take different times: it is their mean.

    Trips from one origin mix evenly at each node. The rows that say so are not convex, so they are added on first use.
    """

    def __init__(self, block: pyo.Block, sites: Sites) -> None:
        self._block, self._sites = block, sites
        source = {(trips.origin, trips.vehicle_class): k for k, trips in enumerate(block.commodity)}
        self._source = {(o, d, v): source[o, v] for o, d, v in pair_names(sites.instance)}

    def __iter__(self) -> Iterator[tuple[Hashable, Hashable, str]]:
        return iter(self._source)

    def __len__(self) -> int:
        return len(self._source)

    def __getitem__(self, pair: tuple[Hashable, Hashable, str]) -> Any:
        if self._block.component("mean_arrival") is None:
            self._add_rows()
        return self._block.mean_arrival[self._source[pair], pair[1]]

    def _add_rows(self) -> None:
        block, sites, root = self._block, self._sites, self._block.model()
        if block.component("moves") is not None:
            raise InputError("trip_cost on the planner's routes has no place for turns; use the follower user")
        entering = defaultdict(list)
        for k, a in block.arcs:
            entering[k, root.head[a]].append(a)
        block.mean_arrival = pyo.Var(block.commodities, root.nodes, within=pyo.NonNegativeReals)

        @block.Constraint(block.commodities, root.nodes)
        def mean_arrival_sum(b: pyo.Block, k: int, n: Hashable) -> Any:
            # A trace of traffic starts at every node, which settles those that nobody reaches.
            arrival = b.mean_arrival[k, n] - (b.node_time[n] if n in sites.nodes else 0.0)
            late = ((a, arrival - b.mean_arrival[k, root.tail[a]] - b.time[a]) for a in entering[k, n])
            return (1e-9 if entering[k, n] else 1.0) * arrival + sum(b.commodity_load[k, a] * t for a, t in late) == 0
