from click import option

from roadopt.registry.entries import ProblemEntry
from roadopt.registry.flags import CAPACITY, LIST

ENTRY = ProblemEntry(
    "stage",
    "Schedule capacity over several stages.",
    example="sioux-nodes --budgets 1e4,2e4 --gap 1e-3",
    flags=(
        option(
            "--budgets", **LIST, help="The cumulative budget of each stage. [default: even steps to the instance's]"
        ),
        option("--growth", **LIST, help="Each stage's factor on the demand. [default: 1 each]"),
        option(
            "--order", **LIST, help="The stages from the most important, counted from 1. [default: last, 1, 2, ...]"
        ),
        option("--final", metavar="DIR", help="The final network, as a result of expand. [default: free]"),
        option(
            "--method",
            metavar="NAME",
            help="decomposition, geographic, descent or model, in order; or weighted.",
        ),
        option("--discount-rate", type=float, help="Per stage, for weighted. [default: 0.08]"),
        *CAPACITY,
    ),
    refuses=("no trips",),
)
