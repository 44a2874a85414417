"""What the user asks for, what a paper's module answers with, and the finished runs."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from roadopt.experiments.runner import Outcome, Record, Task
from roadopt.instances import Instance
from roadopt.reproduction.parts import Part

# A run is killed if it takes twice its limit and this much more, in which the kernel can compile.
_GRACE_SECONDS = 120


@dataclass(frozen=True)
class Request:
    """`instance` is None for the bundled one. `original` is the user's word that theirs is the paper's own."""

    instance: Instance | None = None
    quick: bool = False
    original: bool = False
    time_limit: float | None = None

    def limit(self, full: float, quick: float) -> float:
        return float(self.time_limit or (quick if self.quick else full))

    def obstacles(self, bundled: str = "") -> dict[str, str]:
        """Why no number can be compared, if so. `bundled` says how the bundled instance differs from the paper's."""
        reason = bundled if self.instance is None else "" if self.original else "The instance is not the paper's."
        return {"*": reason} if reason else {}


class UnfinishedError(Exception):
    """A section needs a run that has no answer."""


@dataclass(frozen=True)
class Runs:
    """The records, by the keys of a study's tasks."""

    tasks: Mapping[Hashable, Task]
    records: Mapping[Hashable, Record]

    def __getitem__(self, key: Hashable) -> Any:
        record = self.records[key]
        if record.outcome != Outcome.FINISHED:
            raise UnfinishedError(f"the run “{self.tasks[key].label}” has no answer: {record.error}")
        return record.value

    def finished(self, kind: type | tuple[type, ...]) -> dict[Any, Any]:
        """The answers of the runs whose keys are of a kind. One that failed is left out, unless all did."""
        keys = [key for key in self.records if isinstance(key, kind)]
        done = [key for key in keys if self.records[key].outcome == Outcome.FINISHED]
        return {key: self[key] for key in done or keys}

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(
            {
                "run": self.tasks[key].label,
                "outcome": str(record.outcome),
                "status": _status(record),
                "time_limit": self.tasks[key].arguments.get("time_limit"),
                "wall_seconds": record.wall_seconds,
                "cpu_seconds": record.cpu_seconds,
                "error": record.error,
                "file": f"runs/{record.key}.json",
            }
            for key, record in self.records.items()
        )


@dataclass(frozen=True, kw_only=True)
class Study:
    """One paper's runs, and how each section of its report follows from them.

    `seconds` is what the runs are expected to take on one core, with the bundled instance.
    """

    title: str
    citation: str
    instance: Instance
    tasks: Mapping[Hashable, Task]
    sections: Mapping[str, Callable[[Runs], Iterable[Part]]]
    seconds: float
    left_out: Sequence[str] = field(default_factory=list)


def task(label: str, function: str | Callable[..., Any], time_limit: float, **arguments: Any) -> Task:
    deadline = 2 * time_limit + _GRACE_SECONDS
    return Task(function, {**arguments, "time_limit": time_limit}, deadline, label=label)


def _status(record: Record) -> str:
    """A task returns a result, or a dictionary with a `status`."""
    return record.result.status if record.result else (record.value or {}).get("status", "")
