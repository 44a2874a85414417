"""The commands that assign traffic."""

from typing import Any

import click

from roadopt.cli.options import LIST, PATHS, run, shared_options


@click.command()
@click.option("--objective", metavar="user|system", help="User equilibrium or system optimum. [default: user]")
@click.option("--gap", type=float, help="The relative gap to reach. [default: 1e-10 for paths]")
@click.option(
    "--method",
    metavar="NAME",
    help="paths, frank-wolfe, convex-simplex, convex-gub or model; with --theta, newton, successive-averages "
    "or model. [default: the first]",
)
@click.option("--theta", type=float, help="Find the logit equilibrium with this dispersion per unit of time.")
@PATHS
@click.option("--toll-factor", type=float, help="Time per unit of toll. [default: 1 / value_of_time, or 0]")
@click.option("--distance-factor", type=float, help="Time per unit of length. [default: 0]")
@click.option("--curve", metavar="NAME", help="bpr, quadratic or piecewise. [default: bpr]")
@click.option("--breakpoints", **LIST, help="Of piecewise, in capacities.")
@click.option("--node-curve", metavar="power|queue", help="Sasaki's (1.a) or (1.b). [default: power]")
@click.option("--period", help="Solve only this period.")
@click.option("--max-iterations", type=int, help="[default: 10000]")
@shared_options
def assign(**options: Any) -> None:
    """Find the user equilibrium, the system optimum or a logit equilibrium."""
    run("assign", options)


COMMANDS = (assign,)
