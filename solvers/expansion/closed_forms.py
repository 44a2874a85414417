"""The best capacities for given flows, which have a closed form on power curves."""

import numpy as np

from roadopt.formulations.expansion.sites import Sites
from roadopt.instances import Instance
from roadopt.instances.support import found_among
from roadopt.solvers.assignment.records import records
from roadopt.solvers.equilibrium.curves import EXPANDABLE, best_expansions


def beyond_closed_forms(sites: Sites) -> str:
    """What the closed forms have no place for, if anything."""
    weighted = list(sites.instance.period_weights().values()) != [1.0]
    other = "this curve" if sites.by_function or sites.queues else "a period_weight" if weighted else ""
    return found_among(sites.instance, ("periods", "preload")) or other


def simplified(sites: Sites) -> Sites:
    """A like problem that has closed forms: the busiest period all day, on the columns' curves, without preload."""
    if not beyond_closed_forms(sites):
        return sites
    busiest: Instance = max(sites.instance.periods().values(), key=lambda period: period.network.pair_load.sum())
    plain = busiest.replace(
        links=busiest.links.drop(columns="preload", errors="ignore"),
        demand=busiest.demand.drop(columns="period_weight", errors="ignore"),
    )
    like = Sites.of(plain, "bpr" if sites.by_function else sites.setting.curve)
    weight = sites.cost_weight / sum(sites.instance.period_weights().values())
    return sites.replace(instance=like.instance, setting=like.setting, curves=like.curves, cost_weight=weight)


def expandable_links(sites: Sites, multiplier: float) -> np.ndarray:
    """The kernel's records of H, for a multiplier on the spending."""
    links = records(sites.curves)
    links["kind"], links["least"], links["most"] = EXPANDABLE, sites.least, sites.affordable
    links["price"], links["cost_power"] = multiplier * sites.unit_cost, sites.cost_power
    return links


def best_for_flows(sites: Sites, flow: np.ndarray, weight: np.ndarray | float = 1.0) -> np.ndarray:
    """Sasaki's step 1: the closed forms (12)-(14), with β raised by bisection until (15) holds.

    `weight` scales what each site's delay counts for.
    """
    links = expandable_links(sites, 0.0)
    links["delay"] *= weight

    def design(beta: float) -> np.ndarray:
        links["price"] = beta * sites.unit_cost
        return best_expansions(links, flow)

    if sites.spending(free := design(sites.cost_weight)) <= sites.budget:
        return free
    low, high = -100.0, 100.0
    for _ in range(55):
        middle = (low + high) / 2
        too_dear = sites.spending(design(sites.cost_weight + np.exp(middle))) > sites.budget
        low, high = (middle, high) if too_dear else (low, middle)
    return sites.afforded(design(sites.cost_weight + np.exp(high)))
