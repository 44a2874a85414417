"""Logit equilibrium in Pyomo: as a convex program, and as conditions for a leader's model."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.assignment.blocks import smooth_flow
from roadopt.formulations.assignment.curves import Curve, Piecewise, Power
from roadopt.formulations.assignment.setting import Elastic
from roadopt.formulations.declared import declare
from roadopt.formulations.logit.choice import RouteChoice
from roadopt.formulations.logit.travel_time import TravelTime
from roadopt.formulations.outcomes import add_link_times, add_node_flows, add_travel_time, add_trip_costs, pair_names
from roadopt.instances.errors import InputError


def add_path_shares(model: pyo.Block, choice: RouteChoice, start: np.ndarray) -> None:
    """(12) and (13). `share[p]` is the part of its pair's trips that takes path p, at first `start[p]`."""
    paths, unit = choice.paths, pyo.value(model.flow_unit)
    load = (choice.load[paths.pair] / unit).tolist()
    on_links, used_by = (choice.link_flows(start) / unit).tolist(), paths.used_by.tolil().rows
    model.pairs = pyo.Set(initialize=range(len(choice.load)))
    model.paths = pyo.Set(initialize=range(len(paths)))
    model.path_links = pyo.Param(model.paths, initialize=dict(enumerate(paths.links)), within=pyo.Any)
    model.share = pyo.Var(model.paths, initialize=dict(enumerate(start.tolist())))
    model.link_load = pyo.Var(model.links, initialize=lambda _, a: on_links[a])
    model.link_load_sum = pyo.Constraint(
        model.links, rule=lambda m, a: m.link_load[a] == sum(load[p] * m.share[p] for p in used_by[a])
    )
    model.flow = pyo.Expression(model.links, rule=lambda m, a: unit * m.link_load[a])
    for a in model.links:  # A fractional power of a negative load is not a number, and a function's may not be.
        if not isinstance(choice.curves, Power) or choice.curves.power[a] % 1:
            model.link_load[a].setlb(0.0)


def minimize_fisk_objective(model: pyo.Block, choice: RouteChoice) -> None:
    """The convex program whose optimality conditions are (10). At theta 0 only its entropy is left.

    `travelling[k]` is the part of an elastic pair's trips that is made, to which its shares add up.
    """
    curves, elastic, load = choice.curves, Elastic.of(choice.instance), choice.load.tolist()
    if isinstance(curves, Piecewise):
        raise InputError("Fisk's program has no place for the curve piecewise; use the method newton, without edits")
    model.share.setlb(0.0)
    model.travelling = pyo.Var(elastic.pairs.tolist(), bounds=(0.0, 1.0), initialize=1.0)
    made = dict(model.travelling.items())
    model.all_trips = pyo.Constraint(
        model.pairs, rule=lambda m, k: sum(m.share[p] for p in choice.paths.of_pair(k)) == made.get(k, 1)
    )
    by_class = _class_loads(model, choice)
    model.class_load = pyo.Var(model.links, model.classes, initialize=lambda _, *key: pyo.value(by_class[key]))
    model.class_load_sum = pyo.Constraint(list(by_class), rule=lambda m, *key: m.class_load[key] == by_class[key])
    _add_class_flows(model, choice)
    model.link_term = pyo.Expression(model.links, rule=lambda m, a: _integral(curves[a], m.flow[a]))
    for a in np.flatnonzero(np.isfinite(curves.limit)).tolist():
        model.link_load[a].setub(float(curves.limit[a]) / pyo.value(model.flow_unit))
    flow = [load[k] * model.share[p] for p, k in enumerate(choice.paths.pair.tolist())]
    benefit = sum(elastic.benefit(i, load[k] * made[k], pyo.log) for i, k in enumerate(made))
    charges = sum(charge * flow[p] for p, charge in enumerate(choice.surcharge.tolist()))
    model.cost = pyo.Expression(
        expr=sum(model.link_term.values()) + _junction_terms(model, choice, flow) + charges - benefit
    )
    model.entropy = pyo.Expression(
        expr=sum(load[k] * made[k] * pyo.log(made[k]) for k in made)
        - sum(flow[p] * pyo.log(share) for p, share in model.share.items())
    )
    model.objective = pyo.Objective(expr=model.cost - model.entropy / choice.theta if choice.theta else -model.entropy)


