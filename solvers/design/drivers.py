"""The drivers: their equilibrium in every period, under a design's effects."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from roadopt.formulations.assignment.setting import Setting
from roadopt.formulations.outcomes import period_weights
from roadopt.instances import Instance
from roadopt.instances.errors import InputError
from roadopt.solvers.assignment.network import KernelNetwork
from roadopt.solvers.design.effects import Effects
from roadopt.solvers.design.traffic import Traffic
from roadopt.solvers.equilibrium.curves import set_flows
from roadopt.solvers.equilibrium.kernel import Kernel
from roadopt.solvers.equilibrium.method import SMALL_WORK
from roadopt.solvers.equilibrium.paths import add_up
from roadopt.solvers.equilibrium.split import Splits
from roadopt.solvers.run import Run, out_of_time

# The traffic of every period. It is empty if the drivers' problem has no solution, as when trips are stranded.
Day = tuple[Traffic, ...]
# An equilibrium with a wider gap than this proves nothing about its design.
TRUSTED_GAP = 1e-8


class SubsidyError(InputError):
    """A link would cost less than nothing, so that shortest paths need not exist."""


class Drivers(ABC):
    """`networks` has each period before any design, and `weights` says what each period counts for.

    `doubts` collects the reasons, in sentences, why these drivers' responses prove nothing. Fresh copies share it.
    """

    def __init__(self, instance: Instance, setting: Setting) -> None:
        self.instance, self.threads, self.doubts = instance, 1, set[str]()
        self.periods = instance.periods()
        self.networks = [KernelNetwork(period, setting) for period in self.periods.values()]
        self.weights = period_weights(instance)
        self.toll_factors = np.c_[[factor or 1.0 for factor in setting.toll_factors(instance)]]  # Else money is time.
        self.no_effects = Effects.none(len(instance.classes), len(instance.links), self.networks[0].on_sites.stop)

    @abstractmethod
    def respond(self, effects: Effects, gap: float, near: Day = (), run: Run | None = None) -> Day:
        """The equilibrium, started from the one `near` it or else from the last.

        If `run` stops it, or the network is large and the call is `out_of_time`, its gap says so.
        """

    @abstractmethod
    def fresh(self, threads: int = 1) -> Self:
        """The same drivers with no memory, for another thread or for a check."""

    def splits(self, traffic: Traffic, by_class: bool, ties: bool) -> Splits | None:
        """The other equilibria of a period's last response, if there are any. See `Splits.of` for the flags."""
        return None

    @cached_property
    def work(self) -> int:
        """About what one response costs, in links scanned. Searches size their effort by it, and so repeat exactly."""
        return sum(network.instance.network.pairs.sources for network in self.networks) * len(self.instance.links)

    @property
    def slow(self) -> bool:
        """Whether a response takes long enough to be worth leaving out once the call is late."""
        return self.work > SMALL_WORK

    def refuse_stranded(self, route: str = "route", closed: np.ndarray | None = None, widened: bool = False) -> None:
        """Raise an error that lists the pairs with no route outside the `closed` links, even if all are `widened`."""
        for network in self.networks:
            network = network.changed(np.ones(network.on_sites.stop) if widened else None)
            if closed is not None:
                network.surcharge = np.where(np.pad(closed, (0, network.size - len(closed))), np.inf, network.surcharge)
            try:
                network.refuse_stranded()
            except InputError as error:
                raise InputError(str(error).replace("no route", f"no {route}", 1)) from None

    def loaded(self, effects: Effects, class_flow: np.ndarray, period: int = 0) -> Traffic:
        """The traffic of flows that a model has found. Its gap is not known."""
        network, surcharge = self.under(self.networks[period], effects)
        kernel = network.start(Kernel, 1)
        set_flows(kernel.links, kernel.kinks, class_flow)
        state = kernel.links, surcharge, class_flow, kernel.paths
        return Traffic(network, effects, self.toll_factors, kernel.graph, kernel.trips, *state, None)

    def carried_over(self, effects: Effects, like: Traffic) -> Day:
        """One period's trips on the routes of traffic `like` it, or none if they do not fit there.

        This needs no shortest paths. So nothing is known of the gap, and it is given as the most that there can be.
        """
        if not (start := like.start_for(self.networks[0])):
            return ()
        add_up(start[0].trips, start[0].paths, class_flow := np.zeros_like(like.class_flow))
        traffic = replace(self.loaded(effects, class_flow), paths=start[0].paths, gap=1.0)
        fits = not class_flow[np.isinf(traffic.surcharge)].any() and not traffic.network.overloaded(traffic.flow)
        return (traffic,) if fits else ()

    def under(self, network: KernelNetwork, effects: Effects) -> tuple[KernelNetwork, np.ndarray]:
        """A period's network with the design's capacities and weights, and each class's surcharge on its links."""
        if effects.capacity.any() or effects.weight.any():
            network = network.changed(effects.capacity, 1 + effects.weight if effects.weight.any() else None)
        surcharge, links = network.surcharge.copy(), network.on_links
        tolled = surcharge[:, links] + effects.toll * self.toll_factors
        surcharge[:, links] = np.where(effects.closed, np.inf, tolled)
        if surcharge.min() < 0:
            empty = network.times(np.zeros(network.size))
            if (cheapest := (surcharge + empty).min(axis=0)).min() < -1e-9 * empty.max():
                raise SubsidyError(
                    f"a subsidy on link {cheapest.argmin()} is worth more than the link's free-flow time"
                )
            surcharge = np.maximum(surcharge, -empty)
        return network, surcharge


