"""The command line. Each command passes on the options that were given to the function of the same name."""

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


_PATHS = click.option(
    "--paths", metavar="all|N", callback=_count_or_word,
    help="Of logit choice: all simple paths, or at most N per pair. [default: all up to 20,000, else 10]",
)  # fmt: skip
_LIST: dict[str, Any] = {"metavar": "A,B,...", "multiple": True, "callback": _numbers}
_SHARED = (
    click.argument("instance"),
    click.option("--trips", metavar="FILE", help="The demand, where the network file has none."),
    click.option("--solver", metavar="NAME", help="highs, ipopt, cyipopt, or any solver that Pyomo knows."),
    click.option(
        "--solver-option", "solver_options", metavar="NAME=VALUE", multiple=True, callback=_solver_options,
        help="Passed to the solver. May be repeated.",
    ),
    click.option("--time-limit", type=float, metavar="SECONDS", help="For the whole call."),
    click.option("--threads", type=int, help="[default: all cores]"),
    click.option("--seed", type=int, help="[default: 0]"),
    click.option("--out", metavar="DIR", help="Write summary.json, links.csv, other tables and pictures here."),
    click.option("--progress/--no-progress", default=None, help="Show progress on standard error. [default: on]"),
)  # fmt: skip


_CAPACITY = (
    click.option(
        "--curve", metavar="NAME", help="bpr, quadratic or, for the planner's routes, piecewise. [default: bpr]"
    ),
    click.option("--breakpoints", **_LIST, help="Of piecewise, in capacities."),
    click.option(
        "--cost-per-length", type=float, help="Let every link be expanded, at this cost per capacity and length."
    ),
    click.option("--gap", type=float, help="The relative gap to prove for a system-optimal design. [default: 1e-6]"),
)


def _options(options: Sequence[Callable[[_Command], _Command]]) -> Callable[[_Command], _Command]:
    def add(command: _Command) -> _Command:
        for option in reversed(options):
            command = option(command)
        return command

    return add


_shared_options = _options(_SHARED)


def _run(name: str, options: dict[str, Any]) -> None:
    """Bad input exits with 2, and a solver's failure with 1."""
    warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
    try:
        result = getattr(roadopt, name)(**{key: value for key, value in options.items() if value is not None})
    except roadopt.RoadoptError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(1 if isinstance(error, roadopt.SolverError) else 2)
    click.echo(result)
    if any(thread.name == "HiGHS" for thread in threading.enumerate()):
        os._exit(0)  # A solver that ignored the request to stop would hold up the exit.


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(roadopt.__version__, prog_name="roadopt")
def main() -> None:
    """Road network design, checked at the true equilibrium.

    INSTANCE is a bundled name such as sioux-pricing-8, an instance folder, or a TNTP file or folder.
    """


@main.command()
@click.option("--method", metavar="NAME", help="hybrid, milp or binary-search. [default: hybrid]")
@click.option("--formulation", metavar="NAME", help="tight or paper. [default: tight]")
@click.option("--lines", type=int, help="Tangents per link. [default: 8]")
@click.option("--levels", type=int, help="Levels per toll. [default: 3]")
@click.option("--valid-inequality/--no-valid-inequality", default=None, help="In binary-search. [default: on]")
@click.option("--design", metavar="FILE", help="Evaluate this design, such as an earlier links.csv.")
@_shared_options
def price(**options: Any) -> None:
    """Choose tolls, access and new links for the most profit."""
    _run("price", options)


@main.command()
@click.option("--objective", metavar="user|system", help="User equilibrium or system optimum. [default: user]")
@click.option("--gap", type=float, help="The relative gap to reach. [default: 1e-10 for paths]")
@click.option(
    "--method",
    metavar="NAME",
    help="paths, frank-wolfe, convex-simplex, convex-gub or model; with --theta, newton, successive-averages "
    "or model. [default: the first]",
)
@click.option("--theta", type=float, help="Find the logit equilibrium with this dispersion per unit of time.")
@_PATHS
@click.option("--toll-factor", type=float, help="Time per unit of toll. [default: 1 / value_of_time, or 0]")
@click.option("--distance-factor", type=float, help="Time per unit of length. [default: 0]")
@click.option("--curve", metavar="NAME", help="bpr, quadratic or piecewise. [default: bpr]")
@click.option("--breakpoints", **_LIST, help="Of piecewise, in capacities.")
@click.option("--node-curve", metavar="power|queue", help="Sasaki's (1.a) or (1.b). [default: power]")
@click.option("--period", help="Solve only this period.")
@click.option("--max-iterations", type=int, help="[default: 10000]")
@_shared_options
def assign(**options: Any) -> None:
    """Find the user equilibrium, the system optimum or a logit equilibrium."""
    _run("assign", options)


