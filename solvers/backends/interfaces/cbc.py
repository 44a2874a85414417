"""The program CBC."""

import re
import signal
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from roadopt.solvers.backends.answer import Answer, Verdict
from roadopt.solvers.backends.interfaces.interface import Controls, ModelFile, Program

_NUMBER = r"([-+]?\d[\d.]*(?:e[-+]?\d+)?)"
_VERDICTS = {
    "Optimal": Verdict.OPTIMAL,
    "Infeasible": Verdict.INFEASIBLE,
    "Integer infeasible": Verdict.INFEASIBLE,
    "Unbounded": Verdict.UNBOUNDED,
}
_BAD_OPTION = re.compile(
    r"No match for \S+|.*valid range.*|.* is illegal for .*|Short match for \S+|.*Possible options for.*"
)


class Cbc(Program):
    name = program = "cbc"
    version_flag = "-quit"
    controls = Controls("sec", "ratio", None, "maxNodes", "randomCbcSeed")
    _asked = False

    def solve(self, file: ModelFile, options: Mapping[str, Any]) -> Answer:
        start, status, values = (file.path.with_name(name) for name in ("start.txt", "status.txt", "values.bin"))
        # By default it counts processor time, and overruns on a busy machine. Its LP solver has its own seed.
        own = {"timeMode": "elapsed"} | ({"randomSeed": options["randomCbcSeed"]} if "randomCbcSeed" in options else {})
        words = [word for name, value in (own | dict(options)).items() for word in (f"-{name}", value)]
        words = [*(word for word in words if word not in ("", None)), "-import", file.path]
        if file.start is not None:
            start.write_text("".join(f"{j} x{j} {value!r}\n" for j, value in enumerate(file.start.tolist())))
            words += ["-mipstart", start]
        log = self.output(*words, "-solve", "-solution", status, "-saveSolution", values)
        if complaint := _BAD_OPTION.search(log):
            said = [name for name in options if name.lower() in complaint[0].lower().replace("(", "").replace(")", "")]
            raise self.bad_option(name := (said or list(options))[-1], options[name])
        if not (status.exists() and values.exists()):
            if self._asked:
                return Answer(Verdict.STOPPED)
            raise self.failure(log)
        ending = status.read_text().partition("\n")[0]
        verdict = next((verdict for words, verdict in _VERDICTS.items() if ending.startswith(words)), Verdict.STOPPED)
        if verdict in (Verdict.INFEASIBLE, Verdict.UNBOUNDED):
            # It calls a model infeasible if a limit cuts its preprocessing short.
            return Answer(Verdict.STOPPED if self._asked else verdict)
        # After the numbers of rows and columns come the objective, and two values for each row and then each column.
        rows, numbers = len(file.rows), np.fromfile(values, offset=16)
        x = None if "no integer solution" in ending else numbers[2 * rows :][: len(file.columns)]
        if not file.integer:
            return Answer(verdict, x, duals=numbers[rows : 2 * rows] if verdict is Verdict.OPTIMAL else None)
        nodes = _numbers(rf"Enumerated nodes: +{_NUMBER}", log)
        first = min(_numbers(rf"Integer solution of .*\({_NUMBER} seconds\)", log), default=None)
        return Answer(verdict, x, _bound(log), None, int(nodes[-1]) if nodes else None, first)

    def stop(self, interrupted: bool) -> None:
        """It takes Ctrl-C as a request to stop. Windows has no way to send that to one process."""
        if self.process is not None and not self._asked:
            self._asked = True
            if sys.platform != "win32":
                self.process.send_signal(signal.SIGINT)


def _bound(log: str) -> float | None:
    bounds = _numbers(rf"Partial search .*best possible {_NUMBER}", log)
    if slack := _numbers(rf"Exiting as integer gap of {_NUMBER}", log):
        bounds = [best - slack[-1] for best in _numbers(rf"Search completed - best objective {_NUMBER}", log)]
    return bounds[-1] if bounds else None


def _numbers(pattern: str, log: str) -> list[float]:
    return [float(text) for text in re.findall(pattern, log)]
