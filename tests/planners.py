"""Each design problem as its page states it, scored on the oracle's equilibria.

A design maps (the name of a model's variable, its index) to a value.
"""

import dataclasses
import functools
import itertools
from typing import ClassVar, NamedTuple

import numpy as np
import pyomo.environ as pyo
from equilibria import Effects, column, periods

import roadopt


class Rules(NamedTuple):
    """The stock rules or looser ones. `wide` widens the decisions' bounds, and `free` lifts the rule that ties them."""

    budget: float
    wide: bool = False
    free: bool = False


class Planner:
    """`traffic` holds options of the oracle's drivers, and `options` those of the command."""

    command, default, options = "", "", {}
    sense, discrete, loosenings = pyo.minimize, False, ()

    def __init__(self, city, **traffic):
        self.city, self.names = city, [vehicle.name for vehicle in city.classes]
        self.weights, self._drivers = zip(*self.periods(**traffic), strict=True)
        self.rules, self._known = Rules(np.inf if city.budget is None else city.budget), {}
        self.given, self.choices, self.designs = map(functools.cache, (self.given, self.choices, self.designs))
        self.risk = np.outer([v.risk_cost for v in city.classes], column(city.links, "population", 0.0))

    def periods(self, **traffic):
        return periods(self.city, **traffic)

    def run(self, **options):
        return getattr(roadopt, self.command)(self.city, threads=1, progress=False, **self.options | options)

    def outcomes_in(self, model):
        return model

    def given(self, name):
        """The links that have a value in a column."""
        return {a: value for a, value in enumerate(column(self.city.links, name, np.nan).tolist()) if value >= 0}

    def by_link(self, design, name):
        return np.array([design.get((name, a), 0.0) for a in range(len(self.city.links))])

    def spending(self, design):
        return 0.0

    def allows(self, design, rules):
        bounded = all(-1e-6 <= design[key] <= max(values) + 1e-6 for key, values in self.choices(rules).items())
        return bounded and self.spending(design) <= rules.budget * (1 + 1e-6)

    def designs(self, rules):
        """All that the rules allow and that strand nobody, with continuous decisions on a grid."""
        choices = self.choices(rules)
        designs = (dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values()))
        return [design for design in designs if self.allows(design, rules) and self.equilibria(design)]

    def equilibria(self, design):
        """By period, or None if a pair has no route."""
        if (key := frozenset(design.items())) not in self._known:
            found = [drivers.respond(self.effects(design)) for drivers in self._drivers]
            self._known[key] = None if None in found else found
        return self._known[key]

    def total(self, design, outcome):
        return sum(weight * outcome(found) for weight, found in zip(self.weights, self.equilibria(design), strict=True))

    def objective(self, design):
        return self.total(design, lambda found: -found.net_benefit)

    def capped_objective(self, design, cap):
        """With `cap = (v, a, most)` on a class's flow in the only period, or None if no split keeps it."""
        return None if self.equilibria(design)[0].best_split(self.risk, cap) is None else self.objective(design)


class Select(Planner):
    command, default, discrete = "select", "branch-and-bound", True
    loosenings = ("larger budget", "no budget")

    def choices(self, rules):
        return {("build", a): (0, 1) for a in self.given("build_cost")}

    def read(self, result):
        return {("build", a): int(result.links.built[a]) for a in self.given("build_cost")}

    def spending(self, design):
        return sum(cost * design["build", a] for a, cost in self.given("build_cost").items())

    def effects(self, design):
        return Effects(closed=np.array([design.get(("build", a)) == 0 for a in self.city.links.index]))


