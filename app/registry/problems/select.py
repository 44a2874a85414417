from click import option

from roadopt.registry.entries import ProblemEntry

ENTRY = ProblemEntry(
    "select",
    "Choose which links to build for the least travel time.",
    example="sioux-pricing-8 --budget-share 0.2",
    flags=(
        option("--budget-share", type=float, help="The budget, as a share of the cost of all candidates."),
        option("--budget", type=float, help="The budget, in the units of build_cost. [default: the instance's]"),
        option("--method", metavar="NAME", help="branch-and-bound or milp. [default: branch-and-bound]"),
        option("--gap", type=float, help="The relative gap to prove. [default: 1e-6]"),
        option("--lines", type=int, help="Tangents per link in the MILP. [default: 16]"),
    ),
    defaults={"solver": "highs"},
    refuses=(
        "no trips",
        "periods",
        "elastic demand",
        "values of time",
        "class weights",
        "node times",
        "empty links",
        "turns",
        "preload",
    ),
)
