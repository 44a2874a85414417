"""`movement.csv` of GMNS as turns."""

from pathlib import Path

import numpy as np
import pandas as pd

from roadopt.instances import units
from roadopt.instances.columns import Column, convert
from roadopt.instances.consistency import values
from roadopt.instances.errors import faults_so_far
from roadopt.instances.files import Source, read_table, refuse
from roadopt.instances.formats.centroids import strands_more
from roadopt.instances.formats.gmns.uses import Uses
from roadopt.instances.instance import Instance
from roadopt.instances.reading import Reading

_KEYS = ["node_id", "ib_link_id", "ob_link_id"]
_MOVEMENTS = {
    **dict.fromkeys(_KEYS, Column("name", True)),
    **dict.fromkeys(("penalty", "capacity"), Column("amount")),
    "allowed_uses": Column("other"),
}
_TURN = ["from", "via", "to"]


def with_movements(
    instance: Instance, path: Path, link_ids: pd.Series | None, uses: Uses, reading: Reading
) -> Instance:
    """The table lists the ways to go on from a link, so where it has some, the others are banned.

    `link_ids` are those of the file, with the links that are not for cars.
    """
    raw, source = read_table(path, _KEYS)
    table = convert(raw, _MOVEMENTS, source)
    known = _ids(pd.Series([] if link_ids is None else link_ids))
    for side in _KEYS[1:]:
        refuse(~_ids(table[side]).isin(known), source, f"{side} is no link_id of link.csv", table[side])
    if faults_so_far() or table.empty:
        return instance
    if (values(table, "capacity") > 0).any():
        source.unused("the movements' capacity is not used, since only links and nodes have one")
    ways = _ways(instance, _listed(table, instance, uses, source), source)
    lenient = _with_turns(instance, ways.assign(banned=ways["barred"]), source)
    choice, unlisted = reading.assumed("movements"), ways["unlisted"] & (ways["from"] != ways["to"])
    if choice == "partial" or not ways["unlisted"].any():
        return lenient
    strict = _with_turns(instance, ways.assign(banned=ways["barred"] | ways["unlisted"]), source)
    if not choice and strands_more(strict, lenient):
        source.assumed("turns that are not listed are free, since some trips would have no route without them")
        return lenient
    source.assumed(
        f"{unlisted.sum():,} turns and {ways['unlisted'].sum() - unlisted.sum():,} U-turns are banned, since they are "
        "not among those listed for their inbound link; --assume movements=partial allows them",
        aloud=bool(unlisted.any()),
    )
    return strict


def _ids(cells: pd.Series) -> pd.Series:
    return cells.astype(str).str.removesuffix(".0")


def _listed(table: pd.DataFrame, instance: Instance, uses: Uses, source: Source) -> pd.DataFrame:
    """One row per movement, of which the file may have one per lane. Its penalties are in seconds."""
    cells = table["allowed_uses"] if "allowed_uses" in table else pd.Series("", table.index)
    admitted = {cell: [uses.admits(cell, name) for name in uses.classes] for cell in cells.astype(str).unique()}
    some, every = (cells.astype(str).map({cell: test(each) for cell, each in admitted.items()}) for test in (any, all))
    some |= cells.isna()
    if (partly := (some & ~every & cells.notna()).to_numpy()).any():
        source.unused(f"{partly.sum()} movements are for some classes only, but all may make them", partly.argmax())
    penalty = values(table, "penalty", 0.0) / 60 / (units.minutes(instance.time_unit) or 1.0)
    if penalty.any() and not units.minutes(instance.time_unit):
        source.assumed("the links' times are taken to be minutes; --assume time_unit=UNIT names another")
    listed = table[_KEYS].apply(_ids).assign(penalty=np.where(some, penalty, np.inf))
    return listed.groupby(_KEYS, as_index=False).min()


def _ways(instance: Instance, listed: pd.DataFrame, source: Source) -> pd.DataFrame:
    """Every way across the listed nodes, with its penalty and whether it is `barred` to cars or `unlisted`."""
    links = instance.links[instance.links["from"] != instance.links["to"]].dropna(subset="link_id")
    ids, named = _ids(links["link_id"]), links[["from", "to"]].astype(str)
    inbound = pd.DataFrame({"from": links["from"], "via": links["to"], "node_id": named["to"], "ib_link_id": ids})
    outbound = pd.DataFrame({"to": links["to"], "node_id": named["from"], "ob_link_id": ids})
    ways = inbound[inbound["node_id"].isin(listed["node_id"])].merge(outbound).merge(listed, how="left")
    between_roads = listed["ib_link_id"].isin(ids) & listed["ob_link_id"].isin(ids)
    if astray := between_roads.sum() - len(ways.dropna(subset="penalty").drop_duplicates(_KEYS)):
        source.unused(f"{astray} movements are not used, since their links do not meet at their node in that direction")
    has_list = np.isfinite(ways["penalty"]).groupby([ways["node_id"], ways["ib_link_id"]]).transform("any")
    return ways.assign(barred=np.isinf(ways["penalty"]), unlisted=has_list & ways["penalty"].isna())


def _with_turns(instance: Instance, ways: pd.DataFrame, source: Source) -> Instance:
    """A turn holds for all parallel links, so it is the cheapest of their movements."""
    by_turn = ways["penalty"].fillna(0.0).mask(ways["banned"], np.inf).groupby([ways[end] for end in _TURN], sort=False)
    if differing := (by_turn.min() != by_turn.max()).sum():
        source.assumed(f"parallel links have different movements at {differing} turns, of which the cheapest holds")
    turns = by_turn.min().reset_index()
    turns = turns[turns["penalty"] > 0]
    banned = np.isinf(turns["penalty"])
    if (banned & (turns["from"] == turns["to"])).all():  # Nobody would make a U-turn but to avoid another turn.
        source.used("no turn but a U-turn is banned or has a penalty, so routes are not affected")
        return instance
    turns = turns.assign(penalty=turns["penalty"].mask(banned, 0.0), banned=banned)
    return instance.replace(turns=turns, read_from={**instance.read_from, "turns": Source(source.name)})