class Price(Select):
    command, default, sense, discrete = "price", "hybrid", pyo.maximize, False
    loosenings = ("larger budget", "no budget", "wide", "free")

    def __init__(self, city, **traffic):
        super().__init__(city, **traffic)
        self._least_risk = functools.cache(self._least_risk)

    def choices(self, rules):
        shares, tollable = (0, 0.5, 1, 2)[: 3 + rules.wide], self.given("max_toll")
        tolls = {("toll", a): tuple(share * most for share in shares) for a, most in tollable.items()}
        return super().choices(rules) | tolls | {("open", (a, v)): (0, 1) for a in tollable for v in self.names}

    def designs(self, rules):
        """Link by link, without tolls and buildings that nobody meets."""
        choices, ways = self.choices(rules), []
        for a in self.given("max_toll"):
            ways.append([])
            for access in itertools.product((0, 1), repeat=len(self.names)):
                way = {("open", (a, v)): admitted for v, admitted in zip(self.names, access, strict=True)}
                way |= {("build", a): max(access)} if ("build", a) in choices else {}
                ways[-1] += [way | {("toll", a): toll} for toll in choices["toll", a][: None if any(access) else 1]]
        designs = ({key: value for way in parts for key, value in way.items()} for parts in itertools.product(*ways))
        return [design for design in designs if self.allows(design, rules)]

    def allows(self, design, rules):
        access = self._access(design)
        ordered = rules.free or (np.diff(access, axis=0) <= 0).all()
        built = all(access[:, a].max() <= design["build", a] for a in self.given("build_cost"))
        return ordered and built and super().allows(design, rules)

    def loosen(self, model, rules):
        if rules.free:
            model.class_order.deactivate()
        for a, most in self.given("max_toll").items() if rules.wide else ():
            model.toll[a].setub(2 * most)

    def read(self, result):
        links, tollable = result.links, self.given("max_toll")
        access = {("open", (a, v)): int(links[f"open_{v}"][a]) for a in tollable for v in self.names}
        return super().read(result) | access | {("toll", a): links.toll[a] for a in tollable}

    def effects(self, design):
        return Effects(toll=self.by_link(design, "toll"), closed=self._access(design) == 0)

    def objective(self, design):
        return self._income(design) - self.total(design, self._least_risk)

    def capped_objective(self, design, cap):
        split = self.equilibria(design)[0].best_split(self.risk, cap)
        return None if split is None else self._income(design) - (self.risk * split).sum()

    def _income(self, design):
        return self.total(design, lambda found: self.by_link(design, "toll") @ found.flow) - self.spending(design)

    def _least_risk(self, found):
        return (self.risk * found.best_split(self.risk)).sum() if self.risk.any() else 0.0

    def _access(self, design):
        return np.array([[design.get(("open", (a, v)), 1) for a in range(len(self.city.links))] for v in self.names])


class Dedicate(Planner):
    """The demand has the classes CV and AV. Links with the same `road` go together, and others are never dedicated."""

    command, default, discrete = "dedicate", "decomposition", True
    options: ClassVar = {"upgrade_cost": 0.1, "gap": 1e-6}
    loosenings = ("larger budget", "no budget", "wide", "free")

    def periods(self, **traffic):
        trips = self.city.demand.groupby("class").trips.sum()
        mixed, alone = (1 / (1 + 0.1636 * rate + 0.5087 * rate**2) for rate in (trips["AV"] / trips.sum(), 1))
        self._discount, (cv, av) = alone / mixed, self.city.classes
        return periods(self.city.replace(classes=[cv, dataclasses.replace(av, pce=mixed)]), **traffic)

    def outcomes_in(self, model):
        return model.period["all"]

    def choices(self, rules):
        eligible = column(self.city.links, "dedicable", 1.0) > 0
        return {("dedicate", a): (0, 1) if rules.wide or eligible[a] else (0,) for a in self.given("road")}

    def allows(self, design, rules):
        roads = self.given("road")
        together = len({(road, design["dedicate", a]) for a, road in roads.items()}) == len(set(roads.values()))
        only_roads = all(a in roads for (_, a), value in design.items() if value)
        return only_roads and (rules.free or together) and super().allows(design, rules)

    def loosen(self, model, rules):
        if rules.free:
            model.both_directions.deactivate()
        for a in self.given("road") if rules.wide else ():
            model.dedicate[a].setub(1)

    def read(self, result):
        return {("dedicate", a): int(value) for a, value in result.links.dedicated.items()}

    def spending(self, design):
        return self.options["upgrade_cost"] * self.by_link(design, "dedicate") @ self.city.links.length.to_numpy()

    def effects(self, design):
        dedicated = self.by_link(design, "dedicate") > 0
        weight = np.where(np.outer([False, True], dedicated), self._discount, 1.0)
        return Effects(closed=np.outer([True, False], dedicated), weight=weight)

    def objective(self, design):
        """Tolls steer the drivers, but are no cost to society."""
        time = self.total(design, lambda found: found.beckmann - found.tolls @ found.path_flow)
        return self.city.value_of_time * time + self.spending(design)


