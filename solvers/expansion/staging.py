"""Investment over time: Section 5 of Dantzig, Maier and Lansdowne (1976). Stages are counted from 0 here."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.expansion.sites import Sites
from roadopt.instances.errors import InfeasibleError, SolverError
from roadopt.models.expansion import StagingBuilder, build_staging
from roadopt.solvers.backends.answer import Solution
from roadopt.solvers.backends.solving import solve_model
from roadopt.solvers.edits import Customize, customized
from roadopt.solvers.expansion.decomposition import Design, decompose
from roadopt.solvers.expansion.evaluation import Layout, Traffic
from roadopt.solvers.expansion.system import CONVEX_EFFORT, layout_in, start_from
from roadopt.solvers.geographic.method import Geography
from roadopt.solvers.run import Run

# A stage's time may rise by this share while less important stages are solved, which leaves an interior.
_SLACK, _MOST_SLACK = 1e-8, 1e-5


def present_value_weights(stages: int, rate: float) -> list[float]:
    """(1) of Section 5.2.1. The last stage goes on for ever."""
    return [*((1 + rate) ** -t for t in range(1, stages)), 1 / (rate * (1 + rate) ** (stages - 1))]


def by_decomposition(
    stages: Sequence[Sites], order: Sequence[int], gap: float, run: Run, geography: Geography | None
) -> list[Design]:
    """One budgeted design per stage, in order of importance, between the nearest stages already solved."""
    solved: dict[int, Design] = {}
    for t, share in run.shared(order):
        least = np.max([stages[t].least, *(solved[s].layout.added for s in solved if s < t)], axis=0)
        most = np.min([stages[t].most, *(solved[s].layout.added for s in solved if s > t)], axis=0)
        solved[t] = decompose(
            stages[t].replace(least=least, most=np.maximum(most, least)),
            share,
            gap,
            geography,
        )
    return [solved[t] for t in range(len(stages))]


def by_model(
    stages: Sequence[Sites], weights: Sequence[float], order: Sequence[int] | None, builder: StagingBuilder | None,
    customize: Customize | None, run: Run,
) -> tuple[list[Layout], Solution | None, pyo.ConcreteModel]:  # fmt: skip
    """The weighted sum in one solve or, given an order, one solve per priority. The solution is the first's.

    If the run stops before that, there is none, and the layouts are the least expansions.
    """
    solutions, reached = list[Solution](), dict[int, float]()
    layouts = [Traffic(sites, run).under(sites.least, "system", 1e-2) for sites in stages]
    turns: Sequence[int | None] = order or [None]
    for t in turns:
        turn = weights if t is None else [float(s == t) for s in range(len(stages))]
        model = customized((builder or build_staging)(stages, turn), customize)
        try:
            solutions.append(_solve_no_worse(model, reached, stages, layouts, run))
        except SolverError:
            if not run.stopped:
                raise
            break
        layouts = [layout_in(block, sites) for block, sites in zip(model.stage.values(), stages, strict=True)]
        if t is not None:
            reached[t + 1] = pyo.value(model.stage[t + 1].total_time)
    return layouts, solutions[0] if solutions else None, model


def _solve_no_worse(
    model: pyo.ConcreteModel, reached: Mapping[int, float], stages: Sequence[Sites], start: Sequence[Layout], run: Run
) -> Solution:
    """The start keeps the times already reached, so a claim of infeasibility only says that they leave no room."""
    model.no_worse_slack = pyo.Param(mutable=True, initialize=_SLACK)
    model.no_worse = pyo.Constraint(
        list(reached), rule=lambda m, s: m.stage[s].total_time <= (1 + m.no_worse_slack) * reached[s]
    )
    while True:
        for block, sites, layout in zip(model.stage.values(), stages, start, strict=True):
            start_from(block, sites, layout)
        try:
            return solve_model(model, run, CONVEX_EFFORT)
        except InfeasibleError:
            if not reached or model.no_worse_slack.value >= _MOST_SLACK:
                raise
            model.no_worse_slack = 10 * model.no_worse_slack.value
