"""The commands that design a network."""

from typing import Any

import click

from roadopt.cli.options import LIST, PATHS, REGIONS, run, shared_options, with_options

_CAPACITY = (
    click.option(
        "--curve", metavar="NAME", help="bpr, quadratic or, for the planner's routes, piecewise. [default: bpr]"
    ),
    click.option("--breakpoints", **LIST, help="Of piecewise, in capacities."),
    click.option(
        "--cost-per-length", type=float, help="Let every link be expanded, at this cost per capacity and length."
    ),
    click.option(
        "--gap",
        type=float,
        help="The relative gap to prove for a system-optimal design. [default: 1e-6, or 1e-4 for geographic]",
    ),
    *REGIONS,
)


@click.command()
@click.option("--method", metavar="NAME", help="hybrid, milp or binary-search. [default: hybrid]")
@click.option("--formulation", metavar="NAME", help="tight or paper. [default: tight]")
@click.option("--lines", type=int, help="Tangents per link. [default: 8]")
@click.option("--levels", type=int, help="Levels per toll. [default: 3]")
@click.option("--valid-inequality/--no-valid-inequality", default=None, help="In binary-search. [default: on]")
@click.option("--design", metavar="FILE", help="Evaluate this design, such as an earlier links.csv.")
@shared_options
def price(**options: Any) -> None:
    """Choose tolls, access and new links for the most profit."""
    run("price", options)


@click.command()
@click.option("--rate", **LIST, help="Shares of AVs, one per stage. [default: 0,0.1,0.25,0.5,0.75,0.9,1]")
@click.option(
    "--strategy", metavar="NAME", help="optimal, incremental, long-term, hybrid, joint, base or all. [default: optimal]"
)
@click.option("--period", help="Design for this period alone, not the whole day.")
@click.option("--horizon", type=float, help="The rate that long-term and hybrid aim for. [default: the last below 1]")
@click.option("--weights", **LIST, help="Of the stages' costs in the objective. [default: 1 each]")
@click.option("--capacity-gain", **LIST, help="Coefficients of the rate, its square, ... [default: 0.1636,0.5087]")
@click.option("--value-of-time", type=float, help="[default: the instance's]")
@click.option("--upgrade-cost", type=float, help="Per unit of length of each direction. [default: 0]")
@click.option("--budget", type=float, help="For the upgrades. [default: the instance's]")
@click.option("--formulation", metavar="NAME", help="tight or paper. [default: tight]")
@click.option("--method", metavar="NAME", help="outer-approximation or minlp. [default: outer-approximation]")
@click.option("--gap", type=float, help="The relative gap to prove for each stage. [default: 1e-4]")
@shared_options
def dedicate(**options: Any) -> None:
    """Choose roads for automated vehicles alone, at one stage of the transition or several."""
    run("dedicate", options)


@click.command()
@click.option("--follower", metavar="user|system", help="Who chooses the routes. [default: user]")
@click.option(
    "--method",
    metavar="NAME",
    help="descent, alternating or model for user; decomposition, geographic or model for system.",
)
@click.option("--budget", type=float, help="[default: the instance's]")
@click.option("--cost-weight", type=float, help="Time per unit of cost in the objective. [default: the instance's]")
@click.option("--sweep-budgets", **LIST, help="Also solve for each of these budgets.")
@click.option("--sweep-weights", **LIST, help="Also solve for each of these cost weights, with no budget.")
@with_options(_CAPACITY)
@shared_options
def expand(**options: Any) -> None:
    """Choose how much capacity to add to links and nodes."""
    run("expand", options)


@click.command()
@click.option("--budgets", **LIST, help="The cumulative budget of each stage. [default: even steps to the instance's]")
@click.option("--growth", **LIST, help="Each stage's factor on the demand. [default: 1 each]")
@click.option("--order", **LIST, help="The stages from the most important, counted from 1. [default: last, 1, 2, ...]")
@click.option("--final", metavar="DIR", help="The final network, as a result of expand. [default: free]")
@click.option(
    "--method", metavar="NAME", help="decomposition, geographic or model, which are lexicographic, or weighted."
)
@click.option("--discount-rate", type=float, help="Per stage, for weighted. [default: 0.08]")
@with_options(_CAPACITY)
@shared_options
def stage(**options: Any) -> None:
    """Schedule capacity over several stages."""
    run("stage", options)


@click.command()
@click.option("--theta", **LIST, help="Dispersion per unit of time. Several make a sweep. [default: 0.95]")
@click.option("--control", **LIST, help="Weight of the expansion ratio. Several make a sweep. [default: 1]")
@PATHS
@click.option("--saturation", metavar="delay|length", help="How a path's V/C is averaged. [default: delay]")
@click.option("--method", metavar="NAME", help="gradient, hooke-jeeves or model. [default: gradient]")
@click.option("--starts", type=int, help="Starting plans of the method gradient. [default: 10]")
@click.option("--design", metavar="FILE", help="Evaluate this plan, such as an earlier links.csv.")
@shared_options
def reliability(**options: Any) -> None:
    """Add link capacity for the most unblocked reliability, under logit route choice."""
    run("reliability", options)


COMMANDS = (price, dedicate, expand, stage, reliability)
