"""One period's logit assignment, by the method that was asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from roadopt.formulations.logit.choice import Choice
from roadopt.solvers.logit.equilibrium import GAP, Traffic, newton, successive_averages
from roadopt.solvers.run import Run, Status

# Each method, and the gap that it aims for by default.
GAPS = {"newton": GAP, "successive-averages": 1e-4, "model": 1e-6}


@dataclass
class LogitLoading:
    """`convergence` lists seconds and gaps. Only an edited model has an `own_objective`."""

    traffic: Traffic
    status: Status
    convergence: list[tuple[float, float]]
    model: Any = None
    own_objective: float | None = None


def load_paths(choice: Choice, method: str, gap: float, max_iterations: int, run: Run) -> LogitLoading:
    convergence: list[tuple[float, float]] = []

    def stop(reached: float) -> bool:
        convergence.append((run.seconds, reached))
        run.report(f"{method}: iteration {len(convergence) - 1}, gap {reached:.1e}")
        return run.stopped or len(convergence) > max_iterations

    traffic = newton(choice, gap, stop) if method == "newton" else successive_averages(choice, gap, stop)
    short = Status.ITERATION_LIMIT if len(convergence) > max_iterations else Status.STALLED
    return LogitLoading(traffic, Status.OPTIMAL if traffic.gap <= gap else run.status(short), convergence)


def load_by_model(
    choice: Choice,
    gap: float,
    builder: Callable[[Choice], Any] | None,
    customize: Callable[[Any], object] | None,
    run: Run,
) -> LogitLoading:
    """The gap of the plain model is measured by a loading at its times. An edited one keeps its shares."""
    from roadopt.models.logit import build
    from roadopt.solvers.backends.answer import Effort
    from roadopt.solvers.backends.solving import solve_model
    from roadopt.solvers.edits import customized

    run.report("building the model")
    model = customized((builder or build)(choice), customize)
    solution = solve_model(model, run, Effort(ipopt={"tol": 1e-11, "acceptable_tol": 1e-9}))
    share = np.array([variable.value for variable in model.share.values()])
    checked = Traffic.at(choice, choice.link_flows(share))
    convergence = [(run.seconds, checked.gap)]
    if builder in (None, build) and customize is None:
        status = Status.OPTIMAL if checked.gap <= gap else run.status(Status.STALLED)
        return LogitLoading(checked, status, convergence, model)
    own = Traffic(choice, checked.flow, checked.time, share, checked.logsum, checked.loaded)
    return LogitLoading(own, solution.status, convergence, model, solution.objective)
