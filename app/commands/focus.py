"""Sub-area focusing and extraction: the public class and function."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from roadopt.formulations.assignment.setting import Setting
from roadopt.instances import Instance, load, save
from roadopt.instances.areas import NO_CHANGES, Outline, with_trips
from roadopt.instances.errors import InputError, check_choice, keeping
from roadopt.instances.files import Source, read_table
from roadopt.instances.instance import check_amount
from roadopt.registry.options import RunOptions
from roadopt.reports.assignment import input_notes, stacked
from roadopt.reports.focusing import report
from roadopt.result import Folder, Result
from roadopt.solvers.assignment.loading import load_network
from roadopt.solvers.assignment.network import KernelNetwork
from roadopt.solvers.geographic.window import Shift, Window, load_window
from roadopt.solvers.run import Run
from roadopt.steps.invocation import Invocation, command
from roadopt.steps.refusals import refuse_features

Changes = pd.DataFrame | Sequence[Mapping[str, Any]] | Folder | None
METHODS, GAP = ("focusing", "extraction", "whole"), 5e-4
_BASE_GAP, _MOST_ITERATIONS = 1e-8, 1000


class Area:
    """An area, by its `nodes` or a `box` of two opposite corners, in a network whose equilibrium is solved once.

    `solve` then tries changes to the area's links, each from that equilibrium.
    """

    def __init__(
        self,
        instance: Instance | Folder,
        *,
        nodes: Iterable[Hashable] | None = None,
        box: Sequence[float] | None = None,
        objective: str = "user",
        toll_factor: float | None = None,
        distance_factor: float = 0.0,
        time_limit: float | None = None,
        threads: int | None = None,
        progress: bool = True,
    ) -> None:
        self._setting, city = Setting(objective, toll_factor, distance_factor), load(instance)
        self._outline, self._windows = Outline.of(city, nodes, box), dict[Hashable, Window]()
        with Run.of(time_limit, "", None, threads, 0).watched(progress) as run:
            run.start_up(load_window)
            for (period, part), share in run.shared(city.periods().items()):
                refuse_features(part, "focus")
                base = load_network(KernelNetwork(part, self._setting), "paths", _BASE_GAP, _MOST_ITERATIONS, share)
                self._windows[period] = Window(base, self._outline)
        self._base, self._notes = run, input_notes(city, self._setting, edited=False)

    def solve(
        self,
        changes: Changes = None,
        *,
        method: str = "focusing",
        gap: float = GAP,
        time_limit: float | None = None,
        threads: int | None = None,
        progress: bool = True,
    ) -> Result:
        """`changes` has the columns `from` and `to`, and new values for any others of the links, or `closed`.

        `gap` is the excess cost over shortest paths to allow, as a share of the cost incurred in the area.
        """
        check_choice("method", method, METHODS)
        check_amount("gap", gap)
        area, closed = self._outline.changed(*_table(changes))

        def shift(window: Window, run: Run) -> Shift:
            if method != "extraction":
                return (window.focus if method == "focusing" else window.whole)(area, closed, gap, run)
            alone = KernelNetwork(with_trips(area, closed, window.crossing_trips()), self._setting)
            return window.patched(area, closed, load_network(alone, "paths", gap / 10, _MOST_ITERATIONS, run), run)

        with Run.of(time_limit, "", None, threads, 0).watched(progress) as run:
            shifts = {period: shift(window, share) for (period, window), share in run.shared(self._windows.items())}
            result = report(self._outline, area, closed, self._windows, shifts, gap, run)
        result.figures["base_seconds"], result.notes = self._base.seconds, list(self._notes)
        return result.finished(
            {"method": method, "gap": gap, "threads": run.threads, "out": None}, self._outline.instance
        )

    def extract(self, changes: Changes = None) -> Instance:
        """The area as an instance of its own, whose trips are the stretches of the equilibrium's paths within it."""
        trips, weights = stacked(self._windows, Window.crossing_trips), self._outline.instance.period_weights()
        if set(weights.values()) != {1.0}:
            trips["period_weight"] = trips["period"].map(weights) if "period" in trips else weights[None]
        return with_trips(*self._outline.changed(*_table(changes)), trips)


@command
def focus(
    call: Invocation,
    instance: Instance | Folder,
    *,
    nodes: Iterable[Hashable] | None = None,
    box: Sequence[float] | None = None,
    changes: Changes = None,
    method: str = "focusing",
    gap: float = GAP,
    save_area: Folder | None = None,
    objective: str = "user",
    toll_factor: float | None = None,
    distance_factor: float = 0.0,
    **options: Unpack[RunOptions],
) -> Result:
    """Solve the network, change links in an area, and solve again by `focusing`, `extraction` or as a `whole`.

    To try several changes without solving the network again, use `Area`.
    """
    nodes = nodes if nodes is None or isinstance(nodes, str) or not isinstance(nodes, Iterable) else list(nodes)
    check_choice("method", method, METHODS)
    city = call.load(instance, changes)
    call.settle(nodes=nodes)
    refuse_features(city, "focus")
    Outline.of(city, nodes, box).changed(*_table(changes))  # A faulty change is refused before the long solve.
    if save_area is not None:
        _check_new(save_area, options["out"])
    costs: dict[str, Any] = {"objective": objective, "toll_factor": toll_factor, "distance_factor": distance_factor}
    time_limit, threads, progress = options["time_limit"], options["threads"], options["progress"]
    clock = call.start()  # The area watches its own two runs.
    area = Area(city, nodes=nodes, box=box, time_limit=time_limit, threads=threads, progress=progress, **costs)
    left = 0.0 if area._base.interrupted else None if time_limit is None else clock.remaining
    result = area.solve(changes, method=method, gap=gap, time_limit=left, threads=threads, progress=progress)
    result.seconds += area._base.seconds
    result.status = str(area._base.status()) if area._base.interrupted else result.status
    if save_area is not None:
        with keeping(result, save_area):
            save(area.extract(changes), save_area)
    return result


def _table(changes: Changes) -> tuple[pd.DataFrame, Source]:
    if isinstance(changes, str | PathLike):
        return read_table(Path(changes))
    table = pd.DataFrame([] if changes is None else changes)
    return table if len(table) else NO_CHANGES, Source("changes")


def _check_new(folder: Folder, out: Folder | None) -> None:
    path = Path(folder).resolve()
    if path.is_file() or any(path.glob("*")) or (out is not None and path == Path(out).resolve()):
        raise InputError(f"{folder}: the area needs a new or empty folder of its own")
