"""The TNTP format of the Transportation Networks for Research collection."""

import math
import re
import warnings
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from roadopt.instances import columns
from roadopt.instances.errors import InputError, fault, going_on, listing
from roadopt.instances.files import Source, Table, find_file, read_text, refuse
from roadopt.instances.formats.folder import no_demand
from roadopt.instances.instance import Expansion, Instance
from roadopt.instances.matrices import with_trips
from roadopt.instances.tables.headers import known_names

# Headers vary from file to file, but the order of the columns does not.
LINK_COLUMNS = ("from", "to", "capacity", "length", "free_flow_time", "b", "power", "speed", "toll", "type")
_LEAST_COLUMNS = LINK_COLUMNS.index("free_flow_time") + 1
_TAG = re.compile(r"<([^>]*)>([^~]*)")
_ENTRY = re.compile(r"(?<![^\s:;])([^\s:;]+)\s*:\s*([^\s:;]+)")


class _File(NamedTuple):
    path: Path
    tags: dict[str, str]
    rows: list[tuple[int, str]]
    comments: list[str]

    def number(self, tag: str) -> float | None:
        if tag not in self.tags:
            return None
        with suppress(ValueError):
            if math.isfinite(number := float(self.tags[tag])):
                return number
        fault(InputError(f"{self.path}: <{tag}> is not a number: {self.tags[tag]!r}"))
        return None

    def source(self, rows: list[tuple[int, str]]) -> Source:
        return Source(str(self.path), np.array([line for line, _ in rows], dtype=int))


def network_file(folder: Path) -> Path | None:
    """The TNTP network in a folder, if it has one."""
    found = sorted(path for path in folder.iterdir() if path.name.lower().endswith("_net.tntp"))
    if len(found) > 1:
        raise InputError(f"{folder}: holds several networks, so name one: {listing([p.name for p in found])}")
    return found[0] if found else None


def read_tntp(path: Path, demand: Table | None = None) -> Instance:
    """Read `NAME_net.tntp`, with `NAME_node.tntp` and, unless `demand` is given, `NAME_trips.tntp`."""
    name = re.sub(r"(?i)_net$", "", path.stem)
    network = _read(path)
    links, link_source = _links(network)
    if demand is None:
        demand = no_demand()
        with going_on():
            if not (trips := find_file(path.parent, f"{name}_trips", [path.suffix])):
                raise InputError(
                    f"{path}: there is no {name}_trips{path.suffix} beside it; name the demand with --trips"
                )
            demand = read_trips(trips)
    nodes, node_source = _nodes(find_file(path.parent, f"{name}_node", [path.suffix]), links)
    first_through = network.number("FIRST THRU NODE")
    if first_through is not None:
        nodes["through"] = ~(pd.to_numeric(nodes["node"], errors="coerce") < first_through)
    sources = {"links": link_source, "demand": demand[1], "nodes": node_source}
    expansion = Expansion()
    if "expand_cost" in links:
        links["expand_max"] = (links["capacity"] / 2).where(links["expand_cost"].notna())
        expansion = Expansion(cost_weight=1.0)
        link_source.warn(
            "the column cost is read as in Levin and Rey (2025): a link with a cost may gain up to half its capacity, "
            "and expand adds that cost per unit to the total time"
        )
    return Instance(links, demand[0], nodes, name=name, expansion=expansion, read_from=sources)


def read_trips(path: Path) -> Table:
    file = _read(path)
    origin = None
    origins: list[str] = []
    entries: list[tuple[str, str]] = []
    lines: list[int] = []
    for line, text in file.rows:
        if text.lower().startswith("origin") and (words := text[len("origin") :].split(maxsplit=1)):
            origin, text = words[0], "".join(words[1:])
        if origin is None:
            raise InputError(f"{path}, row {line}: expected 'Origin N', found {text[:60]!r}")
        if _ENTRY.sub("", text).replace(";", "").strip():
            fault(InputError(f"{path}, row {line}: expected entries such as '2 : 100.0;', found {text[:60]!r}"))
        found = _ENTRY.findall(text)
        entries += found
        origins += [origin] * len(found)
        lines += [line] * len(found)
    raw = pd.DataFrame(entries, columns=["destination", "trips"], dtype=object)
    raw.insert(0, "origin", pd.Series(origins, dtype=object))
    demand, source = with_trips(raw, Source(str(path), np.array(lines, dtype=int)))
    if not file.rows:
        source.warn("there are no trips")
    stated, total = file.number("TOTAL OD FLOW"), demand["trips"].sum()
    if stated and abs(total - stated) > 1e-3 * stated:
        warnings.warn(f"{path}: has {total:g} trips, but <TOTAL OD FLOW> says {stated:g}", stacklevel=2)
    return demand, source


