"""The options that commands share, and how a command runs."""

import os
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import click

import roadopt

_Command = Callable[..., None]


def _solver_options(_: click.Context, __: click.Parameter, pairs: tuple[str, ...]) -> dict[str, Any] | None:
    def typed(text: str) -> Any:
        for kind in (int, float):
            try:
                return kind(text)
            except ValueError:
                continue
        return text

    if not all("=" in pair for pair in pairs):
        raise click.BadParameter("write it as NAME=VALUE")
    return {name: typed(value) for name, _, value in (pair.partition("=") for pair in pairs)} or None


def _numbers(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> list[float] | None:
    try:
        return [float(part) for text in texts for part in text.split(",")] or None
    except ValueError:
        raise click.BadParameter("write numbers with commas between them") from None


def _count_or_word(_: click.Context, __: click.Parameter, text: str | None) -> int | str | None:
    return int(text) if text and text.isdecimal() else text


PATHS = click.option(
    "--paths", metavar="all|N", callback=_count_or_word,
    help="Of logit choice: all simple paths, or at most N per pair. [default: all up to 20,000, else 10]",
)  # fmt: skip
TRIPS = click.option("--trips", metavar="FILE", help="The demand: rows, a matrix, TNTP or FILE.omx:MATRIX.")
LIST: dict[str, Any] = {"metavar": "A,B,...", "multiple": True, "callback": _numbers}
REGIONS = (
    click.option(
        "--regions", metavar="N|COLUMN", callback=_count_or_word,
        help="Of geographic: how many, or a column of nodes.csv. [default: the column region, or else 2]",
    ),
    click.option("--benders-version", type=int, metavar="1|2", help="All origins at once, or in turn. [default: 1]"),
    click.option("--stabilise/--no-stabilise", default=None, help="Off gives the report's plain form. [default: on]"),
)  # fmt: skip
_SOLVER = (
    click.option("--solver", metavar="NAME", help="highs, ipopt, cyipopt, or any solver that Pyomo knows."),
    click.option(
        "--solver-option", "solver_options", metavar="NAME=VALUE", multiple=True, callback=_solver_options,
        help="Passed to the solver. May be repeated.",
    ),
)  # fmt: skip
COMMON = (
    click.argument("instance"),
    TRIPS,
    click.option("--time-limit", type=float, metavar="SECONDS", help="For the whole call."),
    click.option("--threads", type=int, help="[default: all cores]"),
    click.option("--seed", type=int, help="[default: 0]"),
    click.option("--out", metavar="DIR", help="Write summary.json, links.csv, other tables and pictures here."),
    click.option("--progress/--no-progress", default=None, help="Show progress on standard error. [default: on]"),
)  # fmt: skip


def with_options(options: Sequence[Callable[[_Command], _Command]]) -> Callable[[_Command], _Command]:
    def add(command: _Command) -> _Command:
        for option in reversed(options):
            command = option(command)
        return command

    return add


shared_options = with_options((*_SOLVER, *COMMON))


def run(name: str, options: dict[str, Any], show: Callable[[Any], str] = str) -> None:
    """Call the public function and print what it returns. Bad input exits with 2, and a solver's failure with 1."""
    warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
    try:
        result = getattr(roadopt, name)(**{key: value for key, value in options.items() if value is not None})
    except roadopt.RoadoptError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(1 if isinstance(error, roadopt.SolverError) else 2)
    click.echo(show(result))
    if any(thread.name == "HiGHS" for thread in threading.enumerate()):
        os._exit(0)  # A solver that ignored the request to stop would hold up the exit.
