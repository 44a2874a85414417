"""Capacity design when the drivers choose their routes: three methods for Sasaki's (P2)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.expansion.blocks import expansions_of
from roadopt.formulations.expansion.sites import Sites
from roadopt.instances.errors import InfeasibleError, SolverError
from roadopt.models.expansion import DECISIONS, OUTCOMES, RULES, Builder, build_bilevel, build_planner
from roadopt.solvers.backends.answer import Effort, Solution
from roadopt.solvers.backends.solving import solve_model
from roadopt.solvers.descent import MOST_DENSE
from roadopt.solvers.edits import Customize, customized
from roadopt.solvers.expansion.decomposition import Design, decompose
from roadopt.solvers.expansion.evaluation import CHECK_GAP, Layout, Traffic, best_for_flows
from roadopt.solvers.expansion.judge import Judge, Trial
from roadopt.solvers.expansion.system import layout_in, start_from
from roadopt.solvers.leader import BeyondKernelError, Leader
from roadopt.solvers.notes import model_alone
from roadopt.solvers.run import Run, Status

# The shares of a time limit for the lower bound, and of the rest for the search, which leaves time for the check.
_BOUND_SHARE, _SEARCH_SHARE = 0.4, 0.95
# Random starts are tried until they have used about this many evaluations times sites, within these counts.
_EVALUATIONS, _WORK, _FEWEST_STARTS, _MOST_STARTS = 150, 400_000, 2, 40
_MOST_ALTERNATIONS, _MOST_STEPS, _LEAST_GAIN = 200, 100, 1e-6
_RELAXATIONS = 10.0 ** -np.arange(9)
_IPOPT = Effort(explain=False, ipopt={"max_iter": 500, "tol": 1e-7})


@dataclass
class _Problem:
    sites: Sites
    judge: Judge
    optimum: Design
    model: Callable[[], pyo.ConcreteModel]
    edited: bool
    run: Run


def design_for_drivers(
    sites: Sites,
    method: str,
    builder: Builder | None,
    customize: Customize | None,
    gap: float,
    run: Run,
) -> Design:
    def model() -> pyo.ConcreteModel:
        return customized((builder or build_bilevel)(sites), customize)

    edited = builder not in (None, build_bilevel) or customize is not None
    optimum = decompose(sites, run.part(_BOUND_SHARE), gap)
    leader = plain = Leader(build_planner(sites), DECISIONS, OUTCOMES)
    try:
        leader = Leader(model(), DECISIONS, OUTCOMES, build_bilevel(sites), RULES) if edited else plain
    except BeyondKernelError as reason:
        return _by_model_alone(sites, model(), optimum, str(reason), run)
    searching = run.part(_SEARCH_SHARE)
    judge = Judge(sites, leader, run.threads, CHECK_GAP if leader.decisions <= MOST_DENSE else 1e-7)
    problem, history = _Problem(sites, judge, optimum, model, edited, searching), list[dict[str, Any]]()
    best = judge.evaluate(judge.allowed(optimum.layout.added))
    kept: Trial | None = None
    # The paper's heuristic answers with the point at which it settles, even if it passed a better one.
    settles = method == "alternating" and not edited
    for step, trial in METHODS[method](problem):
        kept = trial if kept is None or settles else min(kept, trial, key=lambda each: each.score)
        value = np.nan if trial.score.violation else leader.objective(trial.score)
        history.append(
            {
                "step": step,
                "objective": value,
                "total_time": trial.layout.total_time,
                "spending": trial.layout.spending,
                "seconds": run.seconds,
            }
        )
        run.report(f"{step}: best {leader.objective(kept.score):,.8g}")
    best = best if kept is None else kept
    if best.score.violation:
        best = judge.descend(best.layout.added, Run(), _EVALUATIONS)
    added = best.layout.added
    if not edited:
        added = sites.afforded(added)
    final = judge.score(Traffic(sites, Run(threads=run.threads)).under(added, "user"))
    if final.score.violation:
        raise InfeasibleError("no design that was found keeps, at its true equilibrium", leader.broken(final.x))
    objective, bound = leader.objective(final.score), optimum.bound if leader.restricts(plain) else None
    proven = bound is not None and objective - bound <= gap * abs(objective)
    return Design(final.layout, objective, bound, Status.OPTIMAL if proven else searching.status(), history)


def _descent(problem: _Problem) -> Iterator[tuple[str, Trial]]:
    """From the system-optimal design, from no expansion, and from random changes to the best so far."""
    sites, judge, run = problem.sites, problem.judge, problem.run
    if judge.leader.decisions > MOST_DENSE and not problem.edited:
        yield from _separable_descent(problem)
        return
    best = judge.descend(problem.optimum.layout.added, run, _EVALUATIONS)
    yield "from the system optimum", best
    random = np.random.default_rng(run.seed)
    typical = np.where(sites.expandable, np.maximum(problem.optimum.layout.added, judge.added(judge.unit) / 2), 0.0)
    starts = int(np.clip(_WORK / (_EVALUATIONS * len(typical)), _FEWEST_STARTS, _MOST_STARTS))
    for start in range(starts):
        if run.stopped:
            return
        changed = random.random(len(typical)) < (1.0 if start % 2 else 0.25)
        drawn = typical * random.choice([0.0, 1.0], len(typical)) * random.uniform(0, 4, len(typical))
        added = np.clip(np.where(changed, drawn, best.layout.added) * (start > 0), sites.least, sites.affordable)
        trial = judge.descend(sites.afforded(added), run, _EVALUATIONS)
        best = min(best, trial, key=lambda each: each.score)
        yield f"from random start {start}" if start else "from no expansion", trial
    yield "from the best", judge.descend(best.layout.added, run, 2 * _EVALUATIONS)


def _separable_descent(problem: _Problem) -> Iterator[tuple[str, Trial]]:
    """For many sites. Sasaki's step, with each delay weighted to give the exact gradient, is a way down."""
    sites, judge, run = problem.sites, problem.judge, problem.run
    best, share = judge.evaluate(problem.optimum.layout.added), 1.0
    yield "the system optimum's design", best
    for step in range(1, _MOST_STEPS + 1):
        flow, added = best.layout.flow, best.layout.added
        weight = 1 + np.divide(judge.rerouting(), flow, out=np.zeros(len(flow)), where=flow > 0)
        direction = best_for_flows(sites, flow, np.maximum(weight, 0.0)) - added
        while (trial := judge.evaluate(added + share * direction)).score >= best.score:
            share /= 2
            if share < 1e-3 or run.stopped:
                return
        gain, best, share = best.score.cost - trial.score.cost, trial, min(1.5 * share, 1.0)
        yield f"step {step}", best
        if gain < 0.1 * _LEAST_GAIN * best.score.cost or run.stopped:
            return


