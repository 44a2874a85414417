"""The command line. Each command passes on the options that were given to the function of the same name."""

import click

import roadopt
from roadopt.cli import experiments, files, problems, reproduction


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(roadopt.__version__, prog_name="roadopt")
def main() -> None:
    """Road network design, checked at the true equilibrium.

    INSTANCE is a bundled name such as sioux-pricing-8, an instance folder or workbook, TNTP, GMNS, an
    AequilibraE project or GraphML.
    """


for module in (problems, experiments, files, reproduction):
    for command in module.COMMANDS:
        main.add_command(command)
