"""The link flows x that equal their own logit loading X, by Newton's method or by successive averages."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from roadopt.formulations.logit.choice import RouteChoice
from roadopt.solvers.assignment.network import KernelNetwork
from roadopt.solvers.logit.covariance import link_covariance

# It is told the gap of each iteration, and may end the solve.
Stop = Callable[[float], bool]

GAP = 1e-10
_ROUNDING = 4 * float(np.finfo(float).eps)
_MOST_DENSE_LINKS = 1500
_MOST_STEPS, _MOST_WARM_STEPS, _MOST_HALVINGS = 200, 15, 50
_THETA_GROWTH, _STAGE_GAP = 5.0, 1e-3


@dataclass(frozen=True, eq=False)
class LogitFlows:
    """Flows on the kernel's links, their times, and what drivers choose at those times.

    That is each path's `share`, each pair's load that is `served`, and the flows `loaded` by those two.
    Paths have their `own_cost` if an edited model adds to their times and surcharges.
    """

    choice: RouteChoice
    network: KernelNetwork
    flow: np.ndarray
    time: np.ndarray
    share: np.ndarray
    logsum: np.ndarray
    served: np.ndarray
    loaded: np.ndarray
    own_cost: np.ndarray | None = None

    @classmethod
    def at(cls, choice: RouteChoice, network: KernelNetwork, flow: np.ndarray) -> Self:
        """Newton's steps may pass through negative flows, which take the time of an empty link, or past a pole."""
        time = network.times(inside := _before_poles(network, flow))
        if inside is not flow:
            time += network.slopes(inside) * (flow - inside)
        share, logsum = choice.shares(time)
        served, elastic = choice.load, network.elastic
        if len(elastic.pairs):
            served, fall = served.copy(), elastic.rate * np.maximum(-logsum[elastic.pairs] / choice.theta, 0.0)
            linear = np.maximum(elastic.most - fall, 0.0)
            served[elastic.pairs] = np.where(elastic.exponential, elastic.most * np.exp(-fall), linear)
        loaded = choice.paths.used_by @ (served[choice.paths.pair] * share)
        return cls(choice, network, flow, time, share, logsum, served, loaded)

    @classmethod
    def of_shares(cls, choice: RouteChoice, network: KernelNetwork, share: np.ndarray) -> Self:
        """The flows that a model's shares make, which need not be logit's. An elastic pair's add up to less than 1."""
        made, flows = choice.paths.pair_sums(share), cls.at(choice, network, choice.link_flows(share))
        of_pair = made[choice.paths.pair]
        share = np.divide(share, of_pair, out=flows.share.copy(), where=of_pair > 0)
        return dataclasses.replace(flows, share=share, served=choice.load * made)

    def moved(self, flow: np.ndarray) -> Self:
        return self.at(self.choice, self.network, flow)

    @cached_property
    def gap(self) -> float:
        """(17) made relative: |X − x| / |X|."""
        return float(np.linalg.norm(self.loaded - self.flow) / (np.linalg.norm(self.loaded) or 1.0))

    def settles(self, gap: float) -> bool:
        """Whether the gap is reached, or that which the last digit of the times causes, since theta magnifies it."""
        trip_time = float(self.loaded @ self.time / self.choice.load.sum())
        return self.gap <= max(gap, _ROUNDING * (1 + self.choice.theta * trip_time))

    @cached_property
    def path_flow(self) -> np.ndarray:
        """(12)"""
        return self.served[self.choice.paths.pair] * self.share

    @property
    def trips(self) -> np.ndarray:
        """Those of each pair that are made, in vehicles."""
        return self.choice.instance.network.pairs.trips * (self.served / self.choice.load)

    @property
    def kernel_flow(self) -> np.ndarray:
        """The flows as the kernel has them: none below 0, and the trips not made on the bypasses."""
        flow = np.maximum(self.flow, 0.0)
        flow[self.network.on_bypasses] = (self.choice.load - self.served)[self.network.elastic.pairs]
        return flow

    @property
    def class_flow(self) -> np.ndarray:
        """By class and link, in car units."""
        instance, paths = self.choice.instance, self.choice.paths
        of_path = instance.network.pairs.vehicle_class[paths.pair]
        return np.array([paths.used_by @ (self.path_flow * (of_path == v)) for v in range(len(instance.classes))])

    @property
    def path_cost(self) -> np.ndarray:
        return self.choice.costs(self.time) if self.own_cost is None else self.own_cost

    @property
    def trip_cost(self) -> np.ndarray:
        """The mean over each pair's drivers."""
        return self.choice.paths.pair_sums(self.share * self.path_cost)

    @cached_property
    def slope(self) -> np.ndarray:
        """The derivative of each link's time by its flow."""
        return (self.flow > 0) * self.network.slopes(_before_poles(self.network, self.flow))

    @cached_property
    def deterred(self) -> np.ndarray:
        """The load that each pair loses per unit of its expected least cost."""
        deterred, elastic = np.zeros(len(self.served)), self.network.elastic
        if len(elastic.pairs):
            served = self.served[elastic.pairs]
            falling = (served > 0) & (self.logsum[elastic.pairs] < 0)
            deterred[elastic.pairs] = falling * elastic.rate * np.where(elastic.exponential, served, 1.0)
        return deterred

    def repelled(self, cost: np.ndarray) -> np.ndarray:
        """The flow that each path loses when the paths' costs rise by `cost`. This linear map is symmetric."""
        paths = self.choice.paths
        mean = paths.pair_sums(self.share * cost)[paths.pair]
        return self.choice.theta * self.path_flow * (cost - mean) + self.deterred[paths.pair] * self.share * mean

    def respond(self, change: np.ndarray) -> np.ndarray:
        """Solve J z = `change`, where J = I + H diag(slope) is the derivative of x − X by x.

        H is `repelled` in terms of links. For fixed demand it is theta times the covariance of link use.
        """
        paths, slope, size, sites = self.choice.paths, self.slope, len(change), self.network.on_sites.stop

        def product(z: np.ndarray) -> np.ndarray:
            return z + paths.used_by @ self.repelled(paths.uses @ (slope * z))

        if sites > _MOST_DENSE_LINKS:
            operator = LinearOperator((size, size), matvec=product, dtype=float)
            return gmres(operator, change, rtol=1e-8, restart=300, maxiter=2)[0]
        spread, uses, z = self.choice.theta * self.served, paths.uses, np.zeros(size)
        moments = link_covariance(paths.first, uses.indptr, uses.indices, self.share, spread, self.deterred, sites)
        z[:sites] = np.linalg.solve(np.eye(sites) + moments * slope[:sites], change[:sites])
        if sites < size:  # Turns have no slope, so they only follow.
            z[sites:] = (change - product(z))[sites:]
        return z


