"""The unedited problem that lies closest to an edited one. Starts and bounds come from it, and so follow the edits."""

from typing import NamedTuple

import numpy as np

from roadopt.formulations.expansion.sites import Sites
from roadopt.instances.errors import InfeasibleError, InputError
from roadopt.solvers.design.judge import Judge
from roadopt.solvers.expansion.problem import CapacityDesign


class Outline(NamedTuple):
    """`sites` have the planner's bounds, unit costs, budget and cost weight.

    If `scale` is not 0, the sites allow every design that the planner does, and the planner's cost is `scale` times
    theirs plus `constant`. If they are `whole`, the planner has no other rules either.
    """

    sites: Sites
    scale: float
    constant: float
    whole: bool


def outline(problem: CapacityDesign, judge: Judge) -> Outline:
    planner, sites, formulas = judge.planner, problem.sites, judge.planner.formulas
    least, most = (problem.added(side)[0] for side in judge.rules.box)
    if (emptied := (sites.curves.capacity + least <= 0)[sites.expandable]).any():
        name = planner.variables[int(emptied.argmax())].name
        raise InputError(f"the lower bound of {name} would take away all of its capacity")
    sites = sites.replace(least=np.maximum(least, 0.0), most=np.maximum(most, 0.0))
    spending = next((placed.columns for placed in planner.outcomes if placed.outcome.name == "spending"), None)
    if spending is None:  # The user's own cost function.
        return Outline(limited(sites), 0.0, 0.0, False)

    on_spending = formulas.linear[:, spending].sum(axis=1)
    is_budget = (on_spending > 0) & (abs(formulas.linear).sum(axis=1) == on_spending) & ~formulas.curved
    is_budget[0] = False
    budget = (-formulas.constant[is_budget] / on_spending[is_budget]).min(initial=np.inf)
    scale = _scale(judge, spending) * (on_spending[0] >= 0)
    sites = sites.replace(budget=float(budget), cost_weight=on_spending[0] / scale if scale else sites.cost_weight)
    widening_only = least.min() >= 0 and sites.unit_cost.min() >= 0
    if widening_only and (needed := sites.spending(least)) > budget * (1 + 1e-9):
        names = [planner.name(row) for row in np.flatnonzero(is_budget).tolist()]
        raise InfeasibleError(f"the minimum expansions cost {needed:,.6g}, which breaks", names)
    scale *= widening_only and not sites.unlimited.any()
    return Outline(limited(sites), scale, float(formulas.constant[0]), bool(scale and is_budget[1:].all()))


def limited(sites: Sites) -> Sites:
    """Sites on which the best design exists: the least is affordable, and none grows far beyond all trips."""
    sites = sites.replace(unit_cost=np.maximum(sites.unit_cost, 0.0))
    sites = sites.replace(budget=max(sites.budget, sites.spending(sites.least)))
    ample = sites.least + 10 * sites.instance.network.pair_load.sum()
    return sites.replace(most=np.where(sites.unlimited, ample, sites.most))


def _scale(judge: Judge, spending: slice) -> float:
    """The cost's factor on travel time less benefit. It is 0 unless the only other term is on the spending."""
    planner, drivers = judge.planner, judge.drivers
    rest, factors = planner.formulas.linear[[0]].toarray()[0], []
    for placed in planner.outcomes:
        if placed.period is not None and placed.outcome.name in ("total_time", "benefit"):
            is_time, weight = placed.outcome.name == "total_time", drivers.weights[placed.period]
            if weight and (is_time or len(drivers.networks[placed.period].elastic.pairs)):
                factors.append(rest[placed.columns].sum() / (weight if is_time else -weight))
            rest[placed.columns] *= not weight
    rest[spending] = 0.0
    alike = np.allclose(factors, factors[0], rtol=1e-12, atol=0.0)
    return max(float(factors[0]), 0.0) if alike and not (rest.any() or planner.formulas.curved[0]) else 0.0
