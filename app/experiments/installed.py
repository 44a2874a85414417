"""Which solvers are installed and really work."""

import tempfile
from collections.abc import Sequence
from typing import Any

import pandas as pd

from roadopt.experiments.runner import Task, run_tasks
from roadopt.solvers.backends.probe import ABILITIES, OPTIMA, abilities, fault, gives_duals, size_limit, solver_version

_USUAL = (
    "highs", "ipopt", "bonmin", "cyipopt", "cbc", "glpk", "scip", "scip_direct", "gurobi", "cplex", "cplex_direct",
    "xpress", "mosek", "baron", "knitroampl",
)  # fmt: skip
_DEADLINE_SECONDS = 90


def installed_solvers(names: Sequence[str] = (), *, progress: bool = True) -> pd.DataFrame:
    """One row per solver, the usual ones by default: its version, the kinds of model it solved, and its abilities.

    They are tried in another process, since a broken installation can crash or hang.
    """
    names = [names] if isinstance(names, str) else list(names or _USUAL)
    with tempfile.TemporaryDirectory() as folder:
        tasks = [Task(_tried, {"name": name}, _DEADLINE_SECONDS, label=name) for name in names]
        records = run_tasks(tasks, folder, workers=1, progress=progress)
    blank = {"version": "", **dict.fromkeys((*OPTIMA, "duals", *ABILITIES), False)}
    return pd.DataFrame([
        {"solver": name, **blank, "note": record.error, **(record.value or {})}
        for name, record in zip(names, records, strict=True)
    ])  # fmt: skip


def _tried(name: str) -> dict[str, Any]:
    version = solver_version(name)
    if version is None:
        return {"note": "not installed"}
    faults = {kind: fault(name, kind) for kind in OPTIMA}
    if all(faults.values()):
        return {"version": version, "note": f"installed, but fails: {faults['LP']}"}
    kinds, limited = {kind: not reason for kind, reason in faults.items()}, "" if faults["LP"] else size_limit(name)
    note = f"it refuses 6,000 variables ({limited})" * bool(limited)
    return {"version": version, **kinds, "duals": gives_duals(name), **abilities(name), "note": note}
