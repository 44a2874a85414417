"""Which links to build: the public functions and their result."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.flows import refuse_oversized
from roadopt.formulations.network import links_with
from roadopt.instances import Instance, load
from roadopt.instances.errors import InputError, check_choice
from roadopt.instances.instance import check_count, check_share
from roadopt.instances.network import refuse_stranded
from roadopt.instances.support import refuse_unsupported
from roadopt.models.selection import Builder, build
from roadopt.result import Folder, Result, check_out
from roadopt.solvers.backends.answer import DEFAULT_GAP, relative_gap
from roadopt.solvers.backends.solving import NONLINEAR_SOLVERS, check_solver
from roadopt.solvers.edits import Customize
from roadopt.solvers.equilibrium.kernel import load_kernel
from roadopt.solvers.notes import credit
from roadopt.solvers.run import Run
from roadopt.solvers.selection.judge import Judge
from roadopt.solvers.selection.milp import milp, milp_alone
from roadopt.solvers.selection.problem import Outcome, Problem
from roadopt.solvers.selection.search import BranchAndBound

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_UNSUPPORTED = ("no trips", "periods", "elastic demand", "values of time", "class weights", "node times", "empty links")


def select(
    instance: Instance | Folder,
    *,
    budget_share: float | None = None,
    budget: float | None = None,
    method: str = "branch-and-bound",
    gap: float = DEFAULT_GAP,
    lines: int = 16,
    customize: Customize | None = None,
    builder: Builder | None = None,
    solver: str = "highs",
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    threads: int | None = None,
    seed: int = 0,
    trips: Folder | None = None,
    out: Folder | None = None,
    progress: bool = True,
) -> Result:
    """Choose which links with a `build_cost` to build, for the least total travel time at user equilibrium.

    The budget is `budget_share` of the cost of all candidates, or `budget`, or the instance's. `method` is
    `branch-and-bound`, which proves its design to the relative `gap`, or `milp`, with `lines` tangents per link.
    `customize(model)` edits the model, and `builder(instance, lines)` replaces its builder; both methods obey them.
    """
    arguments = dict(locals())
    check_choice("method", method, ("branch-and-bound", "milp"))
    check_share("gap", gap)
    if solver in NONLINEAR_SOLVERS:
        raise InputError(f"select needs a MILP solver such as highs, not {solver}")
    check_out(out, [trips])
    problem = checked_problem(load(instance, trips), budget_share, budget, lines, builder, customize)
    if builder is None and (customize or method == "milp"):
        refuse_oversized(problem.instance)
    with Run.of(time_limit, solver, solver_options, threads, seed).watched(progress) as run:
        run.start_up(load_kernel)
        check_solver(run)
        if problem.leader is None:
            outcome = milp_alone(problem, run, gap)
        else:
            judge = Judge(problem.instance, problem.leader, run.threads)
            outcome = milp(problem, judge, run, gap) if method == "milp" else BranchAndBound(judge, run, gap).solve()
        result = _result(problem, outcome, run.seconds)
    return result.finished(arguments | {"threads": run.threads}, problem.instance)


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
    refuse_unsupported(instance, "select", *_UNSUPPORTED)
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
