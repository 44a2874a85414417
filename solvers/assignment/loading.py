"""The flows of one period, and the methods on the kernel's network that find them."""

from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

import numpy as np

from roadopt.formulations.assignment.setting import refuse_impassable_nodes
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
    `bounds` those of a decomposition.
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

    @property
    def flow(self) -> np.ndarray:
        return self.class_flow.sum(axis=0)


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
    network.refuse_overloaded(method.flow)
    short = Status.ITERATION_LIMIT if len(convergence) > max_iterations else Status.STALLED
    status = Status.OPTIMAL if reached <= gap else run.status(short)
    incurred = method.least_total / max(1 - reached, 1e-300)
    objective = network.objective(method.class_flow)
    return Loading(network, method, method.class_flow, method.time, objective, reached, incurred, status, convergence)
