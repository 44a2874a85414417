"""Compiles the loops of the annealing and the bound. As a program, it does so beside the rest of the kernel."""

import gc

import numpy as np

from roadopt.solvers.bounds.plateaus import find_plateaus, flows_at
from roadopt.solvers.equilibrium.by_source import SourceKernel
from roadopt.solvers.equilibrium.kernel import two_links
from roadopt.solvers.pricing.proposals import Options, no_memory
from roadopt.solvers.pricing.strides import Tariff, stride


def load_loops() -> None:
    """They get nothing to do, so the arguments need only their types."""
    kernel = SourceKernel(two_links(pairs=0))
    whole, wholes, real, reals = np.zeros(1, int), np.zeros((1, 1), int), np.zeros(1), np.zeros((1, 1))
    options = Options(whole, wholes, wholes, reals, wholes, wholes, real > 0, real, real, real > 0, real, 0.0)
    fixed = (
        kernel.settling,
        Tariff(whole, real, reals, reals, reals, 0.0, 0.0, 0.0, 0.0, real, reals),
        options,
        no_memory(options),
    )
    stride(*fixed, np.random.default_rng(0), real, reals, real, 0.0, 0.0, real[:0], 0.0)
    none = kernel.links[:0]
    find_plateaus(none, none, kernel.kinks, real, real, real, 1.0)
    flows_at(none, kernel.kinks, real, real, 1.0)


if __name__ == "__main__":
    load_loops()
    gc.freeze()  # The exit is then quick.
