"""Finished stages on disk, so that an interrupted sweep goes on where it stopped."""

import hashlib
import json
from pathlib import Path

import numpy as np

from roadopt.instances.errors import InputError
from roadopt.instances.files import check_format_version, csv_bytes, read_text, write_files
from roadopt.solvers.backends.matrix import Matrix, active_constraints, active_objective
from roadopt.solvers.dedication.evaluation import Day
from roadopt.solvers.dedication.judge import Limits
from roadopt.solvers.dedication.stage import Plan, StageProblem
from roadopt.solvers.run import Status

FORMAT_VERSION = 1
_FLOWS = ("conventional", "automated", "weighted")


class Checkpoints:
    """A file's name is a hash of all that decides the stage, so a changed setting never meets an old answer."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._digests: dict[int, bytes] = {}
        self.recalled = 0

    def recall(self, problem: StageProblem, limits: Limits) -> Plan | None:
        if self._folder is None or not (path := self._folder / self._name(problem, limits)).exists():
            return None
        try:
            saved = json.loads(read_text(path))
            check_format_version(saved["format_version"], FORMAT_VERSION, path)
            conventional, automated, weighted = (np.array(saved[name], dtype=float) for name in _FLOWS)
            dedicated = np.array(saved["dedicated"], dtype=bool)
            day = Day(dedicated, conventional, automated, weighted, saved["travel_cost"], saved["gap"])
            plan = Plan(day, saved["objective"], saved["bound"], Status.OPTIMAL, saved["seconds"])
        except (json.JSONDecodeError, KeyError, TypeError) as error:
            raise InputError(f"{path}: not a saved stage; delete it to solve that stage again") from error
        self.recalled += 1
        return plan

    def keep(self, problem: StageProblem, limits: Limits, plan: Plan) -> None:
        if self._folder is None or plan.status is not Status.OPTIMAL:
            return
        saved = {
            "format_version": FORMAT_VERSION,
            "rate": problem.stage.rate,
            **{name: getattr(plan, name) for name in ("objective", "bound", "seconds")},
            **{name: getattr(plan.day, name) for name in ("travel_cost", "gap")},
            **{name: getattr(plan.day, name).tolist() for name in ("dedicated", *_FLOWS)},
        }
        write_files(self._folder, {self._name(problem, limits): json.dumps(saved).encode()})

    def _name(self, problem: StageProblem, limits: Limits) -> str:
        if id(problem) not in self._digests:
            self._digests[id(problem)] = _digest(problem)
        key = hashlib.sha256(self._digests[id(problem)] + np.packbits(limits).tobytes())
        return f"rate-{problem.stage.rate:g}-{key.hexdigest()[:16]}.json"


def _digest(problem: StageProblem) -> bytes:
    """Functions cannot be compared, so edits are known by the model that they make."""
    city, stage = problem.instance, problem.stage
    settings = (
        stage.rate, stage.mixed_weight, stage.discount, stage.upgrade_cost, "own" if callable(stage.curve) else stage.curve,
        city.value_of_time, city.budget, problem.stock.__name__, problem.method, problem.gap,
    )  # fmt: skip
    digest = hashlib.sha256(repr(settings).encode())
    for table in (city.links, city.demand, city.nodes):
        digest.update(csv_bytes(table))
    if problem.edited or callable(stage.curve):
        model, nonlinear = problem.model(), dict[int, object]()
        matrix = Matrix.of_parts(active_constraints(model), active_objective(model), nonlinear=nonlinear)
        rows = matrix.rows
        fixed = np.array([(a, x.value) for a, x in model.dedicate.items() if x.fixed], dtype=float)
        for array in (rows.indptr, rows.indices, rows.data, matrix.row_lower, matrix.row_upper, fixed):
            digest.update(array.tobytes())
        for array in (matrix.lower, matrix.upper, matrix.integer, matrix.cost):
            digest.update(array.tobytes())
        digest.update(repr((matrix.offset, matrix.sense, [str(term) for term in nonlinear.values()])).encode())
    return digest.digest()
