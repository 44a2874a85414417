"""The blocks of the RNDP-AVs model. An AV's load counts as in mixed traffic unless stated."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import repeat
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from roadopt.formulations.assignment.blocks import smooth_flow
from roadopt.formulations.declared import add_budget, declare, declare_data
from roadopt.formulations.dedication.fleet import AV, Fleet, RoadMap
from roadopt.formulations.network import value_of_time
from roadopt.instances import Instance

# The paper's M in (7), as a multiple of the ratio of the network's whole free-flow time to its shortest link's.
_PENALTY = 10.0


def add_road_choices(model: pyo.Block, instance: Instance, stage: Fleet) -> None:
    """(14) and (16): `dedicate[a]` is the same for both directions of a road. The upgrades keep to the budget."""
    roads = RoadMap.of(instance)
    length = roads.paid_lengths(instance, stage.upgrade_cost).tolist()
    model.roads = pyo.Set(initialize=roads.roads.tolist())
    model.road_of = pyo.Param(model.links, initialize=dict(enumerate(roads.road_of.tolist())))
    model.dedicate = pyo.Var(model.links, within=pyo.Binary, bounds=lambda _, a: (0, int(roads.eligible[a])))
    model.both_directions = pyo.Constraint(
        model.links - model.roads, rule=lambda m, a: m.dedicate[a] == m.dedicate[m.road_of[a]]
    )
    price = declare_data(model, "upgrade_price", stage.upgrade_cost)
    model.upgrade_cost = pyo.Expression(expr=price * sum(length[a] * model.dedicate[a] for a in model.links))
    add_budget(model, model.upgrade_cost, instance.budget)


def add_dedicated_loads(block: pyo.Block) -> None:
    """z: the load of each AV pair on each link as a dedicated one."""
    automated = [(k, a) for k, a in block.arcs if block.commodity[k].vehicle_class == AV]
    block.automated_arcs = pyo.Set(dimen=2, initialize=automated)
    block.dedicated_load = pyo.Var(block.automated_arcs, within=pyo.NonNegativeReals)


def add_road_limits(block: pyo.Block) -> None:
    """In place of (8)-(13): a pair crosses a road once, as mixed traffic if x = 0 and as automated if x = 1."""
    root = block.model()
    dedicate, road_of = root.dedicate, root.road_of.extract_values()
    load = [sum(trips.demand.values()) / pyo.value(root.flow_unit) for trips in block.commodity]
    mixed, dedicated = (defaultdict[tuple[int, int], list[Any]](list) for _ in range(2))
    for crossing, loads in ((mixed, block.commodity_load), (dedicated, block.dedicated_load)):
        for (k, a), variable in loads.items():
            crossing[k, road_of[a]].append(variable)
    block.mixed_limit = pyo.Constraint(
        list(mixed), rule=lambda _, k, r: sum(mixed[k, r]) <= load[k] * (1 - dedicate[r])
    )
    block.dedicated_limit = pyo.Constraint(
        list(dedicated), rule=lambda _, k, r: sum(dedicated[k, r]) <= load[k] * dedicate[r]
    )


def freed_roads(model: pyo.Block) -> set[int]:
    """Those whose directions an edit has let differ."""
    ties = model.component("both_directions") or {}
    return {model.road_of[a] for a in model.links - model.roads if a not in ties or not _is_tie(ties[a], model, a)}


def separate_directions(model: pyo.Block) -> None:
    """The limits above take both directions to be alike. Where an edit has freed them, each gets limits of its own."""
    freed = freed_roads(model)
    for block in model.period.values() if freed else ():
        if block.component("mixed_limit") is None or block.component("direction_limit") is not None:
            continue
        block.direction_limit = pyo.ConstraintList()
        load = [sum(trips.demand.values()) / pyo.value(model.flow_unit) for trips in block.commodity]
        for loads, limit in ((block.commodity_load, block.mixed_limit), (block.dedicated_load, block.dedicated_limit)):
            for (k, a), variable in loads.items():
                if model.road_of[a] in freed:
                    limit[k, model.road_of[a]].deactivate()
                    share = model.dedicate[a] if loads is block.dedicated_load else 1 - model.dedicate[a]
                    block.direction_limit.add(variable <= load[k] * share)


def _is_tie(row: Any, model: pyo.Block, link: int) -> bool:
    terms, ends = generate_standard_repn(row.body), {id(model.dedicate[a]) for a in (link, model.road_of[link])}
    same = set(map(id, terms.linear_vars)) == ends and sum(terms.linear_coefs) == 0 and terms.is_linear()
    return row.active and same and row.lb == row.ub == terms.constant


def add_weighted_loads(block: pyo.Block, stage: Fleet) -> None:
    """(7), where `link_load` is the mixed traffic alone."""
    dedicated = _by_link(block.dedicated_load)
    _count_automated(block, stage, lambda a: block.class_load[a, AV] + sum(dedicated[a]))
    _weigh(block, lambda a: block.link_load[a] + stage.discount * sum(dedicated[a]))


def add_penalised_loads(block: pyo.Block, instance: Instance, stage: Fleet) -> None:
    """(7)-(13) as printed, where `link_load` is all traffic. Each big-M on a flow is the pair's demand."""
    root, flow = block.model(), block.commodity_load
    x, load = (root.dedicate, [sum(trips.demand.values()) / pyo.value(root.flow_unit) for trips in block.commodity])
    block.conventional_arcs = pyo.Set(
        dimen=2, initialize=[arc for arc in block.arcs if arc not in block.automated_arcs]
    )
    block.penalty_load = pyo.Var(block.conventional_arcs, within=pyo.NonNegativeReals)
    for name, part in (("penalty", block.penalty_load), ("dedicated", block.dedicated_load)):
        arcs = part.index_set()
        rules = {
            "at_least": lambda _, k, a, part=part: part[k, a] >= flow[k, a] - load[k] * (1 - x[a]),  # (8), (11)
            "at_most": lambda _, k, a, part=part: part[k, a] <= flow[k, a],  # (9), (12)
            "limit": lambda _, k, a, part=part: part[k, a] <= load[k] * x[a],  # (10), (13)
        }
        for suffix, rule in rules.items():
            block.add_component(f"{name}_{suffix}", pyo.Constraint(arcs, rule=rule))
    _count_automated(block, stage, lambda a: block.class_load[a, AV])
    times = instance.network.base_time
    big_m = _PENALTY * float(times.sum() / times[times > 0].min(initial=np.inf))
    dedicated, penalty = _by_link(block.dedicated_load), _by_link(block.penalty_load)
    _weigh(block, lambda a: block.link_load[a] - (1 - stage.discount) * sum(dedicated[a]) + big_m * sum(penalty[a]))


