"""The flows of one period from the Pyomo model, checked by shortest paths."""

import dataclasses

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.calculus.derivatives import differentiate

from roadopt.formulations.assignment.curves import Custom, Piecewise
from roadopt.instances.errors import InputError
from roadopt.models.assignment import Builder, build
from roadopt.solvers.assignment.loading import Loading
from roadopt.solvers.assignment.network import KernelNetwork
from roadopt.solvers.backends.answer import Effort, Solution
from roadopt.solvers.backends.solving import solve_model
from roadopt.solvers.edits import Customize, customized
from roadopt.solvers.equilibrium.curves import set_flows
from roadopt.solvers.equilibrium.kernel import Kernel
from roadopt.solvers.run import Run, Status

# Ipopt's tolerance is absolute and the gap is relative, so it is asked for more than is needed.
_EFFORT = Effort(ipopt={"tol": 1e-11, "acceptable_tol": 1e-9})


def solve_by_model(
    network: KernelNetwork,
    gap: float,
    builder: Builder | None,
    customize: Customize | None,
    run: Run,
) -> Loading:
    """The gap of an edited model is None, since its flows need not be an equilibrium of the plain costs."""
    network.refuse_stranded()
    run.report("building the model")
    model = customized((builder or build)(network.instance, network.setting), customize)
    solution = solve_model(model, run, _EFFORT)
    class_flow = _class_flow(model, network)

    kernel = network.start(Kernel, run.threads)
    set_flows(kernel.links, kernel.kinks, class_flow)
    flow, cost, slack = kernel.flow, kernel.time, 0.0
    if isinstance(network.link_curves, Custom):
        cost[network.on_links] = _custom_costs(network, flow)
    elif isinstance(network.link_curves, Piecewise) and network.setting.objective == "system":
        cost[network.on_links], slack = _segment_prices(model, solution, network.link_curves, flow[network.on_links])
    class_cost, used = cost + network.surcharge, class_flow > 0
    incurred = float((class_flow[used] * class_cost[used]).sum())
    reached = max(incurred - kernel.survey(class_cost) + slack, 0.0) / (incurred or 1.0)
    status = Status.OPTIMAL if reached <= gap else run.status(Status.STALLED)
    objective, convergence = network.objective(class_flow), [(run.seconds, reached)]
    loading = Loading(network, kernel, class_flow, cost, objective, reached, incurred, status, convergence, model)
    if builder in (None, build) and customize is None:
        return loading
    return dataclasses.replace(loading, objective=solution.objective, gap=None, status=solution.status)


def _class_flow(model: pyo.ConcreteModel, network: KernelNetwork) -> np.ndarray:
    """The model's flows on the kernel's network. Solvers return tiny negative ones, which are clipped."""
    arrays, elastic, unit = network.instance.network, network.elastic, pyo.value(model.flow_unit)
    class_flow, pairs = np.zeros_like(network.surcharge), arrays.pairs
    loads = np.reshape([pyo.value(load) for load in model.class_load.values()], (-1, len(arrays.pce))).T
    class_flow[:, network.on_links] = unit * np.where(loads > 1e-14, loads, 0.0)
    class_flow[np.isinf(network.surcharge)] = 0.0
    unserved = elastic.most - unit * np.array([pyo.value(load) for load in model.served.values()])
    class_flow[pairs.vehicle_class[elastic.pairs], np.arange(class_flow.shape[1])[network.on_bypasses]] = unserved
    served, nodes = network.served(class_flow.sum(axis=0)), len(arrays.through)
    for v, flow in enumerate(class_flow):
        starting = np.bincount(pairs.origin, served * (pairs.vehicle_class == v), nodes)
        flow[network.on_nodes] = (starting + np.bincount(arrays.head, flow[network.on_links], nodes))[
            network.slow_nodes
        ]
    return class_flow


def _custom_costs(network: KernelNetwork, flow: np.ndarray) -> np.ndarray:
    curves, flow = network.link_curves, flow[network.on_links]
    costs = curves.time(flow)
    if network.setting.objective == "system":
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
