"""The single-level model of capacity design for edited drivers."""

import pyomo.environ as pyo

from roadopt.formulations.expansion.sites import Sites
from roadopt.formulations.outcomes import period_blocks
from roadopt.models.expansion import build_planner
from roadopt.solvers.expansion.problem import CapacityDesign
from roadopt.solvers.own_drivers.single_level import use_derived, with_equilibria


def derive_expansion(problem: CapacityDesign) -> CapacityDesign:
    """Let the problem's model be Sasaki's (P2) with the optimality conditions of its edited drivers."""

    def derived(sites: Sites) -> pyo.ConcreteModel:
        model = with_equilibria(problem, build_planner(sites))
        for block in period_blocks(model):
            spent = sum(block.vehicle_time.values()) + block.junction_time
            block.total_time_sum = pyo.Constraint(expr=spent == block.total_time)
            block.node_load = pyo.Reference(dict(block.drivers.node_load.items()), ctype=pyo.Var)
        return model

    use_derived(problem, derived)
    return problem