def add_link_costs(block: pyo.Block, instance: Instance, stage: Fleet) -> None:
    """The terms of (3), in money: the value of time times the integral of each link's time."""
    root, curves, money = block.model(), stage.curves(instance), value_of_time(instance)
    block.weighted_flow = pyo.Expression(root.links, rule=lambda b, a: pyo.value(root.flow_unit) * b.weighted_load[a])
    block.link_cost = pyo.Expression(
        root.links, rule=lambda b, a: money * curves[a].integral(smooth_flow(curves[a], b.weighted_flow[a]))
    )


def minimize_cost(model: pyo.Block, weights: Sequence[float] | None = None) -> None:
    """(3), with the upgrades. `travel_cost` is a variable, so that edits of the objective stay linear."""
    model.travel_cost = pyo.Var(within=pyo.NonNegativeReals)
    blocks = [block for block in model.period.values() if block.component("link_cost") is not None]
    costs = (
        weight * sum(block.link_cost.values()) for block, weight in zip(blocks, weights or repeat(1), strict=False)
    )
    model.travel_cost_sum = pyo.Constraint(expr=sum(costs) <= model.travel_cost)
    model.cost = pyo.Objective(expr=model.travel_cost + model.upgrade_cost)


def _count_automated(block: pyo.Block, stage: Fleet, load: Any) -> None:
    """`automated_flow[a]` is the number of AVs on a link, dedicated or not."""
    vehicles = pyo.value(block.model().flow_unit) / stage.mixed_weight
    declare(block, "automated_flow", pyo.Expression(block.model().links, rule=lambda _, a: vehicles * load(a)))


def _weigh(block: pyo.Block, weighted: Any) -> None:
    links = block.model().links
    block.weighted_load = pyo.Var(links, within=pyo.NonNegativeReals)
    block.weighted_load_sum = pyo.Constraint(links, rule=lambda b, a: b.weighted_load[a] == weighted(a))


def _by_link(loads: pyo.Var) -> dict[int, list[Any]]:
    by_link = defaultdict(list)
    for (_, a), load in loads.items():
        by_link[a].append(load)
    return by_link
