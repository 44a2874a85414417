"""Applies `drivers=` to one period's model, and finds out what it did."""

from collections import defaultdict
from collections.abc import Hashable
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from roadopt.formulations.declared import declared
from roadopt.formulations.drivers import EFFECTS, LOADS, ROUTING, Edited
from roadopt.instances.errors import InputError
from roadopt.solvers.backends.matrix import active_constraints, active_objective, variable_bounds
from roadopt.solvers.edits import Customize, edit

NO_CHANGE = "drivers changed nothing in the model, so this is the answer without it."


def edited(model: pyo.ConcreteModel, drivers: Customize, period: Hashable = None) -> Edited:
    """`model.period_name` tells the edit which period it has."""
    if not callable(drivers):
        raise InputError(f"drivers must be a function that edits a model, not {type(drivers).__name__}")
    model.period_name = period
    kept = {name: part for name in (*LOADS, "link_term", "node_term") if (part := model.component(name)) is not None}
    loads = [(load, variable_bounds(load)) for name in LOADS if name in kept for load in kept[name].values()]
    watched = [("link", model.link_term), ("link", model.flow), ("node", model.node_term), ("node", model.node_flow)]
    terms = [(kind, site, term, term.expr) for kind, part in watched for site, term in part.items()]
    effects = [(each, each.expr) for name in EFFECTS for each in declared(model)[name].component.values()]

    routing = _routing(model)

    changed = edit(model, drivers)
    for name, component in kept.items():
        if model.component(name) is not component:
            raise InputError(f"drivers replaced {name}, which the rest of the model still uses; change its entries")
    for entry, expression in effects:
        if entry.expr is not expression:
            raise InputError(f"drivers set {entry.name}, which is the planner's; drivers can only read it")
    if (objective := active_objective(model)) is None or objective.sense != pyo.minimize:
        raise InputError("drivers must leave the model with one objective to minimise")
    _bounds_as_rows(model, loads)

    rewritten = [(kind, site, term) for kind, site, term, before in terms if term.expr is not before]
    used = {id(variable) for *_, term in rewritten for variable in identify_variables(term)}
    sites = {(kind, site) for kind, site, _ in rewritten}
    sites |= {("link", a) for a, load in model.link_load.items() if id(load) in used}
    sites |= {("link", a) for (a, _), load in model.class_load.items() if id(load) in used}
    sites |= {("node", n) for n, load in model.node_load.items() if id(load) in used}
    links, nodes = ([site for site in part if (kind, site) in sites] for kind, part in watched[::2])
    return Edited(model, changed, links, nodes, _rows_of_terms(model), _same(routing, _routing(model)))


def _routing(model: pyo.Block) -> list[Any]:
    return [row.expr for name in ROUTING for row in getattr(model, name, {}).values() if row.active]


def _same(one: list[Any], other: list[Any]) -> bool:
    return list(map(id, one)) == list(map(id, other))


def _rows_of_terms(model: pyo.Block) -> dict[tuple[str, Hashable], list[Any]]:
    loads = {id(load) for name in LOADS for load in getattr(model, name, {}).values()}
    terms = {(kind, site): term for kind in ("link", "node") for site, term in model.component(f"{kind}_term").items()}
    sites_of = defaultdict(list)
    for site, term in terms.items():
        for variable in identify_variables(term, include_fixed=False):
            if id(variable) not in loads:
                sites_of[id(variable)].append(site)
    rows: dict[tuple[str, Hashable], list[Any]] = {site: [] for site in terms}
    for row in active_constraints(model) if sites_of else ():
        for site in {site for variable in identify_variables(row.expr) for site in sites_of.get(id(variable), ())}:
            rows[site].append(row)
    return rows


def _bounds_as_rows(model: pyo.Block, loads: list[tuple[Any, tuple[float, float]]]) -> None:
    """A bound that an edit puts on a load has a price like any other row, and so is made one."""
    model.edited_bounds = pyo.ConstraintList()
    for load, (least, most) in loads:
        lower, upper = variable_bounds(load)
        if lower > least or upper < most:
            model.edited_bounds.add((lower if lower > least else None, load, upper if upper < most else None))
            load.unfix()
            load.setlb(min(lower, least))
            load.setub(max(upper, most))
