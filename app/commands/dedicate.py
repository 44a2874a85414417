"""Roads for automated vehicles: the public functions."""

from collections.abc import Hashable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Unpack

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.assignment.setting import LinkTime, Setting
from roadopt.formulations.dedication.fleet import CAPACITY_GAIN, CapacityGain, Fleet, RoadMap, automated_share
from roadopt.instances import Instance, load
from roadopt.instances.errors import InputError, check_choice
from roadopt.instances.instance import check_amount
from roadopt.models.dedication import FORMULATIONS, build
from roadopt.registry.options import DesignOptions
from roadopt.reports.dedication import report
from roadopt.result import Folder, Result
from roadopt.solvers.dedication.decomposition import load_decomposition
from roadopt.solvers.dedication.methods import Answer
from roadopt.solvers.dedication.problem import Dedication
from roadopt.solvers.dedication.strategies import STRATEGIES, Strategies
from roadopt.solvers.edits import Edits
from roadopt.solvers.equilibrium.kernel import load_kernel
from roadopt.solvers.run import Run
from roadopt.steps.invocation import Invocation, command
from roadopt.steps.refusals import refuse_features

RATES = (0.0, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0)
METHODS = ("decomposition", "outer-approximation", "minlp")


@command
def dedicate(
    call: Invocation,
    instance: Instance | Folder,
    *,
    rate: float | Sequence[float] | None = None,
    strategy: str = "optimal",
    period: Hashable | None = None,
    horizon: float | None = None,
    weights: Sequence[float] | None = None,
    capacity_gain: CapacityGain = CAPACITY_GAIN,
    upgrade_cost: float = 0.0,
    budget: float | None = None,
    formulation: str = "tight",
    method: str | None = None,
    gap: float = 1e-4,
    exclude_connectors: bool = False,
    **options: Unpack[DesignOptions],
) -> Result:
    """Choose the roads that only automated vehicles may use, at one `rate` of them or at a rising list.

    `strategy` is `optimal`, `incremental`, `long-term`, `hybrid`, `joint`, `base`, or `all` to compare them. The
    objective is the stages' costs times their `weights`. `method` is `decomposition`, which builds no model,
    `outer-approximation`, which solves it on HiGHS, or `minlp`, which hands it to `solver`, by default Bonmin. With
    `exclude_connectors` no zone connector is dedicated. With `out`, finished stages are saved there and are not
    solved again.
    """
    builder, out = options["builder"], options["out"]
    check_choice("strategy", strategy, [*STRATEGIES, "all"])
    check_choice("formulation", formulation, FORMULATIONS)
    check_amount("gap", gap)
    wants_model = formulation != "tight" or bool(builder or options["solver_options"])
    method, solver = _method(method, options["solver"], wants_model)
    city = checked_instance(call.routable(call.load(instance)), period)
    city = _without_connectors(city) if exclude_connectors else city
    rates = _rates(rate, city, strategy)
    stock = builder if builder and builder in FORMULATIONS.values() else FORMULATIONS[formulation]
    fleets = [Fleet(each, capacity_gain, upgrade_cost, options["curve"]) for each in rates]
    stages = [Dedication(city, call.setting, fleet, stock, call.edits, method) for fleet in fleets]
    stages[len(stages) // 2].drivers.refuse_stranded()
    for stage in stages if strategy != "base" and method != "decomposition" else ():
        if method == "minlp" or (0 < stage.fleet.rate < 1 and not stage.unformulated()):
            stage.need_formulation(f"the method {method}")
    if horizon is None:
        horizon = max((each for each in rates if each < 1), default=1.0)
    if horizon not in rates:
        raise InputError(f"the horizon {horizon} is not one of the rates {rates}")
    weights = [1.0] * len(rates) if weights is None else list(weights)
    for weight in weights:
        check_amount("a weight", weight)
    if len(weights) != len(rates):
        raise InputError(f"there are {len(weights)} weights for {len(rates)} rates")

    call.settle(city, rate=rates, horizon=horizon, method=method, solver=solver)
    decomposes = method == "decomposition" and strategy != "base" and any(0 < each < 1 for each in rates)
    with call.running(load_decomposition if decomposes else load_kernel) as run:
        strategies = Strategies(
            stages, rates.index(horizon), weights, None if out is None else Path(out) / "stages", gap, run
        )
        plans = strategies.plan(STRATEGIES if strategy == "all" else [strategy])
        result = _result(stages, plans, "joint" if strategy == "all" else strategy, weights, run)
    if recalled := strategies.saved.recalled:
        result.notes.insert(0, f"{recalled} stages were taken from an earlier run in {out}.")
    return result


def dedicate_model(
    instance: Instance | Folder,
    rate: float,
    *,
    period: Hashable | None = None,
    capacity_gain: CapacityGain = CAPACITY_GAIN,
    upgrade_cost: float = 0.0,
    curve: str | LinkTime = "bpr",
    formulation: str = "tight",
) -> pyo.ConcreteModel:
    """One stage's MINLP as a plain, unsolved Pyomo model."""
    check_choice("formulation", formulation, FORMULATIONS)
    city, fleet = checked_instance(load(instance), period), Fleet(rate, capacity_gain, upgrade_cost, curve)
    problem = Dedication(city, Setting(curve=curve), fleet, FORMULATIONS[formulation], Edits(), "minlp")
    problem.drivers.refuse_stranded()
    problem.need_formulation("the MINLP")
    return problem.model


def model_lacks() -> tuple[str, ...]:
    return Dedication.lacks


def preflight(city: Instance) -> None:
    problem = Dedication(checked_instance(city, None), Setting(), Fleet(0.5), build, Edits(), METHODS[0])
    problem.drivers.refuse_stranded()


def _result(
    stages: list[Dedication], plans: dict[str, list[Answer]], strategy: str, weights: list[float], run: Run
) -> Result:
    """Of the stages and strategies that the run came to."""
    shown = strategy if strategy in plans else list(plans)[-1]
    done = [plan.problem for plan in plans[shown]]
    result = report(done, plans, shown, [weights[stages.index(stage)] for stage in done], run)
    if shown != strategy:
        result.status = str(run.status())
        result.notes.insert(0, f"The run stopped before {strategy} had a plan, so this is the plan of {shown}.")
    if left := [f"{stage.fleet.rate:g}" for stage in stages if stage not in done]:
        result.status = str(run.status())
        result.notes.insert(0, f"The run stopped before the rates {', '.join(left)}, so no figure includes them.")
    return result


def _method(method: str | None, solver: str | None, wants_model: bool) -> tuple[str, str]:
    on_highs = "outer-approximation" if wants_model else "decomposition"
    method = method or (on_highs if solver in (None, "highs") else "minlp")
    check_choice("method", method, METHODS)
    solver = solver or ("bonmin" if method == "minlp" else "highs")
    if (method == "minlp") == (solver == "highs"):
        raise InputError("minlp needs a MINLP solver such as bonmin, and with any other method dedicate runs on highs")
    return method, solver


def _without_connectors(city: Instance) -> Instance:
    dedicable = RoadMap.of(city).eligible & ~city.connectors
    return city.replace(links=city.links.assign(dedicable=dedicable.astype(int)))


def checked_instance(city: Instance, period: Hashable | None) -> Instance:
    city = city if period is None else city.period(period)
    refuse_features(city, "dedicate")
    return city


def _rates(rate: float | Sequence[float] | None, city: Instance, strategy: str) -> list[float]:
    """By default the paper's stages, or for one optimum the share that a table per class has."""
    share = automated_share(city)
    if rate is None:
        return [share] if share is not None and strategy in ("optimal", "base") else list(RATES)
    rates = [Fleet(each).rate for each in np.atleast_1d(rate).tolist()]
    if not rates or any(later <= earlier for earlier, later in pairwise(rates)):
        raise InputError(f"the rates must rise from stage to stage, not {rates}")
    return rates
