"""A pricing design as columns of `links.csv`, in both directions."""

from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from roadopt.formulations.assignment.setting import class_tolls_and_access
from roadopt.formulations.follower import others_tolls
from roadopt.formulations.pricing.design import OperatorChoice, controlled
from roadopt.instances import Instance
from roadopt.instances.columns import LINKS, Column, convert, refuse
from roadopt.instances.errors import InputError, suggestion
from roadopt.instances.files import Source, read_table


def design_columns(instance: Instance, design: OperatorChoice) -> dict[str, np.ndarray]:
    """`toll` is what drivers pay: the operator's toll, or the instance's own on a link without `max_toll`."""
    names, own_tolls = [vehicle.name for vehicle in instance.classes], class_tolls_and_access(instance)[0]
    tolls = {"toll": design.toll + others_tolls(instance)}
    if design.toll.ndim > 1:
        tolls = {f"toll_{name}": toll for name, toll in zip(names, design.toll + own_tolls, strict=True)}
    admitted = zip(names, design.open.astype(int), strict=True)
    return {**tolls, "built": design.built.astype(int), **{f"open_{name}": flags for name, flags in admitted}}


def read_design(
    instance: Instance, given: pd.DataFrame | str | PathLike[str], by_class: bool = False
) -> OperatorChoice:
    """A blank or absent toll is 0, and a blank or absent `open_<class>` is yes on a link that exists or is built."""
    raw, source = (given, Source("design")) if isinstance(given, pd.DataFrame) else read_table(Path(given))
    access = [f"open_{vehicle.name}" for vehicle in instance.classes]
    flags = dict.fromkeys(["built", *access], Column("flag"))
    tolls = [f"toll_{vehicle.name}" for vehicle in instance.classes] if by_class else ["toll"]
    columns = {name: LINKS[name] for name in ("from", "to")} | dict.fromkeys(tolls, Column("number")) | flags
    table = convert(raw, columns, source)
    for name in table.columns:
        if name.lower().startswith("open_") and name not in access:
            raise InputError(f"{source.name}: column {name!r} names an unknown class{suggestion(name, access)}")
    if not any(name in table for name in (*tolls, *flags)):
        raise InputError(f"{source.name}: has none of the columns {', '.join([*tolls, *flags])}")
    link = links_of(instance, table, source)
    table = table.reindex(columns=[*tolls, *flags]).astype(float)

    candidate, (own_tolls, may_open) = (
        ~np.isnan(instance.link_values("build_cost"))[link],
        class_tolls_and_access(instance),
    )
    said_open, others = table[access].to_numpy().T, own_tolls if by_class else others_tolls(instance)[None]
    built = candidate & np.where(table["built"].isna(), (said_open == 1).any(axis=0), table["built"] == 1)
    is_open = np.where(np.isnan(said_open) | ~may_open[:, link], ~candidate | built, said_open == 1)
    toll = np.nan_to_num(table[tolls].to_numpy().T - others[:, link])
    no_max_toll = np.isnan(instance.link_values("max_toll"))[link]
    set_anyway = no_max_toll & (np.abs(toll) > 1e-9).any(axis=0)
    refuse(set_anyway, source, "this link has no max_toll, so its toll cannot be set")
    refuse(
        ~controlled(instance)[link] & ~is_open.all(axis=0), source, "this link has no max_toll, so it cannot be closed"
    )
    design, all_tolls = OperatorChoice.uniform(instance), np.zeros_like(others)
    all_tolls[:, link], design.open[:, link], design.built[link] = np.where(no_max_toll, 0.0, toll), is_open, built
    return OperatorChoice(all_tolls if by_class else all_tolls[0], design.open, design.built)


def links_of(instance: Instance, table: pd.DataFrame, source: Source) -> np.ndarray:
    """Each row's link. Parallel links are matched in order."""

    def keys(links: pd.DataFrame) -> pd.MultiIndex:
        ends = links[["from", "to"]].astype(str)
        return pd.MultiIndex.from_frame(ends.assign(repeat=ends.groupby(["from", "to"]).cumcount()))

    link = keys(instance.links).get_indexer(keys(table))
    refuse(link < 0, source, "the instance has no such link, or it is listed twice")
    return link
