"""Gives a design problem the single-level model that is derived from its edited drivers."""

import copy
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.follower import fixed_costs
from roadopt.formulations.network import value_of_time
from roadopt.formulations.tangents import Tangents
from roadopt.instances import Instance
from roadopt.instances.errors import InputError
from roadopt.models.derived import Edit, add_equilibria, linear_drivers
from roadopt.solvers.design.effects import Kind
from roadopt.solvers.design.piecewise import PiecewiseProblem
from roadopt.solvers.design.problem import Builder, DesignProblem
from roadopt.solvers.own_drivers.editing import edited

BIG_M = (
    "With drivers=, the MILP's big-Ms in access_limit and access_price_limit are estimates that are not known to be "
    "valid, so it may miss designs, and its bound may be wrong."
)
# Closing a link is taken to be worth no more than this many of the dearest trips that were seen.
_MARGIN = 10


def need_milp(problem: PiecewiseProblem, user: str, build: Callable[..., pyo.ConcreteModel]) -> None:
    """As `need_formulation`. For edited drivers `build`, from `models.derived`, replaces the handwritten builder."""
    if problem.edits.drivers is None:
        return problem.need_formulation(user)
    unedited = copy.copy(problem)
    unedited.edits = problem.edits._replace(drivers=None)
    unedited.need_formulation(user)

    def derived(instance: Instance, lines: Tangents, *levels: Any) -> pyo.ConcreteModel:
        follower = linear_drivers(instance, problem.setting, lines, _edit_of(problem))
        most_price = _most_price(problem, lines)
        problem.notes += [BIG_M] * (BIG_M not in problem.notes)
        try:
            return build(instance, follower, most_price, *levels)
        except InputError as error:
            raise InputError(
                f"{user} has no place for this edit of the drivers, in which {error}; "
                f"use the method {problem.default_method}"
            ) from None

    return use_derived(problem, derived)


def use_derived(problem: DesignProblem, derived: Builder) -> None:
    if problem.edits.builder is not None:
        raise InputError("a builder writes the drivers' conditions itself, so it cannot be combined with drivers=")
    problem.stock = derived


def with_equilibria(problem: DesignProblem, model: pyo.ConcreteModel) -> pyo.ConcreteModel:
    """A planner's model with the drivers' optimality conditions in the place of its open outcomes."""
    links, classes = len(model.links), list(model.classes)
    nodes = problem.driven.nodes["node"].iloc[problem.drivers.networks[0].slow_nodes].tolist()
    amounts: dict[str, dict[Any, Any]] = defaultdict(lambda: defaultdict(float))
    for kind, site, amount, own in problem.effects(model):
        if kind is Kind.CAPACITY and site >= links:
            amounts["added_node_capacity"][nodes[site - links]] += amount
        elif kind in (Kind.CAPACITY, Kind.WEIGHT):
            amounts["added_capacity" if kind is Kind.CAPACITY else "added_weight"][site] += amount
        else:
            for name in classes if own is None else [classes[own]]:
                amounts["added_toll" if kind is Kind.TOLL else "closed"][site, name] += amount
    add_equilibria(model, problem.driven, problem.setting, _edit_of(problem), amounts)
    return model


def _edit_of(problem: DesignProblem) -> Edit:
    drivers = problem.edits.drivers
    return lambda model, period: edited(model, (lambda _: None) if drivers is None else drivers, period)


def _most_price(problem: PiecewiseProblem, lines: Tangents) -> float:
    """Without the prices of the user's rows, no trip would cost more than all links together at their steepest."""
    instance, money = problem.instance, value_of_time(problem.instance)
    steepest = fixed_costs(instance, lines) + money * lines.slope.max(axis=1) + instance.link_values("max_toll", 0.0)
    dearest = max((each.distances[np.isfinite(each.distances)].max(initial=0.0) for each in problem.probes), default=0)
    return max(float(steepest.sum()), _MARGIN * money * float(dearest))
