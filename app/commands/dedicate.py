"""Roads for automated vehicles: the public functions."""

from collections.abc import Hashable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Unpack

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.assignment.setting import LinkTime
from roadopt.formulations.dedication.fleet import CAPACITY_GAIN, CapacityGain, RoadMap, Stage, automated_share
from roadopt.formulations.flows import refuse_oversized
from roadopt.instances import Instance, load
from roadopt.instances.errors import InputError, check_choice
from roadopt.instances.instance import check_amount
from roadopt.instances.network import refuse_stranded
from roadopt.models.dedication import FORMULATIONS
from roadopt.registry.options import DesignOptions
from roadopt.reports.dedication import report
from roadopt.result import Folder, Result
from roadopt.solvers.dedication.checkpoints import Checkpoints
from roadopt.solvers.dedication.stage import StageProblem
from roadopt.solvers.dedication.strategies import STRATEGIES, Planner
from roadopt.steps.invocation import Invocation, command
from roadopt.steps.refusals import refuse_features

RATES = (0.0, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0)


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
    value_of_time: float | None = None,
    upgrade_cost: float = 0.0,
    budget: float | None = None,
    curve: str | LinkTime = "bpr",
    formulation: str = "tight",
    method: str | None = None,
    gap: float = 1e-4,
    **options: Unpack[DesignOptions],
) -> Result:
    """Choose the roads that only automated vehicles may use, at one `rate` of them or at a rising list.

    `strategy` is `optimal`, `incremental`, `long-term`, `hybrid`, `joint`, `base`, or `all` to compare them. The
    objective is the stages' costs times their `weights`. `method` is `outer-approximation`, on HiGHS, or
    `minlp`, which hands the whole model to `solver`, by default Bonmin. With `out`, finished stages are saved
    there and are not solved again.
    """
    customize, builder, out = options["customize"], options["builder"], options["out"]
    check_choice("strategy", strategy, [*STRATEGIES, "all"])
    check_choice("formulation", formulation, FORMULATIONS)
    check_amount("gap", gap)
    method, solver = _method(method, options["solver"])
    city = checked_instance(call.load(instance), period, value_of_time, budget)
    rates, stock = (
        _rates(rate, city, strategy),
        builder if builder and builder in FORMULATIONS.values() else FORMULATIONS[formulation],
    )
    if strategy != "base" and builder is None and any(0 < each < 1 for each in rates):
        refuse_oversized(Stage(0.5).split(city), per_pair=True)  # Before the equilibria that precede the model.
    stages = [
        StageProblem(
            city, _stage(each, capacity_gain, upgrade_cost, curve), stock, builder or stock, customize, method, gap
        )
        for each in rates
    ]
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
    saved = Checkpoints(None if out is None else Path(out) / "stages")
    with call.running() as run:
        planner = Planner(stages, rates.index(horizon), weights, saved, run)
        plans = planner.plan(STRATEGIES if strategy == "all" else [strategy])
        result = report(stages, plans, "joint" if strategy == "all" else strategy, weights, run)
    if saved.recalled:
        result.notes.insert(0, f"{saved.recalled} stages were taken from an earlier run in {out}.")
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
    return FORMULATIONS[formulation](
        checked_instance(load(instance), period), _stage(rate, capacity_gain, upgrade_cost, curve)
    )


def preflight(city: Instance) -> None:
    RoadMap.of(checked_instance(city, None))
    refuse_oversized(Stage(0.5).split(city), per_pair=True)


def _method(method: str | None, solver: str | None) -> tuple[str, str]:
    method = method or ("outer-approximation" if solver in (None, "highs") else "minlp")
    check_choice("method", method, ("outer-approximation", "minlp"))
    solver = solver or ("bonmin" if method == "minlp" else "highs")
    if (method == "minlp") == (solver == "highs"):
        raise InputError("outer-approximation runs on highs, and minlp needs a MINLP solver such as bonmin")
    return method, solver


def checked_instance(
    city: Instance, period: Hashable | None, value_of_time: float | None = None, budget: float | None = None
) -> Instance:
    city = city if period is None else city.period(period)
    changes = {"value_of_time": value_of_time, "budget": budget}
    city = city.replace(**{name: value for name, value in changes.items() if value is not None})
    refuse_features(city, "dedicate")
    refuse_stranded(city, city.network.stranded(city.network.base_time))
    return city


def _stage(rate: float, capacity_gain: CapacityGain, upgrade_cost: float, curve: str | LinkTime) -> Stage:
    if not callable(curve):
        check_choice("curve", curve, ("bpr", "quadratic"))
    return Stage(rate, capacity_gain, upgrade_cost, curve)


def _rates(rate: float | Sequence[float] | None, city: Instance, strategy: str) -> list[float]:
    """By default the paper's stages, or for one optimum the share that a table per class has."""
    share = automated_share(city)
    if rate is None:
        return [share] if share is not None and strategy in ("optimal", "base") else list(RATES)
    rates = [Stage(each).rate for each in np.atleast_1d(rate).tolist()]
    if not rates or any(later <= earlier for earlier, later in pairwise(rates)):
        raise InputError(f"the rates must rise from stage to stage, not {rates}")
    return rates
