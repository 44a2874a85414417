"""Between a design with its traffic and the variables of a formulation."""

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.declared import declared
from roadopt.solvers.assignment.circling import stop_circling
from roadopt.solvers.design.drivers import Day
from roadopt.solvers.design.traffic import Traffic
from roadopt.solvers.expansion.problem import CapacityDesign


def start_from(problem: CapacityDesign, model: pyo.ConcreteModel, decisions: np.ndarray, day: Day) -> None:
    unit, starts = pyo.value(model.flow_unit), list(zip(problem.variables(model), decisions, strict=True))
    for block, added in zip(problem.designed(model), problem.added(decisions), strict=True):
        starts.append((block.spending, problem.sites.spending(added)))
    for block, traffic in zip(problem.travelled(model), day, strict=False):
        loads = *block.link_load.values(), *block.node_load.values()
        starts += [*zip(loads, traffic.flow / unit, strict=False), (block.total_time, traffic.travel_time)]
    for variable, value in starts:
        if not variable.fixed:
            variable.set_value(float(value), skip_validation=True)


def decisions_in(problem: CapacityDesign, model: pyo.ConcreteModel) -> np.ndarray:
    return np.array([pyo.value(variable) for variable in problem.variables(model)], dtype=float)


def day_in(problem: CapacityDesign, model: pyo.ConcreteModel) -> Day:
    """A solved model's own flows, with the times of its own curves."""
    drivers = problem.drivers
    stop_circling(model, drivers.instance.network)
    effects = drivers.no_effects._replace(capacity=problem.added(decisions_in(problem, model)).ravel())

    def traffic_in(period: int, block: pyo.Block) -> Traffic:
        network, unit = drivers.networks[period], pyo.value(model.flow_unit)
        on_links = unit * np.reshape(_values(block.class_load), (len(model.links), -1)).T
        # Beyond the links only the totals are read, so the first class stands for all.
        beyond = np.zeros((len(on_links), network.size - len(model.links)))
        forgone = network.elastic.most - unit * _values(block.component("served"))
        beyond[0] = np.concatenate([unit * _values(block.node_load), _values(block.component("move_flow")), forgone])
        traffic = drivers.loaded(effects, np.maximum(np.hstack([on_links, beyond]), 0.0), period)
        if "time" in declared(block):
            traffic.time[network.on_links] = _values(declared(block)["time"].component)
        return traffic

    return tuple(traffic_in(*each) for each in enumerate(problem.travelled(model)))


def _values(component: pyo.Var | pyo.Expression | None) -> np.ndarray:
    return np.array([] if component is None else [pyo.value(entry) for entry in component.values()], dtype=float)
