"""An area of a network: its nodes, changes to its links, and the area as an instance of its own."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from roadopt.instances.columns import LINKS, Column, convert, refuse
from roadopt.instances.errors import InputError, check_choice, listing
from roadopt.instances.files import Source
from roadopt.instances.instance import Instance

# A blank cell leaves a value as it is. `link`, a position in the instance's links, tells parallel ones apart.
_CHANGES = {name: column if column.kind == "name" else Column(column.kind) for name, column in LINKS.items()}
_CHANGES |= {"closed": Column("flag", default=0), "link": Column("amount")}
NO_CHANGES = pd.DataFrame({"from": [], "to": []})


@dataclass(frozen=True, eq=False)
class Outline:
    """`inside` marks the area's nodes, and `links` lists the links between them."""

    instance: Instance
    inside: np.ndarray
    links: np.ndarray

    @classmethod
    def of(cls, instance: Instance, nodes: Iterable[Hashable] | None, box: Sequence[float] | None) -> "Outline":
        if (nodes is None) == (box is None):
            raise InputError("give the area either by its nodes or by a box")
        inside = _in_box(instance, box) if box is not None else _named(instance, nodes)
        links = np.flatnonzero(inside[instance.network.tail] & inside[instance.network.head])
        if not len(links):
            raise InputError(f"the area is empty: no link joins two of its {inside.sum()} nodes")
        return cls(instance, inside, links)

    def changed(self, given: pd.DataFrame, source: Source) -> tuple[Instance, np.ndarray]:
        """The area without trips, with its links changed and new ones after them, and which of them are closed."""
        city, changes = self.instance, convert(given, _CHANGES, source)
        by_class = [f"{kind}_{vehicle.name}" for kind in ("toll", "open") for vehicle in city.classes]
        for column in changes:
            check_choice(f"column of {source.name}", str(column), {*_CHANGES, *city.links, *by_class, "built"})
        closed = changes["closed"].to_numpy()
        if "capacity" in changes:
            closed = closed | (changes["capacity"] == 0).to_numpy()
            changes["capacity"] = changes["capacity"].replace(0.0, np.nan)
        changes.index = pd.Index(self._positions(changes, source))
        old = city.links.iloc[self.links].reset_index(drop=True)
        new = changes.drop(columns=["closed", "link"], errors="ignore").astype({"from": str, "to": str})
        links = new.combine_first(old.astype({"from": str, "to": str}))[[*old, *(c for c in new if c not in old)]]
        area = city.replace(links=links, nodes=city.nodes[self.inside], demand=city.demand[:0])
        return area, links.index.isin(changes.index[closed])

    def _positions(self, changes: pd.DataFrame, source: Source) -> list[int]:
        """Each change's place among the area's links, or after them if it makes a new link."""
        ends = self.instance.links.iloc[self.links][["from", "to"]].astype(str).to_numpy()
        names = self.instance.nodes["node"].astype(str)
        for end in ("from", "to"):
            named = changes[end].astype(str)
            refuse(~named.isin(names), source, f"{end} is not a node of the network", changes[end])
            refuse(~named.isin(names[self.inside]), source, f"{end} lies outside the chosen area", changes[end])
        positions, added = list[int](), 0
        for row, change in enumerate(changes.to_dict("records")):
            joins, link = (ends == [str(change["from"]), str(change["to"])]).all(axis=1), change.get("link", np.nan)
            found = np.flatnonzero(joins & (np.isnan(link) | (self.links == link))).tolist()
            where, road = source.row(row), f"from {change['from']} to {change['to']}"
            if len(found) > 1:
                links = listing(self.links[found].tolist())
                raise InputError(f"{where}: links {links} lead {road}; name one in a column 'link'")
            if not found and np.isnan(change.get("capacity", np.nan) + change.get("free_flow_time", np.nan)):
                raise InputError(f"{where}: no link leads {road}; a new one needs capacity and free_flow_time")
            if found and found[0] in positions:
                raise InputError(f"{where}: the link {road} is changed twice")
            positions.append(found[0] if found else len(ends) + added)
            added += not found
        return positions


def with_trips(area: Instance, closed: np.ndarray, demand: pd.DataFrame) -> Instance:
    """The area as an instance. Trips that only touch a node with a passing time leave by a stub, so that they count."""
    links, touching = area.links[~closed], demand["origin"] == demand["destination"]
    if touching.any():
        nodes, names = demand["origin"][touching].unique(), area.nodes["node"]
        exits = names.max() + 1 + np.arange(len(nodes)) if names.dtype == np.int64 else [f"{n} exit" for n in nodes]
        stubs = pd.DataFrame({"from": nodes, "to": exits, "capacity": 1.0, "free_flow_time": 0.0, "length": 0.0})
        links = pd.concat([links, stubs.filter(list(links))], ignore_index=True)
        leaving = demand[touching].assign(
            destination=demand["origin"][touching].map(dict(zip(nodes, exits, strict=True)))
        )
        demand = pd.concat([demand[~touching], leaving], ignore_index=True)
        places = area.nodes.set_index("node").loc[nodes].filter(["x", "y"]).assign(node=exits)
        area = area.replace(nodes=pd.concat([area.nodes, places], ignore_index=True))
    source = f"An area of {area.name}, with the trips that cross it at equilibrium. {area.source}".strip()
    return area.replace(links=links, demand=demand, name=f"{area.name}-area", source=source)


def _named(instance: Instance, nodes: Iterable[Hashable] | None) -> np.ndarray:
    if isinstance(nodes, str) or not isinstance(nodes, Iterable):
        raise InputError(f"nodes must be a list of the area's nodes, not {nodes!r}")
    names, chosen = instance.nodes["node"].astype(str), {str(node).strip() for node in nodes}
    if unknown := sorted(chosen - set(names)):
        raise InputError(f"the area names nodes that are not in the network: {listing(unknown)}")
    return names.isin(chosen).to_numpy()


def _in_box(instance: Instance, box: Sequence[float]) -> np.ndarray:
    if np.shape(box) != (4,) or not np.isfinite(box).all():
        raise InputError(f"a box is four numbers, x and y of one corner and of the opposite one, not {box!r}")
    place = np.transpose([instance.node_values("x"), instance.node_values("y")])
    refuse(np.isnan(place).any(axis=1), instance.source_of("nodes"), "a box needs the x and y of every node")
    low, high = np.sort(np.reshape(box, (2, 2)), axis=0)
    inside = ((low <= place) & (place <= high)).all(axis=1)
    if not inside.any():
        (left, bottom), (right, top) = place.min(axis=0), place.max(axis=0)
        raise InputError(f"the box is empty: the nodes lie from x {left:g} to {right:g} and y {bottom:g} to {top:g}")
    return inside
