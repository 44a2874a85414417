"""Capacity design: the public functions."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from roadopt.formulations.assignment.setting import BREAKPOINTS, LinkTime
from roadopt.formulations.declared import data_of
from roadopt.formulations.expansion.blocks import BEYOND_CONDITIONS
from roadopt.formulations.expansion.sites import Sites
from roadopt.instances import Instance, load
from roadopt.instances.errors import InputError, check_choice
from roadopt.instances.instance import check_amount
from roadopt.models.expansion import build_bilevel, build_system
from roadopt.registry.options import DesignOptions
from roadopt.reports.design import day_links, report, traffic_figures
from roadopt.reports.goals import least_time
from roadopt.result import Folder, Result
from roadopt.solvers.design.answer import Answer, solve, too_late_to_solve
from roadopt.solvers.design.drivers import finished
from roadopt.solvers.edits import Customize, Edits
from roadopt.solvers.equilibrium.loading import load_for_search
from roadopt.solvers.expansion import searches, system
from roadopt.solvers.expansion.closed_forms import beyond_closed_forms
from roadopt.solvers.expansion.problem import CapacityDesign
from roadopt.solvers.own_drivers.expansion import derive_expansion
from roadopt.steps.capacity import (
    built_table,
    default_solver,
    gap_for,
    has_integers,
    node_table,
    note_tolls,
    routable,
    sites_of,
    system_method,
)
from roadopt.steps.geography import add_regions, code_loader, geography_of
from roadopt.steps.invocation import Invocation, command

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_METHODS: dict[str, dict[str, Callable[..., None]]] = {
    "user": {"descent": searches.descent, "alternating": searches.alternating, "model": searches.relaxed_model},
    "system": {
        "decomposition": system.decomposition,
        "model": system.whole_model,
        "geographic": system.decomposition,
        "descent": searches.descent,
    },
}
_CHOOSERS = {"user": "the drivers", "system": "the planner"}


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
    breakpoints: Sequence[float] = BREAKPOINTS,
    cost_per_length: float | None = None,
    gap: float | None = None,
    regions: int | str | None = None,
    benders_version: int = 1,
    stabilise: bool = True,
    certify: bool = True,
    **options: Unpack[DesignOptions],
) -> Result:
    """Add capacity to links and nodes, for the least total time plus weighted cost within the budget.

    With the `follower` `user` the drivers choose their routes, and `method` is `descent`, `alternating` or
    `model`. With `system` the planner does, and it is `decomposition`, `model`, `descent`, or `geographic`, which is
    the first with its assignments split into `regions`. The sweeps solve the problem again for other budgets, or for
    other cost weights without a budget. With `certify`, the drivers' `descent` spends what it leaves of a time limit
    on its bound.
    """
    city, solver, gap = routable(call, call.load(instance), cost_per_length), options["solver"], gap_for(method, gap)
    sites = checked_sites(city, follower, budget, cost_weight, cost_per_length, options["curve"], breakpoints)
    sites = sites.under(call.setting)
    for value in (*sweep_budgets, *sweep_weights):
        check_amount("a value of a sweep", value)
    cases = [sites, *(sites.replace(budget=each) for each in sweep_budgets)]
    cases += [sites.replace(budget=np.inf, cost_weight=each) for each in sweep_weights]
    problems = [CapacityDesign(case, follower, call.edits) for case in cases]
    derived = call.edits.drivers is not None and (method == "model" or (method is None and bool(solver)))
    for problem in problems if derived else ():
        derive_expansion(problem)
    method = "model" if derived else _method(problems[0], method, solver)
    geography = geography_of(sites.instance, method, solver, regions, benders_version, stabilise, options["seed"])
    for case in () if problems[0].edited else cases:  # An edit may set other limits.
        case.check()
    steps = searches.relaxed_model if derived else _METHODS[follower][method]
    load_code = code_loader(geography)
    if certify and (follower, method) == ("user", "descent") and options["time_limit"] is not None:
        steps, load_code = searches.certified_descent, lambda: load_for_search(call.arguments["threads"])

    call.settle(sites.instance, method=method, gap=gap, solver=solver or default_solver(problems[0]))
    with call.running(load_code) as run:
        answers: list[Answer[CapacityDesign]] = []
        for problem, share in run.shared(problems):
            if answers and too_late_to_solve(problem, run):
                done = f"{len(answers) - 1} of {len(problems) - 1} points"
                problems[0].notes.append(f"The run stopped after {done} of the sweep.")
                break
            if steps is system.decomposition:
                answers.append(system.decomposed(problem, share, gap, geography, baseline=not answers))
            else:
                answers.append(solve(problem, steps, share, gap, system.model_alone, baseline=not answers))
        result = _result(answers)
    if geography is not None:
        add_regions(result, sites.instance, geography)
    return result


def expand_model(
    instance: Instance | Folder,
    *,
    follower: str = "user",
    curve: str | LinkTime = "bpr",
    breakpoints: Sequence[float] = BREAKPOINTS,
    cost_per_length: float | None = None,
    drivers: Customize | None = None,
) -> pyo.ConcreteModel:
    """The bilevel or the convex model as a plain, unsolved Pyomo model."""
    sites = checked_sites(load(instance), follower, None, None, cost_per_length, curve, breakpoints)
    if drivers is not None:
        return derive_expansion(CapacityDesign(sites, follower, Edits(drivers=drivers))).model
    return (build_bilevel if follower == "user" else build_system)(sites)


def model_lacks() -> tuple[str, ...]:
    return BEYOND_CONDITIONS


def preflight(city: Instance) -> None:
    sites = checked_sites(city, "user", None, None, None, "bpr", BREAKPOINTS)
    sites.check()
    CapacityDesign(sites, "user", Edits()).drivers.refuse_stranded()


def checked_sites(
    city: Instance, follower: str, budget: float | None, cost_weight: float | None, cost_per_length: float | None,
    curve: str | LinkTime, breakpoints: Sequence[float],
) -> Sites:  # fmt: skip
    check_choice("follower", follower, _METHODS)
    if follower == "user" and curve == "piecewise":
        raise InputError("piecewise curves are for the follower system")
    if cost_weight is not None:
        city = city.replace(expansion=dataclasses.replace(city.expansion, cost_weight=cost_weight))
    return sites_of(
        city if budget is None else city.replace(budget=budget), "expand", cost_per_length, curve, breakpoints
    )


def _method(problem: CapacityDesign, method: str | None, solver: str | None) -> str:
    if method is not None:
        check_choice(f"method for the follower {problem.follower}", method, _METHODS[problem.follower])
    if problem.follower == "system":
        return system_method(problem, method, solver)
    method = method or ("model" if solver else "descent")
    if method == "model":
        problem.need_formulation("the method model")
        if problem.edited and solver is None and has_integers(problem.model):
            raise InputError("the method model runs on Ipopt, which has no place for integers; use the method descent")
    if method == "alternating" and (lacking := beyond_closed_forms(problem.sites)):
        raise InputError(f"the method alternating has no place for {lacking}; use the method descent")
    return method


def _result(answers: Sequence[Answer[CapacityDesign]]) -> Result:
    answer, rows = answers[0], [_figures(each) for each in answers]
    problem, sites = answer.problem, answer.problem.sites
    added, name = problem.added(answer.best.decisions)[0], sites.instance.name
    links = day_links(answer, {"expansion": added[: sites.links]}, classes=len(sites.instance.classes) > 1)
    nodes = node_table(sites, answer.best.day, problem.drivers.weights, {"expansion": added})
    tables = {"nodes": nodes, "built": built_table(sites, {"expansion": added})}

    def draw_sweep() -> Figure:
        from roadopt.reports.charts import draw_lines

        table = tables["sweep"].sort_values("spending")
        times = table.filter(like="total_time").items()
        series = {str(column).replace("_", " "): (table["spending"], time) for column, time in times}
        return draw_lines({"total time": series}, name, "spending")

    if len(answers) > 1:
        tables["sweep"] = pd.DataFrame(
            {"budget": each.problem.sites.budget, "cost_weight": each.problem.sites.cost_weight}
            | {"status": str(each.status), "objective": each.objective, "bound": each.bound, **row}
            for each, row in zip(answers[1:], rows[1:], strict=True)
        ).replace(np.inf, np.nan)
    note_tolls(problem)
    budget = data_of(problem.edited_model, "budget_limit", sites.budget) if problem.edited else sites.budget
    assumed = {"budget": budget, "cost_weight": sites.cost_weight, "routes_chosen_by": _CHOOSERS[problem.follower]}
    cost = sites.cost_weight * problem.spending(answer.best)[0] if sites.cost_weight else None
    goal = least_time(sites.instance, traffic_figures(answer), assumed, cost)
    result = report("expand", answer, links, rows[0], tables, list(tables)[1:], goal, "expansion")
    result.pictures |= {"sweep": draw_sweep} if len(answers) > 1 else {}
    if answer.history:
        result.tables["history"] = result.tables["history"].rename(columns={"phase": "step"})
    return result


def _figures(answer: Answer[CapacityDesign]) -> dict[str, float | None]:
    """For the planner's routes, also the design's time when drivers choose: the report's upper bound."""
    problem, sites = answer.problem, answer.problem.sites
    added, spending = problem.added(answer.best.decisions)[0], problem.spending(answer.best)[0]
    figures = {"total_time": (traffic_figures(answer) | answer.figures)["travel_time"], "spending": spending}
    # A cost function of the user's own does not say which part of it is for nodes.
    if sites.nodes and np.isclose(spending, sites.spending(added)):
        on_nodes = sites.spending(added * (np.arange(len(added)) >= sites.links))
        figures |= {"link_spending": spending - on_nodes, "node_spending": on_nodes}
    if problem.follower == "system" and not answer.too_late_for_extras:
        drivers = CapacityDesign(sites, "user", Edits(drivers=problem.edits.drivers)).drivers.fresh(answer.run.threads)
        times = [traffic.travel_time for traffic in finished(drivers.respond(answer.best.day[0].effects, 1e-9))]
        figures["user_total_time"] = float(np.dot(drivers.weights, times)) if times else None
    return figures
