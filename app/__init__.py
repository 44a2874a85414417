"""Road network design in Pyomo, solved with open solvers and checked at the true equilibrium."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from roadopt.assignment import assign, assign_model
    from roadopt.checking import check
    from roadopt.converting import convert
    from roadopt.dedication import dedicate, dedicate_model
    from roadopt.expansion import expand, expand_model
    from roadopt.experiments.benchmark import bench
    from roadopt.experiments.exporting import export
    from roadopt.experiments.installed import installed_solvers
    from roadopt.experiments.study import experiment, load_experiment, load_run
    from roadopt.focusing import Area, focus
    from roadopt.instances import Instance, VehicleClass, load, pricing_instance, save, town
    from roadopt.instances.errors import InfeasibleError, InputError, RoadoptError, SolverError
    from roadopt.instances.towns import joined_towns
    from roadopt.pricing import price, price_model
    from roadopt.reliability_design import reliability, reliability_model
    from roadopt.reproduction.reproducing import reproduce
    from roadopt.result import Result, load_result
    from roadopt.selection import select, select_model
    from roadopt.solving import solve
    from roadopt.staging import stage, stage_model

__version__ = "0.1.0"
__all__ = [
    "Area",
    "InfeasibleError",
    "InputError",
    "Instance",
    "Result",
    "RoadoptError",
    "SolverError",
    "VehicleClass",
    "assign",
    "assign_model",
    "bench",
    "check",
    "convert",
    "dedicate",
    "dedicate_model",
    "expand",
    "expand_model",
    "experiment",
    "export",
    "focus",
    "installed_solvers",
    "joined_towns",
    "load",
    "load_experiment",
    "load_result",
    "load_run",
    "price",
    "price_model",
    "pricing_instance",
    "reliability",
    "reliability_model",
    "reproduce",
    "save",
    "select",
    "select_model",
    "solve",
    "stage",
    "stage_model",
    "town",
]

# Modules are imported on first use, so that the command line's help is instant.
_HOMES = {
    "assignment": ("assign", "assign_model"),
    "checking": ("check",),
    "converting": ("convert",),
    "solving": ("solve",),
    "instances": ("Instance", "VehicleClass", "load", "pricing_instance", "save", "town"),
    "dedication": ("dedicate", "dedicate_model"),
    "instances.errors": ("InfeasibleError", "InputError", "RoadoptError", "SolverError"),
    "expansion": ("expand", "expand_model"),
    "focusing": ("Area", "focus"),
    "instances.towns": ("joined_towns",),
    "experiments.benchmark": ("bench",),
    "experiments.exporting": ("export",),
    "experiments.installed": ("installed_solvers",),
    "experiments.study": ("experiment", "load_experiment", "load_run"),
    "staging": ("stage", "stage_model"),
    "pricing": ("price", "price_model"),
    "reliability_design": ("reliability", "reliability_model"),
    "selection": ("select", "select_model"),
    "reproduction.reproducing": ("reproduce",),
    "result": ("Result", "load_result"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"roadopt.{module}"), name)
    raise AttributeError(f"module 'roadopt' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
