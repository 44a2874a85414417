"""One period's logit assignment, by the method that was asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from roadopt.formulations.logit.choice import RouteChoice
from roadopt.solvers.assignment.network import KernelNetwork
from roadopt.solvers.interruption import interruptible
from roadopt.solvers.logit.equilibrium import GAP, LogitFlows, newton, successive_averages
from roadopt.solvers.run import Run, Status

# Each method, and the gap that it aims for by default.
GAPS = {"newton": GAP, "successive-averages": 1e-4, "model": 1e-6}


@dataclass
class LogitLoading:
    """`convergence` lists seconds and gaps. Only an edited model has an `own_objective`."""

    flows: LogitFlows
    status: Status
    convergence: list[tuple[float, float]]
    model: Any = None
    own_objective: float | None = None


def load_paths(choice: RouteChoice, method: str, gap: float, max_iterations: int, run: Run) -> LogitLoading:
    convergence: list[tuple[float, float]] = []

    def stop(reached: float) -> bool:
        convergence.append((run.seconds, reached))
        run.report(f"{method}: iteration {len(convergence) - 1}, gap {reached:.1e}")
        return run.stopped or len(convergence) > max_iterations

    network = KernelNetwork(choice.instance, choice.setting)
    flows = (newton if method == "newton" else successive_averages)(choice, network, gap, stop)
    if flows.gap <= gap or not (run.stopped or len(convergence) > max_iterations):
        network.refuse_overloaded(flows.flow)
    short = Status.ITERATION_LIMIT if len(convergence) > max_iterations else Status.STALLED
    return LogitLoading(flows, Status.OPTIMAL if flows.gap <= gap else run.status(short), convergence)


def load_by_model(
    choice: RouteChoice,
    gap: float,
    builder: Callable[[RouteChoice], Any] | None,
    customize: Callable[[Any], object] | None,
    run: Run,
) -> LogitLoading:
    """The gap of the plain model is measured by a loading at its times. An edited one keeps its shares."""
    from roadopt.models.logit import build
    from roadopt.solvers.backends.answer import Effort
    from roadopt.solvers.backends.solving import solve_model
    from roadopt.solvers.edits import customized

    run.report("building the model")
    with interruptible():
        model = customized((builder or build)(choice), customize)
    solution = solve_model(model, run, Effort(ipopt={"tol": 1e-11, "acceptable_tol": 1e-9}))
    share = np.array([variable.value for variable in model.share.values()])
    own = LogitFlows.of_shares(choice, KernelNetwork(choice.instance, choice.setting), share)
    convergence = [(run.seconds, own.gap)]
    if builder in (None, build) and customize is None:
        status = Status.OPTIMAL if own.gap <= gap else run.status(Status.STALLED)
        return LogitLoading(own.moved(own.flow), status, convergence, model)
    return LogitLoading(own, solution.status, convergence, model, solution.objective)
