"""What the user says about files that leave something open: the options `columns` and `assume`."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import Any

from roadopt.instances import units
from roadopt.instances.errors import InputError, check_choice, fault, listing, suggestion
from roadopt.instances.files import Table
from roadopt.instances.instance import AMOUNTS, TEXTS, check_amount, check_setting
from roadopt.instances.remarks import remark
from roadopt.instances.tables.headers import split_unit
from roadopt.instances.tables.rows import plain

CHOICES = {
    "capacity_per": ("lane", "link"),
    "centroids": ("closed", "open"),
    "decimal": ("point", "comma"),
    "matrices": ("class", "period", "class_period"),
    "movements": ("complete", "partial"),
    "ways": ("cars", "all"),
    "zones": ("zone_id", "node_id"),
}
# These fill blank cells. Each may be given for one kind of road too, as in `speed.residential`.
FILLS = ("lane_capacity", "lanes", "speed")
ASSUMPTIONS = (*TEXTS, *AMOUNTS, *CHOICES, *FILLS, "speed_unit", "vdf_period")


class Reading:
    """The state of one `load`. It notes which options were needed, so that none is ignored in silence.

    `settings` are arguments of `Instance`, and take precedence over what a format implies. `period` is the one that
    the caller is going to solve, if any.
    """

    def __init__(
        self, columns: Mapping[str, str] | None = None, assume: Mapping[str, Any] | None = None, period: object = None
    ) -> None:
        self.period = period
        self.settings: dict[str, Any] = {}
        self.units: dict[tuple[str, str], str] = {}  # By table and column, as the headers state them.
        self.understood: set[str] = set()
        self.classes: list[str] = []  # The names of those that are declared.
        self.added_nodes: list[object] = []
        self._columns: dict[str, str] = {}
        self._assumed: dict[str, Any] = {}
        self._needed: set[str] = set()
        self._headers: dict[str, list[str]] = {}
        self.adopt({"columns": {} if columns is None else columns, "assume": {} if assume is None else assume})
        self._own = set(self._columns)

    def adopt(self, settings: Mapping[str, Any]) -> None:
        """Add those of a file. What was given before stays."""
        given = dict(settings)
        columns, assumed = (dict(_flat(given.pop(name, {}), name)) for name in ("columns", "assume"))
        self._columns = {name: str(header) for name, header in columns.items()} | self._columns
        checked = {name: _checked(name, value) for name, value in assumed.items()}
        given |= {name: checked.pop(name) for name in (*TEXTS, *AMOUNTS) if name in checked}
        self._assumed, self.settings = checked | self._assumed, given | self.settings
        self.classes = [vehicle.name for vehicle in self.settings.get("classes", ())]

    def assumed(self, name: str, default: Any = None) -> Any:
        self._needed.add(name)
        return self._assumed.get(name, default)

    def by_kind(self, name: str) -> dict[str, Any]:
        """One of the `FILLS` by kind of road, with the kind "" for all others."""
        return {key.partition(".")[2]: self.assumed(key) for key in self._assumed if key.partition(".")[0] == name}

    def mapped(self, name: str, table: Table, known: Collection[str], with_units: bool = False) -> Table:
        """The table with the user's names for its columns, and the user's decimal mark."""
        cells, source = table
        if name in self._headers:
            return table
        self._headers[name] = [str(header) for header in cells.columns]
        source = replace(source, mapped=True, decimal={"point": ".", "comma": ","}.get(self.assumed("decimal"), ""))
        found = {}
        for column, header in self._columns.items():
            fits = column in known or (name == "links" and column.startswith(("toll_", "open_")))
            if fits and (own := _header(header, cells.columns)) is not None:
                found[column] = own
                self._needed.add(f"column {column}")
                source.used(f"{column} is the column {own!r}")
        if not found:
            return cells, source
        rest = cells.drop(columns=list(found.values()))
        taken = {plain(column) for column in found}
        rest = rest.rename(columns=lambda own: f"unused_{own}" if plain(split_unit(own)[0]) in taken else own)
        unit = {column: split_unit(own)[1] * with_units for column, own in found.items()}
        named = {f"{column} ({unit[column]})".removesuffix(" ()"): cells[own] for column, own in found.items()}
        return rest.assign(**named), source

    def finish(self) -> None:
        """Name the options that nothing asked for."""
        headers = list(dict.fromkeys(header for table in self._headers.values() for header in table))
        for column, header in self._columns.items():
            if f"column {column}" in self._needed:
                continue
            if _header(header, headers) is not None:
                cause = f"the table with {header!r} has no place for a column {column!r}"
            else:
                cause = f"no table has the header {header!r}{suggestion(header, headers)}; found {listing(headers, 20)}"
            if column in self._own:
                fault(InputError(f"--column {column}={header}: {cause}"))
            else:  # The file may be meant for other demand than this.
                remark(f"the setting columns.{column} is not used: {cause}", "unused")
        for name in sorted(self._assumed.keys() - self._needed):
            remark(f"--assume {name}={self._assumed[name]} has no effect on these files", "unused")


def _header(wanted: str, headers: Collection[Any]) -> Any:
    """The header that is meant, which may be typed in another case and without its unit."""
    for spell in (str, plain, lambda header: plain(split_unit(header)[0])):
        if len(found := [header for header in headers if spell(header) == spell(wanted)]) == 1:
            return found[0]
    return None


def _flat(values: object, option: str) -> Iterator[tuple[str, Any]]:
    """TOML makes a table of a name with a point in it."""
    if not isinstance(values, Mapping):
        raise InputError(f"{option} must give names their values, as a dictionary does, not be {values!r}")
    for name, value in values.items():
        if isinstance(value, Mapping):
            yield from ((f"{name}.{inner}", each) for inner, each in _flat(value, option))
        else:
            yield str(name), value


def _checked(key: str, value: Any) -> Any:
    name = key.partition(".")[0] if key.partition(".")[0] in FILLS else key
    check_choice("assumption", name, ASSUMPTIONS)
    if name in CHOICES:
        check_choice(name, value, CHOICES[name])
    elif name in FILLS and value != "typical":
        check_amount(key, value, positive=True)
    elif name in AMOUNTS:
        check_setting(name, value)
    elif name == "speed_unit" and not units.metres_per_minute(str(value)):
        raise InputError(f"unknown speed_unit {value!r}; write it like mph, kph or m/s")
    elif name not in FILLS:
        return str(value)
    return value
