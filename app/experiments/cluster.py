"""Runs on Dask. Tasks and records travel as messages, so no disk is shared."""

import sys
from collections.abc import Generator, Mapping
from functools import cache
from typing import Any

from roadopt.experiments.machine import versions
from roadopt.experiments.processes import Job, Pool
from roadopt.experiments.records import Outcome
from roadopt.instances.errors import InputError, SolverError, listing


def on_cluster(
    jobs: Mapping[str, Job], scheduler: str, progress: bool
) -> Generator[tuple[str, dict[str, Any]], None, None]:
    """Each job's key and record, as they finish. Dask gives the jobs of a lost worker to another."""
    try:
        import distributed
    except ImportError as error:
        raise InputError("a scheduler needs Dask; install roadopt's extra dask") from error
    try:
        distributed.comm.get_address_host(scheduler)  # A client with a malformed one hangs at exit.
        client = distributed.Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from error
    with client:
        if progress and not client.nthreads():
            print(f"\nWaiting for a worker to join {scheduler}", file=sys.stderr)
        keys = {client.submit(_run, job, versions(), pure=False): key for key, job in jobs.items()}
        for future in distributed.as_completed(keys, loop=client.loop):
            try:
                fields = future.result()
            except distributed.KilledWorker:
                fields = {"outcome": Outcome.CRASHED, "error": "every Dask worker that tried this run died"}
            except distributed.CancelledError as error:
                raise SolverError(f"lost the scheduler at {scheduler}; the finished runs are saved") from error
            yield keys.pop(future), fields
            future.release()


def _run(job: Job, expected: Mapping[str, str]) -> dict[str, Any]:
    """On a worker. The run has a process of its own there too, so it cannot take the worker down.

    Dask cannot stop a task, but marks it as cancelled once its client has gone.
    """
    import distributed

    found = versions()
    differences = [
        f"{name} is {found.get(name)}, not {one}" for name, one in expected.items() if found.get(name) != one
    ]
    if differences:
        raise InputError(f"a Dask worker's software differs from this machine's: {listing(differences)}")
    worker = distributed.get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    return _pool().run(job, unwanted=lambda: task.state == "cancelled")


@cache
def _pool() -> Pool:
    return Pool()