def _read(path: Path) -> _File:
    file = _File(path, {}, [], [])
    for line, whole in enumerate(read_text(path).splitlines(), start=1):
        text, _, comment = (part.strip() for part in whole.partition("~"))
        if tag := _TAG.match(text):
            file.tags[" ".join(tag[1].upper().split())] = tag[2].strip()
        elif text:
            file.rows.append((line, text))
        elif comment and not file.rows:
            file.comments.append(comment)
    return file


def _links(file: _File) -> Table:
    if not file.rows:
        raise InputError(f"{file.path}: there are no links")
    rows, source = _link_cells(file)
    stated = file.number("NUMBER OF LINKS")
    new = int(file.number("NUMBER OF NEW LINKS") or 0)
    if new and stated == len(file.rows) and _has_costs(file, len(rows[0])):
        source.warn(f"<NUMBER OF NEW LINKS> says {new}, but there are only the {stated:g} others, so none is new")
        new = 0
    if stated is not None and stated + new != len(file.rows):
        more = f" and <NUMBER OF NEW LINKS> {new}" if new else ""
        fault(InputError(f"{file.path}: has {len(file.rows)} links, but <NUMBER OF LINKS> says {stated:g}{more}"))
    names = [*LINK_COLUMNS, *(f"column_{i + 1}" for i in range(len(LINK_COLUMNS), len(rows[0])))]
    raw = pd.DataFrame(rows, columns=names[: len(rows[0])], dtype=object)
    if new:  # In Rey's design instances the last rows are candidates, and the last column is their cost.
        raw["build_cost"] = raw.pop(raw.columns[-1]).where(raw.index >= max(len(raw) - abs(new), 0), "")
    elif _has_costs(file, len(rows[0])):
        raw["expand_cost"] = raw[names[-1]].where(pd.to_numeric(raw[names[-1]], errors="coerce") != 0, "")
    for comment in file.comments[-1:]:
        order = [name for name in known_names(comment.split(), names, {}) if name in names[2:7]]
        if len(order) == len(names[2:7]) and order != names[2:7]:
            source.warn(f"the columns are read as {', '.join(names[:7])}, although the header has another order")
    return columns.convert(raw, columns.LINKS, source), source


def _has_costs(file: _File, width: int) -> bool:
    """Whether a column beyond the usual ones comes last, and the header calls it `cost`."""
    header = file.comments[-1].replace(";", " ").lower().split() if file.comments else []
    return width > len(LINK_COLUMNS) and header[-1:] == ["cost"]


def _link_cells(file: _File) -> tuple[list[list[str]], Source]:
    """The rows that have as many values as most. In a row that is short of that, two tabs hold a blank."""
    rows, source = [text.replace(";", " ").split() for _, text in file.rows], file.source(file.rows)
    width = Counter(map(len, rows)).most_common(1)[0][0]
    if width < _LEAST_COLUMNS:
        needed = ", ".join(LINK_COLUMNS[:_LEAST_COLUMNS])
        raise InputError(f"{source.row([*map(len, rows)].index(width))}: a TNTP link needs at least {needed}")
    for at, (_, text) in enumerate(file.rows):
        if len(rows[at]) < width and len(cells := text.rstrip("; \t").split("\t")) == width:
            rows[at] = cells
    fitting = np.array([len(row) == width for row in rows])
    refuse(~fitting, source, f"the number of values differs from the {width} of most rows")
    return [row for row in rows if len(row) == width], source.only(fitting)


def _nodes(path: Path | None, links: pd.DataFrame) -> Table:
    ends = pd.DataFrame({"node": pd.concat([links["from"], links["to"]]).unique()})
    if path is None:
        return (ends if ends["node"].dtype == np.int64 else ends.astype(str)).sort_values("node"), Source("nodes")
    file = _read(path)
    numbered = [(line, text) for line, text in file.rows if not text.lower().startswith("node")]
    rows = [[*text.replace(";", " ").split(), "", "", ""][:3] for _, text in numbered]
    source = file.source(numbered)
    nodes = columns.convert(pd.DataFrame(rows, columns=["node", "x", "y"], dtype=object), columns.NODES, source)
    unlisted = ends[~ends["node"].astype(str).isin(nodes["node"].astype(str))]
    return pd.concat([nodes, unlisted.assign(through=True)], ignore_index=True), source
