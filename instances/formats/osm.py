"""Times and capacities for the edges that OSMnx makes of OpenStreetMap, which has neither."""

import re
from statistics import fmean

import numpy as np
import pandas as pd

from roadopt.instances.files import Source, refuse

# Round values of km/h, lanes each way, and vehicles per hour and lane, by the tag `highway`.
_TYPICAL = {
    "motorway": (110, 2, 2000),
    "trunk": (80, 2, 1800),
    "primary": (60, 1, 1400),
    "secondary": (50, 1, 1100),
    "tertiary": (40, 1, 900),
}
_MINOR_ROAD = (30, 1, 600)
_KM_PER_MILE = 1.609344


def with_times_and_capacities(links: pd.DataFrame, source: Source) -> pd.DataFrame:
    """Fill in `free_flow_time`, in minutes, and `capacity`, per hour, where the edges lack them."""
    tags = links.reindex(columns=["highway", "oneway", "lanes", "maxspeed"]).map(str)
    numbers = links.reindex(columns=["length", "travel_time", "speed_kph"]).apply(pd.to_numeric, errors="coerce")
    speed, lanes, per_lane = np.transpose([_typical(tag) for tag in tags["highway"]])

    known_speed = numbers["speed_kph"].fillna(tags["maxspeed"].map(_mean))
    time = (numbers["travel_time"] / 60).fillna(0.06 * numbers["length"] / known_speed)
    given = links.reindex(columns=["free_flow_time", "capacity"])
    if untimed := (given["free_flow_time"].isna() & time.isna()).sum():
        source.warn(f"{untimed} edges have no travel_time, speed_kph or maxspeed, so their kind of road sets the speed")
    time = time.fillna(0.06 * numbers["length"] / speed)
    refuse(given["free_flow_time"].isna() & time.isna(), source, "this edge has neither a length nor a travel_time")

    if unsized := given["capacity"].isna().sum():
        source.warn(f"{unsized} edges have no capacity, so it is estimated from their lanes and kind of road")
    ways = np.where(tags["oneway"].str.lower().isin(["true", "yes"]), 1, 2)  # The tag counts both directions.
    each_way = (tags["lanes"].map(_mean) / ways).clip(lower=1).fillna(pd.Series(lanes, links.index))
    estimates = {"free_flow_time": time.fillna(1.0), "capacity": each_way * per_lane}
    filled = {name: given[name].where(given[name].notna(), estimate) for name, estimate in estimates.items()}
    # Elsewhere `toll` is a price and `lanes` counts one direction, so these tags are renamed.
    tagged = {"toll": "osm_toll"} if "toll" in links and links["toll"].astype(str).str.contains("yes|no").any() else {}
    return links.assign(**filled).rename(columns=tagged | {"lanes": "osm_lanes"})


def _typical(highway: str) -> tuple[int, int, int]:
    """A ramp has one lane, whatever road it joins."""
    speed, lanes, per_lane = next((values for kind, values in _TYPICAL.items() if kind in highway), _MINOR_ROAD)
    return speed, 1 if "_link" in highway else lanes, per_lane


def _mean(tag: str) -> float:
    """OSMnx lists the values of all the ways that it merged into an edge. Miles become kilometres."""
    found = re.findall(r"([0-9]{1,4}(?:\.[0-9]+)?) ?(mph)?", tag)
    numbers = [float(text) * (_KM_PER_MILE if miles else 1) for text, miles in found if float(text)]
    return fmean(numbers) if numbers else np.nan
