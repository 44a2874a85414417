"""A design that no single link, and no exchange of one for another, improves."""

import numpy as np

from roadopt.solvers.design.judge import Judge
from roadopt.solvers.design.reading import Trial, best_of
from roadopt.solvers.design.search import Search, beats
from roadopt.solvers.run import Run

# Good enough to rank designs. The one that is kept is solved exactly.
_ROUGH_GAP = 1e-6


def locally_best(judge: Judge, start: Trial, run: Run) -> Trial:
    rough = judge.quick(judge.drivers.threads, _ROUGH_GAP)
    greedy = _greedy(rough, rough.evaluate(start.decisions, start), run)
    found = Search(rough, run, patient=True).improve(greedy)
    judge.equilibria += rough.equilibria
    return best_of([start, judge.evaluate(found.decisions, found)])


def _greedy(judge: Judge, best: Trial, run: Run) -> Trial:
    """Add the link that gains most for its share of the rules' limits, while any does.

    A link seldom gains more once others are built, so its last gain is checked only when it is the largest.
    """
    rules, count = judge.rules, len(best.decisions)
    size = np.maximum(rules.rows.toarray(), 0.0).T @ np.divide(
        1, rules.limit, out=0 * rules.limit, where=rules.limit > 0
    )
    worth, current = np.where(best.decisions < rules.box.upper, np.inf, -np.inf), np.zeros(count, dtype=bool)
    while worth.max() > 0 and not run.stopped and not best.score.violation:
        link = int(worth.argmax())
        more = rules.moved(best.decisions, link, 1, rules.box)
        if more is None or not rules.permits(more) or not beats(judge.score(more), best.score):
            worth[link] = -np.inf
        elif current[link]:
            best, worth[link], current[:] = judge.evaluate(more), -np.inf, False
        else:
            worth[link], current[link] = (best.score.cost - judge.score(more).cost) / (size[link] or 1e-9), True
    return best
