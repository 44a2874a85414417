"""Small synthetic instances."""

import numpy as np
import pandas as pd

from roadopt import Instance, VehicleClass


def table(columns, *rows):
    return pd.DataFrame(rows, columns=columns.split())


def random_city(seed, nodes=6, classes=2, extra=8, pce=False, zones=False):
    """A two-way ring with random chords, some of them parallel. Zones hang off the ring by two roads each."""
    random = np.random.default_rng(seed)
    ring = [(i, (i + 1) % nodes) for i in range(nodes)]
    ends = ring + [(j, i) for i, j in ring] + [tuple(random.choice(nodes, 2, replace=False)) for _ in range(extra)]
    places = nodes + 2 * zones
    for zone in range(nodes, places):
        for node in random.choice(nodes, 2, replace=False):
            ends += [(zone, node), (node, zone)]
    links = pd.DataFrame(ends, columns=["from", "to"]).assign(
        capacity=random.uniform(5, 20, len(ends)),
        free_flow_time=random.uniform(1, 6, len(ends)),
        b=random.uniform(0.1, 1, len(ends)),
        power=random.choice([1, 2, 2.5, 4], len(ends)),
        population=random.uniform(0, 10, len(ends)),
        length=random.uniform(1, 5, len(ends)),
    )
    vehicles = [VehicleClass(f"c{v}", risk_cost=0.05 * v, pce=1 + 0.5 * v * pce) for v in range(classes)]
    rows = [
        (*random.choice(places, 2, replace=False), vehicle.name, random.uniform(2, 12))
        for vehicle in vehicles
        for _ in range(5)
    ]
    demand = table("origin destination class trips", *rows).drop_duplicates(["origin", "destination", "class"])
    through = pd.DataFrame({"node": range(places), "through": np.arange(places) < nodes})
    return Instance(links, demand, through, classes=vehicles, value_of_time=0.5, name=f"random-{seed}")


def tolled_city(seed, tolled=2, nodes=5, **options):
    """The chords can be tolled, and the last two are candidates of which the budget buys one."""
    city = random_city(seed, nodes=nodes, extra=tolled, **options)
    links, chords = city.links.copy(), range(2 * nodes, 2 * nodes + tolled)
    links.loc[chords, "free_flow_time"] /= 3
    links.loc[chords, "max_toll"] = np.random.default_rng(seed).uniform(1, 5, tolled)
    links.loc[chords[1:][-2:], "build_cost"] = 2.0
    return city.replace(links=links, budget=3.0)


def example_1(population, free_b, tolled_b, max_toll=20.0, build_cost=1.0):
    """Example 1 of López-Ramos et al. (2019): a free road, and a tolled one that could be built beside it."""
    links = table(
        "from to capacity free_flow_time b population max_toll build_cost",
        (1, 2, 1, 1, free_b, population, None, None),
        (1, 2, 1, 1, tolled_b, 1, max_toll, build_cost),
    )
    demand = table("origin destination class trips", (1, 2, "ordinary", 1), (1, 2, "hazmat", 1))
    classes = [VehicleClass("ordinary"), VehicleClass("hazmat", risk_cost=1)]
    return Instance(links, demand, classes=classes, value_of_time=1)
