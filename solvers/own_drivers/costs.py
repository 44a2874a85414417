"""The times and costs that an edited model stands for, as functions of its optimum."""

from typing import NamedTuple

import casadi
import numpy as np

from roadopt.formulations.drivers import ROUTING, Edited, effect
from roadopt.formulations.outcomes import pair_names
from roadopt.solvers.own_drivers.period import Period
from roadopt.solvers.parametric.programme import Point

_TRACE = 1e-9


class Values(NamedTuple):
    """`time` is of the `own_sites`, `cost` by class and site, and `trip` of the pairs that are `priced`."""

    time: np.ndarray
    cost: np.ndarray
    trip: np.ndarray


class Costs:
    """`own_sites` are the kernel's links whose times the edit has changed. A `priced` pair has its row in `balance`."""

    def __init__(self, period: Period, edited: Edited) -> None:
        self._period, model, programme, network = period, period.model, period.programme, period.network
        nodes = dict(zip(model.slow_nodes, range(network.size)[network.on_nodes], strict=True))
        self.own_sites = np.array([*edited.links, *(nodes[n] for n in edited.nodes)], dtype=int)
        self._site_columns = np.append(period.link_columns, period.node_columns)

        routing = programme.rows(row for name in ROUTING for row in getattr(model, name, {}).values())
        shared, by_class = self._per_car(programme.lagrangian_slopes(without=routing))
        cost = [shared + own for own in by_class]

        source = {(trips.origin, trips.vehicle_class): k for k, trips in enumerate(model.commodity)}
        pairs, balance = pair_names(network.instance), dict(getattr(model, "balance", {}).items())
        rows = programme.rows(balance.get((source[o, v], d)) for o, d, v in pairs)
        self.priced = np.flatnonzero(rows >= 0)
        # The rows know nothing of the time that it takes to leave the origin.
        leaving = [shared[nodes[pairs[i][0]]] if pairs[i][0] in nodes else 0.0 for i in self.priced]
        trip = programme.prices(rows[self.priced]) / period.flow_unit + casadi.vertcat(casadi.SX(0, 1), *leaving)

        values = casadi.vertcat(self._times(edited), *cost, trip)
        weights = casadi.SX.sym("weights", values.numel())
        inputs = programme.x, programme.multipliers, programme.p
        self._values = programme.function(values)
        terms = [*(model.link_term[a] for a in edited.links), *(model.node_term[n] for n in edited.nodes)]
        self._terms = programme.function(casadi.vertcat(casadi.SX(0, 1), *map(programme.symbolic, terms)))
        self._pulled = programme.function(*(casadi.jtimes(values, x, weights, True) for x in inputs), given=[weights])

    def at(self, point: Point) -> Values:
        values = self._values(point.x, point.multipliers, point.p).full().ravel()
        time, cost, trip = np.split(values, [len(self.own_sites), len(values) - len(self.priced)])
        return Values(time, cost.reshape(-1, len(self._site_columns)), trip)

    def terms(self, point: Point) -> np.ndarray:
        """What the `own_sites` add to the drivers' objective."""
        return self._terms(point.x, point.multipliers, point.p).full().ravel()

    def pulled(self, point: Point, weights: Values) -> list[np.ndarray]:
        """The partial derivatives of a weighted sum of the values by x, by the multipliers and by p."""
        parts = self._pulled(point.x, point.multipliers, point.p, np.concatenate([each.ravel() for each in weights]))
        return [np.nan_to_num(part.full().ravel()) for part in parts]

    def _per_car(self, slopes: casadi.SX) -> tuple[casadi.SX, list[casadi.SX]]:
        """What one more car unit adds on each site through the site's load, and through that of each class."""
        period = self._period
        at_nodes = casadi.SX(len(period.node_columns), 1)
        shared, *own = (
            period.programme.by_variables(slopes, columns) / period.flow_unit
            for columns in (self._site_columns, *period.class_columns)
        )
        return shared, [casadi.vertcat(each, at_nodes) for each in own]

    def _times(self, edited: Edited) -> casadi.SX:
        """A site's time is the slope of the terms, or at the system optimum its term per car unit.

        Where classes meet different slopes, it is their mean over the traffic.
        """
        period, model = self._period, edited.model
        symbolic, times = period.programme.symbolic, [casadi.SX(0, 1)]
        if not len(self.own_sites):
            return times[0]
        slopes = period.slopes(sum(model.link_term.values()) + sum(model.node_term.values()))
        plain = self._per_car(slopes)
        sites = [*(("link", a) for a in edited.links), *(("node", n) for n in edited.nodes)]
        for place, (kind, site) in zip(self.own_sites.tolist(), sites, strict=True):
            rows = period.programme.rows(edited.rows[kind, site])
            shared, by_class = self._per_car(slopes + period.programme.charged(rows)) if len(rows) else plain
            time = shared[place]
            if kind == "link":
                loads = [symbolic(load) + _TRACE for load in model.class_load[site, :]]
                time += sum(load * own[place] for load, own in zip(loads, by_class, strict=True)) / sum(loads)
                time /= 1 + symbolic(effect(model, "added_weight")[site])
            if period.network.setting.objective == "system":
                flow = symbolic(model.flow[site] if kind == "link" else model.node_flow[site])
                term = symbolic(model.component(f"{kind}_term")[site])
                time = casadi.if_else(flow > _TRACE * period.flow_unit, term / flow, time)
            times.append(time)
        return casadi.vertcat(*times)
