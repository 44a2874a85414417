"""Back ends that solve a Pyomo model."""
