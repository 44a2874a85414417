"""The time, capacity and curve of GMNS links. Path4GMNS, DTALite and GMNS Plus state them in `VDF_` columns."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from roadopt.instances import units
from roadopt.instances.columns import amounts
from roadopt.instances.consistency import values
from roadopt.instances.errors import check_choice, listing
from roadopt.instances.files import Source, refuse
from roadopt.instances.formats import blanks
from roadopt.instances.reading import Reading
from roadopt.instances.tables.rows import plain

# A volume-delay function's fields, and what each is here. Its capacity is that of the whole link.
_FIELDS = {
    "fftt": "free_flow_time", "freeflowtime": "free_flow_time", "cap": "capacity", "capacity": "capacity",
    "alpha": "b", "beta": "power", "toll": "toll", "preload": "preload", "lengthmi": "miles", "freespeedmph": "mph",
}  # fmt: skip
_HEADER = re.compile(rf"(?:vdf|bpr)({'|'.join(_FIELDS)})(\d*|am|md|pm|nt|ev)")
_FACTORS = re.compile(r"vdf(plf|phf)\d*")
_MOST_PER_LANE = 2500


class Scale(NamedTuple):
    """The units of `length` and `free_speed`. Where they are blank, speeds are lengths per hour."""

    length: str
    speed: str


def vdf_headers(links: pd.DataFrame) -> dict[tuple[str, str], str]:
    """The header of each field and period. The period "" holds for all."""
    found = ((_HEADER.fullmatch(plain(header)), header) for header in links.columns)
    return {(_FIELDS[match[1]], match[2]): header for match, header in found if match}


@dataclass(frozen=True)
class Vdf:
    """The fields of one period. A file is `complete` if it has the instance's own columns, as roadopt writes them."""

    fields: dict[str, np.ndarray]
    headers: dict[str, list[str]]
    links: int
    complete: bool

    def __getitem__(self, field: str) -> np.ndarray:
        return self.fields.get(field, np.full(self.links, np.nan))

    @classmethod
    def of(cls, links: pd.DataFrame, source: Source, demand: pd.DataFrame, reading: Reading) -> "Vdf":
        found = vdf_headers(links)
        cells = {key: amounts(links, header, source) for key, header in found.items()}
        complete = {"free_flow_time", "b", "power"} <= set(links.columns)
        periods = sorted({period for _, period in found if period}, key=lambda period: (len(period), period))
        period = _period(periods, demand, reading) if periods else ""
        fields, headers = dict[str, np.ndarray](), dict[str, list[str]]()
        for field, own in sorted(key for key in found if key[1] in ("", period)):
            fields[field] = _first_given(cells[field, own], fields.get(field, np.nan))
            headers.setdefault(field, []).append(found[field, own])
        if others := [key for key in found if key[1] not in ("", period)]:
            names = [found[key] for key in others]
            differ = any(not np.array_equal(cells[key], fields.get(key[0], []), equal_nan=True) for key in others)
            text = f"all trips meet the curves of period {period}, and {listing(names, 8)} are not used"
            source.unused(f"{text}; --assume vdf_period={others[0][1]} chooses that period", about=names, aloud=differ)
        if neutral := [name for name in links if _FACTORS.fullmatch(plain(name)) and links[name].isin([1, ""]).all()]:
            source.unused(f"{listing(neutral)}, which is 1 throughout", about=neutral, aloud=False)
        return cls(fields, headers, len(links), complete)

    def beside(self, own: np.ndarray, field: str, source: Source) -> np.ndarray:
        """A column of the instance's own, with this field in its blanks."""
        if names := self.headers.get(field):
            if (differing := np.abs(own - self[field]) > 1e-6 * own).any():
                text = f"{listing(names)} is not used where the column {field} has another value"
                source.unused(text, differing.argmax(), names)
            else:
                source.used(f"{field} is the column {listing(names)}", about=names)
        return _first_given(own, self[field])


