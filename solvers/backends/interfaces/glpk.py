"""GLPK's program glpsol. It takes no start, no seed and no node limit, and cannot be asked to stop."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from roadopt.instances.errors import InputError
from roadopt.solvers.backends.answer import Answer, Verdict
from roadopt.solvers.backends.interfaces.interface import Controls, ModelFile, Program, finite

_ENDINGS = {
    r"OPTIMAL (LP )?SOLUTION FOUND|MIP GAP TOLERANCE REACHED": Verdict.OPTIMAL,
    r"HAS NO (PRIMAL |INTEGER )?FEASIBLE SOLUTION": Verdict.INFEASIBLE,
    r"HAS NO DUAL FEASIBLE SOLUTION|HAS UNBOUNDED": Verdict.UNBOUNDED,
    r"LIMIT EXCEEDED|Integer optimization begins": Verdict.STOPPED,
}


class Glpk(Program):
    name, program, starts, stops = "glpk", "glpsol", False, False
    version_flag = "--version"
    controls = Controls("tmlim", "mipgap", None, None, None)
    grace = 1.5  # Its limit is in whole seconds.

    def solve(self, file: ModelFile, options: Mapping[str, Any]) -> Answer:
        options = {name: math.ceil(value) if name == "tmlim" else value for name, value in options.items()}
        words = [word for name, value in options.items() for word in (f"--{name}", value) if word not in ("", None)]
        solution = file.path.with_name("solution.txt")
        log = self.output(*words, "--freemps", file.path, "--write", solution)
        if complaint := re.search(r"^Invalid .*|^No .* specified|^Only one input .*", log, re.MULTILINE):
            raise InputError(f"glpk does not take one of its options: {complaint[0]}")
        if not solution.exists():
            if self.ended:
                return Answer(Verdict.STOPPED)
            raise self.failure(log)
        said = [(found.start(), verdict) for words, verdict in _ENDINGS.items() for found in re.finditer(words, log)]
        verdict = max(said, key=lambda each: each[0])[1] if said else Verdict.STOPPED
        if verdict in (Verdict.INFEASIBLE, Verdict.UNBOUNDED):
            return Answer(verdict)
        lines = [line.split() for line in solution.read_text().splitlines()]
        status = next(line[4] for line in lines if line[0] == "s")
        x = [line[2 if file.integer else 3] for line in lines if line[0] == "j"][: len(file.columns)]
        point = np.array(x, dtype=float) if status in "of" else None
        if not file.integer:
            duals = np.array([line[4] for line in lines if line[0] == "i"], dtype=float)
            return Answer(verdict, point, duals=duals if verdict is Verdict.OPTIMAL else None)
        # Its lines of progress end with the bound and the open and closed nodes.
        progress = re.findall(r"^\+ *\d+: .*[<>]= +(\S+).*\((\d+); (\d+)\)$", log, flags=re.MULTILINE)
        bound, open_nodes, closed_nodes = progress[-1] if progress else (None, 0, 0)
        return Answer(verdict, point, finite(bound), nodes=int(open_nodes) + int(closed_nodes))

    def stop(self, interrupted: bool) -> None:
        if interrupted:
            self.abandon()
