from click import option

from roadopt.registry.entries import ProblemEntry
from roadopt.registry.flags import CAPACITY, CERTIFY, LIST

ENTRY = ProblemEntry(
    "expand",
    "Choose how much capacity to add to links and nodes.",
    example="sasaki-10 --follower system",
    flags=(
        option("--follower", metavar="user|system", help="Who chooses the routes. [default: user]"),
        option(
            "--method",
            metavar="NAME",
            help="descent, alternating or model for user; decomposition, geographic, descent or model for system.",
        ),
        option("--budget", type=float, help="[default: the instance's]"),
        option("--cost-weight", type=float, help="Time per unit of cost in the objective. [default: the instance's]"),
        option("--sweep-budgets", **LIST, help="Also solve for each of these budgets."),
        option("--sweep-weights", **LIST, help="Also solve for each of these cost weights, with no budget."),
        CERTIFY,
        *CAPACITY,
    ),
    refuses=("no trips",),
)
