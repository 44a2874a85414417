"""Capacity design: the public functions."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from roadopt.formulations.assignment.setting import BREAKPOINTS
from roadopt.formulations.expansion.sites import Sites
from roadopt.formulations.flows import refuse_oversized
from roadopt.instances import Instance, load
from roadopt.instances.errors import InputError, check_choice
from roadopt.instances.instance import check_amount
from roadopt.models.expansion import build_bilevel, build_system
from roadopt.registry.options import DesignOptions
from roadopt.result import Folder, Result
from roadopt.solvers.assignment.network import KernelNetwork
from roadopt.solvers.backends.answer import relative_gap
from roadopt.solvers.expansion import bilevel
from roadopt.solvers.expansion.decomposition import Design, decompose
from roadopt.solvers.expansion.evaluation import Traffic
from roadopt.solvers.expansion.system import design_by_model
from roadopt.solvers.run import Run
from roadopt.steps.capacity import DECOMPOSED, built_table, default_solver, gap_for, notes_on, site_tables, sites_of
from roadopt.steps.geography import add_regions, code_loader, geography_of
from roadopt.steps.invocation import Invocation, command

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_METHODS = {"user": tuple(bilevel.METHODS), "system": ("decomposition", "model", "geographic")}


@command
def expand(
    call: Invocation,
    instance: Instance | Folder,
    *,
    follower: str = "user",
    method: str | None = None,
    budget: float | None = None,
    cost_weight: float | None = None,
    sweep_budgets: Sequence[float] = (),
    sweep_weights: Sequence[float] = (),
    curve: str = "bpr",
    breakpoints: Sequence[float] = BREAKPOINTS,
    cost_per_length: float | None = None,
    gap: float | None = None,
    regions: int | str | None = None,
    benders_version: int = 1,
    stabilise: bool = True,
    **options: Unpack[DesignOptions],
) -> Result:
    """Add capacity to links and nodes, for the least total time plus weighted cost within the budget.

    With the `follower` `user` the drivers choose their routes, and `method` is `descent`, `alternating` or
    `model`. With `system` the planner does, and it is `decomposition`, `model`, or `geographic`, which is
    the first with its assignments split into `regions`. The sweeps solve the problem again
    for other budgets, or for other cost weights without a budget.
    """
    customize, builder, solver = options["customize"], options["builder"], options["solver"]
    gap = gap_for(method, gap)
    sites = checked_sites(call.load(instance), follower, budget, cost_weight, cost_per_length, curve, breakpoints)
    method = _method(follower, method, solver is not None, customize is not None or builder is not None)
    geography = geography_of(sites.instance, method, solver, regions, benders_version, stabilise, options["seed"])
    if builder is None and (customize or method == "model"):
        refuse_oversized(sites.instance)
    for value in (*sweep_budgets, *sweep_weights):
        check_amount("a value of a sweep", value)
    cases = [sites, *(sites.replace(budget=each) for each in sweep_budgets)]
    cases += [sites.replace(budget=np.inf, cost_weight=each) for each in sweep_weights]
    for case in cases:
        case.check()

    def solve(case: Sites, run: Run) -> Design:
        if follower == "user":
            return bilevel.design_for_drivers(case, method, builder, customize, gap, run)
        if method == "model":
            return design_by_model(case, builder, customize, gap, run)
        return decompose(case, run, gap, geography)

    call.settle(sites.instance, method=method, gap=gap, solver=solver or default_solver(sites))
    with call.running(code_loader(geography)) as run:
        designs = [solve(case, share) for case, share in run.shared(cases)]
        result = _result(cases, designs, follower, run)
    if geography is not None:
        add_regions(result, sites.instance, geography)
    return result


def expand_model(
    instance: Instance | Folder,
    *,
    follower: str = "user",
    curve: str = "bpr",
    breakpoints: Sequence[float] = BREAKPOINTS,
    cost_per_length: float | None = None,
) -> pyo.ConcreteModel:
    """The bilevel or the convex model as a plain, unsolved Pyomo model."""
    sites = checked_sites(load(instance), follower, None, None, cost_per_length, curve, breakpoints)
    return (build_bilevel if follower == "user" else build_system)(sites)


def preflight(city: Instance) -> None:
    sites = checked_sites(city, "user", None, None, None, "bpr", BREAKPOINTS)
    sites.check()
    KernelNetwork(sites.instance, sites.setting).refuse_stranded()


def checked_sites(
    city: Instance, follower: str, budget: float | None, cost_weight: float | None, cost_per_length: float | None,
    curve: str, breakpoints: Sequence[float],
) -> Sites:  # fmt: skip
    check_choice("follower", follower, _METHODS)
    if follower == "user" and curve == "piecewise":
        raise InputError("piecewise curves are for the follower system")
    if cost_weight is not None:
        city = city.replace(expansion=dataclasses.replace(city.expansion, cost_weight=cost_weight))
    return sites_of(
        city if budget is None else city.replace(budget=budget), "expand", cost_per_length, curve, breakpoints
    )


def _method(follower: str, method: str | None, solver_named: bool, edited: bool) -> str:
    needs_model = solver_named or (edited and follower == "system")
    method = method or ("model" if needs_model else _METHODS[follower][0])
    check_choice(f"method for the follower {follower}", method, _METHODS[follower])
    if edited and method in DECOMPOSED:
        raise InputError("an edited model cannot be decomposed; use the method model")
    return method


def _result(cases: Sequence[Sites], designs: Sequence[Design], follower: str, run: Run) -> Result:
    sites, design = cases[0], designs[0]
    rows = [_figures(case, each, follower, run) for case, each in zip(cases, designs, strict=True)]
    expansion = {"expansion": design.layout.added}
    links, nodes = site_tables(sites, design.layout, expansion)
    tables = {"nodes": nodes, "built": built_table(sites, expansion)}
    if design.history:
        tables["history"] = pd.DataFrame(design.history)
    title = f"{sites.instance.name}: added capacity"

    def draw_design() -> Figure:
        from roadopt.reports.maps import draw_expansions

        return draw_expansions(
            sites.instance, {"": (links["expansion"].to_numpy(), nodes["expansion"].to_numpy())}, title
        )

    def draw_sweep() -> Figure:
        from roadopt.reports.maps import draw_lines

        table = tables["sweep"].sort_values("spending")
        series = {
            name.replace("_", " "): (table["spending"], table[name]) for name in table.columns if "total_time" in name
        }
        return draw_lines({"total time": series}, sites.instance.name, "spending")

    if len(cases) > 1:
        tables["sweep"] = pd.DataFrame(
            {
                "budget": case.budget,
                "cost_weight": case.cost_weight,
                "status": str(each.status),
                "objective": each.objective,
                "bound": each.bound,
                **row,
            }
            for case, each, row in list(zip(cases, designs, rows, strict=True))[1:]
        ).replace(np.inf, np.nan)
    return Result(
        problem="expand",
        instance=sites.instance.name,
        status=str(design.status),
        objective=design.objective,
        bound=design.bound,
        gap=relative_gap(design.objective, design.bound),
        seconds=run.seconds,
        links=links,
        figures={**rows[0], "equilibrium_gap": design.layout.gap},
        tables=tables,
        printed=[name for name in ("built", "sweep") if name in tables],
        notes=design.notes + notes_on(sites),
        model=design.model,
        pictures={"expansion": draw_design} | ({"sweep": draw_sweep} if len(cases) > 1 else {}),
    )


def _figures(sites: Sites, design: Design, follower: str, run: Run) -> dict[str, float]:
    """For the planner's routes, also the design's time when drivers choose: the report's upper bound."""
    layout = design.layout
    on_nodes = sites.spending(layout.added * (np.arange(len(layout.added)) >= sites.links))
    figures = {"total_time": layout.total_time, "spending": layout.spending}
    if sites.nodes:
        figures |= {"link_spending": layout.spending - on_nodes, "node_spending": on_nodes}
    if follower == "system":
        figures["user_total_time"] = (
            Traffic(sites, Run(threads=run.threads)).under(layout.added, "user", 1e-9).total_time
        )
    return figures
