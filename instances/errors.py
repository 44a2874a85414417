"""The package's own errors."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class RoadoptError(Exception):
    """Base class of every error that roadopt raises on purpose."""


class InputError(RoadoptError, ValueError):
    """An instance, a file or an option cannot be used. The message says where and why."""


class InfeasibleError(RoadoptError):
    """A model has no solution. `conflict` names constraints that cannot hold together."""

    def __init__(self, message: str, conflict: Sequence[str] = ()) -> None:
        super().__init__(f"{message}: {listing(conflict, 12)}" if conflict else message)
        self.conflict = list(conflict)


class SolverError(RoadoptError):
    """A solver failed, or stopped before it had any answer."""


def listing(items: Sequence[object], limit: int = 5, separator: str = ", ") -> str:
    """The first few items, and how many more there are."""
    shown = separator.join(str(item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown}{separator}and {len(items) - limit} more"


def suggestion(word: str, known: Iterable[str]) -> str:
    """A remark to append to a message, if `word` looks like a slip for a known one."""
    close = get_close_matches(word, list(known), n=1, cutoff=0.75)
    return f" (did you mean {close[0]!r}?)" if close else ""


def check_choice(option: str, value: str, known: Iterable[str]) -> None:
    choices = list(known)
    if value not in choices:
        hint = suggestion(str(value), choices)
        raise InputError(f"unknown {option} {value!r}{hint}; choose from {listing(choices, 30)}")
