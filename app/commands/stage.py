"""Investment over time: the public functions."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from roadopt.formulations.assignment.setting import BREAKPOINTS
from roadopt.formulations.expansion.sites import Sites
from roadopt.formulations.flows import refuse_oversized
from roadopt.instances import Instance, load
from roadopt.instances.errors import InputError, SolverError, check_choice
from roadopt.instances.instance import check_amount
from roadopt.models.expansion import build_staging
from roadopt.registry.options import DesignOptions
from roadopt.result import Folder, Result, load_result
from roadopt.solvers.assignment.network import KernelNetwork
from roadopt.solvers.backends.answer import Solution, relative_gap
from roadopt.solvers.expansion import staging
from roadopt.solvers.expansion.decomposition import Design
from roadopt.solvers.expansion.evaluation import Layout
from roadopt.solvers.expansion.system import checked
from roadopt.solvers.notes import model_alone
from roadopt.solvers.run import Run, Status
from roadopt.steps.capacity import DECOMPOSED, built_table, default_solver, gap_for, notes_on, site_tables, sites_of
from roadopt.steps.geography import add_regions, code_loader, geography_of
from roadopt.steps.invocation import Invocation, command

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STAGES = 4


@command
def stage(
    call: Invocation,
    instance: Instance | Folder,
    *,
    budgets: Sequence[float] | None = None,
    growth: Sequence[float] | None = None,
    order: Sequence[int] | None = None,
    final: Result | Folder | None = None,
    method: str | None = None,
    discount_rate: float = 0.08,
    curve: str = "bpr",
    breakpoints: Sequence[float] = BREAKPOINTS,
    cost_per_length: float | None = None,
    gap: float | None = None,
    regions: int | str | None = None,
    benders_version: int = 1,
    stabilise: bool = True,
    **options: Unpack[DesignOptions],
) -> Result:
    """Schedule capacity within cumulative `budgets`, for the planner's routes. Nothing built is removed.

    Each stage's demand is a period of the instance, or its one table, times that stage's `growth`. The methods
    `decomposition` and `model` minimise the stages' total times in the given `order` of importance, and the
    objective is the first of those. `weighted` minimises their present value. `final` is a result of `expand`.
    `geographic` is `decomposition` with its assignments split into `regions`.
    """
    customize, builder, solver = options["customize"], options["builder"], options["solver"]
    gap = gap_for(method, gap)
    check_amount("discount_rate", discount_rate, positive=True)
    city = call.load(instance, None if final is None or isinstance(final, Result) else f"{final}/links.csv")
    stages = checked_stages(city, budgets, growth, final, cost_per_length, curve, breakpoints)
    edited = customize is not None or builder is not None
    method = method or ("model" if edited or solver else "decomposition")
    check_choice("method", method, (*DECOMPOSED, "model", "weighted"))
    if edited and method in DECOMPOSED:
        raise InputError("an edited model cannot be decomposed; use the method model or weighted")
    geography = geography_of(stages[0].instance, method, solver, regions, benders_version, stabilise, options["seed"])
    if builder is None and method not in DECOMPOSED:
        refuse_oversized(stages[0].instance)
    turns = _order(order, len(stages))
    weights = staging.present_value_weights(len(stages), discount_rate)
    if method != "weighted":
        weights = [float(t == turns[0]) for t in range(len(stages))]

    solver = solver or default_solver(stages[0])
    call.settle(stages[-1].instance, method=method, gap=gap, solver=solver)
    with call.running(code_loader(geography)) as run:
        if method in DECOMPOSED:
            designs = staging.by_decomposition(stages, turns, gap, run, geography)
            layouts, first = [design.layout for design in designs], designs[turns[0]]
            status = next((design.status for design in designs if design.status is not Status.OPTIMAL), first.status)
            whole = Design(first.layout, first.objective, first.bound, status)
        else:
            lexicographic = turns if method == "model" else None
            layouts, solution, model = staging.by_model(stages, weights, lexicographic, builder, customize, run)
            if solution is None and edited:
                raise SolverError(f"{solver} stopped before it found a solution")
            solution = solution or Solution(run.status(), np.nan, None)
            whole = Design(layouts[-1], solution.objective, solution.bound, run.status(solution.status), model=model)
            if edited:
                whole.notes.append(model_alone())
            else:
                layouts = _checked(stages, layouts, run)
                whole.objective = float(np.dot(weights, [layout.total_time for layout in layouts]))
        result = _result(stages, layouts, whole, run)
    if geography is not None:
        add_regions(result, stages[0].instance, geography)
    return result


def stage_model(
    instance: Instance | Folder,
    *,
    budgets: Sequence[float] | None = None,
    growth: Sequence[float] | None = None,
    discount_rate: float = 0.08,
    curve: str = "bpr",
    breakpoints: Sequence[float] = BREAKPOINTS,
    cost_per_length: float | None = None,
) -> pyo.ConcreteModel:
    """The weighted sum over all stages as a plain, unsolved Pyomo model."""
    check_amount("discount_rate", discount_rate, positive=True)
    stages = checked_stages(load(instance), budgets, growth, None, cost_per_length, curve, breakpoints)
    return build_staging(stages, staging.present_value_weights(len(stages), discount_rate))


def preflight(city: Instance) -> None:
    for sites in checked_stages(city, None, None, None, None, "bpr", BREAKPOINTS):
        KernelNetwork(sites.instance, sites.setting).refuse_stranded()


def checked_stages(
    city: Instance, budgets: Sequence[float] | None, growth: Sequence[float] | None, final: Result | Folder | None,
    cost_per_length: float | None, curve: str, breakpoints: Sequence[float],
) -> list[Sites]:  # fmt: skip
    periods = list(city.periods().values())
    counts = {len(given) for given in (budgets, growth, periods if len(periods) > 1 else None) if given is not None}
    if len(counts) > 1 or 0 in counts:
        raise InputError("the budgets, the growth and the demand's periods must have the same number of stages")
    count = counts.pop() if counts else _STAGES
    if budgets is None:
        if city.budget is None:
            raise InputError("give the cumulative budgets of the stages, since the instance has no budget")
        budgets = [city.budget * t / count for t in range(1, count + 1)]
    for budget in budgets:
        check_amount("a budget", budget)
    if any(later < earlier for earlier, later in pairwise(budgets)):
        raise InputError(f"cumulative budgets cannot fall, as in {list(budgets)}")
    stages = []
    for t, factor in enumerate([1.0] * count if growth is None else growth):
        check_amount("a growth factor", factor, positive=True)
        part = periods[t % len(periods)]
        part = part.replace(demand=part.demand.assign(trips=factor * part.demand["trips"]), read_from=part.read_from)
        stages.append(
            sites_of(part, "stage", cost_per_length, curve, breakpoints).replace(budget=budgets[t], cost_weight=0.0)
        )
    if final is not None:
        added = _final(stages[-1], final if isinstance(final, Result) else load_result(final))
        stages = [*(sites.replace(most=added) for sites in stages[:-1]), stages[-1].replace(least=added, most=added)]
    for sites in stages:
        sites.check()
    return stages


def _final(sites: Sites, final: Result) -> np.ndarray:
    ends = sites.instance.links[["from", "to"]].astype(str)
    if final.problem != "expand" or not ends.equals(final.links[["from", "to"]].astype(str)):
        raise InputError("the final network must be a result of expand on the same links")
    nodes = final.tables["nodes"]
    on_nodes = nodes["expansion"].set_axis(nodes["node"].astype(str)).reindex([str(node) for node in sites.nodes])
    added = np.append(final.links["expansion"], on_nodes.fillna(0.0))
    if not np.allclose(added, inside := np.clip(added, sites.least, sites.most), rtol=1e-6, atol=1e-9):
        raise InputError("the final network lies outside the instance's expand_min and expand_max")
    if sites.spending(inside) > sites.budget * (1 + 1e-9):
        raise InputError(f"the final network costs {sites.spending(inside):,.6g}, above the last budget")
    return inside


def _order(order: Sequence[int] | None, count: int) -> list[int]:
    """By default the last stage and then the others from the first, which the report finds the most useful."""
    if order is None:
        return [count - 1, *range(count - 1)]
    if sorted(order) != list(range(1, count + 1)):
        raise InputError(f"the order must name each of the stages 1 to {count} once, not {list(order)}")
    return [int(t) - 1 for t in order]


def _checked(stages: Sequence[Sites], layouts: Sequence[Layout], run: Run) -> list[Layout]:
    """A model's schedule on the kernel, with what a solver's tolerance lets fall from stage to stage evened out."""
    checks: list[Layout] = []
    for sites, layout in zip(stages[::-1], layouts[::-1], strict=True):
        checks.insert(0, checked(sites, np.minimum(layout.added, checks[0].added if checks else np.inf), run))
    return checks


def _result(stages: Sequence[Sites], layouts: Sequence[Layout], whole: Design, run: Run) -> Result:
    last = stages[-1]
    expansions = {f"expansion_{t}": layout.added for t, layout in enumerate(layouts, start=1)}
    links, nodes = site_tables(last, layouts[-1], expansions)
    table = pd.DataFrame(
        {
            "stage": t,
            "trips": sites.instance.demand["trips"].sum(),
            "budget": sites.budget,
            "spending": layout.spending,
            "total_time": layout.total_time,
        }
        for t, (sites, layout) in enumerate(zip(stages, layouts, strict=True), start=1)
    )

    def draw() -> Figure:
        from roadopt.reports.maps import draw_expansions

        panels = {
            name.replace("expansion_", "stage "): (links[name].to_numpy(), nodes[name].to_numpy())
            for name in expansions
        }
        return draw_expansions(last.instance, panels, f"{last.instance.name}: added capacity")

    return Result(
        problem="stage",
        instance=last.instance.name,
        status=str(whole.status),
        objective=whole.objective,
        bound=whole.bound,
        gap=relative_gap(whole.objective, whole.bound),
        seconds=run.seconds,
        links=links,
        tables={"nodes": nodes, "schedule": built_table(last, expansions), "stages": table},
        printed=["schedule", "stages"],
        notes=whole.notes + notes_on(last),
        model=whole.model,
        pictures={"schedule": draw},
    )
