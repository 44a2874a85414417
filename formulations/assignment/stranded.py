"""Leaving out the pairs that have no route."""

import numpy as np
import pandas as pd

from roadopt.formulations.assignment.setting import class_tolls_and_access
from roadopt.instances import Instance


def without_stranded(
    instance: Instance, built: bool = False, widened: bool | np.ndarray = False
) -> tuple[Instance, pd.DataFrame]:
    """The instance with no trips for the pairs that lack a route, and the rows of the demand that had those trips.

    A route may use the candidates if a design can have them `built`, and the links without capacity that are `widened`.
    """
    widest = instance.relabelled(links=instance.links.assign(built=1)) if built else instance
    is_open = class_tolls_and_access(widest, widened)[1]
    network, demand = instance.network, instance.demand
    stranded = network.stranded_by_class(np.where(is_open, 0.0, np.inf))
    rows = np.append(stranded, False)[network.pairs.of_row]
    dropped = demand[rows].filter(["origin", "destination", "class", "period", "trips"]).reset_index(drop=True)
    if dropped.empty:
        return instance, dropped
    # The rows stay, so that periods and the row numbers in messages do.
    kept = demand.assign(trips=demand["trips"].mask(rows, 0.0))
    return instance.replace(demand=kept, read_from=instance.read_from), dropped
