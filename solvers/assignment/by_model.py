"""The flows of one period from the Pyomo model, checked by shortest paths."""

import dataclasses
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException
from pyomo.core.expr.visitor import identify_variables

from roadopt.formulations.assignment.curves import Piecewise
from roadopt.instances.errors import InputError
from roadopt.models.assignment import Builder, build
from roadopt.solvers.assignment.circling import stop_circling
from roadopt.solvers.assignment.loading import Loading, converged
from roadopt.solvers.assignment.network import KernelNetwork
from roadopt.solvers.backends.answer import Effort, Solution
from roadopt.solvers.backends.solving import solve_model
from roadopt.solvers.edits import Customize, customized
from roadopt.solvers.equilibrium.curves import set_flows
from roadopt.solvers.equilibrium.kernel import Kernel
from roadopt.solvers.interruption import interruptible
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
    with interruptible():
        model = customized((builder or build)(network.instance, network.setting), customize)
    if len(network.instance.network.moves) and model.component("move_flow") is None:
        raise InputError("the instance has turns, and the builder's model has not; call add_turns before add_cost")
    solution = solve_model(model, run, _EFFORT)
    edited = builder not in (None, build) or customize is not None
    stop_circling(model, network.instance.network, edited)
    class_flow = _class_flow(model, network)

    kernel = network.start(Kernel, run.threads)
    set_flows(kernel.links, kernel.kinks, class_flow)
    flow, cost, slack = kernel.flow, kernel.time, 0.0
    if isinstance(network.link_curves, Piecewise) and network.setting.objective == "system":
        cost[network.on_links], slack = _segment_prices(model, solution, network.link_curves, flow[network.on_links])
    class_cost, used = cost + network.surcharge, class_flow > 0
    incurred = float((class_flow[used] * class_cost[used]).sum())
    reached = max(incurred - kernel.survey(class_cost) + slack, 0.0) / (incurred or 1.0)
    status = converged(network) if reached <= gap else run.status(Status.STALLED)
    objective, convergence = network.objective(class_flow), [(run.seconds, reached)]
    loading = Loading(network, kernel, class_flow, cost, objective, reached, incurred, status, convergence, model)
    if not edited:
        return loading
    time, cost = _edited_times(model, loading)
    return dataclasses.replace(
        loading, objective=solution.objective, gap=None, status=solution.status, marginal_cost=cost, edited_time=time
    )


def _class_flow(model: pyo.ConcreteModel, network: KernelNetwork) -> np.ndarray:
    """The model's flows on the kernel's network. Solvers return tiny negative ones, which are clipped."""
    arrays, elastic, unit = network.instance.network, network.elastic, pyo.value(model.flow_unit)
    class_flow, pairs = np.zeros_like(network.surcharge), arrays.pairs
    loads = np.reshape([pyo.value(load) for load in model.class_load.values()], (-1, len(arrays.pce))).T
    class_flow[:, network.on_links] = unit * np.where(loads > 1e-14, loads, 0.0)
    class_flow[np.isinf(network.surcharge)] = 0.0
    if len(arrays.moves):
        classes = {vehicle.name: v for v, vehicle in enumerate(network.instance.classes)}
        place = {move: network.on_moves.start + m for m, move in enumerate(model.moves)}
        for index, load in model.move_load.items():
            class_flow[classes[model.commodity[index[0]].vehicle_class], place[index[1:]]] += unit * max(load.value, 0)
    unserved = elastic.most - unit * np.array([pyo.value(load) for load in model.served.values()])
    class_flow[pairs.vehicle_class[elastic.pairs], np.arange(class_flow.shape[1])[network.on_bypasses]] = unserved
    served, nodes = network.served(class_flow.sum(axis=0)), len(arrays.through)
    for v, flow in enumerate(class_flow):
        starting = np.bincount(pairs.origin, served * (pairs.vehicle_class == v), nodes)
        flow[network.on_nodes] = (starting + np.bincount(arrays.head, flow[network.on_links], nodes))[
            network.slow_nodes
        ]
    return class_flow


def _edited_times(model: pyo.ConcreteModel, loading: Loading) -> tuple[np.ndarray, np.ndarray]:
    """The times and marginal costs that the model's `link_term` and `node_term` stand for, whatever those are now."""
    network, unit = loading.network, pyo.value(model.flow_unit)
    time, marginal = loading.time.copy(), loading.marginal_cost.copy()
    for kind, first in (("link", network.on_links.start), ("node", network.on_nodes.start)):
        terms, loads = model.component(f"{kind}_term"), model.component(f"{kind}_load")
        if terms is None or loads is None or not len(terms):
            continue
        total = sum(terms.values())
        stated = ComponentSet(identify_variables(total))
        sites = [(first + i, key) for i, key in enumerate(loads) if loads[key] in stated and key in terms]
        if any(variable.value is None for variable in stated):  # The objective no longer has these terms.
            continue
        for (site, key), slope in zip(sites, _slopes(total, [loads[key] for _, key in sites]), strict=False):
            flow, marginal[site] = loading.flow[site], slope / unit
            averaged = network.setting.objective == "system" and flow > 1e-6 * unit
            time[site] = pyo.value(terms[key]) / flow if averaged else marginal[site]
    return time, marginal


def _slopes(expression: Any, variables: list[Any]) -> list[float]:
    try:
        return differentiate(expression, wrt_list=variables)
    except (DifferentiationException, ArithmeticError, ValueError):
        return [_difference(expression, variable) for variable in variables]


def _difference(expression: Any, variable: Any, step: float = 1e-7) -> float:
    """For what Pyomo cannot differentiate, such as `Expr_if`."""
    start, before = variable.value, pyo.value(expression)
    variable.set_value(start + step, skip_validation=True)
    after = pyo.value(expression)
    variable.set_value(start, skip_validation=True)
    return (after - before) / step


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
