"""The package's own errors."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from importlib import import_module
from types import ModuleType
from typing import Any


class RoadoptError(Exception):
    """Base class of every error that roadopt raises on purpose. If saving failed, `result` is what was to be saved."""

    result: Any = None


class InputError(RoadoptError, ValueError):
    """An instance, a file or an option cannot be used. The message says where and why.

    `faults` has a line for each fault that was found, of which the message names the first.
    """

    def __init__(self, message: str = "", faults: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.faults = list(faults) or [message]


class InfeasibleError(RoadoptError):
    """No design keeps the rules, and `conflict` names constraints that cannot hold together.

    If that is not `proven`, a search found no such design, and `conflict` is what its closest one breaks.
    """

    def __init__(self, message: str, conflict: Sequence[str] = (), proven: bool = True) -> None:
        super().__init__(f"{message}: {listing(conflict, 12)}" if conflict else message)
        self.conflict, self.proven = list(conflict), proven


class SolverError(RoadoptError):
    """A solver failed, or stopped before it had any answer."""


_found: ContextVar[list[InputError] | None] = ContextVar("found", default=None)


@contextmanager
def all_faults() -> Iterator[None]:
    """Let `fault` return within this block, and raise all that it was told as one error when the outermost ends."""
    if _found.get() is not None:
        yield
        return
    found: list[InputError] = []
    token = _found.set(found)
    try:
        yield
    except InputError as error:
        found.append(error)
    finally:
        _found.reset(token)
    if found:
        faults = list(dict.fromkeys(line for error in found for line in error.faults))
        others = "; `roadopt check` lists the other faults" if faults != found[0].faults else ""
        raise InputError(f"{found[0]}{others}", faults) from found[0].__cause__


def fault(error: InputError) -> None:
    """Raise an error after which reading could go on. Within `all_faults` it does go on."""
    if (found := _found.get()) is None:
        raise error
    found.append(error)


def faults_so_far() -> bool:
    """Whether tables may hold stand-ins for faulty cells, from which nothing should be concluded."""
    return bool(_found.get())


@contextmanager
def going_on(place: str = "") -> Iterator[None]:
    """An input error ends only this block, and counts as a `fault` in `place`."""
    try:
        yield
    except InputError as error:
        fault(InputError(f"{place}: {error}") if place else error)


@contextmanager
def keeping(result: object, place: object) -> Iterator[None]:
    """Whatever goes wrong while a result is saved, the error holds the result."""
    try:
        yield
    except RoadoptError as error:
        error.result = result
        raise
    except Exception as cause:  # Such as a picture that cannot be drawn.
        failure = InputError(f"{place}: the result cannot be saved: {type(cause).__name__}: {cause}")
        failure.result = result
        raise failure from cause


def optional(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(f"{module} is not installed; install roadopt with the extra {extra}") from error


def listing(items: Sequence[object], limit: int = 5, separator: str = ", ") -> str:
    """The first few items, and how many more there are."""
    shown = separator.join(str(item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown}{separator}and {len(items) - limit} more"


def suggestion(word: str, known: Iterable[str]) -> str:
    """A remark to append to a message, if `word` looks like a slip for a known one."""
    spellings = {name.casefold(): name for name in known}
    close = get_close_matches(word.casefold(), list(spellings), n=1, cutoff=0.75)
    return f" (did you mean {spellings[close[0]]!r}?)" if close else ""


def check_choice(option: str, value: str, known: Iterable[str]) -> None:
    choices = list(known)
    if value not in choices:
        hint = suggestion(str(value), choices)
        raise InputError(f"unknown {option} {value!r}{hint}; choose from {listing(choices, 30)}")
