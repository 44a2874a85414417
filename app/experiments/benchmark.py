"""Models against solvers."""

import inspect
import io
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import pyomo.environ as pyo
from matplotlib.figure import Figure

from roadopt.experiments import comparison
from roadopt.experiments.grid import Case, read_cases
from roadopt.experiments.keys import Keys
from roadopt.experiments.measuring import measure
from roadopt.experiments.problems import Function, check_options, model_function
from roadopt.experiments.runner import Task
from roadopt.experiments.study import errors_of, table_text, tabulate, task_of
from roadopt.instances.errors import InputError, keeping
from roadopt.instances.files import csv_bytes, write_files
from roadopt.instances.instance import check_amount, check_count
from roadopt.result import Folder
from roadopt.solvers.backends.answer import DEFAULT_GAP

_SOLVING: dict[str, Any] = {
    "solver": "highs", "solver_options": None, "gap": DEFAULT_GAP, "time_limit": 60, "threads": 1, "seed": 0,
}  # fmt: skip
_TEXTS = ("kind", "sense", "status", "note")
_COUNTS = ("variables", "integers", "constraints", "nonzeros", "nodes")
_NUMBERS = (
    *_COUNTS, "build_seconds", "first_solution_seconds", "solve_seconds", "objective", "bound", "gap", "violation",
)  # fmt: skip
_PRINTED = ("model", "contender", "seed", "status", "objective", "gap", "nodes", "solve_seconds")


@dataclass(frozen=True, eq=False, repr=False)
class Benchmark:
    """One row per run, one per kind of model and contender, and one per claim that another run contradicts."""

    runs: pd.DataFrame
    summary: pd.DataFrame
    disagreements: pd.DataFrame

    def profiles(self) -> Figure:
        return comparison.draw_profiles(self.runs)

    def __repr__(self) -> str:
        runs = self.runs.assign(status=self.runs["status"].fillna(self.runs["outcome"]))[list(_PRINTED)]
        runs["nodes"] = runs["nodes"].map("{:,.0f}".format, na_action="ignore")
        parts = [table_text(runs), *errors_of(self.runs)]
        if self.summary.empty:
            return "\n\n".join([*parts, *self.runs["note"].dropna().unique(), "There is nothing to compare."])
        verdict = (
            f"Solvers disagree\n{table_text(self.disagreements)}" if len(self.disagreements) else "No solvers disagree."
        )
        return "\n\n".join([*parts, f"Shifted geometric means\n{table_text(self.summary)}", verdict])


def bench(
    problem: Folder | Function | pyo.Block,
    instances: Iterable[Any] | None = None,
    *,
    solvers: Sequence[str] | None = None,
    grid: Mapping[str, Iterable[Any]] | None = None,
    options: Mapping[str, Any] | None = None,
    deadline: float | None = None,
    memory: float | None = None,
    out: Folder | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    retry: bool = False,
    progress: bool = True,
) -> Benchmark:
    """Give each model to each of the `solvers`, such as `["highs", "highs presolve=off", "cbc"]`, and compare them.

    The rest is as in `experiment`, but `problem` may be a Pyomo model or a function that builds one. The options
    are those of the builder, `customize`, and those of `solve`. The time limit is 60 s by default.
    """
    if isinstance(problem, pyo.Block):
        problem = _builder_of(problem)
    if solvers is not None:
        if "solver" in (grid or {}):
            raise InputError("give the solvers once, not in the grid too")
        grid = {**(grid or {}), "solver": solvers}
    cases = read_cases(problem, instances=instances, grid=grid, options=options, deadline=deadline, memory=memory)
    planned = _planned(cases)
    runs = tabulate(planned, out, workers, scheduler, retry, progress)
    benchmark = _compared(runs)
    if out is not None:
        with keeping(benchmark, out):
            picture = io.BytesIO()
            benchmark.profiles().savefig(picture, format="png", dpi=130)
            tables = {f"{name}.csv": csv_bytes(table) for name, table in vars(benchmark).items()}
            tables["runs.csv"] = csv_bytes(benchmark.runs.astype(dict.fromkeys(_COUNTS, "Int64")))
            write_files(Path(out), {**tables, "profiles.png": picture.getvalue()})
    return benchmark


