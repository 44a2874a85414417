"""Writing TNTP, which holds less than an instance does."""

import re
import warnings

import numpy as np
import pandas as pd

from roadopt.instances.errors import listing
from roadopt.instances.files import csv_bytes
from roadopt.instances.formats.tntp.header import LINK_COLUMNS
from roadopt.instances.instance import Expansion, Instance

_HEADER = ("init_node", "term_node", *LINK_COLUMNS[2:-1], "link_type", "cost")
FORMAT_VERSION = 1
_ENTRIES_PER_ROW = 5


def tntp_files(instance: Instance) -> dict[str, bytes]:
    """Warnings say what is left out, and whether nodes get new numbers or links new positions."""
    name, numbers = re.sub(r"[^\w-]+", "_", instance.name)[:100], _numbers(instance)
    closed = numbers[~instance.network.through].max(initial=0)
    zones = {"NUMBER OF ZONES": numbers[_has_trips(instance)].max(initial=closed)}
    nodes = {"NUMBER OF NODES": numbers.max(), "FIRST THRU NODE": closed + 1}
    factors = {"TOLL FACTOR": 1 / (instance.value_of_time or np.inf), "DISTANCE FACTOR": instance.distance_factor}
    files = {
        f"{name}_net.tntp": _network(instance, numbers, zones | nodes | {k: v for k, v in factors.items() if v}),
        f"{name}_trips.tntp": _trips(instance, numbers, zones),
    }
    places = pd.DataFrame({"node": numbers, "x": instance.node_values("x"), "y": instance.node_values("y")}).dropna()
    if len(places):
        files[f"{name}_node.tntp"] = f"Node\tX\tY\t;\n{_rows(places)}".encode()
    if not np.array_equal(numbers, instance.nodes["node"]):
        files[f"{name}_names.csv"] = csv_bytes(pd.DataFrame({"number": numbers, "node": instance.nodes["node"]}))
        warnings.warn(f"TNTP needs nodes numbered with the zones first; {name}_names.csv has their names", stacklevel=2)
    if lost := _left_out(instance):
        warnings.warn(f"TNTP has no place for {listing(lost, 30)}", stacklevel=2)
    return files


def _numbers(instance: Instance) -> np.ndarray:
    """The nodes' own numbers if TNTP allows them. New ones start with the zones that cannot be passed."""
    names, through = instance.nodes["node"], instance.network.through
    if names.dtype == np.int64 and names.min() > 0 and not names[~through].max() > names[through].min():
        return names.to_numpy()
    return np.argsort(np.lexsort((~_has_trips(instance), through))) + 1


def _has_trips(instance: Instance) -> np.ndarray:
    return instance.nodes["node"].isin(instance.demand[["origin", "destination"]].to_numpy().ravel()).to_numpy()


def _network(instance: Instance, numbers: np.ndarray, tags: dict[str, float]) -> bytes:
    ends = {"from": numbers[instance.network.tail], "to": numbers[instance.network.head]}
    links = instance.links.reindex(columns=[*LINK_COLUMNS, "build_cost"]).assign(**ends)
    links = links.apply(pd.to_numeric, errors="coerce")
    new = links["build_cost"].notna()
    if not new.is_monotonic_increasing:
        warnings.warn("the links with a build_cost are moved to the end, where TNTP has them", stacklevel=2)
    links = pd.concat([links[~new], links[new]]) if new.any() else links.drop(columns="build_cost")
    counts = {"NUMBER OF LINKS": (~new).sum()} | ({"NUMBER OF NEW LINKS": new.sum()} if new.any() else {})
    header = "\t".join(["~", *_HEADER[: links.shape[1]], ";"])
    return f"{_metadata(tags | counts)}{header}\n{_rows(links.fillna({'type': 1}).fillna(0))}".encode()


def _trips(instance: Instance, numbers: np.ndarray, tags: dict[str, float]) -> bytes:
    demand, nodes = instance.demand[instance.demand["trips"] > 0], pd.Index(instance.nodes["node"])
    ends = [numbers[nodes.get_indexer(pd.Index(demand[end]))] for end in ("origin", "destination")]
    trips, lines = demand["trips"].groupby(ends).sum(), []
    for origin, row in trips.groupby(level=0):
        entries = [f"{to} : {count!r};" for to, count in zip(row.index.get_level_values(1), row.tolist(), strict=True)]
        lines += [f"\nOrigin {origin}"]
        lines += ["\t".join(entries[at : at + _ENTRIES_PER_ROW]) for at in range(0, len(entries), _ENTRIES_PER_ROW)]
    return (_metadata(tags | {"TOTAL OD FLOW": trips.sum()}) + "\n".join([*lines, ""])).encode()


def _metadata(tags: dict[str, float]) -> str:
    lines = [f"<{tag}> {value}" for tag, value in tags.items()]
    return "\n".join([*lines, "<END OF METADATA>", "", f"~ Written by roadopt, format_version {FORMAT_VERSION}", ""])


def _rows(table: pd.DataFrame) -> str:
    return table.to_csv(sep="\t", index=False, header=False, lineterminator="\n").replace("\n", "\t;\n")


def _left_out(instance: Instance) -> list[str]:
    held = {
        "links": (*LINK_COLUMNS, "build_cost"),
        "nodes": ("node", "x", "y", "through"),
        "demand": ("origin", "destination", "trips"),
    }
    lost = [
        f"{name} of the {table}" + " (whose trips are added up)" * (table == "demand" and name in ("class", "period"))
        for table, names in held.items()
        for name, cells in getattr(instance, table).items()
        if name not in names and cells.notna().any()
    ]
    lost += ["budget"] * (instance.budget is not None)
    lost += ["the turns"] * bool(len(instance.turns))
    lost += ["the classes' pce"] * bool((instance.network.pce != 1).any())
    return lost + ["the settings of expansion"] * (instance.expansion != Expansion())
