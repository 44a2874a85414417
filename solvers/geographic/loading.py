"""The flows of one period by geographic decomposition."""

import dataclasses

import numpy as np

from roadopt.formulations.geographic.blocks import add_cuts
from roadopt.solvers.assignment.loading import Loading, load_with
from roadopt.solvers.assignment.network import KernelNetwork
from roadopt.solvers.geographic.method import Geographic, Geography
from roadopt.solvers.run import Run, Status

_MOST_SHOWN_TERMS = 200_000


def load_by_regions(network: KernelNetwork, geography: Geography, gap: float, max_iterations: int, run: Run) -> Loading:
    """The bounds of an edited master hold for the edited problem, whose flows need not be a plain equilibrium."""
    method = Geographic(network, geography, run)
    loading = load_with(method, network, "geographic", gap, max_iterations, run)
    if method.whole is not None:
        cuts, most = method.whole.master.cuts, _MOST_SHOWN_TERMS / (10 if run.stopped else 1)
        later_terms = np.cumsum([len(cut.columns) for cut in cuts[::-1]])[::-1]
        add_cuts(method.model, (cut for cut, terms in zip(cuts, later_terms, strict=True) if terms <= most))
        method.matrix.load(method.whole.point)
    loading = dataclasses.replace(loading, bounds=method.bounds, model=method.model)
    if not geography.edited:
        return loading
    lower, upper = method.bounds[-1]["lower_bound"], method.bounds[-1]["upper_bound"]
    short = Status.ITERATION_LIMIT if len(method.bounds) > max_iterations else Status.STALLED
    status = Status.OPTIMAL if upper - lower <= gap * abs(upper) else run.status(short)
    return dataclasses.replace(loading, objective=upper, gap=None, status=status)