def _builder_of(model: pyo.Block) -> Function:
    def build() -> pyo.Block:
        return model  # Each run unpickles a copy of its own.

    build.__name__ = model.name
    return build


def _planned(cases: Sequence[Case]) -> list[tuple[dict[str, Any], Task]]:
    tasks = [_task(case) for case in cases]
    settings = [_SOLVING | {name: value for name, value in case.columns.items() if value is not None} for case in cases]
    models = _model_names(cases, tasks)
    choices = pd.DataFrame(settings)[["solver_options", "gap", "time_limit", "threads"]].groupby(pd.Series(models))
    varied = [str(name) for name, counts in choices.nunique(dropna=False).items() if counts.max() > 1]
    planned = []
    for model, case, columns, task in zip(models, cases, settings, tasks, strict=True):
        contender = " ".join(
            [columns["solver"], *(f"{name}={columns[name]}" for name in varied if columns[name] not in (None, ""))]
        )
        planned.append(({"model": model, "contender": contender, **case.columns, **columns}, task))
    return planned


def _task(case: Case) -> Task:
    builder = model_function(case.problem)
    only_solving = _SOLVING.keys() - inspect.signature(builder).parameters  # A user's builder may want the seed too.
    building = {name: value for name, value in case.arguments.items() if name not in only_solving}
    check_options(builder, building, ["customize", *_SOLVING])
    solving = {
        name: usual if case.arguments.get(name) is None else case.arguments[name] for name, usual in _SOLVING.items()
    }
    check_amount("gap", solving["gap"])
    check_count("threads", solving["threads"], 1)
    arguments = {name: solving.pop(name) for name in ("solver", "threads")}
    arguments |= {"problem": case.problem, "building": building, "solving": solving}
    return task_of(case, measure, arguments, solving["time_limit"])


def _model_names(cases: Sequence[Case], tasks: Sequence[Task]) -> list[str]:
    """Different models that would have the same name, such as two unnamed instances, are numbered."""
    names, keys, namesakes = [], Keys(), dict[str, list[str]]()
    for case, task in zip(cases, tasks, strict=True):
        building = task.arguments["building"]
        own = {name: value for name, value in case.columns.items() if name in building or name not in _SOLVING}
        words = [str(own.pop(name)) for name in ("problem", "instance") if name in own]
        name = " ".join([*words, *(f"{option.removeprefix('instance_')}={value}" for option, value in own.items())])
        seen, content = namesakes.setdefault(name, []), keys.digest([case.problem, building])
        seen += [content] * (content not in seen)
        names.append(f"{name} #{seen.index(content) + 1}" if seen.index(content) else name)
    return names


def _compared(runs: pd.DataFrame) -> Benchmark:
    """The measurements come in a fixed order, with every column there even if no run had a value for it."""
    measured = [*_TEXTS[:3], *_NUMBERS, *runs.columns.intersection(["true_objective"]), "note"]
    before = list(runs.columns[: list(runs).index("outcome") + 1])
    runs = runs.reindex(columns=[*before, *measured, *runs.columns.drop([*before, *measured], errors="ignore")])
    runs = runs.astype(dict.fromkeys(_NUMBERS, float) | dict.fromkeys(_TEXTS, object))
    conflicts = comparison.disagreements(runs)
    runs.insert(len(before), "solved", comparison.solved(runs, conflicts.index))
    runs.insert(len(before) + 1, "disagrees", runs.index.isin(conflicts.index))
    return Benchmark(runs, comparison.summary(runs), conflicts.reset_index(drop=True))
