"""Continuous tolls where no link congests, after Labbé, Marcotte and Savard (1998).

Each pair k takes one route, so its block `trip[k]` says with binary variables which tollable links it `uses`. It `pays`
the toll on those, and its cost with these payments is no more than that of any route. Costs are in money per car unit.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo

from roadopt.formulations.pricing.routes import Options, link_costs, link_risks
from roadopt.instances import Instance


def limit_tolls(model: pyo.Block, options: Sequence[Options]) -> None:
    """No toll need exceed what anyone would pay. With a single class, that toll is as good as closing the link."""
    for a, toll in model.toll.items():
        enough = max((each.most_toll.get(a, 0.0) for each in options), default=0.0)
        if enough <= toll.ub and len(model.classes) == 1 and a not in model.candidates:
            model.open[a, model.classes.first()].fix(1)
        toll.setub(min(toll.ub, enough))


def add_trips(model: pyo.Block, instance: Instance, options: Sequence[Options]) -> None:
    model.pairs = pyo.Set(initialize=range(len(options)))
    model.trip = pyo.Block(model.pairs)
    for k, trip in model.trip.items():
        v = instance.classes[instance.network.pairs.vehicle_class[k]].name
        trip.tollable = pyo.Set(initialize=sorted(options[k].most_toll))
        trip.uses = pyo.Var(trip.tollable, within=pyo.Binary)
        trip.pays = pyo.Var(trip.tollable, within=pyo.NonNegativeReals)
        trip.least_cost = pyo.Var(bounds=(options[k].ceiling - options[k].surplus, options[k].ceiling))
        if options[k].routes:
            _add_routes(trip, options[k], v)
        else:
            _add_links(trip, options[k], v, instance, k)
        _add_payments(trip, v)


def _add_routes(trip: pyo.Block, options: Options, v: str) -> None:
    """The pair takes one of its routes. Closing a link adds so much to a route that the toll-free one is no dearer."""
    model, routes = trip.model(), options.routes
    trip.routes = pyo.Set(initialize=range(len(routes)))
    trip.takes = pyo.Var(trip.routes, bounds=(0, 1))
    over = {a: [p for p in trip.routes if a in routes[p].most_toll] for a in trip.tollable}
    trip.one_route = pyo.Constraint(expr=sum(trip.takes.values()) == 1)
    trip.uses_sum = pyo.Constraint(trip.tollable, rule=lambda t, a: t.uses[a] == sum(t.takes[p] for p in over[a]))
    trip.pays_at_most = pyo.Constraint(
        trip.tollable, rule=lambda t, a: t.pays[a] <= sum(routes[p].most_toll[a] * t.takes[p] for p in over[a])
    )

    @trip.Constraint(trip.routes)
    def no_short_cut(trip: pyo.Block, p: int) -> Any:
        charges = (model.toll[a] + most * (1 - model.open[a, v]) for a, most in _barriers(options, p).items())
        return trip.least_cost <= routes[p].cost + sum(charges)

    trip.fixed_cost = pyo.Expression(expr=sum(route.cost * trip.takes[p] for p, route in enumerate(routes)))
    trip.risk = pyo.Expression(expr=sum(route.risk * trip.takes[p] for p, route in enumerate(routes)))


def _barriers(options: Options, p: int) -> dict[int, float]:
    return dict.fromkeys(options.routes[p].most_toll, max(options.ceiling - options.routes[p].cost, 0.0))


def _add_links(trip: pyo.Block, options: Options, v: str, instance: Instance, k: int) -> None:
    """The pair sends one unit of flow, and no link is a short cut between its potentials."""
    model, network, most = trip.model(), instance.network, options.most_toll
    tail, head, origin, end = network.tail, network.head, network.pairs.origin[k], network.pairs.destination[k]
    cost, risk = link_costs(instance).tolist(), link_risks(instance)[network.pairs.vehicle_class[k]].tolist()
    trip.links = pyo.Set(initialize=options.links)
    trip.nodes = pyo.Set(initialize=sorted({*tail[options.links].tolist(), *head[options.links].tolist()} - {origin}))
    trip.share = pyo.Var(trip.links, bounds=(0, 1))
    trip.potential = pyo.Var(trip.nodes)
    arriving: dict[int, Any] = defaultdict(float)
    for a, share in trip.share.items():
        arriving[head[a]] += share
        arriving[tail[a]] -= share
    trip.balance = pyo.Constraint(trip.nodes, rule=lambda _, i: arriving[i] == int(i == end))
    trip.uses_sum = pyo.Constraint(trip.tollable, rule=lambda t, a: t.uses[a] == t.share[a])
    trip.pays_at_most = pyo.Constraint(trip.tollable, rule=lambda t, a: t.pays[a] <= most[a] * t.uses[a])

    @trip.Constraint(trip.links)
    def no_short_cut(trip: pyo.Block, a: int) -> Any:
        charge = model.toll[a] + most[a] * (1 - model.open[a, v]) if a in most else 0.0
        return trip.potential[head[a]] - (0.0 if tail[a] == origin else trip.potential[tail[a]]) <= cost[a] + charge

    trip.arrival = pyo.Constraint(expr=trip.least_cost == trip.potential[end])
    trip.fixed_cost = pyo.Expression(expr=sum(cost[a] * share for a, share in trip.share.items()))
    trip.risk = pyo.Expression(expr=sum(risk[a] * share for a, share in trip.share.items()))


def _add_payments(trip: pyo.Block, v: str) -> None:
    """`pays` is the product of `toll` and `uses`, and strong duality makes the route a cheapest one."""
    model = trip.model()
    trip.access_limit = pyo.Constraint(trip.tollable, rule=lambda t, a: t.uses[a] <= model.open[a, v])
    trip.pays_no_more = pyo.Constraint(trip.tollable, rule=lambda t, a: t.pays[a] <= model.toll[a])
    trip.pays_no_less = pyo.Constraint(
        trip.tollable, rule=lambda t, a: t.pays[a] >= model.toll[a] - model.toll[a].ub * (1 - t.uses[a])
    )
    trip.strong_duality = pyo.Constraint(expr=trip.fixed_cost + sum(trip.pays.values()) == trip.least_cost)


def maximize_trips_profit(model: pyo.Block, instance: Instance) -> None:
    trips = list(zip(instance.network.pair_load.tolist(), model.trip.values(), strict=True))
    model.revenue = pyo.Expression(expr=sum(load * sum(trip.pays.values()) for load, trip in trips))
    model.risk = pyo.Expression(expr=sum(load * trip.risk for load, trip in trips))
    model.profit = pyo.Objective(expr=model.revenue - model.building_cost - model.risk, sense=pyo.maximize)
