"""Worker processes, watched from outside, since a run that hangs or dies cannot say so itself."""

import contextlib
import itertools
import os
import queue
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from roadopt.experiments.machine import hardware, versions
from roadopt.experiments.records import Outcome
from roadopt.experiments.worker import STARTED, family, forward, kill_family, send

_POLL_SECONDS, _POLLS_PER_CENSUS = 0.1, 10
_START_UP_SECONDS = 300
_LOG_BYTES = 4000
_SCARCE_MEMORY = 0.03
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
_GONE = object()


@dataclass(frozen=True)
class Job:
    """A pickled task, with the limits that its watcher needs."""

    payload: bytes
    threads: int
    deadline: float | None
    memory: float | None


class Pool:
    """Keeps idle processes, since starting one takes seconds. Any number of threads may call `run` at once."""

    def __init__(self) -> None:
        self._idle: list[_Process] = []
        self._busy: set[_Process] = set()
        self._lock = threading.Lock()
        self._closed = False

    def run(self, job: Job, unwanted: Callable[[], bool] = lambda: False) -> dict[str, Any]:
        """The fields of the job's record. It is killed as soon as it is `unwanted`."""
        process = self._take(job.threads)
        fields = process.run(job, unwanted)
        with self._lock:
            self._busy.remove(process)
            if fields.pop("reusable", False) and not self._closed:
                self._idle.append(process)
            else:
                process.close()
        return {**fields, "versions": versions() | fields.get("versions", {}), "hardware": hardware()}

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for process in self._busy:
                process.kill()
            while self._idle:
                self._idle.pop().close()

    def _take(self, threads: int) -> "_Process":
        with self._lock:
            if self._closed:
                raise RuntimeError("the pool is closed")
            while self._idle and not self._idle[-1].suits(threads):
                self._idle.pop().close()
            process = self._idle.pop() if self._idle else _Process(threads)
            self._busy.add(process)
            return process


class _Process:
    """A new interpreter: a forked one hangs in HiGHS, and `multiprocessing` would run the user's script again."""

    def __init__(self, threads: int) -> None:
        self._threads, self._replies = threads, queue.Queue[Any]()
        self._log = tempfile.TemporaryFile("a+b", buffering=0)  # noqa: SIM115
        settings = {**dict.fromkeys(_THREAD_VARIABLES, str(threads)), "PYTHONPATH": os.pathsep.join(sys.path)}
        # In a session, or on Windows a group, of its own it does not see Ctrl-C, after which half a run would pass
        # for a whole one.
        self._child: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", "from roadopt.experiments.worker import serve; serve()"],
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=self._log,
            env=os.environ | settings, start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )  # fmt: skip
        self._process = psutil.Process(self._child.pid)
        self._members = [self._process]
        threading.Thread(target=self._listen, daemon=True).start()

    def suits(self, threads: int) -> bool:
        return threads == self._threads and self._child.poll() is None

    def run(self, job: Job, unwanted: Callable[[], bool]) -> dict[str, Any]:
        self._unwanted = unwanted
        self._log.truncate(0)
        self._peak, self._began, self._kills = 0, time.monotonic(), _kills_for_memory()
        with contextlib.suppress(OSError):  # If it has died, the watch says how.
            send(self._child.stdin, (job.payload, job.deadline))
        reply = self._watch(_START_UP_SECONDS, job.memory)
        if reply == STARTED:
            self._began = time.monotonic()
            reply = self._watch(job.deadline, job.memory)
        self._log.seek(max(self._log.seek(0, os.SEEK_END) - _LOG_BYTES, 0))
        log = self._log.read().decode(errors="replace")
        seconds = time.monotonic() - self._began
        return {"wall_seconds": seconds, "peak_megabytes": round(self._peak / 1e6), "log": log, **reply}

    def kill(self) -> None:
        """A crash leaves a solver's program without a parent. The last census has it, and so has a POSIX group."""
        for member in self._members:
            kill_family(member)
        if hasattr(os, "killpg"):
            with contextlib.suppress(OSError):
                os.killpg(self._child.pid, signal.SIGKILL)

    def close(self) -> None:
        self.kill()
        self._child.wait()
        self._log.close()
        with contextlib.suppress(OSError):
            self._child.stdin.close()

    def _listen(self) -> None:
        forward(self._child.stdout, self._replies)
        self._replies.put(_GONE)

    def _watch(self, deadline: float | None, memory: float | None) -> Any:
        """The next reply, or what became of the process instead."""
        polls = itertools.count(1)
        while True:
            if next(polls) % _POLLS_PER_CENSUS == 0:  # Finding the children reads the whole table of processes.
                self._members = list({*family(self._process), *filter(psutil.Process.is_running, self._members)})
            if self._unwanted():
                return {"outcome": Outcome.CRASHED, "error": "its experiment was stopped"}
            held = _resident_bytes(self._members)
            self._peak = max(self._peak, held)
            if held > 1e9 * memory if memory else _starves_the_machine(held, self._threads):
                return {"outcome": Outcome.OUT_OF_MEMORY, "error": f"stopped when it held {held / 1e9:.2f} GB"}
            with contextlib.suppress(queue.Empty):
                reply = self._replies.get(timeout=_POLL_SECONDS)
                return self._death() if reply is _GONE else reply
            if deadline and time.monotonic() - self._began > deadline:
                return {"outcome": Outcome.TIMED_OUT, "error": f"stopped at its deadline of {deadline:g} s"}

    def _death(self) -> dict[str, Any]:
        code = self._child.wait()
        if code == -9 and _kills_for_memory() > self._kills:
            return {"outcome": Outcome.OUT_OF_MEMORY, "error": "killed by the system for want of memory"}
        cause = f"signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"exit code {code}"
        return {"outcome": Outcome.CRASHED, "error": f"its process ended with {cause}"}


def _resident_bytes(members: list[psutil.Process]) -> int:
    total = 0
    for member in members:
        with contextlib.suppress(psutil.Error):
            total += member.memory_info().rss
    return total


def _starves_the_machine(held: int, threads: int) -> bool:
    """Whether memory is about to run out, and this run holds over half of its cores' share."""
    memory = psutil.virtual_memory()
    share = min(threads / hardware()["cores"], 1) * memory.total / 2
    return memory.available < _SCARCE_MEMORY * memory.total and held > share


def _kills_for_memory() -> int:
    """How many processes Linux has killed for memory. The signal alone looks like any other kill."""
    counters = Path("/proc/vmstat")
    found = re.search(r"oom_kill (\d+)", counters.read_text()) if counters.exists() else None
    return int(found[1]) if found else 0
