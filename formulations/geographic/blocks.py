"""The blocks of the master. Equation numbers are those of Section 6.3.1 of Dantzig, Maier and Lansdowne (1976)."""

from collections.abc import Iterable

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression

from roadopt.formulations.geographic.border import Border, Cut


def add_crossings(model: pyo.ConcreteModel, border: Border) -> None:
    """(21), (22): each source's load on each cut link, and their sum. `flow` is that sum in cars."""
    cut = border.regions.cut.tolist()
    model.regions = pyo.Set(initialize=border.regions.names)
    model.cut_links = pyo.Set(initialize=cut)
    model.sources = pyo.Set(dimen=2, initialize=border.sources)
    most = np.where(np.isfinite(border.surcharge), border.load[:, None] / border.units.flow, 0.0)
    model.crossing = pyo.Var(model.sources, model.cut_links, within=pyo.NonNegativeReals)
    for variable, bound in zip(model.crossing.values(), most.ravel().tolist(), strict=True):
        variable.setub(bound)
    model.link_load = pyo.Var(model.cut_links, within=pyo.NonNegativeReals)
    model.link_load_sum = pyo.Constraint(
        model.cut_links, rule=lambda m, a: m.link_load[a] == sum(m.crossing[source, a] for source in m.sources)
    )
    model.flow = pyo.Expression(model.cut_links, rule=lambda m, a: m.flow_unit * m.link_load[a])


def add_region_balance(model: pyo.ConcreteModel, border: Border) -> None:
    """(18): what a source sends into a region, less what it takes out, stays there."""
    network, regions = border.instance.network, border.regions
    model.region_balance = pyo.Constraint(model.sources, model.regions)
    for region, name in enumerate(regions.names[:-1]):
        entering, leaving = (
            regions.cut[regions.of_node[end[regions.cut]] == region].tolist() for end in (network.head, network.tail)
        )
        for source, demand in zip(border.sources, border.demand[:, region].tolist(), strict=True):
            if entering or leaving:
                net = sum(model.crossing[source, a] for a in entering) - sum(model.crossing[source, a] for a in leaving)
                model.region_balance[source, name] = net == demand / border.units.flow


def add_estimated_cost(model: pyo.ConcreteModel, border: Border) -> None:
    """The terms of (17), in units of time. The cuts hold up `region_cost`, and tangents hold up `link_cost`."""
    model.region_cost = pyo.Var(model.regions, within=pyo.NonNegativeReals)
    model.link_cost = pyo.Var(model.cut_links, within=pyo.NonNegativeReals)
    extras = np.nan_to_num(border.surcharge, posinf=0.0).ravel().tolist()
    paid = sum(extra * load for extra, load in zip(extras, model.crossing.values(), strict=True) if extra)
    estimates = sum(model.region_cost.values()) + sum(model.link_cost.values())
    model.cost = pyo.Expression(expr=model.flow_unit * (model.cost_unit * estimates + paid))
    model.optimality_cuts, model.feasibility_cuts = pyo.ConstraintList(), pyo.ConstraintList()


def add_cuts(model: pyo.ConcreteModel, cuts: Iterable[Cut]) -> None:
    """(19) and (20′)."""
    crossings, costs = list(model.crossing.values()), list(model.region_cost.values())
    for cut in cuts:
        variables = [crossings[column] for column in cut.columns.tolist()]
        floor = LinearExpression(constant=cut.constant, linear_coefs=cut.slope.tolist(), linear_vars=variables)
        if cut.feasible:
            model.optimality_cuts.add(costs[cut.region] >= floor)
        elif len(cut.columns):
            model.feasibility_cuts.add(floor <= 0)
