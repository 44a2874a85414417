"""The system-optimal design by decomposition: Sections 4.3 and 4.4 of Dantzig et al. (1976).

For a multiplier on the spending, each site's subproblem gives its cost H as a function of its flow alone, and
one assignment on those costs gives the design and a lower bound. Two designs on either side of the budget are
mixed to spend it exactly, which also bridges a jump. The next multiplier is the one at which they cost the same.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from roadopt.formulations.expansion.sites import Sites
from roadopt.instances.errors import InputError
from roadopt.solvers.equilibrium.curves import best_expansions
from roadopt.solvers.equilibrium.method import Method
from roadopt.solvers.expansion.evaluation import Layout, Traffic, expandable_links
from roadopt.solvers.geographic.method import Geographic, Geography
from roadopt.solvers.run import Run, Status

_ROUGH_GAP, _MOST_MULTIPLIERS, _WIDENING = 1e-3, 200, 4.0


@dataclass
class Design:
    """What a method found. `bound` is the system-optimal design's, if that holds for the problem."""

    layout: Layout
    objective: float
    bound: float | None
    status: Status
    history: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    model: Any = None


def decompose(sites: Sites, run: Run, gap: float, geography: Geography | None = None) -> Design:
    """With a geography, the assignment at each multiplier is itself decomposed, into regions."""
    if sites.segments is not None and geography is not None:
        raise InputError("the method geographic needs the curve bpr or quadratic")
    if sites.segments is not None and sites.cost_power != 1:
        raise InputError("the decomposition of piecewise curves needs a linear cost; use the method model")
    traffic, history = Traffic(sites, run), list[dict[str, Any]]()
    method = traffic.kernel if geography is None else Geographic(traffic.network, geography, run)
    cheap = best = traffic.under(sites.least, "system", _ROUGH_GAP)
    dear, bound, inner_gap = None, -np.inf, _ROUGH_GAP
    spare = sites.budget - cheap.spending
    # The multiplier is first guessed from what the budget would have to save to remove all delay.
    delay = cheap.total_time - float(sites.curves.base @ cheap.flow)
    extra = (
        0.0
        if spare == np.inf
        else max(delay, 1e-6 * cheap.total_time) / max(spare, 1e-6 * sites.budget, 1e-12) / _WIDENING
    )
    first = extra
    while len(history) < _MOST_MULTIPLIERS and not run.stopped:
        layout, error = _relaxed(sites, traffic, method, sites.cost_weight + extra, inner_gap)
        bound = max(bound, layout.objective - error + (extra * (layout.spending - sites.budget) if extra else 0.0))
        cheap, dear = (layout, dear) if layout.spending <= sites.budget else (cheap, layout)
        best = min(best, cheap if dear is None else _mixed(sites, cheap, dear), key=lambda each: each.objective)
        reached = (best.objective - bound) / (best.objective or 1.0)
        history.append(
            {
                "multiplier": sites.cost_weight + extra,
                "spending": layout.spending,
                "objective": best.objective,
                "bound": bound,
                "seconds": run.seconds,
            }
        )
        run.report(f"decomposition: objective {best.objective:,.8g}, gap {reached:.1e}")
        if reached <= gap:
            break
        inner_gap = max(min(inner_gap, 0.03 * reached), 0.1 * gap, 1e-14)
        if dear is None:
            extra = extra / _WIDENING if extra > 1e-4 * first else 0.0
        else:
            extra = max((cheap.objective - dear.objective) / (dear.spending - cheap.spending), 0.0)
    # The check comes even after the time limit, but is then no closer than the search was asked to be.
    traffic.run = Run(threads=run.threads) if run.stopped else run
    checked = traffic.under(best.added, "system", gap if run.stopped else 1e-3 * gap)
    best = checked if checked.objective <= best.objective + 0.01 * gap * best.objective else best
    proven = best.objective - bound <= gap * best.objective
    status = Status.OPTIMAL if proven else run.status(Status.STALLED)
    return Design(best, best.objective, min(bound, best.objective) if history else None, status, history)


def _relaxed(sites: Sites, traffic: Traffic, method: Method, multiplier: float, gap: float) -> tuple[Layout, float]:
    """The solution of (31), and by how much its value may be above the least."""
    if sites.segments is None:
        links = expandable_links(sites, multiplier)
        reached = traffic.assign(links, True, gap, method)
        added = best_expansions(links, method.flow)
    else:
        # No site can use more capacity than makes room for all trips on its first segment.
        ample = sites.least + sites.instance.network.pair_load.sum() / sites.setting.breakpoints[0]
        most = np.where(np.isfinite(sites.affordable), sites.affordable, ample)
        curves, start, end = sites.segments.best(multiplier * sites.unit_cost, sites.least, most)
        reached = traffic.assign(curves, True, gap, method)
        grown = np.divide(method.flow - start, end - start, out=np.zeros(len(start)), where=end > start)
        added = sites.least + np.clip(grown, 0.0, 1.0) * (most - sites.least)
    return Layout.of(sites, added, method.flow), reached * method.least_total / max(1 - reached, 1e-9)


def _mixed(sites: Sites, cheap: Layout, dear: Layout) -> Layout:
    share = sites.within_budget(cheap.added, dear.added)
    return Layout.of(
        sites, cheap.added + share * (dear.added - cheap.added), cheap.flow + share * (dear.flow - cheap.flow)
    )
