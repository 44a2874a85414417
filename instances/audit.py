"""A last look at what was read, for all that may bear on the answer and plays no part in it."""

import re

import numpy as np
import pandas as pd

from roadopt.instances.errors import listing
from roadopt.instances.instance import SCHEMAS, Instance
from roadopt.instances.remarks import remark
from roadopt.instances.tables.rows import plain

_OF_CURVES = ("conical_alpha", "akcelik_j", "akcelik_duration", "davidson_j")
_VEHICLES = r"class|mode|agent|vehicle|truck|lorr|hgv|hov|bus(es)?$|cars?$|pce|pcu|vot$|valueoftime"
# Headers that suggest a part in the traffic model, without their case and punctuation.
_OF_THE_MODEL = {
    "links": r"vdf|bpr|^(a|alpha|beta|gamma|cap|dir|open|vol(ume)?|period|hour|modes?|cost|fee|t0)$|capacity|fftt|"
    r"time|toll|^open|closed|oneway|twoway|direct|bothways|allowed|restrict|penalt|delay|background|basevol|preload",
    "demand": rf"hour|time|period|^(am|pm)|peak|purpose|segment|year|scenario|factor|weight|occup|elastic|{_VEHICLES}|"
    r"trips|demand|volume|^flow",
    "nodes": r"centroid|thru|through|penalt|delay|^(zone|zoneid|taz|iszone)$",
    "turns": r"penalt|delay|time|cost|capacity|ban|prohib|allowed|" + _VEHICLES,
}
_PERIOD = re.compile("hour|time|period|peak")


def audit(instance: Instance) -> None:
    """Make the remarks that the instance does not have yet."""
    accounted = {column for each in instance.remarks for column in each.about}
    accounted |= {f"{prefix}_{vehicle.name}" for prefix in ("toll", "open") for vehicle in instance.classes}
    for table, schema in SCHEMAS.items():
        others = [name for name in getattr(instance, table) if name not in {*schema, *_OF_CURVES, *accounted}]
        _name_unused(instance, table, others)
    if "lanes" in instance.links and "lanes" not in accounted:
        _compare_lanes(instance)
    if "repeated pairs" not in accounted:
        _name_repeats(instance)
    if "no trips" not in accounted and not instance.demand["trips"].any():
        remark(f"{instance.source_of('demand').name}: there are no trips", about=["no trips"])
    if "places" not in accounted:
        _name_unplaced(instance)


def _name_unused(instance: Instance, table: str, names: list[str]) -> None:
    cells, place = getattr(instance, table), instance.source_of(table).name
    notable = [name for name in names if re.search(_OF_THE_MODEL[table], plain(name)) and _says_something(cells[name])]
    if table == "nodes" and "node_type" in names and (cells["node_type"].map(plain) == "centroid").any():
        notable += ["node_type"] * bool(cells["through"].all())
    if notable:
        text = f"these columns may belong to the model, but are not used: {listing(notable, 20)}"
        remark(f"{place}: {text}; --column NAME=HEADER gives one a meaning", "unused", about=notable)
    if rest := [name for name in names if name not in notable]:
        remark(f"{place}: the columns {listing(rest, 30)}, which are kept", "unused", aloud=False, about=rest)


def _says_something(cells: pd.Series) -> bool:
    return bool((cells.notna() & ~cells.isin(["", 0, "0"])).any())


def _compare_lanes(instance: Instance) -> None:
    """A road of several lanes that carries no more than the typical single lane suggests capacities per lane."""
    lanes, capacity = pd.to_numeric(instance.links["lanes"], errors="coerce"), instance.links["capacity"]
    wide, narrow = capacity[lanes > 1], capacity[lanes == 1]
    if len(wide) and len(narrow) and wide.median() < 1.3 * narrow.median() and wide.median() <= 2400:
        text = "capacity is taken to be that of the whole link, although it does not grow with the lanes"
        place = instance.source_of("links").name
        remark(f"{place}: {text}; --assume capacity_per=lane multiplies it by them", "assumed", about=["lanes"])


def _name_repeats(instance: Instance) -> None:
    demand = instance.demand
    key = [name for name in ("origin", "destination", "class", "period") if name in demand]
    with_trips = demand[demand["trips"] > 0]
    if not (repeated := with_trips.duplicated(key)).any():
        return
    row = int(with_trips.index[repeated.to_numpy()][0])
    start, end = demand.loc[row, ["origin", "destination"]]
    text = f"the pair from {start} to {end} comes again, and all {repeated.sum():,} such rows are added up"
    others = [name for name in demand if name not in SCHEMAS["demand"] and demand[name].nunique() <= 100]
    if telling := [name for name in others if with_trips.duplicated([*key, name]).sum() < repeated.sum()]:
        meaning = "period" if _PERIOD.search(plain(telling[0])) else "class"
        text += f"; they differ in {listing(telling)}, and --column {meaning}={telling[0]} keeps them apart"
    remark(f"{instance.source_of('demand').row(row)}: {text}", "assumed", about=["repeated pairs"])


def _name_unplaced(instance: Instance) -> None:
    unplaced = np.isnan(instance.node_values("x") + instance.node_values("y"))
    if unplaced.any() and not unplaced.all():
        names = listing(instance.nodes["node"][unplaced].tolist())
        text = f"x or y is missing for the node {names}; a map puts such a node among its neighbours"
        remark(f"{instance.source_of('nodes').name}: {text}", "assumed", about=["places"])
