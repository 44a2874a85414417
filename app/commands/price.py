"""Tolls, access and new links: the public functions and their result."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from roadopt.formulations.flows import refuse_oversized
from roadopt.formulations.pricing.design import TollLevels, controlled
from roadopt.instances import Instance, load
from roadopt.instances.errors import InputError, check_choice
from roadopt.instances.instance import check_count
from roadopt.models.pricing import FORMULATIONS, Builder
from roadopt.registry.options import DesignOptions
from roadopt.result import Folder, Result
from roadopt.solvers.backends.solving import NONLINEAR_SOLVERS, check_solver
from roadopt.solvers.notes import NO_VALUE_OF_TIME, credit
from roadopt.solvers.pricing.evaluation import Drivers, Traffic, check_supported
from roadopt.solvers.pricing.hybrid import hybrid
from roadopt.solvers.pricing.outcome import Outcome, evaluate
from roadopt.solvers.pricing.paper import binary_search, milp
from roadopt.solvers.pricing.problem import Problem
from roadopt.steps.design_files import design_columns, read_design
from roadopt.steps.invocation import Invocation, command
from roadopt.steps.refusals import refuse_features

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@command
def price(
    call: Invocation,
    instance: Instance | Folder,
    *,
    method: str = "hybrid",
    formulation: str = "tight",
    lines: int = 8,
    levels: int = 3,
    valid_inequality: bool = True,
    design: pd.DataFrame | Folder | None = None,
    **options: Unpack[DesignOptions],
) -> Result:
    """Choose which links to build, whom to admit and what to charge, for the most profit.

    `method` is `hybrid`, `milp` or `binary-search`, and `formulation` is `tight` or `paper`. The model has
    `lines` tangents per link and `levels` levels per toll. `customize(model)` edits every model that is built,
    and `builder(instance, lines, levels)` replaces the formulation's own. With `design`, a table or a file
    like `links.csv`, that design is evaluated instead.
    """
    customize, builder, solver = options["customize"], options["builder"], options["solver"]
    check_choice("method", method, ("hybrid", "milp", "binary-search"))
    if solver in NONLINEAR_SOLVERS:
        raise InputError(f"pricing needs a MILP solver such as highs, not {solver}")
    problem = _problem(call.load(instance, design), formulation, lines, levels, builder, customize)
    if builder is None and (customize or (method != "hybrid" and design is None)):
        refuse_oversized(problem.instance, per_pair=formulation == "paper")
    given = None if design is None else read_design(problem.instance, design)
    with call.running() as run:
        check_solver(run)
        if given is not None:
            outcome = evaluate(problem, run, given)
        elif method == "binary-search":
            outcome = binary_search(problem, run, valid_inequality)
        else:
            outcome = (milp if method == "milp" else hybrid)(problem, run)
        return _result(outcome)


def price_model(
    instance: Instance | Folder, *, formulation: str = "tight", lines: int = 8, levels: int = 3
) -> pyo.ConcreteModel:
    """The MILP (13) that `method="milp"` solves, as a plain, unsolved Pyomo model."""
    problem = _problem(load(instance), formulation, lines, levels)
    return problem.model(problem.tangents, TollLevels.uniform(problem.instance, levels))


def preflight(instance: Instance) -> None:
    check_supported(instance)
    refuse_features(instance, "price")


def true_objective(instance: Instance, model: pyo.ConcreteModel) -> float:
    build = FORMULATIONS["tight"]
    design = Problem(instance, build, build, None, lines=1, levels=2).traffic_in(model).design
    table = instance.links[["from", "to"]].assign(**design_columns(instance, design))
    return price(instance, design=table, threads=1, progress=False).objective


def _problem(
    instance: Instance,
    formulation: str,
    lines: int,
    levels: int,
    builder: Builder | None = None,
    customize: Callable[[pyo.ConcreteModel], object] | None = None,
) -> Problem:
    check_choice("formulation", formulation, FORMULATIONS)
    check_count("lines", lines, 1)
    check_count("levels", levels, 2)
    preflight(instance)
    stock = builder if builder and builder in FORMULATIONS.values() else FORMULATIONS[formulation]
    problem = Problem(instance, stock, builder or stock, customize, lines, levels)
    if instance.value_of_time is None:
        problem.notes.append(NO_VALUE_OF_TIME)
    return problem


def _result(outcome: Outcome) -> Result:
    instance, solution, traffic = outcome.problem.instance, outcome.solution, outcome.traffic
    assert traffic is not None
    drivers = Drivers(instance)
    truth = drivers.respond(traffic.design)
    figures: dict[str, float | None] = {**drivers.accounts(traffic)}
    if outcome.trial is None:
        figures["unedited_profit"] = drivers.accounts(truth)["profit"]
    else:
        figures |= {"worst_risk": drivers.worst_risk(), "equilibrium_gap": traffic.gap}
    if solution is not None:
        figures |= {"model_objective": solution.objective, "model_bound": solution.bound, "model_gap": solution.gap}

    network, vehicles = instance.network, traffic.class_flow / instance.network.pce[:, None]
    time = network.base_time + network.delay * (traffic.flow / network.capacity) ** network.power
    links = instance.links[["from", "to"]].assign(
        flow=traffic.flow,
        time=time,
        **design_columns(instance, traffic.design),
        **{f"flow_{vehicle.name}": flow for vehicle, flow in zip(instance.classes, vehicles, strict=True)},
    )
    classes = pd.DataFrame({
        "class": [vehicle.name for vehicle in instance.classes],
        "travel_time": vehicles @ time,
        "tolls_paid": traffic.class_flow @ traffic.design.toll,
        "risk": (drivers.risk * traffic.class_flow).sum(axis=1),
    })  # fmt: skip
    history = pd.DataFrame(outcome.history)
    history = history[[*history.columns.drop("seconds"), "seconds"]]

    def draw() -> Figure:
        from roadopt.reports.maps import draw_design

        return draw_design(instance, traffic.design, traffic.flow, f"{instance.name}: profit {figures['profit']:,.0f}")

    return Result(
        problem="price",
        instance=instance.name,
        status=str(outcome.status),
        objective=outcome.objective,
        seconds=outcome.run.seconds,
        links=links,
        figures=figures,
        tables={"design": _decisions(instance, traffic), "classes": classes, "history": history},
        printed=["design", "classes", "history"],
        notes=outcome.problem.notes + credit(instance),
        model=outcome.model,
        pictures={"design": draw},
    )


def _decisions(instance: Instance, traffic: Traffic) -> pd.DataFrame:
    """The links that the operator controls, in words: first those to build, then the open, then the closed."""
    design, names = traffic.design, np.array([vehicle.name for vehicle in instance.classes])
    table = instance.links[["from", "to"]].assign(
        link=np.where(design.built, "build", np.where(np.isnan(instance.link_values("build_cost")), "exists", "skip")),
        admit=["all" if is_open.all() else ", ".join(names[is_open]) or "nobody" for is_open in design.open.T],
        toll=design.toll,
        flow=traffic.flow,
    )
    order = np.lexsort([~design.open.any(axis=0), table["link"] == "skip", ~design.built])
    return table.iloc[order[controlled(instance)[order]]].reset_index(drop=True)
