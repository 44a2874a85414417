"""Tables as people lay them out: other names for the columns, units in the headers, and speeds in place of times."""

import re
from typing import Any

import numpy as np
import pandas as pd

from roadopt.instances import units
from roadopt.instances.columns import Column, aliases_of, amounts, convert, with_known_headers
from roadopt.instances.errors import InputError, fault
from roadopt.instances.files import Source, Table, refuse
from roadopt.instances.formats import blanks
from roadopt.instances.instance import SCHEMAS
from roadopt.instances.matrices import as_rows, is_matrix
from roadopt.instances.reading import Reading
from roadopt.instances.tables.headers import known_names, split_unit
from roadopt.instances.tables.rows import plain
from roadopt.instances.totals import without_total_row

_SPEED_AND_LANES = {
    "speed": Column("amount", aliases=("free_speed", "free_flow_speed", "ff_speed", "speed_limit")),
    "lanes": Column("amount", aliases=("number_of_lanes", "num_lanes", "n_lanes")),
}
# Names that may mean something else, and so count only where no surer one is there. Each stands for a set of columns.
_LOOSE = {
    "links": (
        {"from": "source", "to": "target"}, {"from": "tail", "to": "head"}, {"from": "start", "to": "end"},
        {"from": "origin", "to": "destination"}, {"from": "u", "to": "v"}, {"from": "i", "to": "j"},
        {"from": "a", "to": "b"}, {"from": "node1", "to": "node2"}, {"length": "distance"},
        {"free_flow_time": "time"}, {"free_flow_time": "traveltime"},
        {"b": "bpralpha", "power": "bprbeta"}, {"b": "vdfalpha", "power": "vdfbeta"}, {"b": "alpha", "power": "beta"},
    ),
    "demand": (
        {"origin": "orig", "destination": "dest"}, {"origin": "source", "destination": "target"},
        {"origin": "i", "destination": "j"}, {"destination": "dest"},
        *({"trips": word} for word in ("flow", "vehicles", "count", "odflow", "oddemand", "numberoftrips")),
    ),
    "nodes": (
        {"node": "id"}, {"node": "n"}, {"x": "xcoord", "y": "ycoord"}, {"x": "lon", "y": "lat"},
        {"x": "longitude", "y": "latitude"},
    ),
    "turns": (),
}  # fmt: skip
_RATE = re.compile(r"(veh(?:icle)?s?|cars?|pc[ue]s?|trips?)?(?:per)?(h|hr|hour|day|d|min|s)?(per)?(lane|ln)?|vph(pl)?")
_MONEY = re.compile(r"[$€£¥]|eur(os?)?|usd|gbp|cents?|dollars?", re.IGNORECASE)
_TIMES = (("links", "free_flow_time"), ("links", "expand_time"), ("turns", "penalty"), ("nodes", "passing_time"))


def understood(name: str, table: Table, reading: Reading) -> Table:
    """The table with the instance's names for its columns, whose units `reading` notes."""
    if name in reading.understood:
        return table
    reading.understood.add(name)
    schema = SCHEMAS[name] | (_SPEED_AND_LANES if name == "links" else {})
    cells, source = reading.mapped(name, _with_units_in_headers(name, *table), schema, with_units=True)
    if name == "demand" and is_matrix(cells):
        return cells, source
    cells = _with_own_names(name, cells, schema, source, reading)
    if name == "demand":
        rows, source = without_total_row(with_known_headers(cells, schema), source)
        return cells if len(rows) == len(cells) else rows, source
    return (_completed_links(cells, source, reading) if name == "links" else cells), source


def demand_rows(demand: Table, reading: Reading) -> Table:
    """Checked rows, for a format whose links depend on the demand's classes, periods or zones."""
    rows, source = as_rows(*understood("demand", demand, reading))
    return convert(rows, SCHEMAS["demand"], source), source


