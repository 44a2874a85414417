"""Logit equilibrium in Pyomo: as a convex program, and as conditions for a leader's model."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.assignment.blocks import smooth_flow
from roadopt.formulations.logit.choice import Choice


def add_path_shares(model: pyo.Block, choice: Choice, start: np.ndarray) -> None:
    """(12) and (13). `share[p]` is the part of its pair's trips that takes path p, at first `start[p]`."""
    paths, unit = choice.paths, pyo.value(model.flow_unit)
    load = (choice.load[paths.pair] / unit).tolist()
    on_links, used_by = (choice.link_flows(start) / unit).tolist(), paths.used_by.tolil().rows
    model.pairs = pyo.Set(initialize=range(len(choice.load)))
    model.paths = pyo.Set(initialize=range(len(paths)))
    model.path_links = pyo.Param(model.paths, initialize=dict(enumerate(paths.links)), within=pyo.Any)
    model.share = pyo.Var(model.paths, initialize=dict(enumerate(start.tolist())))
    model.link_load = pyo.Var(model.links, initialize=dict(enumerate(on_links)))
    model.link_load_sum = pyo.Constraint(
        model.links, rule=lambda m, a: m.link_load[a] == sum(load[p] * m.share[p] for p in used_by[a])
    )
    model.flow = pyo.Expression(model.links, rule=lambda m, a: unit * m.link_load[a])
    for a in model.links:
        if choice.curves.power[a] % 1:  # A fractional power of a negative load is not a number.
            model.link_load[a].setlb(0.0)


def minimize_fisk_objective(model: pyo.Block, choice: Choice) -> None:
    """The convex program whose optimality conditions are (10). At theta 0 only its entropy is left."""
    curves, load = choice.curves, choice.load[choice.paths.pair].tolist()
    model.share.setlb(0.0)
    model.all_trips = pyo.Constraint(
        model.pairs, rule=lambda m, k: sum(m.share[p] for p in choice.paths.of_pair(k)) == 1
    )
    model.link_term = pyo.Expression(
        model.links, rule=lambda m, a: curves[a].integral(smooth_flow(curves[a], m.flow[a]))
    )
    charges = (load[p] * charge * model.share[p] for p, charge in enumerate(choice.surcharge.tolist()))
    model.cost = pyo.Expression(expr=sum(model.link_term.values()) + sum(charges))
    model.entropy = pyo.Expression(expr=-sum(load[p] * share * pyo.log(share) for p, share in model.share.items()))
    model.objective = pyo.Objective(expr=model.cost - model.entropy / choice.theta if choice.theta else -model.entropy)


def add_logit_conditions(model: pyo.Block, choice: Choice, saturation: pyo.Var) -> None:
    """(10) and (11). `logsum[k]` is the logarithm of the denominator of (10).

    The row `denominator` is linear in `logsum`. Asking the shares to add up to 1 says the same, but from a
    poor start the shares are all near 0, and so is that row's gradient.
    """
    paths, curves = choice.paths, choice.curves
    logsum = choice.shares(curves.base)[1]
    model.time = pyo.Var(model.links, initialize=dict(enumerate(curves.base.tolist())))
    model.logsum = pyo.Var(model.pairs, initialize=dict(enumerate(logsum.tolist())))

    def travel_time(m: pyo.Block, a: int) -> Any:
        curve = curves[a]
        return m.time[a] == curve.base + curve.delay * saturation[a] ** curve.power

    def exponent(m: pyo.Block, p: int) -> Any:
        cost = sum(m.time[a] for a in paths.links[p]) + float(choice.surcharge[p])
        return -choice.theta * cost - m.logsum[int(paths.pair[p])]

    model.travel_time = pyo.Constraint(model.links, rule=travel_time)
    # As a variable, the exponent keeps the second derivatives sparse.
    model.log_share = pyo.Var(model.paths, initialize=lambda m, p: pyo.value(exponent(m, p)))
    model.path_utility = pyo.Constraint(model.paths, rule=lambda m, p: m.log_share[p] == exponent(m, p))
    model.logit = pyo.Constraint(model.paths, rule=lambda m, p: m.share[p] == pyo.exp(m.log_share[p]))
    model.denominator = pyo.Constraint(
        model.pairs, rule=lambda m, k: pyo.log(sum(pyo.exp(m.log_share[p]) for p in paths.of_pair(k))) == 0
    )