def _junction_terms(model: pyo.Block, choice: RouteChoice, path_flow: list[Any]) -> Any:
    """What slow nodes and turns add to the cost. Their columns in the paths follow those of the links."""
    (slow, curves), unit = choice.setting.node_curves(choice.instance), pyo.value(model.flow_unit)
    passing, limit = choice.paths.used_by[len(model.links) :], np.broadcast_to(curves.limit, len(slow)) / unit
    flow = [sum(path_flow[p] for p in paths.tolist()) for paths in np.split(passing.indices, passing.indptr[1:-1])]
    place = {node: i for i, node in enumerate(choice.instance.nodes["node"].iloc[slow].tolist())}
    model.slow_nodes = nodes = pyo.Set(initialize=list(place))
    model.node_load = pyo.Var(nodes, bounds=lambda _, n: (0.0, float(limit[place[n]])), initialize=0.0)
    model.node_load_sum = pyo.Constraint(nodes, rule=lambda m, n: m.node_load[n] == flow[place[n]] / unit)
    model.node_flow = pyo.Expression(nodes, rule=lambda m, n: unit * m.node_load[n])
    model.node_term = pyo.Expression(nodes, rule=lambda m, n: _integral(curves[place[n]], m.node_flow[n]))
    penalties = enumerate(choice.instance.network.moves.penalty.tolist(), len(slow))
    return sum(model.node_term.values()) + sum(penalty * flow[i] for i, penalty in penalties)


def _class_loads(model: pyo.Block, choice: RouteChoice) -> dict[tuple[int, str], Any]:
    paths, names, unit = choice.paths, list(model.classes), pyo.value(model.flow_unit)
    if len(names) == 1:
        return {(a, names[0]): load for a, load in model.link_load.items()}
    terms: dict[tuple[int, str], list[Any]] = {(a, v): [] for a in model.links for v in names}
    of_pair, load = choice.instance.network.pairs.vehicle_class.tolist(), (choice.load / unit).tolist()
    for p, k in enumerate(paths.pair.tolist()):
        for a in paths.links[p]:
            terms[a, names[of_pair[k]]].append(load[k] * model.share[p])
    return {key: sum(parts) for key, parts in terms.items()}


def _add_class_flows(model: pyo.Block, choice: RouteChoice) -> None:
    per_load = {vehicle.name: pyo.value(model.flow_unit) / vehicle.pce for vehicle in choice.instance.classes}
    flows = {(a, v): per_load[v] * load for (a, v), load in model.class_load.items()}
    declare(model, "class_flow", pyo.Expression(model.links, model.classes, initialize=flows))


def _integral(curve: Curve, flow: Any) -> Any:
    return curve.integral(smooth_flow(curve, flow))


def add_logit_conditions(model: pyo.Block, choice: RouteChoice, saturation: pyo.Var) -> None:
    """(10) and (11). `logsum[k]` is the logarithm of the denominator of (10).

    The row `denominator` is linear in `logsum`. Asking the shares to add up to 1 says the same, but from a
    poor start the shares are all near 0, and so is that row's gradient.
    """
    paths, curves = choice.paths, choice.curves
    assert isinstance(curves, Power)
    logsum = choice.shares(curves.base)[1]
    model.time = pyo.Var(model.links, initialize=dict(enumerate(curves.base.tolist())))
    model.logsum = pyo.Var(model.pairs, initialize=dict(enumerate(logsum.tolist())))

    def link_time(m: pyo.Block, a: int) -> Any:
        curve = curves[a]
        return m.time[a] == curve.base + curve.delay * saturation[a] ** curve.power

    def cost(p: int) -> Any:
        return sum(model.time[a] for a in paths.links[p]) + float(choice.surcharge[p])

    def exponent(m: pyo.Block, p: int) -> Any:
        return -choice.theta * cost(p) - m.logsum[int(paths.pair[p])]

    model.time_on_curve = pyo.Constraint(model.links, rule=link_time)
    # As a variable, the exponent keeps the second derivatives sparse.
    model.log_share = pyo.Var(model.paths, initialize=lambda m, p: pyo.value(exponent(m, p)))
    model.path_utility = pyo.Constraint(model.paths, rule=lambda m, p: m.log_share[p] == exponent(m, p))
    model.logit = pyo.Constraint(model.paths, rule=lambda m, p: m.share[p] == pyo.exp(m.log_share[p]))
    model.denominator = pyo.Constraint(
        model.pairs, rule=lambda m, k: pyo.log(sum(pyo.exp(m.log_share[p]) for p in paths.of_pair(k))) == 0
    )
    declare(model, "class_load", pyo.Expression(model.links, model.classes, initialize=_class_loads(model, choice)))
    _add_class_flows(model, choice)
    add_link_times(model, model.time.__getitem__)
    declare(model, "travel_time", TravelTime(model.time_on_curve, sum(model.vehicle_time.values())))
    add_travel_time(model)
    add_node_flows(model, choice.instance)
    own = dict(zip(pair_names(choice.instance), map(paths.of_pair, model.pairs), strict=True))
    add_trip_costs(model, choice.instance, lambda *pair: sum(model.share[p] * cost(p) for p in own[pair]))
