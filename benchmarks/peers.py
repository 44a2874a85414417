"""Other assignment programs. Each function returns seconds without reading, the gap reached, and the objective."""

import re
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import roadopt


def _files(folder):
    return next(folder.glob("*_net.tntp")), next(folder.glob("*_trips.tntp"))


def tap_b(folder, gap, threads, options):
    """tap-b's own clock, which leaves out its reading and its gap calculations. The median of up to three runs."""
    net, trips = _files(folder)
    settings = {
        "FILE PATH": f"{folder}/",
        "NETWORK FILE": net.name,
        "TRIPS FILE": trips.name,
        "CONVERGENCE GAP": gap,
        "MAX RUN TIME": 300,
        "NUMBER OF THREADS": threads,
    }
    runs = []
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "parameters.txt").write_text("".join(f"<{key}> {value}\n" for key, value in settings.items()))
        while len(runs) < 3 and sum(run[0] for run in runs) < 20:
            log = subprocess.check_output([options.tap_b.resolve(), "parameters.txt"], cwd=scratch, text=True)
            reached, objective, seconds = re.findall(r"gap ([-\d.]+), \w+ ([\d.]+), time ([\d.]+)", log)[-1]
            runs.append((float(seconds), float(reached), float(objective)))
    return sorted(runs)[len(runs) // 2]


def pytraf(folder, gap, threads, _):
    import pytraf

    net, trips = _files(folder)
    network = pytraf.Network.from_tntp(str(net))
    demand = pytraf.Demand.from_tntp(network, str(trips))
    started = time.perf_counter()
    result = network.assign(demand, gap=gap, threads=threads, max_iter=1000)
    return time.perf_counter() - started, result.relative_gap, result.diagnostics.objective


def aequilibrae(folder, gap, threads, options):
    """Biconjugate Frank-Wolfe, which is stopped after a number of iterations. It needs times above 0."""
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import Graph, TrafficAssignment, TrafficClass

    city = roadopt.load(folder)
    network, ids = city.network, np.arange(1, len(city.links) + 1)
    base = np.maximum(network.base_time, 1e-8)
    zones = np.union1d(city.demand[["origin", "destination"]], city.nodes.node[~city.nodes.through]).astype(np.int64)
    graph = Graph()
    graph.network = pd.DataFrame({
        "link_id": ids, "a_node": city.links["from"], "b_node": city.links["to"], "direction": 1, "base": base,
        "capacity": network.capacity, "b": network.delay / base, "power": network.power,
    })  # fmt: skip
    graph.prepare_graph(zones)
    graph.set_graph("base")
    graph.set_blocked_centroid_flows(not network.through.all())
    matrix = AequilibraeMatrix()
    matrix.create_empty(zones=len(zones), matrix_names=["trips"], memory_only=True)
    matrix.index[:], matrix.matrices[:] = zones, 0.0
    rows, columns = (np.searchsorted(zones, city.demand[end]) for end in ("origin", "destination"))
    matrix.matrices[rows, columns, 0] = city.demand.trips
    matrix.computational_view(["trips"])
    assignment = TrafficAssignment()
    assignment.set_classes([TrafficClass("car", graph, matrix)])
    assignment.set_vdf("BPR")
    assignment.set_vdf_parameters({"alpha": "b", "beta": "power"})
    assignment.set_capacity_field("capacity")
    assignment.set_time_field("base")
    assignment.set_algorithm("bfw")
    assignment.set_cores(threads)
    assignment.max_iter, assignment.rgap_target = options.peer_iterations, gap
    started = time.perf_counter()
    assignment.execute()
    seconds = time.perf_counter() - started
    flow = assignment.results()["PCE_tot"].reindex(ids).fillna(0).to_numpy()
    delay = network.delay * (flow / network.capacity) ** network.power / (network.power + 1)
    return seconds, assignment.assignment.rgap, flow @ (network.base_time + delay)