def in_common_units(read: dict[str, Table], settings: dict[str, str], reading: Reading) -> None:
    """Convert the columns whose headers state another unit than the instance's, which the first of them may set."""
    for setting, size, places in (
        ("time_unit", units.minutes, _TIMES),
        ("length_unit", units.metres, [("links", "length")]),
    ):
        for table, column in places:
            if not (own := size(unit := reading.units.get((table, column), ""))):
                continue
            cells, source = read[table]
            settings[setting] = settings.get(setting) or (unit if table == "links" else "")
            if not (common := size(settings[setting])):
                source.warn(
                    f"{column} is in {unit}, but is not converted; name the links' unit: --assume {setting}=UNIT"
                )
            elif own != common:
                read[table] = cells.assign(**{column: amounts(cells, column, source) * own / common}), source
                source.used(f"{column} is converted from {unit} to {settings[setting]}")
    spans = [_time_span(reading.units.get(place, "")) for place in (("links", "capacity"), ("demand", "trips"))]
    if all(spans) and spans[0] != spans[1]:
        read["demand"][1].warn(f"trips are per {spans[1]} and capacities per {spans[0]}, and neither is converted")


def _with_units_in_headers(name: str, cells: pd.DataFrame, source: Source) -> Table:
    """They may stand in a row of their own, under the headers."""
    if len(cells) < 2 or source.lines is None:
        return cells, source
    row = [str(cell).strip("()[]-\u2013 ") for cell in cells.iloc[0]]
    is_unit = [
        any(_is_unit(column, cell) for column in ("length", "speed", "penalty", "capacity", "toll")) for cell in row
    ]
    # Nodes and turns need no number, and a node may be called m or s.
    may_be_data = any(re.search(r"\d", cell) for cell in row) or (name in ("nodes", "turns") and row[0] != "")
    if may_be_data or (any(row) and not any(is_unit)):
        return cells, source
    headers = [f"{header} ({cell})" if unit else header for header, cell, unit in zip(cells, row, is_unit, strict=True)]
    source.used("the row under the headers gives the units")
    return cells.iloc[1:].set_axis(headers, axis=1).reset_index(drop=True), source.only(np.arange(len(cells)) > 0)


def _with_own_names(
    name: str, cells: pd.DataFrame, schema: dict[str, Column], source: Source, reading: Reading
) -> pd.DataFrame:
    """A required column is renamed. An optional one is copied, since a user's constraints may read it as it was."""
    headers, aliases = list(cells.columns), aliases_of(schema)
    plainly = dict(zip(known_names(headers, schema, aliases), headers, strict=True))
    header_of: dict[str, Any] = {column: header for column, header in plainly.items() if column in schema}
    header_of |= dict.fromkeys(known_names(cells.index.names, schema, aliases))
    found: dict[str, Any] = {}
    for header in [header for header in headers if header not in header_of.values()]:
        stem, unit = split_unit(header)
        column = known_names([stem], schema, aliases)[0]
        if column in schema and column not in header_of and (schema[column].required or _is_unit(column, unit)):
            if column in found:
                twins = f"{column} may be {found[column]!r} or {header!r}; choose with --column {column}=HEADER"
                fault(InputError(f"{source.name}: {twins}"))
            found[column] = header
    found |= _loosely(name, headers, header_of | found, source)
    for column, header in found.items():
        unit = reading.units[name, column] = split_unit(header)[1]
        if unit and schema[column].kind == "amount" and not _is_unit(column, unit):
            source.warn(
                f"{unit!r} in the header {header!r} is no unit that is known, so the numbers are taken as they are"
            )
    for column, header in (header_of | found).items():
        if header is not None and plain(header) != plain(column):
            source.used(f"{column} is the column {header!r}", about=[header])
    # The ends of a link may be called A and B, and the exponent b, so those leave first.
    moved = {header: column for column, header in found.items() if schema[column].required or plain(header) == "b"}
    moved |= {
        header: column for column, header in header_of.items() if column in SCHEMAS[name] and plain(header) != "b"
    }
    copied = {column: cells[header] for column, header in found.items() if header not in moved}
    return cells.rename(columns=moved).assign(**copied)


def _loosely(name: str, headers: list[Any], known: dict[str, Any], source: Source) -> dict[str, Any]:
    by_word = {plain(split_unit(header)[0]): header for header in headers}
    found: dict[str, Any] = {}
    for words in _LOOSE[name]:
        if not any(column in known or column in found for column in words) and set(words.values()) <= set(by_word):
            found |= {column: by_word[word] for column, word in words.items()}
    if "from" in found and plain(found["from"]) == "a" and {"alpha", "beta"} <= set(by_word) and "power" not in known:
        found |= {"b": by_word["alpha"], "power": by_word["beta"]}
    for column in found.keys() & {"free_flow_time", "trips", "power"}:
        source.assumed(f"the column {found[column]!r} is taken for {column}; --column {column}=HEADER names another")
    return found


