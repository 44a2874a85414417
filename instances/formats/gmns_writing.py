"""Writing GMNS. What it has no field for goes into further columns and `instance.toml`, so that nothing is lost."""

import warnings

import numpy as np
import pandas as pd

from roadopt.instances import units
from roadopt.instances.files import csv_bytes
from roadopt.instances.formats.gmns import LINK_NAMES, NODE_NAMES
from roadopt.instances.formats.settings import settings_bytes
from roadopt.instances.instance import Instance

_VERSION = 0.96
_FASTEST = 200  # The schema's maximum of free_speed.


def gmns_files(instance: Instance) -> dict[str, bytes]:
    metric = units.metres(instance.length_unit) not in [units.metres(name) for name in ("foot", "yard", "mile")]
    speed_unit, known = "kph" if metric else "mph", bool(units.metres(instance.length_unit))
    config = {
        "dataset_name": instance.name,
        "long_length": instance.length_unit * known,
        "speed": speed_unit * known,
        "crs": instance.crs,
        "version_number": _VERSION,
    }
    tables = {"link": _links(instance, speed_unit), "node": _nodes(instance), "config": pd.DataFrame([config])}
    tables |= {"turns": instance.turns} if len(instance.turns) else {}
    files = {f"{name}.csv": csv_bytes(table) for name, table in {**tables, "demand": instance.demand}.items()}
    return {**files, "instance.toml": settings_bytes(instance)}


def _links(instance: Instance, speed_unit: str) -> pd.DataFrame:
    links = instance.links.rename(columns={ours: theirs for theirs, ours in LINK_NAMES.items()})
    own = links.pop("link_id") if "link_id" in links else pd.Series([np.nan])
    links.insert(0, "link_id", own if own.is_unique and own.notna().all() else np.arange(1, len(links) + 1))
    lanes = pd.to_numeric(links.get("lanes", pd.Series(1, links.index)), errors="coerce")
    lanes = lanes.where((lanes >= 1) & (lanes % 1 == 0), 1).astype(int)
    speed = _speeds(instance, speed_unit)
    return links.assign(directed=True, lanes=lanes, capacity=links["capacity"] / lanes, free_speed=speed)


def _speeds(instance: Instance, unit: str) -> np.ndarray:
    far, long = units.metres(instance.length_unit), units.minutes(instance.time_unit)
    if not (far and long):
        remedy = "set length_unit and time_unit in the instance"
        warnings.warn(f"free_speed is left blank, which other programs need; {remedy}", stacklevel=2)
        return np.full(len(instance.links), np.nan)
    with np.errstate(all="ignore"):
        speed = far * instance.link_values("length") / (long * instance.link_values("free_flow_time"))
    speed = np.round(speed / (units.metres_per_minute(unit) or 1.0), 10)
    return np.where(speed <= _FASTEST, speed, np.nan)


def _nodes(instance: Instance) -> pd.DataFrame:
    nodes = instance.nodes.assign(x=instance.node_values("x"), y=instance.node_values("y"))
    if missing := nodes[["x", "y"]].isna().any(axis=1).sum():
        warnings.warn(f"{missing} nodes have no coordinates, which GMNS requires", stacklevel=2)
    if "node_type" not in nodes and not nodes["through"].all():
        nodes["node_type"] = np.where(nodes["through"], "", "centroid")
    return nodes.rename(columns={ours: theirs for theirs, ours in NODE_NAMES.items()})
