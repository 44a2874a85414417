"""The TNTP format of the Transportation Networks for Research collection."""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from roadopt.instances import columns
from roadopt.instances.errors import InputError, listing
from roadopt.instances.files import Source, read_text
from roadopt.instances.instance import Instance

# Headers vary from file to file, but the order of the columns does not.
_LINK_COLUMNS = ("from", "to", "capacity", "length", "free_flow_time", "b", "power", "speed", "toll", "type")
_LEAST_COLUMNS = _LINK_COLUMNS.index("free_flow_time") + 1
_TAG = re.compile(r"<([^>]*)>([^~]*)")
_ENTRY = re.compile(r"([^\s:;]+)\s*:\s*([^\s:;]+)")


class _File(NamedTuple):
    path: Path
    tags: dict[str, str]
    rows: list[tuple[int, str]]

    def number(self, tag: str) -> float | None:
        try:
            return float(self.tags[tag]) if tag in self.tags else None
        except ValueError:
            raise InputError(f"{self.path}: <{tag}> is not a number: {self.tags[tag]!r}") from None


def network_file(folder: Path) -> Path | None:
    """The TNTP network in a folder, if it has one."""
    found = sorted(folder.glob("*_net.tntp"))
    if len(found) > 1:
        raise InputError(f"{folder}: holds several networks, so name one: {listing([p.name for p in found])}")
    return found[0] if found else None


def read_tntp(path: Path, demand: tuple[pd.DataFrame, Source] | None = None) -> Instance:
    """Read `NAME_net.tntp`, with `NAME_node.tntp` and, unless `demand` is given, `NAME_trips.tntp`."""
    name = path.stem.removesuffix("_net")
    network = _read(path)
    links, link_source = _links(network)
    if demand is None:
        trips = path.with_name(f"{name}_trips{path.suffix}")
        if not trips.exists():
            raise InputError(f"{path}: there is no {trips.name} beside it; name the demand with --trips")
        demand = read_trips(trips)
    nodes = _nodes(path.with_name(f"{name}_node{path.suffix}"), links)
    first_through = network.number("FIRST THRU NODE")
    if first_through is not None:
        nodes["through"] = ~(pd.to_numeric(nodes["node"], errors="coerce") < first_through)
    return Instance(links, demand[0], nodes, name=name, read_from={"links": link_source, "demand": demand[1]})


def read_trips(path: Path) -> tuple[pd.DataFrame, Source]:
    file = _read(path)
    origin = None
    origins: list[str] = []
    entries: list[tuple[str, str]] = []
    lines: list[int] = []
    for line, text in file.rows:
        if text.lower().startswith("origin") and (words := text[len("origin") :].split(maxsplit=1)):
            origin, text = words[0], "".join(words[1:])
        if origin is None or _ENTRY.sub("", text).strip("; \t"):
            expected = "'Origin N'" if origin is None else "entries such as '2 : 100.0;'"
            raise InputError(f"{path}, row {line}: expected {expected}, found {text[:60]!r}")
        found = _ENTRY.findall(text)
        entries += found
        origins += [origin] * len(found)
        lines += [line] * len(found)
    raw = pd.DataFrame(entries, columns=["destination", "trips"], dtype=object)
    raw.insert(0, "origin", pd.Series(origins, dtype=object))
    source = Source(str(path), np.array(lines))
    demand = columns.convert(raw, columns.DEMAND, source)
    stated, total = file.number("TOTAL OD FLOW"), demand["trips"].sum()
    if stated and abs(total - stated) > 1e-3 * stated:
        warnings.warn(f"{path}: has {total:g} trips, but <TOTAL OD FLOW> says {stated:g}", stacklevel=2)
    some = (demand["trips"] > 0).to_numpy()
    return demand[some], source.only(some)


def _read(path: Path) -> _File:
    file = _File(path, {}, [])
    for line, whole in enumerate(read_text(path).splitlines(), start=1):
        text = whole.partition("~")[0].strip()
        if tag := _TAG.match(text):
            file.tags[tag[1].strip().upper()] = tag[2].strip()
        elif text:
            file.rows.append((line, text))
    return file


def _links(file: _File) -> tuple[pd.DataFrame, Source]:
    rows = [text.replace(";", " ").split() for _, text in file.rows]
    source = Source(str(file.path), np.array([line for line, _ in file.rows]))
    if not rows:
        raise InputError(f"{file.path}: there are no links")
    widths = np.array([len(row) for row in rows])
    needed = ", ".join(_LINK_COLUMNS[:_LEAST_COLUMNS])
    columns.refuse(widths < _LEAST_COLUMNS, source, f"a TNTP link needs at least {needed}")
    columns.refuse(widths != widths[0], source, f"the number of values differs from the first row's {widths[0]}")
    stated = file.number("NUMBER OF LINKS")
    new = int(file.number("NUMBER OF NEW LINKS") or 0)
    if stated is not None and stated + new != len(rows):
        more = f" and <NUMBER OF NEW LINKS> {new}" if new else ""
        raise InputError(f"{file.path}: has {len(rows)} links, but <NUMBER OF LINKS> says {stated:g}{more}")
    names = [*_LINK_COLUMNS, *(f"column_{i + 1}" for i in range(len(_LINK_COLUMNS), widths[0]))]
    raw = pd.DataFrame(rows, columns=names[: widths[0]], dtype=object)
    if new:  # In Rey's design instances the last rows are candidates, and the last column is their cost.
        raw["build_cost"] = raw.pop(raw.columns[-1]).where(raw.index >= len(raw) - new, "")
    return columns.convert(raw, columns.LINKS, source), source


def _nodes(path: Path, links: pd.DataFrame) -> pd.DataFrame:
    ends = pd.DataFrame({"node": pd.concat([links["from"], links["to"]]).unique()})
    if not path.exists():
        return ends.sort_values("node")
    numbered = [(line, text) for line, text in _read(path).rows if not text.lower().startswith("node")]
    rows = [[*text.replace(";", " ").split(), "", "", ""][:3] for _, text in numbered]
    source = Source(str(path), np.array([line for line, _ in numbered]))
    nodes = columns.convert(pd.DataFrame(rows, columns=["node", "x", "y"], dtype=object), columns.NODES, source)
    columns.refuse(nodes["node"].duplicated(), source, "this node is listed twice", nodes["node"])
    return pd.concat([nodes, ends[~ends["node"].isin(nodes["node"])]], ignore_index=True)