class Expand(Planner):
    command, default, loosenings = "expand", "descent", ("larger budget", "no budget", "wide")

    def choices(self, rules):
        shares = np.arange(9 if rules.wide else 5) / 4
        return {("expansion", a): tuple(shares * most) for a, most in self.given("expand_max").items()}

    def loosen(self, model, rules):
        for a, most in self.given("expand_max").items() if rules.wide else ():
            model.expansion[a].setub(2 * most)

    def read(self, result):
        return {("expansion", a): result.links.expansion[a] for a in self.given("expand_max")}

    def spending(self, design):
        return self.by_link(design, "expansion") @ column(self.city.links, "expand_cost", 0.0)

    def effects(self, design):
        return Effects(capacity=self.by_link(design, "expansion"))

    def objective(self, design):
        return super().objective(design) + self.city.expansion.cost_weight * self.spending(design)


class Stage(Expand):
    """The last of two stages, which is the most important. Two periods are the two stages."""

    command, default = "stage", "decomposition"

    def periods(self, **traffic):
        return periods(self.city, system=True, **traffic)[-1:]

    def run(self, **options):
        return super().run(budgets=[self.city.budget / 2, self.city.budget], **options)

    def read(self, result):
        return {("expansion", a): result.links.expansion_2[a] for a in self.given("expand_max")}

    def objective(self, design):
        return Planner.objective(self, design)


class Reliability(Expand):
    """A path's V/C is the mean by length, and the network's reliability the mean over all trips that are made."""

    command, default, sense, loosenings = "reliability", "gradient", pyo.maximize, ("wide",)
    options: ClassVar = {"theta": 0.5, "control": 0.3, "paths": "all", "saturation": "length"}

    def periods(self, **traffic):
        return periods(self.city, theta=self.options["theta"], **traffic)

    def objective(self, design):
        length, capacity = self.city.links.length.to_numpy(), self.city.links.capacity.to_numpy()

        def trips(found):
            return found.path_flow / found.drivers.pce[found.drivers.pair_class[found.pair]]

        def unblocked(found):
            ratio = (found.flow + found.drivers.preload) / found.link["capacity"]
            return trips(found) @ np.maximum(1 - found.on_link @ (length * ratio) / (found.on_link @ length), 0)

        reliability = self.total(design, unblocked) / self.total(design, lambda found: trips(found).sum())
        return reliability - self.options["control"] * length @ self.by_link(design, "expansion") / (length @ capacity)


class Design(Planner):
    """Two lanes in all on links with a `lane` capacity, charges up to `most_charge`, and bans where `bannable`."""

    command = "design"

    @property
    def discrete(self):
        return not self.given("most_charge")

    def run(self, customize=None, **options):
        def declare(model):
            model.lanes = pyo.Var(list(self.given("lane")), within=pyo.NonNegativeIntegers, bounds=(0, 2))
            model.charge = pyo.Var(list(most := self.given("most_charge")), bounds=lambda _, a: (0, most[a]))
            model.ban = pyo.Var(list(self.given("bannable")), within=pyo.Binary)
            if len(model.lanes):
                model.few = pyo.Constraint(expr=sum(model.lanes.values()) <= 2)
            for a, capacity in self.given("lane").items():
                model.added_capacity[a] = capacity * model.lanes[a]
            for a, v in itertools.product(model.charge, self.names):
                model.added_toll[a, v] = model.charge[a]
            for a in model.ban:
                model.closed[a, self.names[-1]] = model.ban[a]
            if customize:
                customize(model)

        return super().run(customize=declare, **options)

    def choices(self, rules):
        charges = {("charge", a): tuple(np.linspace(0, most, 7)) for a, most in self.given("most_charge").items()}
        lanes = {("lanes", a): (0, 1, 2) for a in self.given("lane")}
        return charges | lanes | {("ban", a): (0, 1) for a in self.given("bannable")}

    def allows(self, design, rules):
        whole = all(abs(value - round(value)) < 1e-9 for (name, _), value in design.items() if name != "charge")
        return whole and self.by_link(design, "lanes").sum() <= 2 and super().allows(design, rules)

    def read(self, result):
        return {(name, a): result.model.component(name)[a].value for name, a in self.choices(self.rules)}

    def effects(self, design):
        return Effects(
            toll=self.by_link(design, "charge"),
            closed=np.outer(np.equal(self.names, self.names[-1]), self.by_link(design, "ban") > 0.5),
            capacity=self.by_link(design, "lanes") * column(self.city.links, "lane", 0.0),
        )
