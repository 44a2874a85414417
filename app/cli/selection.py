"""The command that chooses which links to build."""

from typing import Any

import click

from roadopt.cli.options import run, shared_options


@click.command()
@click.option("--budget-share", type=float, help="The budget, as a share of the cost of all candidates.")
@click.option("--budget", type=float, help="The budget, in the units of build_cost. [default: the instance's]")
@click.option("--method", metavar="NAME", help="branch-and-bound or milp. [default: branch-and-bound]")
@click.option("--gap", type=float, help="The relative gap to prove. [default: 1e-6]")
@click.option("--lines", type=int, help="Tangents per link in the MILP. [default: 16]")
@shared_options
def select(**options: Any) -> None:
    """Choose which links to build for the least travel time."""
    run("select", options)


COMMANDS = (select,)
