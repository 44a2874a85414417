"""Logit stochastic user equilibrium on a fixed set of paths."""
