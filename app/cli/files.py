"""The commands that read and write instances without solving them."""

import sys
from typing import Any

import click

from roadopt.cli.running import run, with_options
from roadopt.registry.flags import READING


@click.command()
@click.argument("instance")
@with_options(READING)
def check(**options: Any) -> None:
    """Say what an instance holds, which problems it supports, and all its faults."""

    def show(findings: Any) -> str:
        if findings.faults:
            click.echo(findings)
            sys.exit(2)
        return str(findings)

    run("check", options, show)


@click.command()
@click.argument("instance")
@click.option("--to", metavar="FORMAT", help="csv, which is the instance folder, tntp, gmns or geojson. [default: csv]")
@click.option("--out", metavar="DIR", required=True, help="Write the files here.")
@with_options(READING)
def convert(**options: Any) -> None:
    """Write an instance in another format."""
    run("convert", options, lambda files: "\n".join(map(str, files)))


COMMANDS = (check, convert)
