"""Finished stages on disk, so that an interrupted sweep goes on where it stopped."""

import hashlib
import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from roadopt.instances.errors import InputError
from roadopt.instances.files import check_format_version, csv_bytes, read_text, write_files
from roadopt.instances.remarks import remark
from roadopt.solvers.dedication.methods import Answer, given_roads
from roadopt.solvers.dedication.problem import Dedication
from roadopt.solvers.design.drivers import largest_gap
from roadopt.solvers.design.levels import fingerprint
from roadopt.solvers.design.rules import Box
from roadopt.solvers.run import Run, Status

FORMAT_VERSION = 1
# A curve of the user's own is known by its times at these shares of capacity.
_SAMPLES = (0.0, 0.13, 0.37, 0.61, 0.89, 0.97, 1.3, 2.9)


class Checkpoints:
    """A file's name is a hash of all that decides the stage, so a changed setting never meets an old answer."""

    def __init__(self, folder: Path | None, gap: float) -> None:
        self._folder, self._gap = folder, gap
        self._digests: dict[int, bytes] = {}
        self.recalled = 0

    def recall(self, problem: Dedication, limits: Box, run: Run) -> Answer | None:
        """The saved design and bound. Its traffic is solved again."""
        if (path := self._path(problem, limits)) is None or not path.exists():
            return None
        try:
            saved = json.loads(read_text(path))
            check_format_version(saved["format_version"], FORMAT_VERSION, path)
            dedicated, bound, seconds = (
                np.array(saved["dedicated"], dtype=bool),
                float(saved["bound"]),
                saved["seconds"],
            )
        except (json.JSONDecodeError, KeyError, TypeError) as error:
            raise InputError(f"{path}: not a saved stage; delete it to solve that stage again") from error
        answer = given_roads(problem, dedicated, run, self._gap)
        answer.floor, answer.status, answer.seconds = answer.sense * bound, Status.OPTIMAL, seconds
        self.recalled += 1
        return answer

    def keep(self, answer: Answer, limits: Box) -> None:
        if (path := self._path(answer.problem, limits)) is None or answer.status is not Status.OPTIMAL:
            return
        problem, best = answer.problem, answer.best
        saved = {
            "format_version": FORMAT_VERSION,
            "rate": problem.fleet.rate,
            **{name: getattr(answer, name) for name in ("objective", "bound", "seconds")},
            "travel_cost": problem.travel_cost(best.day),
            "gap": largest_gap(best.day),
            "dedicated": (best.decisions > 0.5).tolist(),
            **{name: flows.tolist() for name, flows in problem.flows(best.day)._asdict().items()},
        }
        try:
            write_files(path.parent, {path.name: json.dumps(saved).encode()})
        except InputError as error:  # The run is worth more than a way to resume it.
            remark(f"a finished stage is not saved: {error}")

    def _path(self, problem: Dedication, limits: Box) -> Path | None:
        """Nothing is saved for drivers of the user's own, whose edit no model here shows."""
        if self._folder is None or problem.edits.drivers is not None:
            return None
        if id(problem) not in self._digests:
            self._digests[id(problem)] = _digest(problem, self._gap)
        key = hashlib.sha256(self._digests[id(problem)] + np.packbits(np.array(limits) > 0.5).tobytes())
        return self._folder / f"rate-{problem.fleet.rate:g}-{key.hexdigest()[:16]}.json"


def _digest(problem: Dedication, gap: float) -> bytes:
    """Functions cannot be compared, so edits are known by the model that they make, with its parameters' values."""
    city, fleet = problem.instance, problem.fleet
    curve = "own" if callable(fleet.curve) else fleet.curve
    # Both prove the same, so each takes the other's stages.
    method = "outer-approximation" if problem.method == "decomposition" else problem.method
    settings = (
        fleet.rate, fleet.mixed_weight, fleet.discount, fleet.upgrade_cost, curve,
        city.value_of_time, city.budget, problem.stock.__name__, method, gap,
    )  # fmt: skip
    digest = hashlib.sha256(repr(settings).encode())
    for table in (city.links, city.demand, city.nodes):
        digest.update(csv_bytes(table))
    extras: list[object] = (
        [city.classes, csv_bytes(city.turns), replace(problem.setting, curve="bpr")] if problem.unformulated() else []
    )
    if callable(fleet.curve):
        curves = problem.drivers.networks[0].link_curves
        extras += [curves.time(np.minimum(share * curves.capacity, curves.limit)).tolist() for share in _SAMPLES]
    if problem.edited and (planner := problem.planner) is not None:
        columns = [variable.name for variable in planner.variables]
        extras += [planner.formulas.fingerprint(), columns, planner.sense]
        extras += [array.tolist() for array in (planner.lower, planner.upper, planner.integer)]
    if problem.change:
        extras.append(fingerprint(problem.model))
    for extra in extras:
        digest.update(repr(extra).encode())
    return digest.digest()
