"""One runner for many runs, and the experiments and benchmarks that are built on it."""
