"""Reusable Pyomo blocks, one idea each."""
