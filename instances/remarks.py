"""What reading and solving have to say besides their errors: what was used, assumed, left unused or doubted."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, NamedTuple

Kind = Literal["used", "assumed", "unused", "doubt"]


class Remark(NamedTuple):
    """One that is made `aloud` is also a Python warning. `about` names the columns that it accounts for."""

    text: str
    kind: Kind = "doubt"
    aloud: bool = True
    about: tuple[str, ...] = ()


_listeners: ContextVar[tuple[list[Remark], ...]] = ContextVar("listeners", default=())
_quiet = ContextVar("quiet", default=False)


@contextmanager
def listening(quietly: bool = False) -> Iterator[list[Remark]]:
    """Collect this thread's remarks. `warnings.catch_warnings` would take those of other threads too."""
    heard: list[Remark] = []
    token, quiet = _listeners.set((*_listeners.get(), heard)), _quiet.set(quietly or _quiet.get())
    try:
        yield heard
    finally:
        _listeners.reset(token)
        _quiet.reset(quiet)


def remark(text: str, kind: Kind = "doubt", aloud: bool = True, about: Iterable[object] = ()) -> None:
    made = Remark(text, kind, aloud, tuple(map(str, about)))
    for heard in _listeners.get():
        heard.append(made)
    if aloud and not _quiet.get():
        warnings.warn(text, stacklevel=2)


def warnings_among(remarks: Iterable[Remark]) -> list[str]:
    return list(dict.fromkeys(each.text for each in remarks if each.aloud))
