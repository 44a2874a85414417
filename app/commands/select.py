"""Which links to build: the public functions and their result."""

from __future__ import annotations

import warnings
from typing import Any, Unpack

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.assignment.setting import LinkTime, Setting
from roadopt.formulations.declared import data_of
from roadopt.formulations.network import links_with
from roadopt.instances import Instance, load
from roadopt.instances.errors import InputError, check_choice
from roadopt.instances.instance import check_amount, check_count, check_share
from roadopt.models.derived import build_selection
from roadopt.registry.options import DesignOptions
from roadopt.reports.design import day_links, report, traffic_figures
from roadopt.reports.goals import least_time
from roadopt.result import Folder, Result
from roadopt.solvers.backends.answer import DEFAULT_GAP
from roadopt.solvers.backends.solving import check_milp_solver
from roadopt.solvers.design.answer import Answer, solve
from roadopt.solvers.design.piecewise import on_tangents
from roadopt.solvers.edits import Customize, Edits
from roadopt.solvers.equilibrium.loading import load_for_search
from roadopt.solvers.notes import idle_tolls
from roadopt.solvers.own_drivers.single_level import BIG_M, need_milp
from roadopt.solvers.selection.milp import milp, milp_alone
from roadopt.solvers.selection.problem import Selection
from roadopt.solvers.selection.search import branch_and_bound
from roadopt.steps.invocation import Invocation, command
from roadopt.steps.refusals import refuse_features

_METHODS = {"branch-and-bound": branch_and_bound, "milp": milp}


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
    check_choice("method", method, _METHODS)
    check_share("gap", gap)
    city = call.routable(call.load(instance), built=True)
    problem = _problem(city, budget_share, budget, lines, call.setting, call.edits)
    if method == "milp":
        need_milp(problem, "the method milp", build_selection)
    with call.running(lambda: load_for_search(call.arguments["threads"])) as run:
        check_milp_solver(run, "select")
        return _result(solve(problem, _METHODS[method], run, gap, alone=on_tangents(milp_alone)))


def select_model(
    instance: Instance | Folder,
    *,
    budget_share: float | None = None,
    budget: float | None = None,
    lines: int = 16,
    trips: Folder | None = None,
    curve: str | LinkTime = "bpr",
    drivers: Customize | None = None,
) -> pyo.ConcreteModel:
    """The MILP that `method="milp"` solves, as a plain, unsolved Pyomo model."""
    problem = _problem(load(instance, trips), budget_share, budget, lines, Setting(curve=curve), Edits(drivers=drivers))
    need_milp(problem, "the MILP", build_selection)
    if drivers is not None:
        warnings.warn(BIG_M, stacklevel=2)
    return problem.model


def model_lacks() -> tuple[str, ...]:
    return Selection.lacks


def preflight(instance: Instance) -> None:
    _problem(instance, None, None, 1, Setting(), Edits())


def true_objective(instance: Instance, model: pyo.ConcreteModel) -> float:
    problem = Selection(instance)
    assert problem.judge is not None
    return problem.judge.objective(problem.judge.evaluate(problem.decisions_in(model)))


def _problem(
    instance: Instance, share: float | None, budget: float | None, lines: int, setting: Setting, edits: Edits
) -> Selection:
    check_count("lines", lines, 1)
    if not links_with(instance, "build_cost"):
        raise InputError(
            f"{instance.source_of('links').name}: no link has a build_cost, so there is nothing to choose; "
            "roadopt prepare --for select proposes some"
        )
    refuse_features(instance, "select")
    changes: dict[str, Any] = {"budget": _budget(instance, share, budget)}
    notes = ["No --budget was given, so only the traffic limits what is built."] * (changes["budget"] is None)
    if idle := idle_tolls(instance, setting):
        notes += idle
    if idle and not any(vehicle.value_of_time for vehicle in instance.classes):
        changes["links"] = instance.links.assign(toll=0.0)  # The MILP would take money for time.
    problem = Selection(instance.relabelled(**changes), setting, edits, lines)
    problem.notes += notes
    return problem


def _budget(instance: Instance, share: float | None, budget: float | None) -> float | None:
    if share is None:
        check_amount("budget", budget or 0.0)
        return instance.budget if budget is None else budget
    if budget is not None:
        raise InputError("give budget or budget_share, not both")
    check_share("budget_share", share)
    return share * float(instance.link_values("build_cost", 0.0).sum())


def _result(answer: Answer[Selection]) -> Result:
    problem, instance, model = answer.problem, answer.problem.instance, answer.problem.edited_model
    cost, built = instance.link_values("build_cost"), np.zeros(len(instance.links), dtype=bool)
    built[problem.candidates] = answer.best.decisions > 0.5
    cost[problem.candidates] = [data_of(model, "build_cost", cost[a], a) for a in problem.candidates.tolist()]
    links = day_links(answer, {"built": built.astype(int)}, classes=len(instance.classes) > 1)
    design = links.assign(build_cost=cost)[~np.isnan(cost)].sort_values("built", ascending=False, kind="stable")
    budget = data_of(model, "budget_limit", instance.budget or np.inf)
    figures = {"building_cost": float(cost[built].sum()), "budget": budget if budget < np.inf else None}
    tables = {"design": design[["from", "to", "built", "build_cost", "flow"]].reset_index(drop=True)}
    goal = least_time(instance, traffic_figures(answer), {"budget": figures["budget"]})
    return report("select", answer, links, figures, tables, ["design"], goal)
