"""What a named solver says about its search, beyond the solution."""

import math
import re
from typing import Any, NamedTuple

_NUMBER = r"([-+]?\d[\d.]*(?:e[-+]?\d+)?)"


class Report(NamedTuple):
    """`within_gap` is set if the solver proved the gap that was asked for, but does not call that optimal."""

    bound: float | None = None
    nodes: int | None = None
    first_solution_seconds: float | None = None
    within_gap: bool = False


def read_report(family: str | None, solver: Any, results: Any, sense: int) -> Report:
    """`sense` is -1 if the model maximises."""
    log = getattr(solver, "_log", None) or ""
    if family == "cbc":
        return _cbc(log, sense)
    if family == "glpk":
        return _glpk(log)
    bound = _finite(results.problem.lower_bound if sense == 1 else results.problem.upper_bound)
    inner = getattr(solver, "_solver_model", None)
    if family == "scip" and inner is not None:
        return Report(bound, inner.getNTotalNodes(), min(map(inner.getSolTime, inner.getSols()), default=None))
    nodes = _finite(results.solver.statistics.branch_and_bound.number_of_created_subproblems)
    return Report(bound, None if nodes is None else int(nodes))


def _cbc(log: str, sense: int) -> Report:
    """CBC logs the model as a minimisation, and Pyomo's reading of it gives a maximum's bound the wrong sign."""
    bounds = _numbers(rf"Partial search .*best possible {_NUMBER}", log)
    if slack := _numbers(rf"Exiting as integer gap of {_NUMBER}", log):
        bounds = [best - slack[-1] for best in _numbers(rf"Search completed - best objective {_NUMBER}", log)]
    nodes = _numbers(rf"Enumerated nodes: +{_NUMBER}", log)
    found = _numbers(rf"Integer solution of .*\({_NUMBER} seconds\)", log)
    return Report(sense * bounds[-1] if bounds else None, int(nodes[-1]) if nodes else None, min(found, default=None))


def _glpk(log: str) -> Report:
    """Its lines of progress end with the bound and the open and closed nodes, and carry no times."""
    lines = re.findall(r"^\+ *\d+: .*[<>]= +(\S+).*\((\d+); (\d+)\)$", log, flags=re.MULTILINE)
    if not lines:
        return Report()
    bound, open_nodes, closed_nodes = lines[-1]
    return Report(_finite(bound), int(open_nodes) + int(closed_nodes), within_gap="MIP GAP TOLERANCE REACHED" in log)


def _numbers(pattern: str, log: str) -> list[float]:
    return [float(text) for text in re.findall(pattern, log)]


def _finite(value: Any) -> float | None:
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    return number if math.isfinite(number) else None
