"""Run many tasks, each saved as it finishes, on local processes or on Dask.

    city = Call("roadopt:pricing_instance", {"network": roadopt.load("sioux-falls"), "seed": 3})
    tasks = [Task("roadopt:price", {"instance": city, "time_limit": 10, "seed": s}, deadline=60) for s in (0, 1)]
    for record in run_tasks(tasks, "study", workers=2):
        if record.outcome == Outcome.FINISHED:
            print(record.result.objective, record.result.tables["history"], record.cpu_seconds)
        else:
            print(record.outcome, record.error)

A task names a function as `module:name`, or holds the function itself. Its arguments may be plain values, tables,
instances, functions such as `customize`, and `Call`s, which the worker makes first. An argument `instance` that is
a name or a path is loaded here. A function that takes `threads` or `progress` gets 1 and False by default.

It may return any nesting of numbers, text, lists, dictionaries, arrays, DataFrames and `Result`s. That is the
record's `value`, in which tuples have become lists, a table's named index columns, and results have lost their
model and pictures.

The record is saved as `out/runs/KEY.json`. The key hashes the function's code, the arguments by content, the limits,
the packages' versions and the source of roadopt's solving layers. A task whose key has a file is not run again.
"""

import contextlib
import dataclasses
import inspect
import sys
import warnings
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

import cloudpickle
from tqdm import tqdm

from roadopt.experiments.cluster import on_cluster
from roadopt.experiments.keys import Keys
from roadopt.experiments.parcels import wrapped
from roadopt.experiments.processes import Job, Pool
from roadopt.experiments.records import Outcome, Record, read_record, save_record
from roadopt.experiments.tasks import Call, Task
from roadopt.instances import Instance, load
from roadopt.instances.errors import InputError
from roadopt.instances.files import check_writable, write_files
from roadopt.instances.instance import check_count
from roadopt.result import Folder
from roadopt.solvers.run import available_cores

__all__ = ["Call", "Outcome", "Record", "Task", "run_tasks"]

RUNS = "runs"
_DEFAULTS = {"threads": 1, "progress": False}


def run_tasks(
    tasks: Sequence[Task],
    out: Folder,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    retry: bool = False,
) -> list[Record]:
    """One record per task, in the tasks' order, whatever became of each. Ctrl-C loses only the runs under way.

    `workers` is by default as many as the cores hold, given the tasks' `threads`. `scheduler` is the address of a
    Dask scheduler to use instead. `retry` runs again the saved tasks that did not finish.
    """
    return Batch(tasks).run(out, workers, scheduler, progress, retry)


class Batch:
    """Tasks with their defaults filled in, and their `keys`."""

    def __init__(self, tasks: Sequence[Task]) -> None:
        self._hashes, opened = Keys(), cache(load)
        self.tasks = [_completed(task, opened) for task in tasks]
        self.keys = [self._hashes.of(task) for task in self.tasks]

    def run(self, out: Folder, workers: int | None, scheduler: str | None, progress: bool, retry: bool) -> list[Record]:
        check_workers(workers, scheduler)
        folder, tasks = Path(out) / RUNS, dict(zip(self.keys, self.tasks, strict=True))
        check_writable(folder)
        write_files(folder, {})
        saved = filter(None, (read_record(folder, key) for key in tasks))
        records = {record.key: record for record in saved if record.outcome == Outcome.FINISHED or not retry}
        if jobs := _jobs(
            {key: task for key, task in tasks.items() if key not in records}, self._hashes, bool(scheduler)
        ):
            finishing = on_cluster(jobs, scheduler, progress) if scheduler else _on_this_machine(jobs, workers)
            bar = tqdm(total=len(tasks), initial=len(records), unit="run", disable=not progress, leave=False)
            with bar, contextlib.closing(finishing):
                for key, fields in finishing:
                    record = records[key] = save_record(folder, key, {"label": tasks[key].label, **fields})
                    if progress and record.outcome != Outcome.FINISHED:
                        bar.write(f"{tasks[key].label or key}: {record.outcome}: {record.error}", file=sys.stderr)
                    bar.update()
        return [records[key] for key in self.keys]


def check_workers(workers: int | None, scheduler: str | None) -> None:
    if workers is not None:
        check_count("workers", workers, 1)
        if scheduler:
            raise InputError("workers counts local processes; with a scheduler, the cluster decides")


def _completed(task: Task, opened: Callable[[Any], Instance]) -> Task:
    parameters = inspect.signature(task.resolved()).parameters
    arguments = dict(task.arguments)
    arguments |= {
        name: value for name, value in _DEFAULTS.items() if name in parameters and arguments.get(name) is None
    }
    if isinstance(arguments.get("instance"), str | PathLike):
        arguments["instance"] = opened(arguments["instance"])
    return dataclasses.replace(task, arguments=arguments)


def _jobs(tasks: Mapping[str, Task], hashes: Keys, with_files: bool) -> dict[str, Job]:
    """The user's own code travels with the task, so the worker runs what was hashed and needs no copy of it."""
    with contextlib.ExitStack() as undo:
        for module in hashes.modules:
            cloudpickle.register_pickle_by_value(module)
            undo.callback(cloudpickle.unregister_pickle_by_value, module)
        calls = {key: Call(task.resolved(), task.arguments) for key, task in tasks.items()}
        return {
            key: Job(
                cloudpickle.dumps(wrapped(calls[key]) if with_files else calls[key]),
                task.threads,
                task.deadline,
                task.memory,
            )
            for key, task in tasks.items()
        }


def _on_this_machine(jobs: Mapping[str, Job], workers: int | None) -> Generator[tuple[str, dict[str, Any]], None, None]:
    threads, cores = max(job.threads for job in jobs.values()), available_cores()
    workers = min(workers or max(cores // threads, 1), len(jobs))
    if workers * threads > cores:
        warnings.warn(f"{workers} x {threads} threads on {cores} cores will distort the times", stacklevel=2)
    pool, watchers = Pool(), ThreadPoolExecutor(workers)
    try:
        keys = {watchers.submit(pool.run, job): key for key, job in jobs.items()}
        for future in as_completed(keys):
            yield keys.pop(future), future.result()
    finally:
        watchers.shutdown(wait=False, cancel_futures=True)
        pool.close()
