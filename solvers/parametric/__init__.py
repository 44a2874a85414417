"""A convex Pyomo model that is compiled once and solved for many values of its parameters, with its sensitivities."""
