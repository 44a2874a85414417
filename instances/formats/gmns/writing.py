"""Writing GMNS. What it has no field for goes into further columns and `instance.toml`, so that nothing is lost."""

import itertools
import warnings

import numpy as np
import pandas as pd

from roadopt.instances import units
from roadopt.instances.files import csv_bytes
from roadopt.instances.formats.gmns.curves import vdf_headers
from roadopt.instances.formats.gmns.folder import LINK_NAMES, NODE_NAMES
from roadopt.instances.formats.settings import settings_bytes
from roadopt.instances.instance import Instance

_VERSION = 0.96
_FASTEST = 200  # The schema's maximum of free_speed.


def gmns_files(instance: Instance) -> dict[str, bytes]:
    speed, speed_unit = _speeds(instance)
    config = {
        "dataset_name": instance.name,
        "long_length": instance.length_unit * bool(speed_unit),
        "speed": speed_unit,
        "crs": instance.crs,
        "version_number": _VERSION,
    }
    tables = {"link": _links(instance, speed), "node": _nodes(instance), "config": pd.DataFrame([config])}
    tables |= {"turns": instance.turns} if len(instance.turns) else {}
    files = {f"{name}.csv": csv_bytes(table) for name, table in {**tables, "demand": instance.demand}.items()}
    return {**files, "instance.toml": settings_bytes(instance)}


def _links(instance: Instance, speed: np.ndarray) -> pd.DataFrame:
    links = instance.links.rename(columns={ours: theirs for theirs, ours in LINK_NAMES.items()})
    links.insert(0, "link_id", _distinct(links.pop("link_id") if "link_id" in links else pd.Series(None, links.index)))
    lanes = pd.to_numeric(links.get("lanes", pd.Series(1, links.index)), errors="coerce")
    lanes = lanes.where((lanes >= 1) & (lanes % 1 == 0), 1).astype(int)
    # Other programs read these first, so they must show edits. Which of several periods was read is not known.
    vdf = vdf_headers(links)
    if len({period for _, period in vdf} - {""}) <= 1:
        minutes = units.minutes(instance.time_unit) or 1.0
        own = links.assign(free_flow_time=links["free_flow_time"] * minutes)
        links = links.assign(**{header: own[field] for (field, _), header in vdf.items() if field in own})
    return links.assign(directed=True, lanes=lanes, capacity=links["capacity"] / lanes, free_speed=speed)


def _distinct(ids: pd.Series) -> list[object]:
    """Each link keeps its id. A blank gets a new one, and so does the way back of an undirected link."""
    names = [None if pd.isna(each) or each == "" else str(each).removesuffix(".0") for each in ids.tolist()]
    numbered = all(name.isdecimal() for name in names if name)
    numbers = itertools.count(max((int(name) for name in names if name and name.isdecimal()), default=0) + 1)
    taken, seen, distinct = set(names), set[str](), list[object]()
    for name in names:
        while not name or name in seen:
            name = str(next(numbers)) if numbered or not name else f"{name}_back"
            name = None if name in taken else name
        seen.add(name)
        distinct.append(name)
    return distinct


def _speeds(instance: Instance) -> tuple[np.ndarray, str]:
    """Length over time, in the unit that the links' own `free_speed` has. That stays where it says more."""
    own = pd.to_numeric(instance.links.get("free_speed", pd.Series(np.nan, instance.links.index)), errors="coerce")
    given = own.to_numpy(dtype=float)
    far, long = units.metres(instance.length_unit), units.minutes(instance.time_unit)
    unit = units.usual_speed_unit(instance.length_unit)
    if not (far and long):
        if own.isna().all():
            remedy = "set length_unit and time_unit in the instance"
            warnings.warn(f"free_speed is left blank, which other programs need; {remedy}", stacklevel=2)
        return given, unit
    with np.errstate(all="ignore"):
        pace = far * instance.link_values("length") / (long * instance.link_values("free_flow_time"))
    speeds = {each: np.round(pace / (units.metres_per_minute(each) or 1.0), 10) for each in (unit, "kph", "mph", "m/s")}
    unit = max(speeds, key=lambda each: np.isclose(speeds[each], given, rtol=0.01).sum())
    timed = any(field == "free_flow_time" for field, _ in vdf_headers(instance.links)) & own.notna().to_numpy()
    return np.where((speeds[unit] <= _FASTEST) & ~timed, speeds[unit], given), unit


def _nodes(instance: Instance) -> pd.DataFrame:
    nodes = instance.nodes.assign(x=instance.node_values("x"), y=instance.node_values("y"))
    if missing := nodes[["x", "y"]].isna().any(axis=1).sum():
        warnings.warn(f"{missing} nodes have no coordinates, which GMNS requires", stacklevel=2)
    if "node_type" not in nodes and not nodes["through"].all():
        nodes["node_type"] = np.where(nodes["through"], "", "centroid")
    return nodes.rename(columns={ours: theirs for theirs, ours in NODE_NAMES.items()})
