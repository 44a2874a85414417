"""The flows of one period from the Pyomo model, checked by shortest paths."""

import dataclasses

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.calculus.derivatives import differentiate

from roadopt.formulations.assignment.curves import Custom, Piecewise
from roadopt.instances.errors import InputError
from roadopt.models.assignment import Builder, build
from roadopt.solvers.assignment.expanded import Expanded
from roadopt.solvers.assignment.loading import Loading
from roadopt.solvers.backends.answer import Effort, Solution
from roadopt.solvers.backends.solving import solve_model
from roadopt.solvers.edits import Customize, customized
from roadopt.solvers.equilibrium.curves import set_flows
from roadopt.solvers.equilibrium.kernel import Kernel
from roadopt.solvers.run import Run, Status

# Ipopt's tolerance is absolute and the gap is relative, so it is asked for more than is needed.
_EFFORT = Effort(ipopt={"tol": 1e-11, "acceptable_tol": 1e-9})


def solve_by_model(
    expanded: Expanded,
    gap: float,
    builder: Builder | None,
    customize: Customize | None,
    run: Run,
) -> Loading:
    """The gap of an edited model is None, since its flows need not be an equilibrium of the plain costs."""
    expanded.refuse_stranded()
    run.report("building the model")
    model = customized((builder or build)(expanded.instance, expanded.setting), customize)
    solution = solve_model(model, run, _EFFORT)
    class_flow = _class_flow(model, expanded)

    kernel = expanded.start(Kernel, run.threads)
    set_flows(kernel.links, kernel.kinks, class_flow)
    flow, cost, slack = kernel.flow, kernel.time, 0.0
    if isinstance(expanded.link_curves, Custom):
        cost[expanded.on_links] = _custom_costs(expanded, flow)
    elif isinstance(expanded.link_curves, Piecewise) and expanded.setting.objective == "system":
        cost[expanded.on_links], slack = _segment_prices(model, solution, expanded.link_curves, flow[expanded.on_links])
    class_cost, used = cost + expanded.surcharge, class_flow > 0
    incurred = float((class_flow[used] * class_cost[used]).sum())
    reached = max(incurred - kernel.survey(class_cost) + slack, 0.0) / (incurred or 1.0)
    status = Status.OPTIMAL if reached <= gap else run.status(Status.STALLED)
    objective, convergence = expanded.objective(class_flow), [(run.seconds, reached)]
    loading = Loading(expanded, kernel, class_flow, cost, objective, reached, incurred, status, convergence, model)
    if builder in (None, build) and customize is None:
        return loading
    return dataclasses.replace(loading, objective=solution.objective, gap=None, status=solution.status)


def _class_flow(model: pyo.ConcreteModel, expanded: Expanded) -> np.ndarray:
    """The model's flows on the expanded network. Solvers return tiny negative ones, which are clipped."""
    network, elastic, unit = expanded.instance.network, expanded.elastic, pyo.value(model.flow_unit)
    class_flow, pairs = np.zeros_like(expanded.surcharge), network.pairs
    loads = np.reshape([pyo.value(load) for load in model.class_load.values()], (-1, len(network.pce))).T
    class_flow[:, expanded.on_links] = unit * np.where(loads > 1e-14, loads, 0.0)
    class_flow[np.isinf(expanded.surcharge)] = 0.0
    unserved = elastic.most - unit * np.array([pyo.value(load) for load in model.served.values()])
    class_flow[pairs.vehicle_class[elastic.pairs], np.arange(class_flow.shape[1])[expanded.on_bypasses]] = unserved
    served, nodes = expanded.served(class_flow.sum(axis=0)), len(network.through)
    for v, flow in enumerate(class_flow):
        starting = np.bincount(pairs.origin, served * (pairs.vehicle_class == v), nodes)
        flow[expanded.on_nodes] = (starting + np.bincount(network.head, flow[expanded.on_links], nodes))[
            expanded.slow_nodes
        ]
    return class_flow


def _custom_costs(expanded: Expanded, flow: np.ndarray) -> np.ndarray:
    curves, flow = expanded.link_curves, flow[expanded.on_links]
    costs = curves.time(flow)
    if expanded.setting.objective == "system":
        variable = pyo.Var(initialize=0.0)
        variable.construct()
        for a in np.flatnonzero(flow).tolist():
            variable.value = float(flow[a])
            costs[a] = differentiate(curves[a].total(variable), wrt=variable)
    if not (costs >= 0).all():
        raise InputError(f"the curve gives link {int((~(costs >= 0)).argmax())} a time that is negative or no number")
    return costs


def _segment_prices(
    model: pyo.ConcreteModel, solution: Solution, curves: Piecewise, flow: np.ndarray
) -> tuple[np.ndarray, float]:
    """Each link's marginal cost, from the duals, and by how much those fail to be slopes of the curves at the flows."""
    slopes = curves.slopes
    if not solution.duals:
        return slopes[np.arange(len(flow)), (flow[:, None] > curves.kink).sum(axis=1)], 0.0
    duals = [-solution.duals.get(row, 0.0) for row in model.segment_sum.values()]
    price = np.clip(np.array(duals) / pyo.value(model.flow_unit), slopes[:, 0], slopes[:, -1])
    conjugate = (np.clip(price[:, None] - slopes[:, :-1], 0.0, curves.rise) * curves.kink).sum(axis=1)
    return price, float((curves.total(flow) + conjugate - price * flow).sum())
