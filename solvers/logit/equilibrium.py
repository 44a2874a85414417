"""The link flows x that equal their own logit loading X, by Newton's method or by successive averages."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import LinearOperator, gmres

from roadopt.formulations.logit.choice import Choice

# It is told the gap of each iteration, and may end the solve.
Stop = Callable[[float], bool]

GAP = 1e-10
_ROUNDING = 4 * float(np.finfo(float).eps)
_MOST_DENSE_LINKS = 1500
_MOST_STEPS, _MOST_WARM_STEPS, _MOST_HALVINGS = 200, 15, 50
_THETA_GROWTH, _STAGE_GAP = 5.0, 1e-3


@dataclass(frozen=True, eq=False)
class Traffic:
    """Link flows, their times, and the path shares that drivers choose at those times."""

    choice: Choice
    flow: np.ndarray
    time: np.ndarray
    share: np.ndarray
    logsum: np.ndarray
    loaded: np.ndarray

    @classmethod
    def at(cls, choice: Choice, flow: np.ndarray) -> Self:
        """Newton's steps may pass through negative flows, which take the time of an empty link."""
        time = choice.curves.time(np.maximum(flow, 0.0))
        share, logsum = choice.shares(time)
        return cls(choice, flow, time, share, logsum, choice.link_flows(share))

    @property
    def gap(self) -> float:
        """(17) made relative: |X − x| / |X|."""
        return float(np.linalg.norm(self.loaded - self.flow) / np.linalg.norm(self.loaded))

    @property
    def rounding_gap(self) -> float:
        """The gap that the last digit of the times causes, since theta magnifies it."""
        trip_time = self.loaded @ self.time / self.choice.load.sum()
        return _ROUNDING * (1 + self.choice.theta * float(trip_time))

    @property
    def slope(self) -> np.ndarray:
        """The derivative of each link's time by its flow."""
        return (self.flow > 0) * self.choice.curves.slope(np.maximum(self.flow, 0.0))

    def settles(self, gap: float) -> bool:
        return self.gap <= max(gap, self.rounding_gap)

    def respond(self, change: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Solve J z = `change`, or its transpose, where J is the derivative of x − X by x.

        J = I + H diag(slope), where H is theta times the covariance of link use among each pair's drivers.
        """
        choice, paths, slope, size = self.choice, self.choice.paths, self.slope, len(change)
        path_flow = choice.path_flows(self.share)
        if size <= _MOST_DENSE_LINKS:
            by_pair = csr_array((self.share, np.arange(len(paths)), paths.first)) @ paths.uses
            squares = paths.used_by @ (diags_array(path_flow) @ paths.uses)
            covariance = (squares - by_pair.T @ (diags_array(choice.load) @ by_pair)).toarray()
            jacobian = np.eye(size) + choice.theta * covariance * slope
            return np.linalg.solve(jacobian.T if transposed else jacobian, change)

        def shift(time: np.ndarray) -> np.ndarray:
            return choice.theta * (paths.used_by @ (path_flow * paths.centred(paths.uses @ time, self.share)))

        def product(z: np.ndarray) -> np.ndarray:
            return z + (slope * shift(z) if transposed else shift(slope * z))

        operator = LinearOperator((size, size), matvec=product, dtype=float)
        return gmres(operator, change, rtol=1e-8, restart=300, maxiter=2)[0]


def successive_averages(choice: Choice, gap: float, stop: Stop) -> Traffic:
    """Steps 1 to 5 of Section 4."""
    traffic, iteration = Traffic.at(choice, _empty(choice).loaded), 1
    while not stop(traffic.gap) and traffic.gap > gap:
        traffic = Traffic.at(choice, traffic.flow + (traffic.loaded - traffic.flow) / iteration)  # (16)
        iteration += 1
    return traffic


def newton(choice: Choice, gap: float = GAP, stop: Stop = lambda _: False, start: np.ndarray | None = None) -> Traffic:
    """A large theta makes the loading nearly a step function, so without a good start it rises in stages."""
    if start is not None:
        traffic, stopped = _descend(Traffic.at(choice, start), gap, stop, _MOST_WARM_STEPS)
        if stopped or traffic.settles(gap):
            return traffic
    traffic, stopped = Traffic.at(choice, _empty(choice).loaded), False
    theta = float(choice.load.sum() / (traffic.flow @ traffic.time or 1.0))
    while theta < choice.theta and not stopped:
        stage = Traffic.at(dataclasses.replace(choice, theta=theta), traffic.flow)
        traffic, stopped = _descend(stage, _STAGE_GAP, stop, _MOST_STEPS)
        theta *= _THETA_GROWTH
    if not stopped:
        traffic, _ = _descend(Traffic.at(choice, traffic.flow), gap, stop, _MOST_STEPS)
    # Short of equilibrium the flows may be negative. A loading never is, and it carries every trip.
    return traffic if not stopped else Traffic.at(choice, traffic.loaded)


def _empty(choice: Choice) -> Traffic:
    return Traffic.at(choice, np.zeros_like(choice.curves.base))


def _descend(traffic: Traffic, gap: float, stop: Stop, steps: int) -> tuple[Traffic, bool]:
    """Newton's steps, halved until they lower (14). Also returns whether `stop` cut them short."""
    for _ in range(steps):
        stopped = stop(traffic.gap)
        if stopped or traffic.settles(gap):
            return traffic, not traffic.settles(gap)
        excess = traffic.loaded - traffic.flow
        step, (merit, noise) = traffic.respond(excess), _merit(traffic)
        promised = traffic.choice.theta * float(step @ (traffic.slope * excess))
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            moved = Traffic.at(traffic.choice, traffic.flow + length * step)
            if _merit(moved)[0] <= merit - 0.1 * length * promised + noise:
                break
        traffic = moved
    return traffic, False


def _merit(traffic: Traffic) -> tuple[float, float]:
    """(14) times theta, which keeps it finite at theta 0, and the size of its rounding error."""
    choice, flow = traffic.choice, np.maximum(traffic.flow, 0.0)
    on_links = choice.theta * float((flow * traffic.time - choice.curves.integral(flow)).sum())
    size = on_links + float(choice.load @ (1 + np.abs(traffic.logsum)))
    return on_links + float(choice.load @ traffic.logsum), 4 * _ROUNDING * size
