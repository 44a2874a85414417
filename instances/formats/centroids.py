"""Centroids: the nodes that stand for zones, where trips start and end and through which no route passes."""

import numpy as np
import pandas as pd

from roadopt.instances.errors import faults_so_far
from roadopt.instances.instance import Instance
from roadopt.instances.reading import Reading


def with_assumed_centroids(instance: Instance, reading: Reading) -> Instance:
    """`closed` makes a centroid of every node with trips too, and `open` lets routes pass all of the file's nodes."""
    if not (choice := reading.assumed("centroids")):
        return instance
    nodes, demand = instance.nodes, instance.demand[instance.demand["trips"] > 0]
    if choice == "closed":
        return with_through(
            instance, nodes["through"] & ~nodes["node"].isin([*demand["origin"], *demand["destination"]])
        )
    return with_through(instance, ~nodes["node"].isin(reading.added_nodes))


def with_through(instance: Instance, through: pd.Series) -> Instance:
    return instance.replace(nodes=instance.nodes.assign(through=through), read_from=instance.read_from)


def closed_if_routable(instance: Instance, centroids: np.ndarray, sign: str, reading: Reading) -> Instance:
    """Close the nodes that a `sign` marks, unless they must be junctions: all are marked, or routes need them."""
    source = instance.source_of("nodes")
    if not centroids.any() or reading.assumed("centroids") == "open" or faults_so_far():
        return instance
    closed = with_through(instance, instance.nodes["through"] & ~centroids)
    if reading.assumed("centroids") or not (centroids.all() or strands_more(closed, instance)):
        text = f"the {centroids.sum():,} nodes {sign} are centroids, which no route may pass"
        source.assumed(f"{text}; --assume centroids=open lets them", aloud=False)
        return closed
    why = "all nodes are such" if centroids.all() else "some trips have no other route"
    source.assumed(f"routes may pass the nodes {sign}, since {why}", aloud=not centroids.all())
    return instance


def strands_more(strict: Instance, lenient: Instance) -> bool:
    """Whether some trips have a route in only the second of two readings of the same files."""

    def stranded(instance: Instance) -> int:
        return int(instance.network.stranded(instance.network.base_time).sum())

    return (count := stranded(strict)) > 0 and count > stranded(lenient)
