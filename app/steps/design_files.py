"""A pricing design as columns of `links.csv`, in both directions."""

from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from roadopt.formulations.follower import others_tolls
from roadopt.formulations.pricing.design import Design, controlled
from roadopt.instances import Instance
from roadopt.instances.columns import LINKS, Column, convert, refuse
from roadopt.instances.errors import InputError, suggestion
from roadopt.instances.files import Source, read_table


def design_columns(instance: Instance, design: Design) -> dict[str, np.ndarray]:
    """`toll` is what drivers pay: the operator's toll, or the instance's own on a link without `max_toll`."""
    admitted = zip(instance.classes, design.open.astype(int), strict=True)
    return {
        "toll": design.toll + others_tolls(instance),
        "built": design.built.astype(int),
        **{f"open_{vehicle.name}": is_open for vehicle, is_open in admitted},
    }


def read_design(instance: Instance, given: pd.DataFrame | str | PathLike[str]) -> Design:
    """A blank or absent toll is 0, and a blank or absent `open_<class>` is yes on a link that exists or is built."""
    raw, source = (given, Source("design")) if isinstance(given, pd.DataFrame) else read_table(Path(given))
    access = [f"open_{vehicle.name}" for vehicle in instance.classes]
    flags = dict.fromkeys(["built", *access], Column("flag"))
    table = convert(raw, {name: LINKS[name] for name in ("from", "to", "toll")} | flags, source)
    for name in table.columns:
        if name.lower().startswith("open_") and name not in access:
            raise InputError(f"{source.name}: column {name!r} names an unknown class{suggestion(name, access)}")
    if not any(name in table for name in ("toll", *flags)):
        raise InputError(f"{source.name}: has none of the columns toll, {', '.join(flags)}")
    link = links_of(instance, table, source)
    table = table.reindex(columns=["toll", *flags]).astype(float)

    candidate, others = ~np.isnan(instance.link_values("build_cost"))[link], others_tolls(instance)[link]
    said_open = table[access].to_numpy().T
    built = candidate & np.where(table["built"].isna(), (said_open == 1).any(axis=0), table["built"] == 1)
    is_open = np.where(np.isnan(said_open), ~candidate | built, said_open == 1)
    toll = np.where(table["toll"].isna(), 0.0, table["toll"] - others)
    no_max_toll = np.isnan(instance.link_values("max_toll"))[link]
    refuse(no_max_toll & (np.abs(toll) > 1e-9), source, "this link has no max_toll, so its toll cannot be set")
    refuse(
        ~controlled(instance)[link] & ~is_open.all(axis=0), source, "this link has no max_toll, so it cannot be closed"
    )
    design = Design.uniform(instance)
    design.toll[link], design.open[:, link], design.built[link] = (np.where(no_max_toll, 0.0, toll), is_open, built)
    return design


def links_of(instance: Instance, table: pd.DataFrame, source: Source) -> np.ndarray:
    """Each row's link. Parallel links are matched in order."""

    def keys(links: pd.DataFrame) -> pd.MultiIndex:
        ends = links[["from", "to"]].astype(str)
        return pd.MultiIndex.from_frame(ends.assign(repeat=ends.groupby(["from", "to"]).cumcount()))

    link = keys(instance.links).get_indexer(keys(table))
    refuse(link < 0, source, "the instance has no such link, or it is listed twice")
    return link
