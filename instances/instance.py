"""The instance: a network, its trips and its economic setting, checked when it is made."""

import copy
import dataclasses
import math
import sys
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from html import escape
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from roadopt.instances import columns
from roadopt.instances.columns import refuse
from roadopt.instances.consistency import (
    check_capacities,
    check_period_weights,
    check_trip_ends,
    check_turns,
    closed_to_all,
    link_capacities,
    values,
)
from roadopt.instances.errors import InputError, all_faults, check_choice, fault, listing, suggestion
from roadopt.instances.files import Source
from roadopt.instances.matrices import as_rows
from roadopt.instances.network import Network
from roadopt.instances.notebook import as_text, tables_html
from roadopt.instances.remarks import Remark, listening
from roadopt.instances.tables.graph import to_graph
from roadopt.instances.tables.headers import known_names

if TYPE_CHECKING:
    import networkx as nx
    from matplotlib.axes import Axes

SCHEMAS = {"links": columns.LINKS, "demand": columns.DEMAND, "nodes": columns.NODES, "turns": columns.TURNS}
# The settings that are one text or one number.
TEXTS = ("name", "source", "time_unit", "length_unit", "crs")
AMOUNTS = ("value_of_time", "budget", "distance_factor")
_NODE_COLUMNS = {
    "links": ("from", "to"),
    "demand": ("origin", "destination"),
    "nodes": ("node",),
    "turns": ("from", "via", "to"),
}
_MOST_UNKNOWN_CLASSES = 20
_NO_TURNS = pd.DataFrame({name: [] for name in columns.TURNS})


def check_amount(name: str, value: object, *, positive: bool = False) -> None:
    """Refuse anything but a finite number that is not negative, or is positive if asked."""
    if isinstance(value, bool) or not isinstance(value, Real) or not _is_finite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    if value < 0 or (positive and value == 0):
        raise InputError(f"{name} must be {'above' if positive else 'at least'} 0, not {value}")


def check_setting(name: str, value: object) -> None:
    """One of the `AMOUNTS`."""
    check_amount(name, value, positive=name == "value_of_time")


def _is_finite(value: Any) -> bool:
    """`math.isfinite` overflows on a huge integer."""
    return bool(abs(value) <= sys.float_info.max)


