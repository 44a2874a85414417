"""Versions I and II of Section 6.3, as a method for the equilibrium."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from roadopt.formulations.geographic.border import Border
from roadopt.instances.errors import InputError, SolverError, listing
from roadopt.instances.regions import Regions
from roadopt.models.geographic import Builder, build
from roadopt.solvers.assignment.network import KernelNetwork
from roadopt.solvers.edits import Customize, customized
from roadopt.solvers.equilibrium.curves import integrals, set_flows
from roadopt.solvers.equilibrium.link_method import LinkMethod
from roadopt.solvers.equilibrium.method import paid
from roadopt.solvers.geographic.benders import Benders
from roadopt.solvers.geographic.master import Columns, Master, holding, matrix_of
from roadopt.solvers.geographic.region import Region
from roadopt.solvers.interruption import interruptible
from roadopt.solvers.run import Run

_AVERAGED_LOADINGS = 10
# In version II a source moves on once it has made this share of the gain that may be left to it.
_ENOUGH_GAIN, _MOST_STEPS = 0.5, 50
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Geography:
    """How to decompose. `builder` and `customize` edit the master."""

    regions: Regions
    version: int = 1
    stabilise: bool = True
    builder: Builder | None = None
    customize: Customize | None = None

    def __post_init__(self) -> None:
        if self.version not in (1, 2):
            raise InputError(f"benders_version must be 1 or 2, not {self.version!r}")

    @property
    def edited(self) -> bool:
        return self.builder not in (None, build) or self.customize is not None

    def master(self, border: Border) -> pyo.ConcreteModel:
        model = (self.builder or build)(border)
        try:
            return customized(model, self.customize, *Columns._fields)
        except KeyError as error:
            links = listing(border.regions.cut.tolist(), 20)
            raise InputError(f"the master has only the links between regions, {links}: {error}") from error


class Geographic(LinkMethod):
    """`bounds` has a row for each iteration of the last solve, which in version II is a pass over the sources."""

    patience = 50

    @interruptible()
    def __init__(self, network: KernelNetwork, geography: Geography, run: Run) -> None:
        setting, instance = network.setting, network.instance
        if setting.curve not in ("bpr", "quadratic") or setting.node_curve != "power":
            raise InputError("the method geographic needs the curve bpr or quadratic, and the node_curve power")
        network.refuse_stranded()
        super().__init__(network.roads(), run.threads)
        self.surcharge[:] = network.surcharge
        self._geography, self._run = geography, run
        self._border = Border.of(instance, geography.regions, network.surcharge)
        self._of_node = geography.regions.of_node[network.node_of]
        run.report("building the master")
        self.model = geography.master(self._border)
        self.matrix = matrix_of(self.model, self._border, run)
        self.bounds: list[dict[str, Any]] = []
        self.whole: Benders | None = None
        self._flow = np.zeros((len(self.trips.origin), len(self.links)))
        self._cuts = {True: 0, False: 0}

    def solve(self, gap: float = 1e-4, stop: Callable[[float], bool | None] | None = None) -> float:
        """Go on until the bounds and the relative gap are both within `gap`. Edits leave only the bounds to meet."""
        geography, edited = self._geography, self._geography.edited
        self._regions = [Region(n, self, self._of_node, self._border) for n in range(len(geography.regions.names))]
        self.bounds, self.whole, self._cuts = [], None, {True: 0, False: 0}
        self._measure()
        if not self._flow.any():
            self._find_routes(self.links["time"] + self.surcharge)
        # Version II sees one source at a time, so only the whole master can bound an edited problem.
        if (geography.version == 1 and not self._run.stopped) or edited:
            self.whole = self._benders()
            self.whole.begin(self._flow)
        lower, upper, idle = -np.inf if edited else 0.0, np.inf, 0
        while True:
            reached, now_lower, now_upper = self._bounds()
            gained = now_lower > lower + _ROUNDING * abs(now_lower) or now_upper < upper - _ROUNDING * abs(now_upper)
            idle = 0 if gained or now_upper == np.inf else idle + 1
            lower, upper = max(lower, now_lower), now_upper
            self._record(min(lower, upper), upper)
            closed = upper - lower <= gap * abs(upper) < np.inf and (edited or reached <= gap)
            if (stop and stop(reached)) or closed or idle > self.patience:
                break
            self._improve(self.links["time"] + self.surcharge, upper - lower, gap * upper)
        if upper == np.inf:
            raise SolverError("the decomposition stopped before it found flows that the edited master allows")
        return reached

    def _add_up(self) -> None:
        for vehicle_class, flow in enumerate(self.class_flow):
            flow[:] = self._flow[self.trips.vehicle_class == vehicle_class].sum(axis=0)

    def _improve(self, class_cost: np.ndarray, excess: float, goal: float) -> None:
        if self._geography.version == 2 and (self.whole is None or self.whole.upper < np.inf):
            self._pass_over_sources()
        if self.whole is not None:
            self.whole.step()

    def _find_routes(self, class_cost: np.ndarray) -> None:
        """Step 0: shortest paths at free flow or, to start well, the average of some successive loadings."""
        sources = len(self._flow)
        for count in range(1, _AVERAGED_LOADINGS + 1 if self._geography.stabilise else 2):
            self._flow += (self._all_or_nothing(np.arange(sources), sources) - self._flow) / count
            self._measure()
            if self._run.stopped and not self.small:
                break

    def _benders(self, source: int | None = None) -> Benders:
        """Over all sources, or over one."""
        border, sources, matrix = self._border, np.arange(len(self._flow)), self.matrix
        if source is not None:
            crossing = self._flow[:, border.regions.cut] / border.units.flow
            others = np.zeros(len(matrix.cost) - crossing.size)
            free = np.append(np.repeat(sources == source, crossing.shape[1]), others == 0)
            sources, matrix = sources[[source]], holding(matrix, free, np.append(crossing, others))
        master = Master(matrix, Columns.of(len(sources), border), self._run)
        flow, stabilise = self._flow[sources], self._geography.stabilise
        return Benders(self, border, self._regions, master, sources, flow, stabilise, self._run)

    def _pass_over_sources(self) -> None:
        for source in range(len(self._flow)):
            if self._run.stopped:
                break
            self._run.report(f"geographic: pass {len(self.bounds)}, source {source + 1} of {len(self._flow)}")
            benders = self._benders(source)
            benders.begin(benders.flow)
            start = benders.upper
            for _ in range(_MOST_STEPS):
                benders.step()
                enough = max((1 - _ENOUGH_GAIN) * (start - benders.lower), _ROUNDING * abs(start))
                if self._run.stopped or benders.upper - benders.lower <= enough:
                    break
            for cut in benders.master.cuts:
                self._cuts[cut.feasible] += 1
            self.class_flow[self.trips.vehicle_class[source]] += benders.flow[0] - self._flow[source]
            self._flow[source] = benders.flow[0]
        if self.whole is not None:
            self.whole.begin(self._flow)

    def _bounds(self) -> tuple[float, float, float]:
        """The relative gap, and the lower and upper bound."""
        if self.whole is not None:
            self._flow = self.whole.flow.copy()
        excess = self._measure()
        reached = excess / (self.least_total + excess) if excess > 0 else 0.0
        cost = float(integrals(self.links).sum() + paid(self.surcharge, self.class_flow).sum())
        if self.whole is None:
            return reached, cost - excess, cost
        scale = self._border.units.flow * self._border.units.cost
        return reached, scale * self.whole.lower, scale * self.whole.upper if self._geography.edited else cost

    def _record(self, lower: float, upper: float) -> None:
        kinds = [] if self.whole is None else [cut.feasible for cut in self.whole.master.cuts]
        self.bounds.append({
            "iteration": len(self.bounds),
            "seconds": self._run.seconds,
            "lower_bound": lower,
            "upper_bound": upper,
            "optimality_cuts": self._cuts[True] + kinds.count(True),
            "feasibility_cuts": self._cuts[False] + kinds.count(False),
        })  # fmt: skip

    def _measure(self) -> float:
        """Return the cost incurred above the shortest paths."""
        self._add_up()
        set_flows(self.links, self.kinks, self.class_flow)
        class_cost = self.links["time"] + self.surcharge
        self.survey(class_cost)
        return max(self._excess(class_cost), 0.0)
