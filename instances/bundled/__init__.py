"""Instances that come with the package. NOTICE credits their data."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd

from roadopt.instances.formats.folder import read_folder
from roadopt.instances.formats.settings import read_settings
from roadopt.instances.generators import with_hazmat
from roadopt.instances.instance import Instance
from roadopt.instances.reading import Reading

_HERE = Path(__file__).parent


def _folder(name: str) -> Instance:
    reading = Reading()
    reading.adopt(read_settings(_HERE / name))
    return read_folder(_HERE / name, None, reading)


def _sioux_pricing(candidates: int, value_of_time: float, risk_cost: float, budget: float) -> Instance:
    city = _folder("sioux-falls")
    roads = city.links.merge(pd.read_csv(_HERE / "sioux-pricing/roads.csv"), on=["from", "to"])
    new_links = pd.read_csv(_HERE / "sioux-pricing/candidates.csv", nrows=candidates)
    return with_hazmat(city, share=0.3, risk_cost=risk_cost).replace(
        links=pd.concat([roads, new_links])[new_links.columns],
        name=f"sioux-pricing-{candidates}",
        source=f"{city.source} Tolled roads, candidate links, costs and populations are synthetic, "
        "generated to the ranges in Table 2 of López-Ramos et al. (2019).",
        value_of_time=value_of_time,
        budget=budget,
    )


def _sioux_nodes() -> Instance:
    city = _folder("sioux-falls")
    return city.replace(
        links=city.links.assign(expand_cost=city.links["length"], expand_max=10_000),
        nodes=city.nodes.merge(pd.read_csv(_HERE / "sioux-nodes/junctions.csv"), on="node"),
        name="sioux-nodes",
        source=f"{city.source} Node capacities and expansion costs are synthetic.",
        budget=153_000.0,
    )


BUNDLED: dict[str, Callable[[], Instance]] = {
    **{name: partial(_folder, name) for name in ("sioux-falls", "delft-standin", "sasaki-10", "hou-7")},
    "sioux-nodes": _sioux_nodes,
    "sioux-pricing-8": partial(_sioux_pricing, 8, value_of_time=0.005, risk_cost=0.005, budget=800.0),
    "sioux-pricing-16": partial(_sioux_pricing, 16, value_of_time=0.01, risk_cost=0.001, budget=1900.0),
    "sioux-pricing-24": partial(_sioux_pricing, 24, value_of_time=0.001, risk_cost=0.01, budget=5580.0),
}
