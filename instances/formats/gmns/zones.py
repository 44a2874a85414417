"""From the zones of the demand to the nodes of a GMNS network."""

import numpy as np
import pandas as pd

from roadopt.instances.errors import listing
from roadopt.instances.files import Source, Table, refuse
from roadopt.instances.instance import Instance
from roadopt.instances.reading import Reading
from roadopt.instances.tables.rows import plain

_ENDS = ["origin", "destination"]


class Zones:
    """A zone's trips start and end at its centroid, or else at whichever of its nodes is best for them."""

    def __init__(self, nodes: pd.DataFrame, source: Source, reading: Reading) -> None:
        self._nodes, self._source, self._reading = nodes, source, reading
        zoned = nodes.reindex(columns=["node", "zone_id", "node_type"]).dropna(subset="zone_id")
        self._members = pd.DataFrame({
            "node": zoned["node"].astype(str), "zone": zoned["zone_id"].astype(str),
            "typed": zoned["node_type"].map(plain) == "centroid",
        })  # fmt: skip
        # In GMNS Plus, every zone has a centroid whose node_id is the zone_id. Other programs write 0 for no zone.
        real = self._members[self._members["zone"] != "0"]
        namesakes = self._members[self._members["node"] == self._members["zone"]]
        namesakes = namesakes[(namesakes["zone"] != "0") | ((self._members["zone"] == "0").sum() == 1)]
        self._namesakes = set(namesakes["node"])
        self._by_convention = set(real["zone"]) <= self._namesakes and not self._members["typed"].any()

    def centroids(self, instance: Instance) -> np.ndarray:
        """Those that only the convention of GMNS Plus marks."""
        return instance.nodes["node"].astype(str).isin(self._namesakes).to_numpy() & self._by_convention

    def joined(self, links: Table, demand: Table, by_node: bool) -> dict[str, Table]:
        """The three tables, with the demand between nodes. It is so already if it is `by_node`."""
        tables, (trips, source) = {"links": links, "nodes": (self._nodes, self._source), "demand": demand}, demand
        ends, assumed = trips[_ENDS].astype(str), self._reading.assumed("zones")
        wanted = set(pd.unique(ends[trips["trips"] > 0].to_numpy().ravel())) - {""}
        if len(self._members):
            self._source.used("zone_id gives the zones", about=["zone_id"])
        if assumed == "node_id" or (by_node and not assumed):
            return tables
        if self._members.empty and not assumed:
            self._read_as_nodes("no node has a zone_id", source, aloud=self._source.lines is None)
            return tables
        members = self._entrances()
        if unknown := wanted - set(members["zone"]):
            if not assumed and wanted <= set(self._nodes["node"].astype(str)):
                self._read_as_nodes(f"no node has the zone_id {listing(sorted(unknown))}", source, aloud=True)
                return tables
            for end in _ENDS:
                refuse(ends[end].isin(unknown) & (trips["trips"] > 0), source, f"{end} is no node's zone_id", ends[end])
        alone = members.drop_duplicates("zone", keep=False)
        node_of = dict(zip(alone["zone"], alone["node"], strict=True))
        spread = members[members["zone"].isin(wanted - node_of.keys())]
        if len(spread):
            node_of |= self._add_centroids(spread, tables)
        kept = ends.isin(node_of.keys()).all(axis=1).to_numpy() | (trips["trips"] > 0).to_numpy()
        at_nodes = trips.assign(**{end: ends[end].map(node_of).fillna(ends[end]) for end in _ENDS})
        return tables | {"demand": (at_nodes[kept], source.only(kept))}

    def _read_as_nodes(self, reason: str, source: Source, aloud: bool) -> None:
        passable = self._nodes.get("through", pd.Series([True])).all() and not self._reading.assumed("centroids")
        remedy = "; routes may pass those nodes, unless you give --assume centroids=closed"
        source.assumed(f"the zones are read as node ids, since {reason}" + remedy * bool(passable), aloud=aloud)

    def _entrances(self) -> pd.DataFrame:
        """Of each zone, its centroids if it has any, and else all its nodes."""
        members = self._members
        marked = members["typed"] | (members["node"].isin(self._namesakes) & self._by_convention)
        return members[marked | ~members["zone"].isin(members["zone"][marked])]

    def _add_centroids(self, members: pd.DataFrame, tables: dict[str, Table]) -> dict[str, str]:
        """As in Path4GMNS, each is joined to its zone's nodes by links that take no time. Returns them by zone."""
        nodes, (links, source) = self._nodes, tables["links"]
        places = nodes.reindex(columns=["x", "y"]).loc[members.index].groupby(members["zone"], sort=False).mean()
        numbered = nodes["node"].dtype == np.int64
        names = [nodes["node"].max() + 1 + at if numbered else f"zone {zone}" for at, zone in enumerate(places.index)]
        centroid_of = dict(zip(places.index, names, strict=True))
        self._reading.added_nodes += names

        zones = nodes.loc[members.index, "zone_id"].drop_duplicates().tolist()
        centroids = places.assign(node=names, zone_id=zones, node_type="centroid", through=False)
        # A centroid among several must let its zone's trips through.
        through = nodes.get("through", pd.Series(True, nodes.index)).mask(nodes.index.isin(members.index), True)
        every = pd.concat([nodes.assign(through=through), centroids.dropna(axis=1, how="all")], ignore_index=True)
        leaving = pd.DataFrame({"from": members["zone"].map(centroid_of), "to": nodes.loc[members.index, "node"]})
        connectors = pd.concat([leaving, leaving.rename(columns={"from": "to", "to": "from"})])
        room = max(tables["demand"][0]["trips"].sum(), 1.0)
        connectors = connectors.assign(capacity=room, free_flow_time=0.0, length=0.0, b=0.0)
        tables["nodes"], tables["links"] = (
            (every, self._source),
            (pd.concat([links, connectors], ignore_index=True), source),
        )
        self._source.assumed(
            f"{len(names):,} zones have several nodes, so each gets a centroid, from node {names[0]} on, and "
            f"{len(connectors):,} links that take no time follow the others; --assume zones=node_id reads the zones as "
            "node ids instead"
        )
        return {zone: str(name) for zone, name in centroid_of.items()}
