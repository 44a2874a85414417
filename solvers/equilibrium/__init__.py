"""The compiled traffic equilibrium."""
