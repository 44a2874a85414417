"""A design problem of the user's own: the public function and its result."""

from __future__ import annotations

from typing import Unpack

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from roadopt.formulations.assignment.setting import LinkTime, Setting
from roadopt.formulations.derived import settle
from roadopt.instances import Instance, load
from roadopt.instances.errors import InputError
from roadopt.models.design import build_planner
from roadopt.registry.options import DesignOptions
from roadopt.reports.assignment import input_notes
from roadopt.reports.design import day_links, report, traffic_figures
from roadopt.reports.goals import least_time
from roadopt.result import Folder, Result
from roadopt.solvers.design.answer import Answer, solve
from roadopt.solvers.design.general import OwnDesign, search_own
from roadopt.solvers.design.reading import Trial
from roadopt.solvers.design.scores import REJECTED
from roadopt.solvers.edits import Customize, Edits, customized
from roadopt.solvers.notes import NO_VALUE_OF_TIME, credit
from roadopt.solvers.own_drivers.single_level import with_equilibria
from roadopt.steps.invocation import Invocation, command
from roadopt.steps.refusals import refuse_features


@command
def design(call: Invocation, instance: Instance | Folder, **options: Unpack[DesignOptions]) -> Result:
    """Solve a design problem that `customize(model)` states.

    The model has the outcomes, no decisions, and the objective `goal`, which is `travel_time`. Your variables act on
    traffic through the expressions `added_toll[a, v]`, `added_capacity[a]` and `closed[a, v]`, which start at 0.
    `result.model` holds their values, and the outcomes at the design's equilibrium.
    """
    if options["solver"] or options["solver_options"]:
        raise InputError("design searches on the equilibrium itself, so it takes no solver")
    problem = _problem(call.routable(call.load(instance), widened=True), call.setting, call.edits)
    with call.running() as run:
        if problem.judge is None:
            raise InputError(f"the model needs its outcomes as they were, but {problem.change}")
        return _result(solve(problem, search_own, run))


def design_model(
    instance: Instance | Folder,
    *,
    customize: Customize | None = None,
    drivers: Customize | None = None,
    curve: str | LinkTime = "bpr",
) -> pyo.ConcreteModel:
    """The problem of `design` as one plain, unsolved Pyomo model, with the drivers' optimality conditions.

    Those are derived for the decisions that `customize` states. `roadopt.solve` finds a local optimum of a small one.
    """
    problem = _problem(load(instance), Setting(curve=curve), Edits(customize=customize, drivers=drivers))
    model = with_equilibria(problem, customized(build_planner(problem.instance), customize))
    settle([model.added_toll, model.added_capacity, model.closed])
    return model


def preflight(instance: Instance) -> None:
    _problem(instance, Setting(), Edits()).drivers.refuse_stranded()


def _problem(instance: Instance, setting: Setting, edits: Edits) -> OwnDesign:
    refuse_features(instance, "design")
    problem = OwnDesign(instance, setting, build_planner, edits)
    problem.drivers.refuse_stranded("route, whatever is added,", widened=True)
    problem.notes += [note for note in input_notes(instance, setting, edited=False) if note not in credit(instance)]
    return problem


def _result(answer: Answer[OwnDesign]) -> Result:
    problem, planner, effects = answer.problem, answer.judge.planner, answer.best.day[0].effects
    instance, names = problem.instance, [vehicle.name for vehicle in problem.instance.classes]
    columns = {"added_capacity": effects.capacity[: len(instance.links)]}
    for name, values in (("added_toll", effects.toll), ("closed", effects.closed.astype(int))):
        alike = (values == values[0]).all()
        columns |= {name: values[0]} if alike else {f"{name}_{v}": row for v, row in zip(names, values, strict=True)}
    if effects.toll.any() and instance.value_of_time is None and not all(v.value_of_time for v in instance.classes):
        problem.notes.append(NO_VALUE_OF_TIME)
    if planner.decisions == 0:
        problem.notes.append(
            "No variable acts through added_toll, added_capacity or closed, so this is today's traffic."
        )
    links = day_links(answer, columns, classes=len(names) > 1)
    chosen = zip(planner.variables[: planner.decisions], answer.best.decisions, strict=True)
    tables = {"decisions": pd.DataFrame([(each.name, value) for each, value in chosen], columns=["variable", "value"])}
    if answer.baseline is None and not answer.too_late_for_extras:
        answer.baseline = _without_effects(answer)
    times = [traffic.travel_time for traffic in answer.today]
    figures = {"travel_time_today": float(np.dot(problem.drivers.weights, times)) if times else None}
    goal = least_time(instance, {"travel_time": traffic_figures(answer)["travel_time"]}, {})
    return report("design", answer, links, figures, tables, ["decisions"] * bool(planner.decisions), goal)


def _without_effects(answer: Answer[OwnDesign]) -> Trial:
    """Today's traffic, where no decisions lead to it. It has an objective only if that speaks of outcomes alone."""
    judge, planner = answer.judge, answer.judge.planner
    day = judge.drivers.respond(judge.drivers.no_effects, answer.problem.equilibrium_gap)
    trial = judge.assess(answer.best.decisions, day)
    chosen = np.r_[: planner.decisions, planner.known : len(answer.best.x)]
    return trial._replace(score=REJECTED) if planner.formulas.uses(chosen)[0] else trial
