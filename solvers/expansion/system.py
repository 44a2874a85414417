"""Capacity design through the whole Pyomo model."""

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.expansion.blocks import expansions_of
from roadopt.formulations.expansion.sites import Sites
from roadopt.instances.errors import SolverError
from roadopt.models.expansion import Builder, build_system
from roadopt.solvers.backends.answer import Effort, Solution
from roadopt.solvers.backends.solving import solve_model
from roadopt.solvers.edits import Customize, customized
from roadopt.solvers.expansion.decomposition import Design, decompose
from roadopt.solvers.expansion.evaluation import Layout, Traffic
from roadopt.solvers.notes import model_alone
from roadopt.solvers.run import Run, Status

CONVEX_EFFORT = Effort(ipopt={"tol": 1e-9})


def design_by_model(sites: Sites, builder: Builder | None, customize: Customize | None, gap: float, run: Run) -> Design:
    """The whole convex model. Unedited, it is checked on the kernel, and bounded by the decomposition if need be."""
    model = customized((builder or build_system)(sites), customize)
    start_from(model, sites, Traffic(sites, run).under(sites.least, "system", 1e-2))
    edited = builder not in (None, build_system) or customize is not None
    try:
        solution = solve_model(model, run, CONVEX_EFFORT)
    except SolverError:
        if edited or not run.stopped:
            raise
        solution = Solution(run.status(), np.nan, None)  # The start still stands in the model.
    layout = layout_in(model, sites)
    if edited:
        return Design(layout, solution.objective, solution.bound, solution.status, notes=[model_alone()], model=model)
    layout = checked(sites, layout.added, run)
    convex_cost = sites.segments is not None and sites.cost_power != 1
    bound = solution.bound if solution.bound is not None or convex_cost else decompose(sites, run, gap / 2).bound
    proven = bound is not None and layout.objective - bound <= gap * layout.objective
    return Design(layout, layout.objective, bound, Status.OPTIMAL if proven else solution.status, model=model)


def checked(sites: Sites, added: np.ndarray, run: Run) -> Layout:
    """The system optimum under a model's capacities, which a solver's tolerance may have put over the budget."""
    return Traffic(sites, Run(threads=run.threads)).under(sites.afforded(added), "system", 1e-9)


def start_from(block: pyo.Block, sites: Sites, layout: Layout) -> None:
    unit = pyo.value(block.model().flow_unit)
    variables = [
        *expansions_of(block),
        *block.link_load.values(),
        *block.node_load.values(),
        block.total_time,
        block.spending,
    ]
    values = [*layout.added[sites.expandable], *(layout.flow / unit), layout.total_time, layout.spending]
    for variable, value in zip(variables, values, strict=True):
        if not variable.fixed:
            variable.set_value(float(value), skip_validation=True)


def layout_in(block: pyo.Block, sites: Sites) -> Layout:
    added = np.zeros(len(sites.expandable))
    added[sites.expandable] = [pyo.value(variable) for variable in expansions_of(block)]
    flow = np.array([pyo.value(flow) for flow in (*block.flow.values(), *block.node_flow.values())])
    return Layout.of(sites, added, np.maximum(flow, 0.0))