class Wardrop(Drivers):
    """The user equilibrium or the system optimum, on the kernel."""

    def __init__(self, instance: Instance, setting: Setting) -> None:
        super().__init__(instance, setting)
        self._kernels: list[Kernel] = []

    def fresh(self, threads: int = 1) -> Self:
        new = copy.copy(self)
        new.threads, new._kernels = threads, []
        return new

    def respond(self, effects: Effects, gap: float, near: Day = (), run: Run | None = None) -> Day:
        def halt(_: float = 0.0) -> bool:
            return (run is not None and run.stopped) or self._kernels[0].has_to_stop

        if not self._kernels:
            self._start()
        day = []
        for period, kernel in enumerate(self._kernels):
            network, kernel.surcharge = self.under(self.networks[period], effects)
            if network is not self._applied[period]:
                network.apply(kernel)
                self._applied[period] = network
            if near:
                kernel.paths = near[period].paths
            reached = network.solve(kernel, gap, halt, halt)
            if reached == np.inf or network.overloaded(kernel.links["flow"]):
                return ()
            state = kernel.links.copy(), kernel.surcharge, kernel.class_flow.copy(), kernel.paths
            day.append(Traffic(network, effects, self.toll_factors, kernel.graph, kernel.trips, *state, reached))
            if not len(network.elastic.pairs) and network.setting.curve != "piecewise":
                day[-1].least_costs = kernel.least_costs.copy()
        return tuple(day)

    def splits(self, traffic: Traffic, by_class: bool, ties: bool) -> Splits | None:
        kernel = next(kernel for kernel in self._kernels if kernel.paths is traffic.paths)
        return Splits.of(kernel, by_class, traffic.network.constant if ties else None)

    def _start(self) -> None:
        self._kernels = [network.start(Kernel, self.threads) for network in self.networks]
        self._applied: list[KernelNetwork] = list(self.networks)


def finished(day: Day) -> Day:
    """The same traffic, or none if the end of the call has cut it short. Figures and bounds must not rest on that."""
    return () if out_of_time() and (largest_gap(day) or 0.0) > TRUSTED_GAP else day


def largest_gap(day: Sequence[Traffic]) -> float | None:
    return max((traffic.gap for traffic in day if traffic.gap is not None), default=None)
