"""Runs whose seconds compare methods, and so leave out compiling and importing."""

from typing import Any

import pandas as pd

import roadopt
from roadopt.experiments.runner import Task
from roadopt.instances import Instance
from roadopt.reproduction.study import task
from roadopt.result import Result

# The options that decide which code a command loads.
_ROUTING = ("method", "objective", "follower", "curve", "benders_version", "stabilise")


def timed(label: str, command: str, time_limit: float, instance: Instance, **options: Any) -> Task:
    return task(label, _after_warming_up, time_limit, command=command, instance=instance, **options)


def _after_warming_up(
    command: str, instance: Instance, time_limit: float, threads: int, progress: bool, **options: Any
) -> Result:
    solve, shared = getattr(roadopt, command), {"threads": threads, "progress": progress}
    solve(_two_roads(), **{name: options[name] for name in _ROUTING if name in options}, **shared)
    return solve(instance, time_limit=time_limit, **options, **shared)


def _two_roads() -> Instance:
    links = pd.DataFrame({"from": 1, "to": 2, "capacity": 1.0, "free_flow_time": [1.0, 2.0], "expand_cost": 1.0})
    return Instance(links, pd.DataFrame({"origin": [1], "destination": [2], "trips": [4.0]}), budget=1.0)