@main.command()
@click.option("--rate", **_LIST, help="Shares of AVs, one per stage. [default: 0,0.1,0.25,0.5,0.75,0.9,1]")
@click.option(
    "--strategy", metavar="NAME", help="optimal, incremental, long-term, hybrid, joint, base or all. [default: optimal]"
)
@click.option("--period", help="Design for this period alone, not the whole day.")
@click.option("--horizon", type=float, help="The rate that long-term and hybrid aim for. [default: the last below 1]")
@click.option("--weights", **_LIST, help="Of the stages' costs in the objective. [default: 1 each]")
@click.option("--capacity-gain", **_LIST, help="Coefficients of the rate, its square, ... [default: 0.1636,0.5087]")
@click.option("--value-of-time", type=float, help="[default: the instance's]")
@click.option("--upgrade-cost", type=float, help="Per unit of length of each direction. [default: 0]")
@click.option("--budget", type=float, help="For the upgrades. [default: the instance's]")
@click.option("--formulation", metavar="NAME", help="tight or paper. [default: tight]")
@click.option("--method", metavar="NAME", help="outer-approximation or minlp. [default: outer-approximation]")
@click.option("--gap", type=float, help="The relative gap to prove for each stage. [default: 1e-4]")
@_shared_options
def dedicate(**options: Any) -> None:
    """Choose roads for automated vehicles alone, at one stage of the transition or several."""
    _run("dedicate", options)


@main.command()
@click.option("--follower", metavar="user|system", help="Who chooses the routes. [default: user]")
@click.option(
    "--method", metavar="NAME", help="descent, alternating or model for user; decomposition or model for system."
)
@click.option("--budget", type=float, help="[default: the instance's]")
@click.option("--cost-weight", type=float, help="Time per unit of cost in the objective. [default: the instance's]")
@click.option("--sweep-budgets", **_LIST, help="Also solve for each of these budgets.")
@click.option("--sweep-weights", **_LIST, help="Also solve for each of these cost weights, with no budget.")
@_options(_CAPACITY)
@_shared_options
def expand(**options: Any) -> None:
    """Choose how much capacity to add to links and nodes."""
    _run("expand", options)


@main.command()
@click.option("--budgets", **_LIST, help="The cumulative budget of each stage. [default: even steps to the instance's]")
@click.option("--growth", **_LIST, help="Each stage's factor on the demand. [default: 1 each]")
@click.option("--order", **_LIST, help="The stages from the most important, counted from 1. [default: last, 1, 2, ...]")
@click.option("--final", metavar="DIR", help="The final network, as a result of expand. [default: free]")
@click.option("--method", metavar="NAME", help="decomposition or model, which are lexicographic, or weighted.")
@click.option("--discount-rate", type=float, help="Per stage, for weighted. [default: 0.08]")
@_options(_CAPACITY)
@_shared_options
def stage(**options: Any) -> None:
    """Schedule capacity over several stages."""
    _run("stage", options)


@main.command()
@click.option("--theta", **_LIST, help="Dispersion per unit of time. Several make a sweep. [default: 0.95]")
@click.option("--control", **_LIST, help="Weight of the expansion ratio. Several make a sweep. [default: 1]")
@_PATHS
@click.option("--saturation", metavar="delay|length", help="How a path's V/C is averaged. [default: delay]")
@click.option("--method", metavar="NAME", help="gradient, hooke-jeeves or model. [default: gradient]")
@click.option("--starts", type=int, help="Starting plans of the method gradient. [default: 10]")
@click.option("--design", metavar="FILE", help="Evaluate this plan, such as an earlier links.csv.")
@_shared_options
def reliability(**options: Any) -> None:
    """Add link capacity for the most unblocked reliability, under logit route choice."""
    _run("reliability", options)
