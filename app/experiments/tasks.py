"""What is to be run."""

import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from roadopt.instances.errors import InputError
from roadopt.instances.instance import check_amount


@dataclass(frozen=True, eq=False)
class Call:
    """A function, or its name as in `roadopt:town`, with keyword arguments. Those that are calls are made first."""

    function: str | Callable[..., Any]
    arguments: Mapping[str, Any] = field(default_factory=dict)

    def resolved(self) -> Callable[..., Any]:
        if callable(self.function):
            return self.function
        try:
            return pkgutil.resolve_name(self.function)
        except (ImportError, AttributeError, ValueError) as error:
            raise InputError(f"cannot import the function {self.function!r}: {error}") from error

    def __call__(self) -> Any:
        given = {name: value() if isinstance(value, Call) else value for name, value in self.arguments.items()}
        return self.resolved()(**given)


@dataclass(frozen=True, eq=False)
class Task(Call):
    """A call whose process is killed after `deadline` seconds, or once it holds more than `memory` gigabytes."""

    deadline: float | None = None
    _: KW_ONLY
    memory: float | None = None
    label: str = ""

    def __post_init__(self) -> None:
        for name in ("deadline", "memory"):
            if getattr(self, name) is not None:
                check_amount(name, getattr(self, name), positive=True)

    @property
    def threads(self) -> int:
        threads = self.arguments.get("threads")
        return threads if isinstance(threads, int) and threads > 0 else 1
