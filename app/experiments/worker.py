"""The program that makes runs, one after another. Tasks come in on standard input, and replies go out pickled."""

import contextlib
import faulthandler
import gc
import itertools
import os
import pickle
import queue
import sys
import tempfile
import threading
import time
import traceback
from pathlib import Path
from typing import IO, Any

import psutil

from roadopt.experiments.machine import solver_versions
from roadopt.experiments.parcels import unwrapped
from roadopt.experiments.records import Outcome, packed
from roadopt.instances.errors import RoadoptError
from roadopt.solvers.run import solver_left_behind

STARTED = "started"
_GRACE_SECONDS = 30


def family(process: psutil.Process) -> list[psutil.Process]:
    """The process after its descendants, such as a solver's program."""
    with contextlib.suppress(psutil.Error):
        return [*process.children(recursive=True), process]
    return []


def kill_family(process: psutil.Process) -> None:
    for member in family(process):
        with contextlib.suppress(psutil.Error):
            member.kill()


def forward(stream: IO[bytes], inbox: "queue.Queue[Any]") -> None:
    """Pass on messages until the other side is gone."""
    with stream, contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            inbox.put(pickle.load(stream))


def send(stream: IO[bytes], message: object) -> None:
    pickle.dump(message, stream)
    stream.flush()


def _attempt(payload: bytes, deadline: float | None, replies: IO[bytes]) -> dict[str, Any]:
    try:
        task = pickle.loads(payload)
        versions = solver_versions(task.arguments)
        if task.arguments.get("time_limit") is not None:  # Or a process's first run would spend its time on this.
            from roadopt.solvers.equilibrium.kernel import load_kernel

            load_kernel()
        send(replies, STARTED)
        if deadline:  # If the runner has been killed, only this ends a hang in compiled code.
            faulthandler.dump_traceback_later(deadline + _GRACE_SECONDS, exit=True)
        began, used = time.perf_counter(), sum(os.times()[:4])
        with tempfile.TemporaryDirectory(prefix="roadopt-", ignore_cleanup_errors=True) as folder:
            value = packed(unwrapped(task, Path(folder))())
        times = {"wall_seconds": time.perf_counter() - began, "cpu_seconds": round(sum(os.times()[:4]) - used, 2)}
    except BaseException as error:
        if not isinstance(error, RoadoptError):
            traceback.print_exc()
        return {"outcome": _outcome(error), "error": f"{type(error).__name__}: {error}".removesuffix(": ")}
    return {"outcome": Outcome.FINISHED, "value": value, "versions": versions, **times}


def _outcome(error: BaseException) -> Outcome:
    if isinstance(error, MemoryError) or "std::bad_alloc" in str(error):
        return Outcome.OUT_OF_MEMORY
    return Outcome.REFUSED if isinstance(error, RoadoptError) else Outcome.CRASHED


def serve() -> None:
    # The pipes move aside, so that what a solver prints or reads cannot disturb them.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    faulthandler.enable()
    gc.set_threshold(50_000, 5, 3)  # As on the command line.
    inbox = queue.Queue[tuple[bytes, float | None]]()

    def listen() -> None:
        forward(requests, inbox)
        kill_family(psutil.Process())  # The runner is gone, and nobody would save the answer.

    threading.Thread(target=listen, daemon=True).start()
    for number in itertools.count():
        reply = _attempt(*inbox.get(), replies)
        faulthandler.cancel_dump_traceback_later()
        sys.stdout.flush()
        # A solver that ignored its time limit would take a core from the next run.
        busy = solver_left_behind()
        send(replies, {**reply, "reusable": reply["outcome"] in (Outcome.FINISHED, Outcome.REFUSED) and not busy})
        gc.collect()  # Models are full of cycles, and would count against the next run's memory.
        if not number:
            gc.freeze()  # What the first run has imported need not be searched for cycles again.