def successive_averages(choice: RouteChoice, network: KernelNetwork, gap: float, stop: Stop) -> LogitFlows:
    """Steps 1 to 5 of Section 4."""
    flows, iteration = at_free_flow(choice, network), 1
    while not stop(flows.gap) and flows.gap > gap:
        flows = flows.moved(flows.flow + (flows.loaded - flows.flow) / iteration)  # (16)
        iteration += 1
    return flows


def newton(
    choice: RouteChoice,
    network: KernelNetwork,
    gap: float = GAP,
    stop: Stop = lambda _: False,
    start: np.ndarray | None = None,
) -> LogitFlows:
    """A large theta makes the loading nearly a step function, so without a good start it rises in stages."""
    if start is not None:
        flows, stopped = _descend(LogitFlows.at(choice, network, start), gap, stop, _MOST_WARM_STEPS)
        if stopped or flows.settles(gap):
            return flows
    flows, stopped = at_free_flow(choice, network), False
    theta = float(choice.load.sum() / (flows.flow @ flows.time or 1.0))
    while theta < choice.theta and not stopped:
        stage = LogitFlows.at(dataclasses.replace(choice, theta=theta), network, flows.flow)
        flows, stopped = _descend(stage, _STAGE_GAP, stop, _MOST_STEPS)
        theta *= _THETA_GROWTH
    if not stopped:
        flows, _ = _descend(LogitFlows.at(choice, network, flows.flow), gap, stop, _MOST_STEPS)
    # Short of equilibrium the flows may be negative. A loading never is, and it carries every trip.
    return flows if not stopped else LogitFlows.at(choice, network, flows.loaded)


def at_free_flow(choice: RouteChoice, network: KernelNetwork) -> LogitFlows:
    """The flows of drivers who expect empty roads."""
    empty = LogitFlows.at(choice, network, np.zeros(network.size))
    return empty.moved(empty.loaded)


def _descend(flows: LogitFlows, gap: float, stop: Stop, steps: int) -> tuple[LogitFlows, bool]:
    """Newton's steps, halved until they lower (14). Also returns whether `stop` cut them short."""
    for _ in range(steps):
        stopped = stop(flows.gap)
        if stopped or flows.settles(gap):
            return flows, not flows.settles(gap)
        excess = flows.loaded - flows.flow
        step = flows.respond(excess)
        moved = flows.moved(flows.flow + step)
        if not moved.gap < 0.1 * min(flows.gap, 1.0):  # Otherwise the method is converging, and needs no search.
            (merit, noise), promised = _merit(flows), flows.choice.theta * float(step @ (flows.slope * excess))
            for length in 0.5 ** np.arange(_MOST_HALVINGS):
                if _merit(moved)[0] <= merit - 0.1 * length * promised + noise:
                    break
                moved = flows.moved(flows.flow + length / 2 * step)
        flows = moved
    return flows, False


def _merit(flows: LogitFlows) -> tuple[float, float]:
    """(14) times theta, which keeps it finite at theta 0, and the size of its rounding error."""
    network, flow = flows.network, np.maximum(flows.flow, 0.0)
    inside = _before_poles(network, flow)
    spent = flow * flows.time - network.integrals(inside)
    if inside is not flow:
        spent -= (flow - inside) * (flows.time + network.times(inside)) / 2
    benefit = network.benefit(flows.kernel_flow) if len(network.elastic.pairs) else 0.0
    worth = flows.choice.theta * (float(spent.sum()) + benefit)
    size = worth + float(flows.choice.load @ (1 + np.abs(flows.logsum)))
    return worth + float(flows.served @ flows.logsum), 4 * _ROUNDING * size


def _before_poles(network: KernelNetwork, flow: np.ndarray) -> np.ndarray:
    """The same array, unless a node is past its pole. A link's curve goes on along its tangent by itself."""
    if not len(network.slow_nodes) or (flow[network.on_nodes] <= network.node_curves.limit).all():
        return flow
    inside = flow.copy()
    inside[network.on_nodes] = np.minimum(flow[network.on_nodes], network.node_curves.limit)
    return inside
