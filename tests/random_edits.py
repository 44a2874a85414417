"""Seeded edits, each written once for a Pyomo model and for the oracle's equilibria."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from planners import Planner, Rules

KINDS = ("limit", "class cap", "big-M", "slack", "impossible", "nonlinear")


@dataclass
class Edit:
    """`excess(outcomes)` must be at most 0, and is about 1 at its largest.

    A `relief` eases that. It is a slack or a binary waiver, either at a `price`, or the key of a binary decision
    without which the rule does not apply. `penalty(outcomes)` joins the objective.
    """

    planner: Planner
    rules: Rules
    name: str
    row_scale: float = 1.0
    objective_scale: float = 1.0
    excess: Callable | None = None
    relief: str | tuple | None = None
    big_m: float = 0.0
    price: float = 0.0
    penalty: Callable | None = None
    class_cap: tuple | None = None

    def __str__(self):
        scales = f"row × {self.row_scale:g}, objective × {self.objective_scale:g}"
        return f"{self.name}; {scales}, relief {self.relief}, M {self.big_m:g}, {self.rules}"

    def apply(self, model):
        planner, outcomes = self.planner, self.planner.outcomes_in(model)
        if self.rules.budget != planner.rules.budget:
            model.budget.deactivate() if np.isinf(self.rules.budget) else model.budget_limit.set_value(
                self.rules.budget
            )
        if self.rules.wide or self.rules.free:
            planner.loosen(model, self.rules)
        room, loss = 0.0, self.penalty(outcomes) if self.penalty else 0.0
        if isinstance(self.relief, str):
            model.eased = pyo.Var(within=pyo.Binary if self.relief == "waiver" else pyo.NonNegativeReals)
            room, loss = (self.big_m or 1.0) * model.eased, loss + self.price * model.eased
        elif self.relief:
            room = self.big_m * (1 - model.component(self.relief[0])[self.relief[1]])
        if self.excess:
            model.mine = pyo.Constraint(expr=self.row_scale * self.excess(outcomes) <= self.row_scale * room)
        if self.class_cap:
            v, a, most = self.class_cap
            flow = outcomes.class_flow[a, planner.names[v]]
            model.mine = pyo.Constraint(expr=self.row_scale * flow <= self.row_scale * most)
        if self.price or self.penalty or self.objective_scale != 1:
            (stock,) = model.component_data_objects(pyo.Objective, active=True)
            stock.deactivate()
            aim = self.objective_scale * (stock.expr + int(planner.sense) * loss)
            model.aim = pyo.Objective(expr=aim, sense=planner.sense)

    def value(self, design, tolerance=0.0):
        """The edited objective before scaling, at the best values of the edit's variables. None if it is broken."""
        planner = self.planner
        if self.class_cap:
            v, a, most = self.class_cap
            return planner.capped_objective(design, (v, a, most * (1 + tolerance)))
        (outcomes,) = planner.equilibria(design)
        excess = self.excess(outcomes) if self.excess else 0.0
        loss = self.penalty(outcomes) if self.penalty else 0.0
        if self.relief == "slack":
            loss += self.price * max(excess, 0.0)
        elif self.relief == "waiver":
            loss += self.price * (excess > tolerance)
        elif excess > tolerance and (self.relief is None or design[self.relief]):
            return None
        return planner.objective(design) + int(planner.sense) * loss


def linear_quantities(planner):
    links, found = range(len(planner.city.links)), planner.equilibria(planner.designs(planner.rules)[0])[0]
    families = dict.fromkeys(("flow", "time", "vehicle_time"), links)
    # The manual does not say how an AV's weight on a dedicated road counts in its own cost and in a node's flow.
    families["trip_cost"] = [pair for pair in found.trip_cost if pair[2] != "AV"]
    families |= {} if planner.command == "dedicate" else {"node_flow": list(found.node_flow)}
    named = [
        {f"{name}[{i}]": lambda m, name=name, i=i: getattr(m, name)[i] for i in on} for name, on in families.items()
    ]
    return [*named, {"travel_time": lambda m: m.travel_time}]


