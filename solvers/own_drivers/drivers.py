"""The drivers as the optimum of the user's own model, which is solved for each design."""

import copy
from functools import cached_property
from typing import Self

import numpy as np

from roadopt.formulations.assignment.curves import Chords
from roadopt.formulations.assignment.setting import Setting
from roadopt.instances import Instance
from roadopt.instances.errors import InputError
from roadopt.models.drivers import build
from roadopt.solvers.assignment.network import KernelNetwork
from roadopt.solvers.design.drivers import Day, Drivers
from roadopt.solvers.design.effects import Effects
from roadopt.solvers.design.traffic import Traffic
from roadopt.solvers.edits import Customize
from roadopt.solvers.equilibrium.curves import set_flows
from roadopt.solvers.equilibrium.kernel import Kernel
from roadopt.solvers.equilibrium.split import Splits
from roadopt.solvers.own_drivers.costs import Costs
from roadopt.solvers.own_drivers.editing import NO_CHANGE, edited
from roadopt.solvers.own_drivers.period import Period
from roadopt.solvers.own_drivers.splits import OwnSplits
from roadopt.solvers.own_drivers.traffic import OwnTraffic
from roadopt.solvers.parametric.conditions import is_convex
from roadopt.solvers.parametric.programme import Point
from roadopt.solvers.run import Run

NOT_CONVEX = "The drivers' problem is not convex, so a design may have other equilibria, and nothing is proven."
FAILED = "The drivers' problem could not be solved for some designs, which were passed over, so nothing is proven."
# One solve costs about as much as the kernel's scan of this many links: at least, and for each variable.
_LEAST_WORK, _WORK_EACH = 30_000, 150
# A solve that ends with a larger error than this, or than was asked for, has failed.
_USABLE = 1e-6


class OwnDrivers(Drivers):
    """`edit` is the user's `drivers`. What they should know about it is added to `notes`."""

    def __init__(self, instance: Instance, setting: Setting, edit: Customize, notes: list[str]) -> None:
        super().__init__(instance, setting)
        self._edit, self._notes, self._last = edit, notes, dict[int, Point]()

    @cached_property
    def _compiled(self) -> list[tuple[Period, Costs]]:
        networks = zip(self.periods, self.networks, strict=True)
        models = [edited(build(network.instance, network.setting), self._edit, name) for name, network in networks]
        if not any(each.changed for each in models):
            self._notes.append(NO_CHANGE)
        periods = [Period(each.model, network) for each, network in zip(models, self.networks, strict=True)]
        return [(period, Costs(period, each)) for period, each in zip(periods, models, strict=True)]

    def fresh(self, threads: int = 1) -> Self:
        compiled, new = self._compiled, copy.copy(self)
        new.threads, new._compiled, new._last = threads, compiled, {}
        return new

    @property
    def work(self) -> int:
        return sum(_LEAST_WORK + _WORK_EACH * len(period.programme.variables) for period, _ in self._compiled)

    def respond(self, effects: Effects, gap: float, near: Day = (), run: Run | None = None) -> Day:
        """A solve that fails gives flows that are not numbers, so that its design can neither win nor be ruled out."""

        def halt() -> bool:
            return run is not None and run.stopped

        day = []
        for number, (period, costs) in enumerate(self._compiled):
            network, surcharge = self.under(period.network, effects)
            _refuse_unscalable(network, effects)
            start = self._last.get(number)
            if near and isinstance(before := near[number], OwnTraffic) and before.optimum.error <= _USABLE:
                start = before.optimum
            if (optimum := period.solve(effects, network, surcharge, gap, start, halt)) is None:
                return ()
            class_flow, kernel = period.class_flow(optimum), network.start(Kernel, 1)
            set_flows(kernel.links, kernel.kinks, class_flow)
            if optimum.error <= max(gap, _USABLE):
                self._last[number] = optimum
                if not is_convex(optimum):
                    self.doubts.add(NOT_CONVEX)
            else:
                class_flow = class_flow + np.nan
                self.doubts.update([] if halt() else [FAILED])
            state = kernel.graph, kernel.trips, kernel.links, surcharge, class_flow, kernel.paths, optimum.error
            day.append(
                OwnTraffic(network, effects, self.toll_factors, *state, period=period, costs=costs, optimum=optimum)
            )
        return tuple(day)

    def splits(self, traffic: Traffic, by_class: bool, ties: bool) -> Splits | None:
        assert isinstance(traffic, OwnTraffic)
        if np.isnan(traffic.flow).any():
            return None
        return OwnSplits.around(traffic.period, traffic.optimum, by_class, ties)


def _refuse_unscalable(network: KernelNetwork, effects: Effects) -> None:
    curves = network.link_curves
    if isinstance(curves, Chords) and (curves.smooth.preload * effects.capacity[network.on_links]).any():
        raise InputError("with drivers=, the piecewise curve cannot widen a link that has a preload; use the curve bpr")
