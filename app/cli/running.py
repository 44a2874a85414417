"""How a command of the command line runs."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import click

import roadopt
from roadopt.registry.flags import Flag

INSTANCE = (
    "INSTANCE is a network with its trips: a bundled name such as sioux-falls, a folder with links.csv and demand.csv, "
    "a workbook, TNTP, GMNS, an AequilibraE project or GraphML."
)


def with_options(options: Sequence[Flag]) -> Flag:
    def add(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return add


def run(name: str, options: dict[str, Any], show: Callable[[Any], str] = str) -> None:
    """Call the public function and print what it returns. Bad input exits with 2, and a solver's failure with 1."""
    # Imports and models make many objects that stay, so the default costs a seventh of a short run. The other two
    # numbers keep old models from piling up.
    gc.set_threshold(50_000, 5, 3)
    atexit.register(gc.freeze)  # Searching all that was imported for cycles would hold up the exit by half a second.
    warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
    try:
        result = getattr(roadopt, name)(**{key: value for key, value in options.items() if value is not None})
    except roadopt.RoadoptError as error:
        if error.result is not None:
            click.echo(show(error.result))
        click.echo(f"Error: {error}", err=True)
        sys.exit(_leaving(1 if isinstance(error, roadopt.SolverError) else 2))
    click.echo(show(result))
    _leaving(0)


def _leaving(code: int) -> int:
    """A solver that ignored the request to stop would hold up the exit."""
    from roadopt.solvers.run import solver_left_behind

    if solver_left_behind():
        os._exit(code)
    return code
