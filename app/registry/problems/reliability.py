from click import option

from roadopt.registry.entries import ProblemEntry
from roadopt.registry.flags import LIST, PATHS

ENTRY = ProblemEntry(
    "reliability",
    "Add link capacity for the most unblocked reliability, under logit route choice.",
    example="hou-7",
    flags=(
        option("--theta", **LIST, help="Dispersion per unit of time. Several make a sweep. [default: 0.95]"),
        option("--control", **LIST, help="Weight of the expansion ratio. Several make a sweep. [default: 1]"),
        PATHS,
        option("--saturation", metavar="delay|length", help="How a path's V/C is averaged. [default: delay]"),
        option("--method", metavar="NAME", help="gradient, hooke-jeeves or model. [default: gradient]"),
        option("--starts", type=int, help="Starting plans of the method gradient. [default: 10]"),
        option("--design", metavar="FILE", help="Evaluate this plan, such as an earlier links.csv."),
    ),
    refuses=("no trips",),
)
