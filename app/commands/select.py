"""Which links to build: the public functions and their result."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.flows import refuse_oversized
from roadopt.formulations.network import links_with
from roadopt.instances import Instance, load
from roadopt.instances.errors import InputError, check_choice
from roadopt.instances.instance import check_count, check_share
from roadopt.instances.network import refuse_stranded
from roadopt.models.selection import Builder, build
from roadopt.registry.options import DesignOptions
from roadopt.result import Folder, Result
from roadopt.solvers.backends.answer import DEFAULT_GAP, relative_gap
from roadopt.solvers.backends.solving import NONLINEAR_SOLVERS, check_solver
from roadopt.solvers.edits import Customize
from roadopt.solvers.notes import credit
from roadopt.solvers.selection.judge import Judge
from roadopt.solvers.selection.milp import milp, milp_alone
from roadopt.solvers.selection.problem import Outcome, Problem
from roadopt.solvers.selection.search import BranchAndBound
from roadopt.steps.invocation import Invocation, command
from roadopt.steps.refusals import refuse_features

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@command
def select(
    call: Invocation,
    instance: Instance | Folder,
    *,
    budget_share: float | None = None,
    budget: float | None = None,
    method: str = "branch-and-bound",
    gap: float = DEFAULT_GAP,
    lines: int = 16,
    **options: Unpack[DesignOptions],
) -> Result:
    """Choose which links with a `build_cost` to build, for the least total travel time at user equilibrium.

    The budget is `budget_share` of the cost of all candidates, or `budget`, or the instance's. `method` is
    `branch-and-bound`, which proves its design to the relative `gap`, or `milp`, with `lines` tangents per link.
    `customize(model)` edits the model, and `builder(instance, lines)` replaces its builder; both methods obey them.
    """
    customize, builder, solver = options["customize"], options["builder"], options["solver"]
    check_choice("method", method, ("branch-and-bound", "milp"))
    check_share("gap", gap)
    if solver in NONLINEAR_SOLVERS:
        raise InputError(f"select needs a MILP solver such as highs, not {solver}")
    problem = checked_problem(call.load(instance), budget_share, budget, lines, builder, customize)
    call.settle(problem.instance)
    if builder is None and (customize or method == "milp"):
        refuse_oversized(problem.instance)
    with call.running() as run:
        check_solver(run)
        if problem.leader is None:
            outcome = milp_alone(problem, run, gap)
        else:
            judge = Judge(problem.instance, problem.leader, run.threads)
            outcome = milp(problem, judge, run, gap) if method == "milp" else BranchAndBound(judge, run, gap).solve()
        return _result(problem, outcome, run.seconds)


def select_model(
    instance: Instance | Folder,
    *,
    budget_share: float | None = None,
    budget: float | None = None,
    lines: int = 16,
    trips: Folder | None = None,
) -> pyo.ConcreteModel:
    """The MILP that `method="milp"` solves, as a plain, unsolved Pyomo model."""
    return checked_problem(load(instance, trips), budget_share, budget, lines).model


def preflight(instance: Instance) -> None:
    checked_problem(instance, None, None, lines=1)


def true_objective(instance: Instance, model: pyo.ConcreteModel) -> float:
    def as_solved(other: pyo.ConcreteModel) -> None:
        for link, built in model.build.items():
            other.build[link].fix(round(built.value))

    return select(instance, budget_share=1, customize=as_solved, threads=1, progress=False).objective


def checked_problem(
    instance: Instance,
    budget_share: float | None,
    budget: float | None,
    lines: int,
    builder: Builder | None = None,
    customize: Customize | None = None,
) -> Problem:
    check_count("lines", lines, 1)
    if not links_with(instance, "build_cost"):
        raise InputError(f"{instance.source_of('links').name}: no link has a build_cost, so there is nothing to choose")
    refuse_features(instance, "select")
    network = instance.network
    refuse_stranded(instance, network.stranded(network.base_time), "route, whatever is built,")
    budget, notes = _budget(instance, budget_share, budget), []
    if budget is None:
        notes.append("No budget was given, so only the traffic limits what is built.")
    # To the blocks, a `max_toll` would mean that the link's toll and access are chosen too.
    links = instance.links.assign(max_toll=np.nan)
    if instance.value_of_time is None and instance.link_values("toll", 0.0).any():
        notes.append("The instance has no value_of_time, so its tolls do not steer drivers.")
        links["toll"] = 0.0
    return Problem(instance.replace(links=links, budget=budget), lines, builder or build, customize, notes)


def _budget(instance: Instance, share: float | None, budget: float | None) -> float | None:
    if share is None:
        return instance.budget if budget is None else budget
    if budget is not None:
        raise InputError("give budget or budget_share, not both")
    check_share("budget_share", share)
    return share * float(instance.link_values("build_cost", 0.0).sum())


def _result(problem: Problem, outcome: Outcome, seconds: float) -> Result:
    instance, traffic = problem.instance, outcome.traffic
    cost, built = instance.link_values("build_cost"), np.zeros(len(instance.links), dtype=bool)
    built[links_with(instance, "build_cost")] = traffic.built
    links = instance.links[["from", "to"]].assign(flow=traffic.flow, time=traffic.time, built=built.astype(int))
    design = links.assign(build_cost=cost)[~np.isnan(cost)].sort_values("built", ascending=False, kind="stable")
    figures = {
        "travel_time": float(traffic.flow @ traffic.time),
        "building_cost": float(cost[built].sum()),
        "budget": instance.budget,
        "equilibrium_gap": traffic.gap,
    }
    title = f"{instance.name}: travel time {figures['travel_time']:,.0f}"
    return Result(
        problem="select",
        instance=instance.name,
        status=str(outcome.status),
        objective=outcome.objective,
        bound=outcome.bound,
        gap=relative_gap(outcome.objective, outcome.bound),
        seconds=seconds,
        links=links,
        figures={**figures, **outcome.figures},
        tables={"design": design[["from", "to", "built", "build_cost", "flow"]].reset_index(drop=True)},
        printed=["design"],
        notes=problem.notes + credit(instance),
        model=outcome.model,
        pictures={"design": lambda: _draw(instance, built, traffic.flow, title)},
    )


def _draw(instance: Instance, built: np.ndarray, flow: np.ndarray, title: str) -> Figure:

    from roadopt.reports.maps import NetworkMap

    view, existing = NetworkMap(instance, title), np.isnan(instance.link_values("build_cost"))
    kinds: dict[str, tuple[np.ndarray, dict[str, Any]]] = {
        "existing": (existing, {"color": "#b8b8b8"}),
        "not built": (~existing & ~built, {"color": "#0072b2", "linestyle": "dotted"}),
        "built": (built, {"color": "#d55e00"}),
    }
    for which, style in kinds.values():
        view.links(which, flow, **style)
    return view.legend({name: style for name, (_, style) in kinds.items()}, "Traffic keeps right. Width shows flow.")
