"""Gives the design of any method a bound, and tightens that while time is left."""

from collections.abc import Callable

import numpy as np

from roadopt.solvers.bounds.boxes import Guess, tighten
from roadopt.solvers.bounds.cuts import Cut
from roadopt.solvers.bounds.measures import objective_floor
from roadopt.solvers.bounds.rivals import load_rivals
from roadopt.solvers.design.drivers import Wardrop
from roadopt.solvers.design.rules import Box
from roadopt.solvers.equilibrium.kernel import Kernel, two_links
from roadopt.solvers.equilibrium.loading import load_for_search
from roadopt.solvers.equilibrium.sensitivity import class_response
from roadopt.solvers.equilibrium.split import Splits
from roadopt.solvers.pricing import loading
from roadopt.solvers.pricing.relaxation import Relaxation
from roadopt.solvers.pricing.steps import Answer
from roadopt.solvers.pricing.uncongested import is_uncongested
from roadopt.solvers.run import Run

# With up to so many links the bound repays time. The search then gets these seconds, or this share if that is more.
_FEW_LINKS, _SEARCH_SECONDS, _SEARCH_SHARE = 16, 15.0, 0.15
_TREE_SHARE = 0.98


def load_pricing(threads: int) -> None:
    """Compile what the search and the bound need, or load it from disk."""
    load_for_search(threads, _load_own_parts, loading.__name__)
    loading.load_loops()


def _load_own_parts() -> None:
    kernel, ones = Kernel(two_links()), np.ones(2)
    kernel.solve()
    class_response(kernel.trips, kernel.paths, kernel.surcharge, kernel.links, kernel.flow)
    Splits.of(kernel, constant=np.ones(2, dtype=bool))
    load_rivals(kernel)
    Cut(0.0, ones).charged(np.ones((1, 2)), np.ones(1), Box(ones, ones))


def bounded(answer: Answer, method: Callable[[Answer], None]) -> None:
    """The method, and then one relaxation of all designs together."""
    method(answer)
    _bound(answer, answer.run, branching=False)


def certified(answer: Answer, method: Callable[[Answer], None]) -> None:
    """The method, and then branch and bound until the time limit."""
    whole = answer.run
    if len(answer.problem.tollable) <= _FEW_LINKS and _can_bound(answer) and not is_uncongested(answer.problem):
        answer.run = whole.within(max(_SEARCH_SECONDS, _SEARCH_SHARE * whole.remaining))
    method(answer)
    answer.run = whole
    _bound(answer, whole.part(_TREE_SHARE), branching=True)


def _can_bound(answer: Answer) -> bool:
    problem = answer.problem
    usual = isinstance(problem.drivers, Wardrop) and problem.setting.curve != "piecewise"
    return usual and bool(np.isfinite(answer.judge.rules.box).all())


def _bound(answer: Answer, run: Run, branching: bool) -> None:
    problem, judge = answer.problem, answer.judge
    if answer.proven or not _can_bound(answer) or answer.too_late_for_extras:
        return
    measure = objective_floor(judge, answer.best.decisions, len(problem.tollable))
    if measure.constant > -np.inf:
        box = Box(problem.bounds[0], judge.rules.box.upper)
        tighten(
            answer,
            lambda: Relaxation(problem, measure, run),
            box,
            Guess.first(box.upper, problem.drivers.networks),
            run,
            branching,
        )
