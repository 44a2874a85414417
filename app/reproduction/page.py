"""The report as one HTML file. The template escapes all text."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from roadopt.reproduction.comparison import Verdict, last_digit
from roadopt.reproduction.parts import Picture, Section, Table

_MOST_ROWS = 100
_MARKS = {Verdict.MATCHED: "=", Verdict.DIFFERING: "≠", Verdict.NOT_COMPARABLE: "vs"}


@dataclass(frozen=True)
class _Cell:
    """`note` numbers the reason under the table, and `off` says by how much a differing number does."""

    text: str
    numeric: bool
    paper: str = ""
    verdict: str = ""
    note: int = 0
    off: str = ""


def render(sections: Sequence[Section], **heading: Any) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.tests["picture"] = lambda part: isinstance(part, Picture)
    template = environment.from_string(Path(__file__).with_name("report.html").read_text("utf-8"))
    return template.render(sections=sections, laid_out=_laid_out, marks=_MARKS, **heading)


def _laid_out(table: Table) -> dict[str, Any]:
    verdicts = [] if table.verdicts is None else table.verdicts.to_dict("records")
    placed = {(cell["position"], cell["quantity"]): cell for cell in verdicts if pd.notna(cell["position"])}
    judged = {position for position, _ in placed}
    notes = list(dict.fromkeys((cell["verdict"], cell["reason"]) for cell in placed.values()))
    rows = [
        [_cell(value, placed.get((position, column)), notes) for column, value in row.items()]
        for position, row in enumerate(table.rows.to_dict("records"))
        if position < _MOST_ROWS or position in judged
    ]
    return {
        "headings": {
            str(name).replace("_percent", " (%)").replace("_", " "): pd.api.types.is_numeric_dtype(column)
            for name, column in table.rows.items()
        },
        "rows": rows,
        "notes": notes,
        "more_rows": len(table.rows) - len(rows),
        "more_numbers": len(verdicts) - len(placed),
    }


def _cell(value: Any, verdict: Mapping[Any, Any] | None, notes: list[tuple[str, str]]) -> _Cell:
    if verdict is None:
        return _Cell(_text(value), isinstance(value, Real))
    paper, note = verdict["paper"], notes.index((verdict["verdict"], verdict["reason"])) + 1
    if "e" in paper:
        return _Cell(_text(value), True, paper, verdict["verdict"], note)
    # Ours gets a digit more than the paper's, so that the verdict can be checked by eye.
    places = round(-math.log10(last_digit(paper)))
    exact = verdict["verdict"] != Verdict.NOT_COMPARABLE and value % 1
    ours = f"{value:,.{places + 1}f}" if exact else _text(value)
    differs = verdict["verdict"] == Verdict.DIFFERING and float(paper)
    off = f"{verdict['difference'] / abs(float(paper)):+.2%}" if differs else ""
    return _Cell(ours, True, f"{float(paper):,.{places}f}", verdict["verdict"], note, off)


def _text(value: Any) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, Real):
        return str(value)
    size = abs(float(value))
    return f"{value:,.0f}" if 1000 <= size < 1e12 else f"{value:.4g}" if size >= 0.01 else f"{value:.3g}"