def _alternating(problem: _Problem) -> Iterator[tuple[str, Trial]]:
    """Section 3.3: the best capacities for the flows, and the equilibrium for the capacities, in turn."""
    sites, judge = problem.sites, problem.judge
    # A new link would never get a flow, so it starts as in the system-optimal design.
    new = sites.curves.capacity < 1e-3 * sites.instance.network.pair_load.mean()
    trial = judge.evaluate(judge.allowed(np.where(new, problem.optimum.layout.added, sites.least)))
    for iteration in range(1, _MOST_ALTERNATIONS + 1):
        before, trial = trial, judge.evaluate(judge.allowed(best_for_flows(sites, trial.layout.flow)))
        yield f"iteration {iteration}", trial
        change = np.abs(trial.layout.added - before.layout.added)[sites.expandable] / judge.unit
        if change.max() <= 1e-5 or problem.run.stopped:
            return


def _by_model(problem: _Problem) -> Iterator[tuple[str, Trial]]:
    model = problem.model()
    for step, _ in _tightening(problem.sites, model, problem.optimum, problem.run):
        added = problem.judge.added(np.array([pyo.value(variable) for variable in expansions_of(model)]))
        yield step, problem.judge.evaluate(added)


METHODS = {"descent": _descent, "alternating": _alternating, "model": _by_model}


def _tightening(sites: Sites, model: pyo.ConcreteModel, optimum: Design, run: Run) -> Iterator[tuple[str, Solution]]:
    """Scholtes's method: each solve starts from the one before, with a tenth of the relaxation."""
    start_from(model, sites, optimum.layout)
    relaxation = model.component("relaxation")
    for value in _RELAXATIONS.tolist() if relaxation is not None else [0.0]:
        if relaxation is not None:
            relaxation.set_value(value)
        try:
            yield f"relaxation {value:g}", solve_model(model, run, _IPOPT)
        except SolverError:
            if run.stopped:
                return


def _by_model_alone(sites: Sites, model: pyo.ConcreteModel, optimum: Design, reason: str, run: Run) -> Design:
    history: list[dict[str, Any]] = []
    last: tuple[Solution, Layout] | None = None
    for step, solution in _tightening(sites, model, optimum, run):
        history.append({"step": step, "objective": solution.objective, "seconds": run.seconds})
        last = solution, layout_in(model, sites)
    if last is None:
        raise SolverError(f"{run.solver} stopped before it found a solution")

    return Design(last[1], last[0].objective, None, run.status(last[0].status), history, [model_alone(reason)], model)
