"""Bounds for design problems that hold at the true equilibrium, however roughly their parts are solved."""
