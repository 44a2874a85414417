"""The manual's table of what each command takes. `python -m roadopt.reports.support` prints it."""

from roadopt.instances.support import FEATURES
from roadopt.registry import PROBLEMS, REFUSALS


def support_table() -> str:
    """As Markdown. A variant, such as a method, has a row only if it refuses more than its command."""
    header = ["", *(description for _, description, _ in FEATURES.values())]
    rows = [
        [f"`{name}`" if name in PROBLEMS else name, *("no" if feature in refused else "yes" for feature in FEATURES)]
        for name, refused in REFUSALS.items()
    ]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (header, ["---"] * len(header), *rows))


if __name__ == "__main__":
    print(support_table())
