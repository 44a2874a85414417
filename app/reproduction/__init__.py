"""The papers' experiments, repeated and set beside their printed numbers."""
