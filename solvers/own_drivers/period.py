"""One period's edited model, compiled, and what its variables are on the kernel's network."""

from collections.abc import Callable, Iterator
from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo
from scipy.sparse import csr_array

from roadopt.formulations.drivers import EFFECTS, effect
from roadopt.solvers.assignment.network import KernelNetwork
from roadopt.solvers.design.effects import Effects
from roadopt.solvers.parametric.programme import Point, Programme
from roadopt.solvers.parametric.solver import Guess, Solver

_TRACE = 1e-11


class Period:
    """Any model with the loads of `assign_model` and the expressions of `declare_effects` will do.

    Threads share a period. The flows by class and kernel link, in one row, are `flows @ x + fixed_flow`.
    """

    def __init__(self, model: pyo.ConcreteModel, network: KernelNetwork) -> None:
        self.model, self.network, self.flow_unit = model, network, pyo.value(model.flow_unit)
        empty = network.times(np.zeros(network.size))[network.on_links]
        self.programme = programme = Programme(model, _parameters(model), self.flow_unit * (empty.mean() or 1.0))
        self.solver = Solver(programme)
        self.link_columns = programme.columns(model.link_load.values())
        self.node_columns = programme.columns(model.node_load.values())
        self.class_columns = programme.columns(model.class_load.values()).reshape(len(model.links), -1).T

        self.fixed_flow = np.zeros(network.surcharge.shape)
        vehicle_class, link, loads, signs = zip(*self._loads(), strict=True)
        columns = programme.columns(loads)
        cells: Any = np.ravel_multi_index((vehicle_class, link), self.fixed_flow.shape), columns
        amounts = self.flow_unit * programme.units[columns] * signs
        self.flows: Any = csr_array((amounts, cells), shape=(self.fixed_flow.size, len(programme.units)))

    def solve(
        self, effects: Effects, network: KernelNetwork, surcharge: np.ndarray, gap: float, near: Point | None,
        halt: Callable[[], bool], guess: Guess | None = None,
    ) -> Point | None:  # fmt: skip
        """`network` and `surcharge` are those under the effects. Closures and poles are bounds."""
        upper, closed = np.full(len(self.programme.units), np.inf), np.isinf(surcharge)
        upper[self.class_columns[closed[:, network.on_links]]] = 0.0
        upper[self.link_columns] = network.link_curves.limit / network.weight
        upper[self.node_columns] = np.where(closed[0, network.on_nodes], 0.0, network.node_curves.limit)
        p = np.concatenate([effects.toll.T.ravel(), effects.closed.T.ravel(), effects.capacity, effects.weight])
        return self.solver.solve(p, upper / (self.flow_unit * self.programme.units), gap, near, halt, guess)

    def by_effects(self, by_parameters: np.ndarray) -> Effects:
        """A derivative by p, in the shape of the effects. Closures have none."""
        (classes, links), sites = self.class_columns.shape, self.network.on_sites.stop
        toll, _, capacity, weight = np.split(by_parameters, np.cumsum([classes * links, classes * links, sites]))
        return Effects(toll.reshape(links, classes).T, np.zeros((classes, links)), capacity, weight)

    def class_flow(self, x: np.ndarray) -> np.ndarray:
        flow = self.fixed_flow + (self.flows @ x).reshape(self.fixed_flow.shape)
        # If Newton's method could not finish what Ipopt began, unused links still carry a trace.
        return np.where(flow > _TRACE * self.flow_unit, flow, 0.0)

    def slopes(self, expression: Any) -> casadi.SX:
        """Of a Pyomo expression in vehicles times time, on the scale of the programme's own."""
        return casadi.gradient(self.programme.symbolic(expression) / self.programme.unit, self.programme.x)

    def _loads(self) -> Iterator[tuple[int, int, Any, float]]:
        """Each class and kernel link with a load that counts there, and its sign. Fills in `fixed_flow` too."""
        model, network = self.model, self.network
        kernel_links, classes = range(network.size), {name: v for v, name in enumerate(model.classes)}
        of_node = dict(zip(model.slow_nodes, kernel_links[network.on_nodes], strict=True))
        of_pair = dict(zip(model.served, kernel_links[network.on_bypasses], strict=True))
        for (a, name), load in model.class_load.items():
            yield classes[name], a, load, 1.0
            if model.head[a] in of_node:
                yield classes[name], of_node[model.head[a]], load, 1.0
        if model.component("move_load") is not None:
            of_move = dict(zip(model.moves, kernel_links[network.on_moves], strict=True))
            for (k, *move), load in model.move_load.items():
                yield classes[model.commodity[k].vehicle_class], of_move[tuple(move)], load, 1.0
        for k, trips in enumerate(model.commodity):
            v, start = classes[trips.vehicle_class], of_node.get(trips.origin)
            for end, demand in trips.demand.items():
                if (k, end) in of_pair:
                    self.fixed_flow[v, of_pair[k, end]] = demand
                    yield v, of_pair[k, end], model.served[k, end], -1.0
                    if start is not None:
                        yield v, start, model.served[k, end], 1.0
                elif start is not None:
                    self.fixed_flow[v, start] += demand


def _parameters(model: pyo.ConcreteModel) -> list[Any]:
    """Make each of the design's effects a variable, for the programme to take as a parameter."""
    entries = [entry for name in EFFECTS for entry in effect(model, name).values()]
    model.design_parameter = pyo.Var(range(len(entries)), initialize=0.0)
    for entry, parameter in zip(entries, model.design_parameter.values(), strict=True):
        entry.set_value(parameter)
    return list(model.design_parameter.values())
