"""The commands that assign traffic."""

from typing import Any

import click

from roadopt.cli.options import COMMON, LIST, PATHS, REGIONS, run, shared_options, with_options

_COSTS = (
    click.option("--objective", metavar="user|system", help="User equilibrium or system optimum. [default: user]"),
    click.option("--toll-factor", type=float, help="Time per unit of toll. [default: 1 / value_of_time, or 0]"),
    click.option("--distance-factor", type=float, help="Time per unit of length. [default: 0]"),
)


@click.command()
@with_options(_COSTS)
@click.option("--gap", type=float, help="The relative gap to reach. [default: 1e-10 for paths]")
@click.option(
    "--method",
    metavar="NAME",
    help="paths, frank-wolfe, convex-simplex, convex-gub, geographic or model; with --theta, newton, "
    "successive-averages or model. [default: the first]",
)
@click.option("--theta", type=float, help="Find the logit equilibrium with this dispersion per unit of time.")
@PATHS
@click.option("--curve", metavar="NAME", help="bpr, quadratic or piecewise. [default: bpr]")
@click.option("--breakpoints", **LIST, help="Of piecewise, in capacities.")
@click.option("--node-curve", metavar="power|queue", help="Sasaki's (1.a) or (1.b). [default: power]")
@click.option("--period", help="Solve only this period.")
@click.option("--max-iterations", type=int, help="[default: 10000]")
@with_options(REGIONS)
@shared_options
def assign(**options: Any) -> None:
    """Find the user equilibrium, the system optimum or a logit equilibrium."""
    run("assign", options)


@click.command()
@click.option("--nodes", metavar="A,B,...", callback=lambda _, __, text: text and text.split(","), help="The area's.")
@click.option("--box", **LIST, help="x and y of one corner of the area, and of the opposite one.")
@click.option("--changes", metavar="FILE", help="A table of from, to and new values of the links' columns, or closed.")
@click.option("--method", metavar="NAME", help="focusing, extraction or whole. [default: focusing]")
@click.option("--gap", type=float, help="The excess cost to allow, as a share of the area's. [default: 5e-4]")
@click.option("--save-area", metavar="DIR", help="Save the changed area, with fixed boundary flows, as an instance.")
@with_options(_COSTS)
@with_options(COMMON)
def focus(**options: Any) -> None:
    """Change links in an area, and solve again only the traffic that passes it."""
    run("focus", options)


COMMANDS = (assign, focus)
