"""Slow, plain calculations that share no code with the package."""

import functools
import itertools

import networkx as nx
import numpy as np
from scipy.optimize import linprog


def bpr(city, flow):
    links = city.links
    return (links.free_flow_time * (1 + links.b * (flow / links.capacity) ** links.power)).to_numpy()


@functools.lru_cache(maxsize=8)
def _layout(city):
    """Whether each node may be passed, and the ends of each link."""
    nodes, links = city.nodes, city.links
    return dict(zip(nodes.node, nodes.through, strict=True)), list(zip(links["from"], links["to"], strict=True))


def graph_for(city, origin, cost):
    (through, ends), graph = _layout(city), nx.MultiDiGraph()
    graph.add_nodes_from(through)
    for a, (tail, head) in enumerate(ends):
        if (through[tail] or tail == origin) and np.isfinite(cost[a]):
            graph.add_edge(tail, head, key=a, weight=cost[a])
    return graph


def trips_of(city):
    """(class number, origin, destination, vehicles) for each row of the demand."""
    names = [vehicle.name for vehicle in city.classes]
    rows = city.demand.to_dict("records")
    return [(names.index(row.get("class", names[0])), row["origin"], row["destination"], row["trips"]) for row in rows]


def least_cost(city, origin, destination, cost):
    return nx.shortest_path_length(graph_for(city, origin, cost), origin, destination, weight="weight")


def wardrop_gap(city, vehicles, class_cost):
    """The relative gap of `vehicles[class, link]`, after checking that they carry the trips."""
    balance = {(v, node): 0.0 for v in range(len(vehicles)) for node in city.nodes.node}
    least = 0.0
    for v, origin, destination, trips in trips_of(city):
        balance[v, origin] += trips
        balance[v, destination] -= trips
        least += trips * least_cost(city, origin, destination, class_cost[v])
    for (v, node), net in balance.items():
        flow = vehicles[v][city.links["from"] == node].sum() - vehicles[v][city.links["to"] == node].sum()
        assert abs(flow - net) < 1e-6
    used = vehicles > 1e-12
    return 1 - least / (vehicles[used] * class_cost[used]).sum()


def all_paths(city, is_open):
    """The link-by-path matrix, each path's class, and the equations that make paths carry the trips in car units."""
    return _all_paths(city, tuple(map(tuple, is_open)))


@functools.lru_cache(maxsize=256)
def _all_paths(city, is_open):
    columns, classes, rows, loads = [], [], [], []
    for row, (v, origin, destination, trips) in enumerate(trips_of(city)):
        loads.append(trips * city.classes[v].pce)
        graph = graph_for(city, origin, np.where(is_open[v], 1.0, np.inf))
        for path in nx.all_simple_edge_paths(graph, origin, destination):
            columns.append(np.bincount([a for *_, a in path], minlength=len(is_open[v])))
            classes.append(v)
            rows.append(row)
    carries = np.equal.outer(np.arange(len(loads)), rows).astype(float)
    return np.array(columns, dtype=float).T, np.array(classes), carries, np.array(loads)


def path_risks(city, on_link, classes):
    per_car = np.array([vehicle.risk_cost / vehicle.pce for vehicle in city.classes])
    return per_car[classes] * (city.links.population.to_numpy() @ on_link)


def risk_range(city, is_open, flow):
    """The least and the most risk over all splits of given link totals."""
    on_link, classes, carries, loads = all_paths(city, is_open)
    risk, equal = (path_risks(city, on_link, classes), {"A_eq": np.vstack([carries, on_link]), "b_eq": [*loads, *flow]})
    return linprog(risk, **equal).fun, -linprog(-risk, **equal).fun


@functools.lru_cache(maxsize=8)
def _curves(city):
    return [city.links[[name]].to_numpy() for name in ("free_flow_time", "b", "capacity", "power")]


def piecewise_follower(city, pivots, toll, is_open):
    """The least cost of (7), and the most revenue less risk among the flows that reach it."""
    links, money = city.links, city.value_of_time
    on_link, classes, carries, loads = all_paths(city, is_open)
    time, b, capacity, power = _curves(city)
    slope, link = money * time * b * (pivots / capacity) ** power, np.repeat(np.arange(len(links)), pivots.shape[1])
    above = np.hstack([slope.reshape(-1, 1) * on_link[link], -np.eye(len(links))[link]])
    floor = (slope * pivots - slope * pivots / (power + 1)).ravel()
    cost = [*(money * time[:, 0] + toll) @ on_link, *np.ones(len(links))]
    equal = {"A_eq": np.hstack([carries, np.zeros((len(loads), len(links)))]), "b_eq": loads}
    least = linprog(cost, above, floor, **equal).fun
    loss = [*(path_risks(city, on_link, classes) - toll @ on_link), *np.zeros(len(links))]
    return least, -linprog(loss, [*above, cost], [*floor, least + 1e-9], **equal).fun


def all_designs(city, levels):
    """Every (toll, open, building cost) within the budget."""
    links, ranks = city.links, np.arange(len(city.classes))[:, None]
    tollable = np.flatnonzero(links.max_toll.notna())
    max_toll, build_cost = links.max_toll.to_numpy()[tollable], links.build_cost.fillna(0).to_numpy()
    options = [(0, 0.0), *itertools.product(range(1, len(ranks) + 1), np.linspace(0, 1, levels))]
    for choice in itertools.product(options, repeat=len(tollable)):
        admitted, share = np.transpose(choice)
        toll, is_open = np.zeros(len(links)), np.ones((len(ranks), len(links)), dtype=bool)
        toll[tollable], is_open[:, tollable] = share * max_toll, ranks < admitted
        cost = build_cost[is_open[0]].sum()
        if cost <= city.budget:
            yield toll, is_open, cost
