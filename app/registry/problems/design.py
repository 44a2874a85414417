from roadopt.registry.entries import ProblemEntry

ENTRY = ProblemEntry("design", "Solve a design problem of your own.", example=None, refuses=("no trips",))