def check_share(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise InputError(f"{name} must lie between 0 and 1, not {value!r}")


def check_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")


@dataclass(frozen=True)
class VehicleClass:
    """`risk_cost` is money per vehicle and exposed person; `pce` is the vehicle's weight in cars."""

    name: str
    risk_cost: float = 0.0
    pce: float = 1.0
    value_of_time: float | None = None

    def __post_init__(self) -> None:
        check_amount(f"risk_cost of class {self.name!r}", self.risk_cost)
        check_amount(f"pce of class {self.name!r}", self.pce, positive=True)
        if self.value_of_time is not None:
            check_amount(f"value_of_time of class {self.name!r}", self.value_of_time, positive=True)


@dataclass(frozen=True)
class Expansion:
    """An expansion y costs `expand_cost * y**cost_power`, and enters the objective times `cost_weight`."""

    cost_power: float = 1.0
    cost_weight: float = 0.0

    def __post_init__(self) -> None:
        check_amount("cost_power", self.cost_power, positive=True)
        check_amount("cost_weight", self.cost_weight)


@dataclass(frozen=True, eq=False, repr=False)
class Instance:
    """A road network with its trips. The tables have the columns of the instance folder.

    A link is identified by its position in `links`, from 0. `nodes` is completed to list every node, and
    `classes` runs from the least to the most hazardous. `demand` may be given as a matrix, and is kept as rows.
    `remarks` say what was assumed or left unused when it was read.
    """

    links: pd.DataFrame
    demand: pd.DataFrame
    nodes: pd.DataFrame = field(default_factory=lambda: pd.DataFrame({"node": []}))
    _: dataclasses.KW_ONLY
    turns: pd.DataFrame = field(default_factory=lambda: _NO_TURNS)
    classes: Sequence[VehicleClass] = ()
    name: str = "unnamed"
    source: str = ""
    time_unit: str = ""
    length_unit: str = ""
    crs: str = ""
    value_of_time: float | None = None
    budget: float | None = None
    distance_factor: float | None = None
    expansion: Expansion = Expansion()
    read_from: Mapping[str, Source] = field(default_factory=dict)
    remarks: Sequence[Remark] = ()

    def __post_init__(self) -> None:
        for name in AMOUNTS:
            if getattr(self, name) is not None:
                check_setting(name, getattr(self, name))
        object.__setattr__(self, "crs", str(self.crs or ""))  # It may come as an EPSG code or from pyproj.
        with all_faults(), listening() as heard:
            self._convert_tables()
            object.__setattr__(self, "nodes", self._all_nodes())
            object.__setattr__(self, "classes", self._all_classes())
            self._spell_class_columns()
            self._check_tables()
        object.__setattr__(self, "remarks", tuple(dict.fromkeys([*self.remarks, *heard])))

    def __repr__(self) -> str:
        trips = self.demand["trips"].sum()
        return f"<Instance {self.name}: {len(self.nodes)} nodes, {len(self.links)} links, {trips:,.0f} trips>"

    def _repr_html_(self) -> str:
        settings = pd.DataFrame({"value": self.stated_settings}, dtype=object)
        tables = {"settings": settings, **{name: getattr(self, name) for name in SCHEMAS}}
        return as_text(f"<p><b>{escape(repr(self)[1:-1])}</b></p>{tables_html(tables, opened=('settings', 'links'))}")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the network, and the links that may be tolled, built or widened, on Matplotlib axes or on new ones."""
        from roadopt.instances.maps import drawing, layout, view  # Matplotlib is slow to import.

        return drawing.plot(layout.Layout.of(self), view.decisions_view(self), ax)

    def replace(self, **changes: Any) -> "Instance":
        """A checked copy with some tables or settings replaced."""
        kept = {table: source for table, source in self.read_from.items() if table not in changes}
        return dataclasses.replace(self, **{"read_from": kept, **changes})

    def relabelled(self, **changes: Any) -> "Instance":
        """A quick copy for the package's own changes, which need no check. Only new demand renews `network`."""
        new = copy.copy(self)
        vars(new).update(changes)
        if "demand" in changes:
            vars(new).pop("network", None)
        return new

    def link(self, start: Hashable, end: Hashable) -> int:
        """The position of the link from `start` to `end`, which is its index in every model."""
        matches = (self.links["from"].astype(str) == str(start)) & (self.links["to"].astype(str) == str(end))
        found = np.flatnonzero(matches).tolist()
        if not found:
            raise InputError(f"no link leads from {start} to {end}")
        if len(found) > 1:
            raise InputError(f"parallel links lead from {start} to {end}, at positions {listing(found)}")
        return found[0]

    def periods(self) -> "dict[Hashable, Instance]":
        """One instance per period, in order of first appearance. Demand without periods has the period None.

        A named period stands alone, so it has no `period_weight`.
        """
        if "period" not in self.demand or self.demand["period"].isna().all():
            return {None: self}
        source, parts = self.source_of("demand"), dict[Hashable, Instance]()
        demand = self.demand.drop(columns="period_weight", errors="ignore")
        for period in self.demand["period"].drop_duplicates().tolist():
            rows = (self.demand["period"] == period).to_numpy()
            read_from = {**self.read_from, "demand": source.only(rows)}
            parts[period] = self.relabelled(demand=demand[rows].reset_index(drop=True), read_from=read_from)
        return parts

    def period_weights(self) -> dict[Hashable, float]:
        """What each of the `periods` counts for in a total, such as its hours or its probability."""
        weights = self.demand_values("period_weight", 1.0).tolist()
        if "period" not in self.demand or self.demand["period"].isna().all():
            return {None: weights[0] if weights else 1.0}
        return dict(zip(self.demand["period"].tolist(), weights, strict=True))

    def period(self, period: Hashable) -> "Instance":
        periods = {str(name): part for name, part in self.periods().items() if name is not None}
        if not periods:
            raise InputError(f"unknown period {period!r}; the demand has no periods")
        check_choice("period", str(period), periods)
        return periods[str(period)]

    def to_networkx(self) -> "nx.MultiDiGraph":
        """The network, with the columns as attributes. An edge's `link` is its position in `links`."""
        return to_graph(self.nodes, self.links, self.stated_settings)

    @property
    def stated_settings(self) -> dict[str, Any]:
        """The texts and amounts that are not blank."""
        return {key: value for key in (*TEXTS, *AMOUNTS) if (value := getattr(self, key)) not in (None, "")}

    @cached_property
    def network(self) -> Network:
        return Network.of(self)

    @property
    def connectors(self) -> np.ndarray:
        """Marks the links that only join a zone to the roads: those at a node that no route may pass through, and
        those that take no time and touch a node where trips start or end."""
        network = self.network
        ends, zones = np.array([network.tail, network.head]), [network.pairs.origin, network.pairs.destination]
        timeless = self.link_values("free_flow_time") == 0
        return (~network.through[ends] | (timeless & np.isin(ends, zones))).any(axis=0)

    def link_values(self, column: str, blank: float = math.nan) -> np.ndarray:
        """A numeric column of `links`, with `blank` for its blank cells or if it is absent."""
        return values(self.links, column, blank)

    def node_values(self, column: str, blank: float = math.nan) -> np.ndarray:
        return values(self.nodes, column, blank)

    def demand_values(self, column: str, blank: float = math.nan) -> np.ndarray:
        return values(self.demand, column, blank)

    def source_of(self, table: str) -> Source:
        return self.read_from.get(table, Source(table))

    def _convert_tables(self) -> None:
        if self.turns is None or (isinstance(self.turns, pd.DataFrame) and self.turns.empty):
            object.__setattr__(self, "turns", _NO_TURNS.copy())
        for name in SCHEMAS:
            if not isinstance(getattr(self, name), pd.DataFrame):
                raise InputError(f"{name} must be a pandas DataFrame, not {type(getattr(self, name)).__name__}")
        sources = {name: self.source_of(name) for name in SCHEMAS}
        demand, sources["demand"] = as_rows(self.demand, sources["demand"])
        raw = {"links": self.links, "demand": demand, "nodes": self.nodes}
        raw |= {"turns": self.turns} if len(self.turns) else {}
        tables = {name: columns.convert(table, SCHEMAS[name], sources[name]) for name, table in raw.items()}
        _share_node_type(tables)
        for name, value in {**tables, "read_from": {**self.read_from, **sources}}.items():
            object.__setattr__(self, name, value)

    def _all_nodes(self) -> pd.DataFrame:
        listed = self.nodes["node"]
        twice = listed.duplicated().to_numpy()
        refuse(twice, self.source_of("nodes"), "this node is listed twice", listed)
        nodes = self.nodes[~twice] if twice.any() else self.nodes
        if not (names := {*self.links["from"].tolist(), *self.links["to"].tolist()} - set(listed.tolist())):
            return nodes
        unlisted = pd.DataFrame({"node": sorted(names), "through": True})
        if "region" in nodes and nodes["region"].dtype == np.int64:
            nodes = nodes.astype({"region": "Int64"})  # Blanks would turn it into floats.
        return pd.concat([nodes, unlisted], ignore_index=True)

    def _all_classes(self) -> tuple[VehicleClass, ...]:
        names = [vehicle.name for vehicle in self.classes]
        if len(set(names)) < len(names):
            raise InputError(f"a class is declared twice among {listing(names)}")
        source = self.source_of("demand")
        if "class" not in self.demand or self.demand["class"].isna().all():
            if len(names) > 1 and len(self.demand):
                fault(InputError(f"{source.name}: column 'class' is missing, but there are several classes"))
                return tuple(self.classes[:1])
            return tuple(self.classes) or (VehicleClass("all"),)
        used = self.demand["class"]
        if not names:
            return tuple(VehicleClass(name) for name in used.unique())
        for name in [each for each in used.unique().tolist() if each not in (*names, "")][:_MOST_UNKNOWN_CLASSES]:
            cause = f"unknown class {name!r}{suggestion(name, names)}; the classes are {listing(names)}"
            refuse(used == name, source, cause)
        return tuple(self.classes)

    def _spell_class_columns(self) -> None:
        """Headers such as `Toll Hazmat` can only be known once the classes are."""
        names = [f"{prefix}_{vehicle.name}" for prefix in ("toll", "open") for vehicle in self.classes]
        spelt = known_names(written := self.links.columns.tolist(), names, {})
        if spelt != written and len(set(spelt)) == len(spelt):
            self.links.columns = pd.Index(spelt)

    def _check_tables(self) -> None:
        if self.links.empty:
            raise InputError(f"{self.source_of('links').name}: there are no links")
        closed = closed_to_all(self.links, [vehicle.name for vehicle in self.classes], self.source_of("links"))
        self.links["capacity"] = link_capacities(self.links, closed, self.source_of("links"))
        check_capacities(self.links, "free_flow_time", self.source_of("links"), closed)
        check_capacities(self.nodes, "passing_time", self.source_of("nodes"))
        check_trip_ends(self.demand, self.nodes["node"], self.source_of("demand"))
        check_period_weights(self.demand, self.source_of("demand"))
        check_turns(self.turns, self.links, self.source_of("turns"))


def _share_node_type(tables: Mapping[str, pd.DataFrame]) -> None:
    """Node names are integers in every table, or text in every table."""
    places = [(table, column) for name, table in tables.items() for column in _NODE_COLUMNS[name]]
    if any(table[column].dtype != np.int64 for table, column in places):
        for table, column in places:
            table[column] = table[column].astype(str)
