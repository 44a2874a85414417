from click import option

from roadopt.registry.entries import ProblemEntry
from roadopt.registry.flags import BREAKPOINTS, OBJECTIVE, PATHS, REGIONS
from roadopt.registry.options import SolverOptions

ENTRY = ProblemEntry(
    "assign",
    "Find the user equilibrium, the system optimum or a logit equilibrium.",
    example="sioux-falls --out flows",
    flags=(
        OBJECTIVE,
        option("--gap", type=float, help="The relative gap to reach. [default: 1e-10 for paths]"),
        option(
            "--method",
            metavar="NAME",
            help="paths, frank-wolfe, convex-simplex, convex-gub, geographic or model; with --theta, newton, "
            "successive-averages or model. [default: the first]",
        ),
        option("--theta", type=float, help="Find the logit equilibrium with this dispersion per unit of time."),
        PATHS,
        BREAKPOINTS,
        option("--period", help="Solve only this period."),
        option("--max-iterations", type=int, help="[default: 10000]"),
        option("--keep-paths", is_flag=True, default=None, help="Add the table of the paths in use."),
        option(
            "--select-link",
            "select_links",
            metavar="FROM,TO|POSITION",
            multiple=True,
            callback=lambda _, __, texts: (
                [int(text) if text.isdecimal() else text.split(",") for text in texts] or None
            ),
            help="Add the tables of the trips that use this link. May be repeated.",
        ),
        option("--skims", is_flag=True, default=None, help="Add time, distance and toll between zones, also as OMX."),
        *REGIONS,
    ),
    shared=SolverOptions,
    variants_refuse={
        "logit assignment": ("no trips",),
        "the method geographic": ("no trips", "elastic demand", "turns"),
    },
)