def _is_unit(column: str, unit: str) -> bool:
    sizes = {"length": units.metres, "speed": units.metres_per_minute} | {name: units.minutes for _, name in _TIMES}
    if column in sizes:
        return bool(sizes[column](unit))
    if column in ("capacity", "trips", "preload"):
        return bool(plain(unit) and _RATE.fullmatch(plain(unit)))
    return bool(_MONEY.fullmatch(unit)) or (column in ("x", "y") and bool(units.metres(unit)))


def _time_span(unit: str) -> str:
    found = _RATE.fullmatch(plain(unit).replace("vph", "h").removesuffix("pl"))
    return {"h": "hour", "hr": "hour", "d": "day"}.get(found[2], found[2] or "") if found else ""


def _completed_links(links: pd.DataFrame, source: Source, reading: Reading) -> pd.DataFrame:
    links = _with_exponent(links, source)
    header = dict(
        zip(known_names(links.columns, _SPEED_AND_LANES, aliases_of(_SPEED_AND_LANES)), links.columns, strict=True)
    )
    kinds = links.get("facility_type", links.get("type"))
    if "free_flow_time" not in links and "length" in links and ("speed" in header or reading.by_kind("speed")):
        links = links.assign(free_flow_time=_times(links, header.get("speed", "speed"), kinds, source, reading))
    per_lane = plain(reading.units.get(("links", "capacity"), "")).endswith(("lane", "ln", "pl"))
    per_lane = reading.assumed("capacity_per", "lane" if per_lane else "link") == "lane"
    if ("capacity" in links and per_lane) or reading.by_kind("lane_capacity"):
        capacity, lanes = (amounts(links, column, source) for column in ("capacity", header.get("lanes", "lanes")))
        source.used("capacity is " + ("per lane" if per_lane else "per link"), about=[header.get("lanes")])
        links = links.assign(capacity=blanks.capacities(capacity, lanes, per_lane, kinds, source, reading))
    return links


def _with_exponent(links: pd.DataFrame, source: Source) -> pd.DataFrame:
    """Many books write the BPR curve as 1 + a (flow / capacity)^b, where TNTP and roadopt have b and power."""
    header = {plain(header): header for header in links.columns}
    if not {"a", "b"} <= set(header) or "power" in header:
        return links
    a, b = (pd.to_numeric(links[header[name]].astype(str).str.replace(",", "."), errors="coerce") for name in "ab")
    if b.median() >= 1 and a.median() <= b.median():
        text = "the columns a and b are taken for the BPR curve's coefficient and exponent, which are b and power here"
        source.assumed(f"{text}; if b is the coefficient, add a column power", about=[header["a"]])
        return links.rename(columns={header["b"]: "power"}).assign(b=links[header["a"]])
    text = "b is read as the BPR curve's coefficient, and a is not used"
    source.warn(f"{text}; if b is the exponent, give --column b=a --column power=b", about=[header["a"]])
    return links


def _times(links: pd.DataFrame, header: str, kinds: pd.Series | None, source: Source, reading: Reading) -> np.ndarray:
    """In minutes, from length and speed."""
    length_unit = reading.units.get(("links", "length")) or reading.settings.get("length_unit", "")
    speed_unit = reading.units.get(("links", "speed")) or reading.assumed("speed_unit", "")
    speed_unit = speed_unit or units.usual_speed_unit(length_unit)
    length = amounts(links, "length", source)
    speed = blanks.speeds(amounts(links, header, source), speed_unit, kinds, source, reading)
    refuse(np.isnan(length) | ~(speed > 0), source, blanks.NO_TIME)
    source.assumed(
        f"free_flow_time is the length in {length_unit or 'some unit'} over the speed in "
        f"{speed_unit or 'that unit per hour'}; --assume length_unit=UNIT and speed_unit=UNIT name others",
        about=[header],
        aloud=not (length_unit and reading.units.get(("links", "speed"))),
    )
    reading.units["links", "free_flow_time"] = "minute"
    return units.minutes_to_drive(length, length_unit, speed, speed_unit)
