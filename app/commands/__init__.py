"""The public functions, one module for each command. None imports another."""
