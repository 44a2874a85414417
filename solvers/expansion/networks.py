"""The sites on the kernel, for the drivers' routes or the planner's."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Self

import numpy as np

from roadopt.formulations.assignment.curves import Piecewise
from roadopt.formulations.assignment.setting import Setting
from roadopt.formulations.expansion.segments import Segments
from roadopt.formulations.expansion.sites import Sites
from roadopt.instances import Instance
from roadopt.solvers.assignment.network import KernelNetwork
from roadopt.solvers.assignment.records import kink_table, records
from roadopt.solvers.design.drivers import Wardrop
from roadopt.solvers.equilibrium.method import Method, Roads
from roadopt.solvers.equilibrium.multipliers import solve_with_kinks


def routed_by(sites: Sites, follower: str) -> tuple[Instance, Setting]:
    """The planner's routes make the total time least, so tolls and distance play no part in them."""
    instance = sites.instance
    if follower == "user":
        return instance, sites.setting
    if tolls := toll_columns(instance):
        instance = instance.replace(links=instance.links.drop(columns=tolls), read_from=instance.read_from)
    setting = dataclasses.replace(sites.setting, objective=follower, distance_factor=0.0)
    return instance.relabelled(distance_factor=None), setting


def toll_columns(instance: Instance) -> list[str]:
    """Those that charge anything."""
    table = instance.links.filter(["toll", *(f"toll_{vehicle.name}" for vehicle in instance.classes)])
    return table.columns.tolist() if table.fillna(0).to_numpy().any() else []


def wardrop(sites: Sites, follower: str) -> Wardrop:
    drivers = Wardrop(*routed_by(sites, follower))
    if sites.segments is not None:
        drivers.networks = [SegmentNetwork(each.instance, each.setting, sites.segments) for each in drivers.networks]
    return drivers


class SegmentNetwork(KernelNetwork):
    """A network whose links and nodes have piecewise `curves`, which added capacity stretches."""

    def __init__(self, instance: Instance, setting: Setting, segments: Segments) -> None:
        super().__init__(instance, setting)
        self._segments, self.curves = segments, segments.widened(np.zeros(self.on_sites.stop))

    def changed(self, added: np.ndarray | None = None, weight: np.ndarray | None = None) -> Self:
        return self if added is None else self.with_curves(self._segments.widened(added))

    def with_curves(self, curves: Piecewise) -> Self:
        new = copy.copy(self)
        new.curves = curves
        return new

    def roads(self) -> Roads:
        return super().roads()._replace(links=self._with_segments(), kinks=kink_table(self.curves))

    def apply(self, kernel: Method, records: np.ndarray | None = None) -> None:
        kernel.links, kernel.kinks = self._with_segments(), kink_table(self.curves)

    def solve(
        self, method: Method, gap: float, stop: Callable[[float], bool], halt: Callable[[], bool] = lambda: False
    ) -> float:
        if self.setting.objective == "system":
            return solve_with_kinks(method, self.curves.kink, gap, stop, halt)
        return method.solve(gap, stop)

    def times(self, flow: np.ndarray) -> np.ndarray:
        times = super().times(flow)
        times[self.on_sites] = self.curves.time(flow[self.on_sites])
        return times

    def _with_segments(self) -> np.ndarray:
        links, marginal = self.records(), self.setting.objective == "system"
        links[self.on_sites] = records(self.curves, by_slope=float(marginal), ramps=marginal)
        return links
