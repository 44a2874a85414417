"""The result of a design for reliability: its tables, figures and pictures."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from roadopt.formulations.assignment.setting import Setting
from roadopt.reports.assignment import input_notes
from roadopt.reports.logit import link_table, pair_table, path_notes, path_table
from roadopt.result import Result
from roadopt.solvers.reliability.methods import Outcome
from roadopt.solvers.run import Run, Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CUT_SHORT = (Status.INTERRUPTED, Status.TIME_LIMIT, Status.STALLED)


def report(outcomes: Sequence[Outcome], asked: Sequence[tuple[float, float]], run: Run) -> Result:
    """`asked` lists theta and the control factor of each outcome, and of any that the run did not reach."""
    outcome = outcomes[0]
    plan, today, choice = outcome.plan, outcome.today, outcome.plan.problem.choice
    after, before = plan.reliability, today.reliability
    links = link_table(plan.traffic).assign(
        expansion=plan.expansion, reliability=after.links, reliability_today=before.links
    )
    widened = links[["from", "to", "expansion", "reliability_today", "reliability"]]
    tables = {
        "expansions": widened[plan.expansion > 0].reset_index(drop=True),
        "pairs": pair_table(plan.traffic).assign(reliability=after.pairs, reliability_today=before.pairs),
        "paths": path_table(plan.traffic).assign(
            reliability=after.paths, share_today=today.traffic.share, reliability_today=before.paths
        ),
    }
    notes = outcome.notes + path_notes(choice, asked[0][0], len(choice.paths))
    statuses = [each.status for each in outcomes]
    if len(asked) > 1:
        tables["sweep"] = pd.DataFrame(
            {"theta": theta, "control": control, "objective": each.objective, **_figures(each)}
            | {"status": str(each.status)}
            for each, (theta, control) in zip(outcomes, asked, strict=False)
        )
        notes.append("All but the sweep is for theta {:g} and control {:g}.".format(*asked[0]))
    if len(outcomes) < len(asked):
        notes.append(f"The run stopped after {len(outcomes)} of {len(asked)} points of the sweep.")
        statuses.append(run.status())
    if not np.isnan(choice.instance.link_values("expand_cost")).all():
        notes.append("Only links with an expand_cost can grow. They are priced by length, not by that cost.")
    return Result(
        problem="reliability",
        instance=choice.instance.name,
        status=str(next((status for status in _CUT_SHORT if status in statuses), outcome.status)),
        objective=outcome.objective,
        seconds=run.seconds,
        links=links,
        figures={**_figures(outcome), "model_objective": outcome.model_objective, "paths": len(choice.paths)},
        tables=tables,
        notes=notes + input_notes(choice.instance, Setting(), edited=False),
        printed=[name for name in ("expansions", "sweep") if len(tables.get(name, ()))],
        model=outcome.model,
        pictures=_pictures(outcome, tables),
    )


def _figures(outcome: Outcome) -> dict[str, float]:
    plan, today = outcome.plan, outcome.today
    return {
        "reliability": plan.reliability.network,
        "reliability_today": today.reliability.network,
        "expansion_ratio": plan.expansion_ratio,
        "total_time": float(plan.traffic.flow @ plan.traffic.time),
        "total_time_today": float(today.traffic.flow @ today.traffic.time),
    }


def _pictures(outcome: Outcome, tables: dict[str, pd.DataFrame]) -> dict[str, Callable[[], Figure]]:
    def picture(name: str, *arguments: Any) -> Callable[[], Figure]:
        def draw() -> Figure:
            from roadopt.reports import reliability_maps  # Matplotlib is slow to import.

            return getattr(reliability_maps, name)(*arguments)

        return draw

    pictures = {
        "links_today": picture("draw_links", outcome.today, "today"),
        "links": picture("draw_links", outcome.plan, "with the plan"),
        "pairs_today": picture("draw_pairs", outcome.today, "today"),
        "pairs": picture("draw_pairs", outcome.plan, "with the plan"),
    }
    if "sweep" in tables:
        pictures["sweep"] = picture("draw_sweep", tables["sweep"], outcome.plan.problem.choice.instance.name)
    return pictures
