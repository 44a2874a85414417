"""How long each command takes to return after its time limit or Ctrl-C. It may take 2 s or a tenth of the limit.

The decisions are synthetic: new tollable links beside the ten busiest ones, which can also be expanded.
"""

import argparse
import contextlib
import multiprocessing
import os
import signal
import subprocess
import time
import warnings

import pandas as pd
import pyomo.environ as pyo
from common import SHARED, Table, number
from pricing import netpricing

import roadopt

NETWORKS = {path.name: path for path in sorted((SHARED / "data/tntp").iterdir()) if path.name != "Munich"}
NETWORKS["Lima"] = SHARED / "data/gmns/Lima"
NETWORKS |= {name: netpricing(name) for name in ("d30-01", "g30-01")}  # Without congestion, `price` has another method.
PATIENCE_SECONDS = 12


def add_lanes(model):
    model.lanes = pyo.Var(range(5), within=pyo.Binary)
    for a in range(5):
        model.added_capacity[a] = 1000 * model.lanes[a]


CALLS = {
    "assign": {},
    "assign frank-wolfe": {"method": "frank-wolfe"},
    "assign convex-simplex": {"method": "convex-simplex"},
    "assign model": {"method": "model"},
    "assign geographic": {"regions": 2},
    "assign logit": {"theta": 0.5},
    "price": {},
    "price milp": {"method": "milp"},
    "price binary-search": {"method": "binary-search"},
    "select": {"budget_share": 0.5},
    "select milp": {"budget_share": 0.5, "method": "milp"},
    "dedicate": {},
    "dedicate all": {"rate": [0.25, 0.5, 0.75], "strategy": "all"},
    "dedicate outer-approximation": {"rate": 0.5, "method": "outer-approximation"},
    "expand": {},
    "expand model": {"method": "model"},
    "expand system": {"follower": "system"},
    "expand sweep": {"sweep_budgets": [250, 500, 750]},
    "stage": {"budgets": [250, 500, 750, 1000]},
    "reliability": {},
    "focus": {},
    "design": {"customize": add_lanes},
}


def prepared(name):
    """The instance and the options for each command."""
    city = roadopt.load(NETWORKS[name], assume={"length_unit": "foot"} if name == "Lima" else None)
    flow = roadopt.assign(city, gap=1e-3, threads=1, progress=False).links.flow * (city.network.delay > 0)
    busy = city.links.loc[flow.nlargest(10).index]
    new = busy.assign(free_flow_time=0.9 * busy.free_flow_time, max_toll=busy.free_flow_time, build_cost=10.0)
    city = city.replace(value_of_time=1.0)
    with_new = city.replace(links=pd.concat([city.links, new]), budget=50.0)
    widened = city.replace(links=city.links.assign(expand_cost=busy.capacity * 0 + 1), budget=1000.0)
    area = {"nodes": busy[["from", "to"]].to_numpy().ravel().tolist()}
    area["changes"] = busy[["from", "to"]].drop_duplicates().head(1).assign(capacity=busy.capacity.iloc[0] / 2)
    special = {"price": with_new, "select": with_new, "expand": widened, "stage": widened}
    return lambda command: {"instance": special.get(command, city)} | (area if command == "focus" else {})


def arguments_of(call, given):
    command = call.split()[0]
    return getattr(roadopt, command), given(command) | CALLS[call] | {"progress": False}


def stopped_after(call, given, seconds, by_ctrl_c, answer):
    """In a process of its own, so that what a solver leaves behind does not slow the next call."""
    function, arguments = arguments_of(call, given)
    roadopt.load(arguments["instance"])
    started = time.monotonic()
    roadopt.load(arguments["instance"])
    seconds_to_read, started = time.monotonic() - started, time.monotonic()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sender = subprocess.Popen(
        ["sh", "-c", f"sleep {seconds + seconds_to_read}; kill -INT {os.getpid()}"] if by_ctrl_c else ["true"]
    )
    try:
        outcome = function(**arguments, time_limit=None if by_ctrl_c else seconds).status
    except (roadopt.RoadoptError, KeyboardInterrupt) as error:
        outcome = f"{type(error).__name__}: {str(error)[:70]}"
    sender.kill()
    answer.send((time.monotonic() - started - seconds_to_read - seconds, outcome))
    os._exit(0)


def overrun(*arguments):
    """The process is forked, and so has the compiled code."""
    context = multiprocessing.get_context("fork")
    answers, answer = context.Pipe(duplex=False)
    process = context.Process(target=stopped_after, args=(*arguments, answer))
    process.start()
    found = answers.recv() if answers.poll(arguments[2] + PATIENCE_SECONDS) else (PATIENCE_SECONDS, "killed")
    process.kill()
    process.join()
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", nargs="+", default=list(NETWORKS), choices=NETWORKS)
    parser.add_argument("--calls", nargs="+", default=list(CALLS), choices=CALLS)
    parser.add_argument("--seconds", type=float, default=5)
    parser.add_argument("--ctrl-c", action="store_true")
    chosen = parser.parse_args()
    warnings.simplefilter("ignore")
    small = prepared("SiouxFalls")
    for call in chosen.calls:  # This loads the compiled code.
        function, arguments = arguments_of(call, small)
        with contextlib.suppress(roadopt.RoadoptError):
            function(**arguments, time_limit=0.3, threads=1)
    table = Table("network", "call", "seconds late", "to the allowance", "outcome")
    latest = {}
    for name in chosen.networks:
        given, rows = prepared(name), []
        for call in chosen.calls:
            late, outcome = overrun(call, given, chosen.seconds, chosen.ctrl_c)
            table.row(name, call, number(late, 1), number(max(late, 0) / max(2, chosen.seconds / 10), 2), outcome)
            rows.append((late, call, outcome.startswith(("NoSolution", "Solver", "Keyboard", "killed"))))
        latest[name] = number(max(rows)[0], 1), max(rows)[1], sum(unanswered for *_, unanswered in rows)
    table = Table("network", "most seconds late", "call", "calls with no answer")
    for name, cells in latest.items():
        table.row(name, *cells)


if __name__ == "__main__":
    main()
