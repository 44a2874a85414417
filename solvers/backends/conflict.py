"""Which constraints make a model infeasible."""

from collections import defaultdict

import numpy as np
from pyomo.core.expr import identify_variables

from roadopt.instances.errors import InfeasibleError
from roadopt.solvers.backends.answer import Verdict
from roadopt.solvers.backends.highs import solve_matrix
from roadopt.solvers.backends.matrix import Matrix
from roadopt.solvers.run import Run

_SECONDS, _SECONDS_PER_TEST = 15.0, 2.0
_MOST_ROWS_NAMED = 4


def infeasibility(matrix: Matrix, run: Run) -> InfeasibleError:
    """The error for an infeasible model, which names a set of constraints that cannot hold together.

    Rows are dropped, whole components first and then halves, while the rest stays provably infeasible. So
    the set is always a true conflict, and it is irreducible unless time ran out.
    """
    crossed = np.flatnonzero(matrix.lower > matrix.upper)
    if len(crossed):
        return InfeasibleError("the bounds of a variable cross", [matrix.variables[i].name for i in crossed])
    clock = Run(time_limit=_SECONDS, threads=1)
    problem = matrix.replace(cost=np.zeros_like(matrix.cost))

    def infeasible(candidate: Matrix) -> bool:
        test = Run(time_limit=min(clock.remaining, _SECONDS_PER_TEST), threads=1)
        return solve_matrix(candidate, test).verdict is Verdict.INFEASIBLE

    relaxation = problem.replace(integer=np.zeros_like(matrix.integer))
    problem = relaxation if infeasible(relaxation) else problem
    kept = np.arange(len(matrix.constraints))
    groups = sorted(_by_component(matrix, kept).values(), key=len, reverse=True)
    while groups and not (clock.stopped or run.interrupted):
        run.report(f"looking for the conflict among {len(kept)} constraints")
        group = groups.pop(0)
        rest = np.setdiff1d(kept, group)
        if infeasible(problem.only_rows(rest)):
            kept = rest
        elif len(group) > 1:
            groups += [group[: len(group) // 2], group[len(group) // 2 :]]
    return InfeasibleError("the model is infeasible; these cannot hold together", _names(matrix, kept))


def _by_component(matrix: Matrix, rows: np.ndarray) -> dict[str, list[int]]:
    groups = defaultdict(list)
    for row in rows.tolist():
        groups[matrix.constraints[row].parent_component().name].append(row)
    return groups


def _names(matrix: Matrix, rows: np.ndarray) -> list[str]:
    names = []
    for component, group in sorted(_by_component(matrix, rows).items(), key=lambda item: len(item[1])):
        few = len(group) <= _MOST_ROWS_NAMED
        names += [matrix.constraints[row].name for row in group] if few else [f"{component} ({len(group)} rows)"]
    variables = (variable for row in rows for variable in identify_variables(matrix.constraints[row].body))
    fixed = {f"{variable.name} fixed at {variable.value:g}": None for variable in variables if variable.fixed}
    return [*names, *fixed]
