"""Turn penalties and bans in a model. `roadopt.instances.turns` defines junctions and moves."""

from collections import defaultdict
from typing import Any

import pyomo.environ as pyo

from roadopt.instances import Instance
from roadopt.instances.turns import OTHER


def add_turns(block: pyo.Block, instance: Instance) -> None:
    """Each commodity crosses a junction by the permitted moves, and `turn_time` is what their penalties add up to.

    A move is a junction, the link that enters it and the link that leaves it, with -1 for any link that no turn names.
    The loads that leave by those links follow from the junction's `balance`. Without turns nothing is added.
    """
    moves, root = instance.network.moves, block.model()
    if not len(moves):
        return
    nodes, unit, head = instance.nodes["node"].tolist(), pyo.value(root.flow_unit), root.head.extract_values()
    keys = list(zip([nodes[n] for n in moves.via], moves.entering.tolist(), moves.leaving.tolist(), strict=True))
    junctions, named = {via for via, _, _ in keys}, {entering for _, entering, _ in keys}

    # By commodity, junction and link: the loads that arrive, and the moves that take them on or feed a link.
    arriving, taking, feeding, usable = defaultdict(list), defaultdict(list), defaultdict(list), []
    for (k, a), load in block.commodity_load.items():
        if head[a] in junctions:
            arriving[k, head[a], a if a in named else OTHER].append(load)
    for k, trips in enumerate(block.commodity):
        links = {*trips.links, OTHER}
        usable += [(k, via, a, b) for via, a, b in keys if (k, via, a) in arriving and b in links]

    block.moves = pyo.Set(dimen=3, initialize=keys)
    block.move_load = pyo.Var(usable, within=pyo.NonNegativeReals)
    of_move = defaultdict(list)
    for (k, via, a, b), load in block.move_load.items():
        taking[k, via, a].append(load)
        feeding[k, b].append(load)
        of_move[via, a, b].append(load)

    def leaves(block: pyo.Block, k: int, b: int) -> Any:
        if (k, b) not in block.commodity_load or root.tail[b] == block.commodity[k].origin:
            return pyo.Constraint.Skip
        return block.commodity_load[k, b] == sum(feeding[k, b])

    block.enter_junction = pyo.Constraint(list(arriving), rule=lambda _, *key: sum(arriving[key]) == sum(taking[key]))
    block.leave_junction = pyo.Constraint(block.commodities, sorted({b for *_, b in keys} - {OTHER}), rule=leaves)
    block.move_flow = pyo.Expression(block.moves, rule=lambda _, *key: unit * sum(of_move[key]))
    penalties = zip(keys, moves.penalty.tolist(), strict=True)
    block.turn_time = pyo.Expression(expr=sum(penalty * block.move_flow[key] for key, penalty in penalties if penalty))
