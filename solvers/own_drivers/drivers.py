"""The drivers as the optimum of the user's own model, which is solved for each design."""

import copy
from functools import cached_property, partial
from typing import NamedTuple, Self, TypeGuard

import numpy as np

from roadopt.formulations.assignment.curves import Chords
from roadopt.formulations.assignment.setting import Setting
from roadopt.formulations.drivers import Edited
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
from roadopt.solvers.own_drivers.guesses import Guesses
from roadopt.solvers.own_drivers.period import Period
from roadopt.solvers.own_drivers.splits import OwnSplits
from roadopt.solvers.own_drivers.traffic import OwnTraffic
from roadopt.solvers.parametric.conditions import is_convex
from roadopt.solvers.run import Run

NOT_CONVEX = "The drivers' problem is not convex, so a design may have other equilibria, and nothing is proven."
FAILED = "The drivers' problem could not be solved for some designs, which were passed over, so nothing is proven."
# One solve costs about as much as the kernel's scan of this many links: at least, and for each variable.
_LEAST_WORK, _WORK_EACH = 40_000, 40
# With fewer variables, Ipopt is as quick as guesses from the kernel.
_LARGE = 500
# A solve that ends with a larger error than this, or than was asked for, has failed.
_USABLE = 1e-6


class _Compiled(NamedTuple):
    period: Period
    costs: Costs
    guesses: Guesses | None

    @classmethod
    def of(cls, edit: Edited, network: KernelNetwork) -> Self:
        """The kernel's flows do not say enough about turns and segments to guess from."""
        period = Period(edit.model, network)
        costs, plain = Costs(period, edit), all(edit.model.component(name) is None for name in ("moves", "segments"))
        worthwhile = len(period.programme.variables) >= _LARGE
        return cls(period, costs, Guesses(period, costs) if worthwhile and plain and edit.routing_kept else None)


class OwnDrivers(Drivers):
    """`edit` is the user's `drivers`. What they should know about it is added to `notes`."""

    def __init__(self, instance: Instance, setting: Setting, edit: Customize, notes: list[str]) -> None:
        super().__init__(instance, setting)
        self._edit, self._notes, self._last = edit, notes, dict[int, OwnTraffic]()

    @cached_property
    def _compiled(self) -> list[_Compiled]:
        networks = zip(self.periods, self.networks, strict=True)
        models = [edited(build(network.instance, network.setting), self._edit, name) for name, network in networks]
        if not any(each.changed for each in models):
            self._notes.append(NO_CHANGE)
        return list(map(_Compiled.of, models, self.networks))

    def fresh(self, threads: int = 1) -> Self:
        compiled, new = self._compiled, copy.copy(self)
        new.threads, new._compiled, new._last = threads, compiled, {}
        return new

    @property
    def work(self) -> int:
        return sum(_LEAST_WORK + _WORK_EACH * len(each.period.programme.variables) for each in self._compiled)

    def respond(self, effects: Effects, gap: float, near: Day = (), run: Run | None = None) -> Day:
        """A solve that fails gives flows that are not numbers, so that its design can neither win nor be ruled out."""

        day = []
        for number, compiled in enumerate(self._compiled):
            known = (each for each in (near[number] if near else None, self._last.get(number)) if _solved(each))
            if (traffic := self._respond(compiled, effects, gap, next(known, None), run)) is None:
                return ()
            day.append(traffic)
            if _solved(traffic):
                self._last[number] = traffic
        return tuple(day)

    def _respond(
        self, compiled: _Compiled, effects: Effects, gap: float, near: OwnTraffic | None, run: Run | None
    ) -> OwnTraffic | None:
        def halt() -> bool:
            return run is not None and run.stopped

        period, costs, guesses = compiled
        network, surcharge = self.under(period.network, effects)
        _refuse_unscalable(network, effects)
        kernel = network.start(Kernel, 1)
        kernel.surcharge[:], kernel.paths = surcharge, kernel.paths if near is None else near.paths
        guess = None if guesses is None else partial(guesses.best, kernel, network)
        optimum = period.solve(effects, network, surcharge, gap, None if near is None else near.optimum, halt, guess)
        if optimum is None:
            return None
        class_flow = period.class_flow(optimum.x)
        set_flows(kernel.links, kernel.kinks, class_flow)
        if not optimum.error <= max(gap, _USABLE):
            class_flow = class_flow + np.nan
            self.doubts.update([] if halt() else [FAILED])
        elif not is_convex(optimum):
            self.doubts.add(NOT_CONVEX)
        state = kernel.graph, kernel.trips, kernel.links, surcharge, class_flow, kernel.paths, optimum.error
        return OwnTraffic(network, effects, self.toll_factors, *state, period=period, costs=costs, optimum=optimum)

    def splits(self, traffic: Traffic, by_class: bool, ties: bool) -> Splits | None:
        return OwnSplits.around(traffic.period, traffic.optimum, by_class, ties) if _solved(traffic) else None


def _solved(traffic: Traffic | None) -> TypeGuard[OwnTraffic]:
    return isinstance(traffic, OwnTraffic) and not np.isnan(traffic.flow).any()


def _refuse_unscalable(network: KernelNetwork, effects: Effects) -> None:
    curves = network.link_curves
    if isinstance(curves, Chords) and (curves.smooth.preload * effects.capacity[network.on_links]).any():
        raise InputError("with drivers=, the piecewise curve cannot widen a link that has a preload; use the curve bpr")
