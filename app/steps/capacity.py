"""What `expand` and `stage` share: their instance, their solver and their tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from roadopt.formulations.expansion.sites import Sites
from roadopt.instances import Instance
from roadopt.instances.columns import refuse
from roadopt.instances.instance import check_amount
from roadopt.solvers.expansion.evaluation import Layout
from roadopt.solvers.notes import NO_TOLLS, credit
from roadopt.steps.geography import DEFAULT_GAP
from roadopt.steps.refusals import refuse_features

DECOMPOSED = ("decomposition", "geographic")


def gap_for(method: str | None, gap: float | None) -> float:
    if gap is None:
        return DEFAULT_GAP if method == "geographic" else 1e-6
    check_amount("gap", gap)
    return gap


def sites_of(
    city: Instance, command: str, cost_per_length: float | None, curve: str, breakpoints: Sequence[float]
) -> Sites:
    """With `cost_per_length`, every link that has a length and no `expand_cost` gets one."""
    refuse_features(city, command)
    if cost_per_length is not None:
        check_amount("cost_per_length", cost_per_length, positive=True)
        length, own = city.link_values("length"), city.link_values("expand_cost")
        refuse(np.isnan(length) & np.isnan(own), city.source_of("links"), "a cost per length needs a length")
        cost = np.where(np.isnan(own) & (length > 0), cost_per_length * length, own)
        city = city.replace(links=city.links.assign(expand_cost=cost), read_from=city.read_from)
    return Sites.of(city, curve, breakpoints)


def default_solver(sites: Sites) -> str:
    return "highs" if sites.segments is not None and sites.cost_power == 1 else "ipopt"


def site_tables(sites: Sites, layout: Layout, expansions: dict[str, np.ndarray]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The links and all nodes, with flow, time and the given columns. A node without a passing time has no flow."""
    curves = sites.widened(layout.added) if sites.segments is None else sites.segments.widened(layout.added)
    table = pd.DataFrame({"flow": layout.flow, "time": curves.time(layout.flow), **expansions})
    links = pd.concat([sites.instance.links[["from", "to"]], table[: sites.links]], axis=1)
    nodes = table[sites.links :].set_axis(sites.nodes).reindex(sites.instance.nodes["node"])
    return links, nodes.fillna(dict.fromkeys(["time", *expansions], 0.0)).reset_index()


def built_table(sites: Sites, expansions: dict[str, np.ndarray]) -> pd.DataFrame:
    """The sites that get more than a trace of capacity, dearest first."""
    ends = sites.instance.links[["from", "to"]].itertuples(index=False)
    names = [*(f"link {tail} to {head}" for tail, head in ends), *(f"node {node}" for node in sites.nodes)]
    added = list(expansions.values())[-1]
    table = pd.DataFrame({"site": names, **expansions, "cost": sites.unit_cost * added**sites.cost_power})
    return table[added > 1e-6 * added.max()].sort_values("cost", ascending=False, kind="stable").reset_index(drop=True)


def notes_on(sites: Sites) -> list[str]:
    city = sites.instance
    tolled = [NO_TOLLS] * bool(city.link_values("toll", 0.0).any())
    return tolled + credit(city)
