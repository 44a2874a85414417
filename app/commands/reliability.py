"""Capacity for unblocked reliability: the public functions."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd

from roadopt.formulations.assignment.setting import Setting
from roadopt.formulations.logit.choice import Choice, PathSet
from roadopt.formulations.reliability.problem import Problem
from roadopt.formulations.reliability.saturation import DEFINITIONS, Definition, PowerMean, Saturation
from roadopt.instances import Instance, load
from roadopt.instances.columns import LINKS, Column, convert, refuse
from roadopt.instances.errors import InputError, check_choice
from roadopt.instances.files import Source, read_table
from roadopt.instances.instance import check_amount, check_count
from roadopt.registry.options import DesignOptions
from roadopt.reports.reliability import report
from roadopt.result import Folder, Result
from roadopt.solvers.assignment.network import KernelNetwork
from roadopt.solvers.logit.path_sets import PATHS_PER_PAIR, find_paths, refuse_too_many_paths
from roadopt.solvers.reliability.methods import METHODS, Designer, Outcome
from roadopt.solvers.run import Run
from roadopt.steps.invocation import Invocation, command
from roadopt.steps.refusals import refuse_features

if TYPE_CHECKING:
    import pyomo.environ as pyo


@command
def reliability(
    call: Invocation,
    instance: Instance | Folder,
    *,
    theta: float | Sequence[float] = 0.95,
    control: float | Sequence[float] = 1.0,
    paths: int | str | None = None,
    saturation: str | Definition = "delay",
    method: str | None = None,
    starts: int = 10,
    design: pd.DataFrame | Folder | None = None,
    **options: Unpack[DesignOptions],
) -> Result:
    """Add link capacity for the most network reliability less `control` times the expansion ratio.

    Drivers choose by logit, with the dispersion `theta` per unit of time, among `paths`: `all`, or the most
    per pair. Lists of `theta` or `control` add a table `sweep`; the rest of the result is for their first
    values. `saturation` defines a path's V/C: `delay`, `length`, or a function of its links' V/C and rows.
    `method` is `gradient`, `hooke-jeeves` or `model`. A `design` with the columns `from`, `to` and
    `expansion` is evaluated instead.
    """
    customize, builder, solver = options["customize"], options["builder"], options["solver"]
    edited = customize is not None or builder is not None
    method = _method(method, solver, bool(solver or options["solver_options"]), edited)
    thetas, controls = _amounts("theta", theta), _amounts("control", control)
    check_count("starts", starts, 1)
    city = checked_instance(call.load(instance, design))
    call.settle(method=method)

    with call.running() as run:
        problems = _problems(city, thetas, controls, paths, saturation, run.part(0.5))
        given = None if design is None else _read_plan(problems[0], design)
        for problem in problems if given is None else ():
            refuse_free_capacity(problem)
        outcomes: list[Outcome] = []
        for problem, share in run.shared(problems):
            if outcomes and run.stopped:
                break
            single_level = None
            if edited or (method == "model" and given is None):
                from roadopt.solvers.reliability.single_level import SingleLevel

                run.report("building the model")
                single_level = SingleLevel(problem, builder, customize)
            designer = Designer(problem, single_level, share)
            outcomes.append(designer.design(method, starts) if given is None else designer.evaluate(given))
        return report(outcomes, [(each, d) for each in thetas for d in controls], run)


def reliability_model(
    instance: Instance | Folder,
    *,
    theta: float = 0.95,
    control: float = 1.0,
    paths: int | str | None = None,
    saturation: str | Definition = "delay",
) -> pyo.ConcreteModel:
    """The single-level program as a plain, unsolved Pyomo model."""
    from roadopt.models.reliability import build

    check_amount("theta", theta)
    check_amount("control", control)
    return build(_problems(checked_instance(load(instance)), [theta], [control], paths, saturation, Run())[0])


def preflight(city: Instance) -> None:
    KernelNetwork(checked_instance(city), Setting()).refuse_stranded()
    refuse_too_many_paths(city, PATHS_PER_PAIR)
    # What capacity costs does not depend on the paths, which would take an equilibrium to find.
    choice = Choice.of(city, PathSet([[(0,)]] * len(city.network.pairs), len(city.links), ""), 1.0, Setting())
    refuse_free_capacity(Problem(choice, PowerMean.named("delay", choice), 1.0))


def _method(method: str | None, solver: str | None, for_solver: bool, edited: bool) -> str:
    method = method or ("model" if for_solver and not edited else "gradient")
    check_choice("method", method, METHODS)
    if solver == "highs":
        raise InputError("the model is not linear, so highs cannot solve it; use the solver ipopt")
    if for_solver and method != "model" and not edited:
        raise InputError(f"a solver and its options need the method model, not {method}")
    return method


def _amounts(name: str, given: float | Sequence[float]) -> list[float]:
    amounts = np.atleast_1d(np.array(given, dtype=object)).tolist()
    if not amounts:
        raise InputError(f"{name} needs at least one value")
    for amount in amounts:
        check_amount(name, amount)
    return [float(amount) for amount in amounts]


def checked_instance(city: Instance) -> Instance:
    source, length = city.source_of("links"), city.link_values("length")
    if not np.nansum(length):
        raise InputError(f"{source.name}: the links have no length, by which reliability prices an expansion")
    refuse(np.isnan(length), source, "length is blank, but reliability prices an expansion by it")
    refuse(city.link_values("capacity") == 0, source, "capacity is 0, so the link has no V/C")
    refuse_features(city, "reliability")
    if city.budget is not None:
        raise InputError(
            f"{city.name}: reliability does not take a budget; remove it, and limit the expansions by "
            "control or by a constraint in customize"
        )
    return city


def _problems(
    city: Instance,
    thetas: Sequence[float],
    controls: Sequence[float],
    paths: int | str | None,
    saturation: str | Definition,
    run: Run,
) -> list[Problem]:
    """One problem for each theta and control factor, all on the same paths."""
    if not callable(saturation):
        check_choice("saturation", saturation, DEFINITIONS)
    path_set = find_paths(city, Setting(), paths, run)
    choices = [Choice.of(city, path_set, theta, Setting()) for theta in thetas]
    of_paths: Saturation
    if callable(saturation):
        from roadopt.solvers.reliability.own_saturation import OwnSaturation

        of_paths = OwnSaturation(saturation, choices[0])
    else:
        of_paths = PowerMean.named(saturation, choices[0])
    return [Problem(choice, of_paths, control) for choice in choices for control in controls]


def refuse_free_capacity(problem: Problem) -> None:
    """Reliability rises without end on a link whose capacity costs nothing."""
    free = (problem.control * problem.price == 0) & (problem.choice.curves.delay > 0)
    cause = "length" if problem.control else "control"
    refuse(
        free & np.isinf(problem.bounds[1]),
        problem.choice.instance.source_of("links"),
        f"with a {cause} of 0 capacity is free, so this link needs an expand_max",
    )


def _read_plan(problem: Problem, given: pd.DataFrame | Folder) -> np.ndarray:
    """A link that is not listed, or whose expansion is blank, stays as it is."""
    from roadopt.steps.design_files import links_of  # It imports Pyomo, which the default method does without.

    raw, source = (given, Source("design")) if isinstance(given, pd.DataFrame) else read_table(Path(given))
    columns = {"from": LINKS["from"], "to": LINKS["to"], "expansion": Column("amount", default=0.0)}
    if "expansion" not in (str(name).strip().lower() for name in raw.columns):
        raise InputError(f"{source.name}: column 'expansion' is missing")
    table, instance = convert(raw, columns, source), problem.choice.instance
    expansion = np.zeros_like(problem.capacity)
    expansion[links_of(instance, table, source)] = table["expansion"]
    refuse(
        ~np.isclose(expansion, np.clip(expansion, *problem.bounds)),
        instance.source_of("links"),
        f"the expansion in {source.name} is outside what expand_cost, expand_min and expand_max allow here",
    )
    return expansion
