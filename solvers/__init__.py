"""Solver back ends, the equilibrium kernel and the outer loops."""