def with_times(links: pd.DataFrame, vdf: Vdf, scale: Scale, source: Source, reading: Reading) -> pd.DataFrame:
    """A time that is stated comes before one that follows from length and speed."""
    per_unit = units.minutes(reading.settings.get("time_unit", "minute")) or 1.0
    time = vdf.beside(values(links, "free_flow_time") * per_unit, "free_flow_time", source)
    if by_miles := [*vdf.headers.get("miles", ()), *vdf.headers.get("mph", ())]:
        source.used(f"{listing(by_miles)} settle the units, and the times that are not stated", about=by_miles)
        time = _first_given(time, 60 * vdf["miles"] / np.where(vdf["mph"] > 0, vdf["mph"], np.nan))
    if (untimed := np.isnan(time)).any():
        length, speed = values(links, "length"), np.where(untimed, values(links, "free_speed"), 1.0)
        speed = blanks.speeds(speed, scale.speed, _kinds(links), source, reading)
        refuse(untimed & (np.isnan(length) | np.isnan(speed)), source, blanks.NO_TIME)
        time = np.where(untimed, units.minutes_to_drive(length, scale.length, speed, scale.speed), time)
        source.used(f"free_flow_time is length over free_speed in {untimed.sum():,} links", about=["free_speed"])
    others = {name: vdf.beside(values(links, name), name, source) for name in ("b", "power", "toll", "preload")}
    return links.assign(free_flow_time=_first_given(values(links, "free_flow_time"), time / per_unit), **others)


def with_capacities(links: pd.DataFrame, vdf: Vdf, source: Source, reading: Reading) -> pd.DataFrame:
    capacity, lanes = values(links, "capacity"), values(links, "lanes")
    stated = ~np.isnan(vdf["capacity"]) & (not vdf.complete)
    per_lane = vdf.complete or _is_per_lane(links[~stated], source, reading)
    per_lane = reading.assumed("capacity_per", "lane" if per_lane else "link") == "lane"
    capacity = blanks.capacities(np.where(stated, 0.0, capacity), lanes, per_lane, _kinds(links), source, reading)
    if not stated.all():
        source.used("capacity is " + ("multiplied by lanes" if per_lane else "that of the whole link"), about=["lanes"])
    return links.assign(capacity=vdf.beside(np.where(stated, np.nan, capacity), "capacity", source))


def _is_per_lane(links: pd.DataFrame, source: Source, reading: Reading) -> bool:
    """The specification says so, and osm2gmns wrote it so before its version 1."""
    capacity, lanes = values(links, "capacity"), values(links, "lanes")
    wide = (lanes > 1) & (capacity > 0)
    if reading.assumed("capacity_per") or not wide.any():
        return True
    too_high = wide & (capacity > _MOST_PER_LANE) & (capacity <= _MOST_PER_LANE * lanes)
    if "osm_way_id" in links and (too_high.any() or _grows_with_lanes(links)):
        text = "capacity is taken to be that of the whole link, as osm2gmns 1.0 writes it"
        source.assumed(f"{text}; --assume capacity_per=lane multiplies it by the lanes")
        return False
    if too_high.any() or ("osm_way_id" in links and "directed" in links):
        text = "capacity is multiplied by the lanes, as GMNS says, although it may be that of the whole link"
        source.assumed(
            f"{text}; if so, give --assume capacity_per=link", np.argmax(too_high if too_high.any() else wide)
        )
    return True


def _grows_with_lanes(links: pd.DataFrame) -> bool:
    kinds, given = _kinds(links), links[["capacity", "lanes"]].dropna()
    by_kind = given.assign(each=given["capacity"] / given["lanes"]).groupby(
        0 * given["lanes"] if kinds is None else kinds
    )
    return bool((by_kind["lanes"].nunique() > 1).any() and (by_kind["each"].nunique() == 1).all())


def _period(periods: list[str], demand: pd.DataFrame, reading: Reading) -> str:
    """The one that is asked for, or else that of the trips, by its name or its place among them, or else the first."""
    if chosen := reading.assumed("vdf_period"):
        check_choice("vdf_period", chosen.lower(), periods)
        return str(chosen.lower())
    named = [plain(period) for period in demand["period"].dropna().unique()] if "period" in demand else []
    wanted = plain(reading.period) if reading.period is not None else named[0] if len(named) == 1 else ""
    if wanted in named and wanted not in periods and len(named) == len(periods):
        return periods[named.index(wanted)]
    return wanted if wanted in periods else periods[0]


def _kinds(links: pd.DataFrame) -> pd.Series | None:
    return next((links[name] for name in ("facility_type", "link_type_name", "link_type") if name in links), None)


def _first_given(first: np.ndarray, second: np.ndarray | float) -> np.ndarray:
    return np.where(np.isnan(first), second, first)
