"""The drivers of a formulation whose rows an edit has changed, such as by a `link_cost` of the user's own."""

from contextlib import ExitStack
from typing import Self

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.calculus.derivatives import differentiate

from roadopt.formulations.network import value_of_time
from roadopt.instances.errors import InfeasibleError
from roadopt.solvers.backends.matrix import active_objective
from roadopt.solvers.dedication.problem import Dedication
from roadopt.solvers.design.drivers import Day, Drivers
from roadopt.solvers.design.effects import Effects
from roadopt.solvers.design.rules import Box
from roadopt.solvers.design.traffic import Traffic
from roadopt.solvers.run import Run

_GAP = 1e-9


class EditedDrivers(Drivers):
    """They solve the edited model with the design held, for the least travel cost and free of the planner's rules."""

    def __init__(self, problem: Dedication, run: Run) -> None:
        super().__init__(problem.driven, problem.setting)
        self._problem, self._run = problem, Run(solver=run.solver, solver_options=run.solver_options, threads=1)

    def fresh(self, threads: int = 1) -> Self:
        return self

    def respond(self, effects: Effects, gap: float, near: Day = (), run: Run | None = None) -> Day:
        problem, dedicated = self._problem, effects.closed[0].astype(float)
        with problem.model_within(Box(dedicated, dedicated)) as model, ExitStack() as undo:
            if problem.planner is not None:
                for part in (active_objective(model), *problem.planner.sources[1:]):
                    if part.ctype is not pyo.Var and part.active:
                        part.deactivate()
                        undo.callback(part.activate)
                model.drivers_cost = pyo.Objective(expr=model.travel_cost)
                undo.callback(model.del_component, "drivers_cost")
            try:
                problem.solve_model(model, self._run, _GAP)
            except InfeasibleError:
                return ()
            return tuple(self._traffic(block, effects, period) for period, block in enumerate(model.period.values()))

    def _traffic(self, block: pyo.Block, effects: Effects, period: int) -> Traffic:
        """A link's time is the slope of its cost."""
        root, fleet = block.model(), self._problem.fleet
        money, unit = value_of_time(self.instance), pyo.value(root.flow_unit)
        weighted = np.array([pyo.value(flow) for flow in block.weighted_flow.values()]).clip(0.0)
        automated = fleet.mixed_weight * np.array([pyo.value(flow) for flow in block.automated_flow.values()]).clip(0.0)
        conventional = (weighted / (1 + effects.weight) - automated).clip(0.0) * ~effects.closed[0]
        traffic = self.loaded(effects, np.array([conventional, automated]), period)
        slopes = [differentiate(block.link_cost[a].expr, wrt=block.weighted_load[a]) for a in root.links]
        traffic.time = np.array(slopes, dtype=float) / (money * unit)
        traffic.integrals = np.array([pyo.value(cost) for cost in block.link_cost.values()]) / money
        traffic.links["time"] = np.maximum((1 + effects.weight) * traffic.time, 0.0)
        return traffic
