"""A plan of expansions at its equilibrium: its objective, and the gradient of that."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from roadopt.formulations.reliability.problem import Problem, Reliability
from roadopt.solvers.logit.equilibrium import Traffic, newton


@dataclass(frozen=True, eq=False)
class Plan:
    problem: Problem
    expansion: np.ndarray
    traffic: Traffic

    @classmethod
    def of(cls, problem: Problem, expansion: np.ndarray, near: "Plan | None" = None) -> Self:
        """Solve the equilibrium, starting from that of a plan `near` this one."""
        start = None if near is None else near.traffic.flow
        return cls(problem, expansion, newton(problem.widened(expansion), start=start))

    @property
    def ratio(self) -> np.ndarray:
        """Each link's V/C."""
        return np.maximum(self.traffic.flow, 0.0) / (self.problem.capacity + self.expansion)

    @cached_property
    def reliability(self) -> Reliability:
        return self.problem.reliability(self.ratio, self.traffic.share)

    @property
    def expansion_ratio(self) -> float:
        return float(self.problem.price @ self.expansion)

    @property
    def objective(self) -> float:
        """F of (8)."""
        return self.reliability.network - self.problem.control * self.expansion_ratio

    def gradient(self) -> np.ndarray:
        """The derivative of F by the expansions, with the drivers' response, for one linear solve.

        F depends on the links through their V/C alone. Widening by dy changes that as a flow of
        −J⁻¹ (V/C · dy) would, where J is the Jacobian of the equilibrium.
        """
        problem, traffic, of_paths = self.problem, self.traffic, self.reliability.paths
        paths, capacity = problem.choice.paths, problem.capacity + self.expansion
        chance = problem.importance[paths.pair] * traffic.share  # (6)
        by_ratio = -problem.saturation.derivative(self.ratio, chance * (of_paths > 0))
        by_time = -problem.choice.theta * (paths.used_by @ (chance * paths.centred(of_paths, traffic.share)))
        by_flow = by_ratio / capacity + by_time * traffic.slope
        return -self.ratio * traffic.respond(by_flow, transposed=True) - problem.control * problem.price
