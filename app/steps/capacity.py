"""What `expand` and `stage` share: their instance, their method, their solver and their tables."""

import contextlib
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from roadopt.formulations.assignment.setting import LinkTime
from roadopt.formulations.expansion.sites import Sites
from roadopt.instances import Instance
from roadopt.instances.columns import refuse
from roadopt.instances.errors import InputError
from roadopt.instances.instance import check_amount
from roadopt.instances.support import found_among
from roadopt.solvers.backends.matrix import Matrix, NonlinearError
from roadopt.solvers.design.drivers import Day
from roadopt.solvers.expansion.networks import toll_columns
from roadopt.solvers.expansion.problem import CapacityDesign
from roadopt.solvers.expansion.system import beyond_decomposition
from roadopt.solvers.notes import idle_tolls
from roadopt.steps.geography import DEFAULT_GAP
from roadopt.steps.invocation import Invocation
from roadopt.steps.refusals import refuse_features

DECOMPOSED = ("decomposition", "geographic")


def gap_for(method: str | None, gap: float | None) -> float:
    if gap is None:
        return DEFAULT_GAP if method == "geographic" else 1e-6
    check_amount("gap", gap)
    return gap


def routable(call: Invocation, city: Instance, cost_per_length: float | None) -> Instance:
    """A link without capacity gives a route if it can be expanded."""
    by_length = (city.link_values("length") > 0) & (cost_per_length is not None)
    return call.routable(city, widened=by_length | ~np.isnan(city.link_values("expand_cost")))


def sites_of(
    city: Instance, command: str, cost_per_length: float | None, curve: str | LinkTime, breakpoints: Sequence[float]
) -> Sites:
    """With `cost_per_length`, every link that has a length and no `expand_cost` gets one."""
    refuse_features(city, command)
    if cost_per_length is not None:
        check_amount("cost_per_length", cost_per_length, positive=True)
        length, own = city.link_values("length"), city.link_values("expand_cost")
        refuse(np.isnan(length) & np.isnan(own), city.source_of("links"), "a cost per length needs a length")
        cost = np.where(np.isnan(own) & (length > 0), cost_per_length * length, own)
        city = city.replace(links=city.links.assign(expand_cost=cost), read_from=city.read_from)
    return Sites.of(city, curve, breakpoints)


def default_solver(problem: CapacityDesign) -> str:
    """HiGHS if the model is linear, and Bonmin if an edit has given integers to one that is not."""
    sites, edited = problem.sites, problem.edited and not (problem.unformulated() or problem.oversized)
    if sites.segments is not None and sites.cost_power == 1 and not found_among(sites.instance, ["elastic demand"]):
        with contextlib.suppress(NonlinearError):
            if edited:
                Matrix.of(problem.model)
            return "highs"
    return "bonmin" if edited and problem.follower == "system" and has_integers(problem.model) else "ipopt"


def has_integers(model: pyo.ConcreteModel) -> bool:
    return any(each.is_integer() and not each.fixed for each in model.component_data_objects(pyo.Var))


def system_method(problem: CapacityDesign, method: str | None, solver: str | None) -> str:
    """The method for the planner's routes. Only the model can reroute traffic to keep an edit."""
    lacking, piecewise = beyond_decomposition(problem), problem.sites.segments is not None
    needs_model = problem.edited and not problem.unformulated()
    usual = "model" if needs_model or (lacking and piecewise) else "descent" if lacking or problem.edited else None
    method = method or ("model" if solver else usual or "decomposition")
    if method in ("model", "weighted"):
        problem.need_formulation(f"the method {method}")
    elif needs_model or (problem.edited and method in DECOMPOSED):
        fault = "cannot be decomposed" if method in DECOMPOSED else "may reroute the planner's traffic"
        raise InputError(f"an edited model {fault}; use the method {usual}")
    elif lacking and method in DECOMPOSED:
        raise InputError(f"the method {method} has no place for {lacking}; use the method {usual}")
    elif piecewise and method != "decomposition":
        raise InputError(f"the method {method} needs the curve bpr or quadratic; use the method {usual or 'model'}")
    return method


def node_table(sites: Sites, day: Day, weights: Sequence[float], expansions: dict[str, np.ndarray]) -> pd.DataFrame:
    """All nodes, with flow, time and the given columns by site. A node without a passing time has no flow."""
    flow, time = (np.array([getattr(each, name)[each.network.on_nodes] for each in day]) for name in ("flow", "time"))
    flow = np.reshape(weights, (-1, 1)) * flow
    columns = {"flow": flow.sum(axis=0), "time": np.average(time, 0, flow + ~flow.any(axis=0))}
    table = pd.DataFrame(columns | {name: added[sites.links :] for name, added in expansions.items()}, sites.nodes)
    table = table.reindex(sites.instance.nodes["node"])
    return table.fillna(dict.fromkeys(["time", *expansions], 0.0)).reset_index()


def built_table(sites: Sites, expansions: dict[str, np.ndarray]) -> pd.DataFrame:
    """The sites that get more than a trace of capacity, dearest first."""
    ends = sites.instance.links[["from", "to"]].itertuples(index=False)
    names = [*(f"link {tail} to {head}" for tail, head in ends), *(f"node {node}" for node in sites.nodes)]
    added = list(expansions.values())[-1]
    table = pd.DataFrame({"site": names, **expansions, "cost": sites.unit_cost * added**sites.cost_power})
    return table[added > 1e-6 * added.max()].sort_values("cost", ascending=False, kind="stable").reset_index(drop=True)


def note_tolls(problem: CapacityDesign) -> None:
    city, idle = problem.sites.instance, "The planner routes the traffic, so {} no part in the design."
    if problem.follower == "user":
        problem.notes += idle_tolls(city, problem.setting)
        return
    if toll_columns(city):
        problem.notes.append(idle.format("the instance's tolls play"))
    if problem.setting.time_per_length(city):
        problem.notes.append(idle.format("distance_factor plays"))