def nonlinear_quantities(planner):
    links = range(len(planner.city.links))
    return [
        {f"flow[{a}] · time[{a}]²": lambda m, a=a: m.flow[a] * m.time[a] ** 2 for a in links},
        {f"flow[{a}] / travel_time": lambda m, a=a: m.flow[a] / (1 + m.travel_time) for a in links},
        {"sum of squared flows": lambda m: sum(m.flow[a] ** 2 for a in links)},
    ]


def shuffled(random, items):
    items = list(items)
    return [items[i] for i in random.permutation(len(items))]


def random_limit(random, families, equilibria, best, impossible=False):
    """A cap or a floor that cuts off `best`, keeps at least a quarter of the equilibria, and is close to none."""
    for name, quantity in (item for family in shuffled(random, families) for item in shuffled(random, family.items())):
        values = np.array([quantity(found) for found in equilibria])
        if (size := float(np.abs(values).max())) < 1e-3:
            continue
        for sign in shuffled(random, (1, -1)):
            ranked = np.sort(sign * values) / size
            clear = [i for i in np.flatnonzero(np.diff(ranked) > 2e-3) if i + 1 >= len(ranked) / 4]
            limits = [ranked[0] - 0.5] if impossible else [(ranked[i] + ranked[i + 1]) / 2 for i in clear]
            if limits := [float(limit) for limit in limits if limit < sign * quantity(best) / size]:
                limit = limits[random.integers(len(limits))]
                name = f"{name} {'≤' if sign > 0 else '≥'} {sign * limit * size:.6g}"
                return name, lambda m, q=quantity, sign=sign, size=size, limit=limit: sign * q(m) / size - limit
    raise LookupError("no outcome tells the designs apart")


def random_class_cap(random, planner, designs, best):
    """A cap below a class's flow in the best design's split of least risk, which a quarter of the designs can keep."""
    split = best.best_split(planner.risk + 1e-3 * random.uniform(size=planner.risk.shape))
    for share, (v, a) in itertools.product((0.7, 0.97), shuffled(random, np.argwhere(split > 0.5).tolist())):
        cap, sample = (v, a, share * float(split[v, a])), shuffled(random, designs)[:12]
        if np.mean([planner.capped_objective(design, cap) is not None for design in sample]) >= 0.25:
            return cap
    raise LookupError("no class can be moved")


def random_edit(random, planner, kind):
    """One of `KINDS`, or of the planner's loosenings."""
    budget = {"larger budget": 2 * planner.rules.budget, "no budget": np.inf}.get(kind, planner.rules.budget)
    edit = Edit(planner, Rules(budget, wide=kind == "wide", free=kind == "free"), kind)
    edit.row_scale, edit.objective_scale = random.choice([1e-9, 1.0, 1e9], 2).tolist()
    if kind in planner.loosenings:
        return edit
    designs = planner.designs(planner.rules)
    losses = [int(planner.sense) * planner.objective(design) for design in designs]
    best, equilibria = designs[np.argmin(losses)], [planner.equilibria(design)[0] for design in designs]
    (at_best,), stake = planner.equilibria(best), float(np.median(losses) - min(losses))
    if kind == "class cap":
        edit.class_cap = random_class_cap(random, planner, designs, at_best)
        edit.name = f"class_flow (class, link, most) {edit.class_cap}"
        return edit
    families = (nonlinear_quantities if kind == "nonlinear" else linear_quantities)(planner)
    edit.name, edit.excess = random_limit(random, families, equilibria, at_best, kind == "impossible")
    if kind == "big-M":
        switches = [key for key, values in planner.choices(planner.rules).items() if values == (0, 1) and best[key]]
        edit.relief, edit.big_m = shuffled(random, ["waiver", *switches[:1]])[0], float(random.choice([1e4, 1e9]))
        edit.row_scale = 1.0  # Both together would be beyond the coefficients that solvers take.
        edit.price = stake * random.uniform(0.2, 2) if edit.relief == "waiver" else 0.0
    elif kind == "slack":
        edit.relief, edit.price = "slack", stake * random.uniform(0.2, 2) / float(edit.excess(at_best))
    elif kind == "nonlinear":
        name, excess = random_limit(random, families, equilibria, at_best)
        weight = stake / float(np.ptp([excess(found) for found in equilibria]))
        edit.name, edit.penalty = f"{edit.name}, and a penalty for {name}", lambda m: weight * excess(m)
    return edit
