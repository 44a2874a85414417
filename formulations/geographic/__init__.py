"""The master problem of geographic decomposition."""
