"""The outcome `travel_time`, in a model in which that name also reaches the rows (11)."""

from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.expression import ScalarExpression


class TravelTime(ScalarExpression):
    """In an expression it is the total. Indexing it, iterating over it and switching it off or on act on `rows`."""

    def __init__(self, rows: pyo.Constraint, total: Any) -> None:
        super().__init__(expr=total)
        self.rows = rows

    def activate(self) -> None:
        self.rows.activate()

    def deactivate(self) -> None:
        self.rows.deactivate()

    def __iter__(self) -> Iterator[int]:
        return iter(self.rows)

    def __contains__(self, link: int | None) -> bool:
        return link is None or link in self.rows

    def __getitem__(self, link: int | None) -> Any:
        return self if link is None else self.rows[link]

    def __setitem__(self, link: int | None, row: Any) -> None:
        if link is None:
            self.set_value(row)
        else:
            self.rows[link] = row

    def __delitem__(self, link: int) -> None:
        del self.rows[link]
