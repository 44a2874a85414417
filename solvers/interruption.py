"""Ending the building of a model at the time limit or at Ctrl-C.

Pyomo and a user's own builder never look at the clock. So another thread raises an exception in theirs, as Ctrl-C
itself would, and the half-built model is thrown away.
"""

import ctypes
import logging
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from roadopt.solvers.backends.answer import NoSolutionError
from roadopt.solvers.run import CURRENT_RUN, Run

# A model that takes no more processor time than this is always finished, so a limit of 0 still gives a small answer.
_ALWAYS_SECONDS, _POLL_SECONDS = 0.7, 0.05
_raise_in = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_ulong, ctypes.py_object)(
    ("PyThreadState_SetAsyncExc", ctypes.pythonapi)
)


class _Abandoned(BaseException):
    """No `except Exception` on its way up catches it."""


logging.getLogger("pyomo.core").addFilter(lambda _: not isinstance(sys.exception(), _Abandoned))
_watched = threading.local()


@contextmanager
def interruptible() -> Iterator[None]:
    """Raises `NoSolutionError` if the call's run stops meanwhile. The work must change nothing but its result."""
    if (run := CURRENT_RUN.get()) is None or getattr(_watched, "already", False):
        yield
        return
    watchdog, _watched.already = _Watchdog(run), True
    try:
        try:
            watchdog.start()
            yield
        finally:
            watchdog.end()
    except _Abandoned:
        watchdog.dismiss()  # The exception may have come on the way to `end`.
        cause = "the run was interrupted" if run.interrupted else "the time limit came"
        raise NoSolutionError(f"{cause} while the model was being built") from None
    finally:
        _watched.already = False


class _Watchdog(threading.Thread):
    def __init__(self, run: Run) -> None:
        super().__init__(name="watchdog", daemon=True)
        self._call, self._builder = run, threading.get_ident()
        self._done, self._lock = threading.Event(), threading.Lock()
        self._raised_at: list[tuple[FrameType, int]] = []

    def run(self) -> None:
        began = time.process_time()
        while not self._done.wait(_POLL_SECONDS):
            if self._is_loading_code():
                began = time.process_time()
            elif self._call.stopped and time.process_time() - began > _ALWAYS_SECONDS:
                with self._lock:  # It is raised again and again, since a bare `except` in Pyomo can swallow it.
                    if not (self._done.is_set() or self._is_unwinding()):
                        self._raise()

    def dismiss(self) -> None:
        with self._lock:
            self._done.set()

    def end(self) -> None:
        self.dismiss()
        if self._raised_at:  # Python looks for it at the next call, unless it has been swallowed.
            raise _Abandoned

    def _is_unwinding(self) -> bool:
        """Clean-up on the exception's way must not meet another."""
        handled: Any = sys._current_exceptions().get(self._builder)
        handled = handled[1] if isinstance(handled, tuple) else handled  # It is a tuple in Python 3.11.
        while handled is not None and not isinstance(handled, _Abandoned):
            handled = handled.__context__
        return handled is not None

    def _raise(self) -> None:
        """Not where the last one may still be on its way, nor between the work's end and that of the `with`.

        Nothing would catch it there.
        """
        frames = traceback.walk_stack(sys._current_frames().get(self._builder))
        places = [(frame, frame.f_lasti) for frame, _ in frames]
        if places[0] not in self._raised_at and places[0][0].f_globals.get("__name__") != "contextlib":
            self._raised_at = places
            _raise_in(self._builder, _Abandoned)

    def _is_loading_code(self) -> bool:
        """A module that is half imported, or a function half compiled, would break later calls."""
        if not self._call.stopped:
            return False
        frames = traceback.walk_stack(sys._current_frames().get(self._builder))
        return any(frame.f_globals.get("__name__", "").startswith(("importlib", "numba")) for frame, _ in frames)
