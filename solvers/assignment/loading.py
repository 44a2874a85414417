"""The flows of one period, and the methods on the kernel's network that find them."""

from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np

from roadopt.formulations.assignment.setting import refuse_impassable_nodes
from roadopt.instances.errors import SolverError
from roadopt.solvers.assignment.network import KernelNetwork
from roadopt.solvers.equilibrium.method import Method
from roadopt.solvers.run import Run, Status

# Each method's module and class, imported when it is used, and the gap that it aims for by default.
METHODS = {
    "paths": ("kernel", "Kernel", 1e-10),
    "frank-wolfe": ("frank_wolfe", "FrankWolfe", 1e-4),
    "convex-simplex": ("convex_simplex", "ConvexSimplex", 1e-6),
    "convex-gub": ("convex_simplex", "ConvexGub", 1e-6),
}


@dataclass
class Loading:
    """`class_flow` covers the kernel's network, and `marginal_cost` is what the method balanced on it.

    `incurred` is the total cost against which `gap` is measured. `convergence` lists seconds and gaps, and
    `bounds` those of a decomposition. `edited_time` replaces the curves' times, if an edit has replaced the curves.
    """

    network: KernelNetwork
    method: Method
    class_flow: np.ndarray
    marginal_cost: np.ndarray
    objective: float
    gap: float | None
    incurred: float
    status: Status
    convergence: list[tuple[float, float]] = field(default_factory=list)
    model: Any = None
    bounds: list[dict[str, Any]] = field(default_factory=list)
    edited_time: np.ndarray | None = None

    @cached_property
    def time(self) -> np.ndarray:
        return self.network.times(self.flow) if self.edited_time is None else self.edited_time

    @property
    def flow(self) -> np.ndarray:
        return self.class_flow.sum(axis=0)


def converged(network: KernelNetwork) -> Status:
    """What a closed gap proves. Beckmann's objective is convex for every rising curve, but total time need not be."""
    return Status.OPTIMAL if network.setting.objective == "user" or network.convex else Status.LOCALLY_OPTIMAL


def load_network(network: KernelNetwork, name: str, gap: float, max_iterations: int, run: Run) -> Loading:
    module, kind, _ = METHODS[name]
    method = network.start(getattr(import_module(f"roadopt.solvers.equilibrium.{module}"), kind), run.threads)
    return load_with(method, network, name, gap, max_iterations, run)


def load_with(method: Method, network: KernelNetwork, name: str, gap: float, max_iterations: int, run: Run) -> Loading:
    convergence: list[tuple[float, float]] = []

    def stop(reached: float) -> bool:
        convergence.append((run.seconds, reached))
        run.report(f"{name}: iteration {len(convergence) - 1}, gap {reached:.1e}")
        return run.stopped or len(convergence) > max_iterations

    refuse_impassable_nodes(network.instance)
    # A bypass would quietly take all the trips of a pair that has no route.
    if len(network.elastic.pairs):
        network.refuse_stranded()
    reached = network.solve(method, gap, stop, lambda: run.stopped)
    if reached == np.inf:
        network.refuse_stranded()
    short = Status.ITERATION_LIMIT if len(convergence) > max_iterations else Status.STALLED
    status = converged(network) if reached <= gap else run.status(short)
    if status not in (converged(network), Status.STALLED) and network.overloaded(method.flow):
        raise SolverError(f"{name} stopped with the status {status} before it found flows below all capacities")
    network.refuse_overloaded(method.flow)
    incurred = method.least_total / max(1 - reached, 1e-300)
    objective = network.objective(method.class_flow)
    return Loading(network, method, method.class_flow, method.time, objective, reached, incurred, status, convergence)
