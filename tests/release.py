"""What a release promises, described as plain data.

Run with the Python of a release, this writes that release's `interface.json` into the folder that it is given.
The folder's `builders` are copies of that release's `models`.
"""

import ast
import dataclasses
import inspect
import json
import pkgutil
import runpy
import sys
from pathlib import Path

import pyomo.environ as pyo
from networks import expandable_city, random_city, tolled_city

import roadopt
from roadopt.cli import main
from roadopt.formulations.dedication.fleet import Stage
from roadopt.formulations.expansion.sites import Sites
from roadopt.formulations.pricing.design import Design
from roadopt.formulations.tangents import Tangents
from roadopt.models import dedication, expansion, pricing, selection

TAKEN_BY_BUILDERS = (
    "roadopt.formulations.tangents:Tangents",
    "roadopt.formulations.pricing.design:Design",
    "roadopt.formulations.pricing.design:TollLevels",
    "roadopt.formulations.assignment.setting:Setting",
    "roadopt.formulations.dedication.fleet:Stage",
    "roadopt.formulations.expansion.sites:Sites",
    "roadopt.formulations.reliability.problem:Problem",
    "roadopt.formulations.logit.choice:Choice",
    "roadopt.formulations.geographic.border:Border",
)
METHODS = {
    "roadopt:Area": ("solve", "extract"),
    "roadopt:Instance": ("replace", "link", "period", "to_networkx"),
    "roadopt:Result": ("save", "to_geojson", "to_networkx"),
    "roadopt.formulations.tangents:Tangents": ("spread", "at"),
    "roadopt.formulations.pricing.design:Design": ("uniform",),
    "roadopt.formulations.pricing.design:TollLevels": ("uniform",),
    "roadopt.formulations.expansion.sites:Sites": ("of",),
    "roadopt.formulations.logit.choice:Choice": ("of",),
    "roadopt.formulations.geographic.border:Border": ("of",),
}

TOLLED, EXPANDABLE, PLAIN, TOWN = tolled_city(1, tolled=3), expandable_city(0), random_city(0), roadopt.town(5)
ELASTIC = EXPANDABLE.replace(demand=EXPANDABLE.demand.assign(linear_slope=0.1))
LINES, UNTOLLED = Tangents.spread(TOLLED, 3, 0.0, 30.0), Design.uniform(TOLLED)

MODELS = {
    "assign": lambda: roadopt.assign_model(PLAIN),
    "assign elastic": lambda: roadopt.assign_model(ELASTIC),
    "assign piecewise": lambda: roadopt.assign_model(PLAIN, curve="piecewise", objective="system"),
    "assign logit": lambda: roadopt.assign_model("hou-7", theta=1.0),
    "assign geographic": lambda: roadopt.assign_model("sasaki-10", regions=2),
    "price tight": lambda: roadopt.price_model(TOLLED),
    "price paper": lambda: roadopt.price_model(TOLLED, formulation="paper"),
    "price operator": lambda: pricing.build_operator(TOLLED),
    "price follower": lambda: pricing.build_follower(TOLLED, LINES, UNTOLLED),
    "price follower dual": lambda: pricing.build_follower_dual(TOLLED, LINES, UNTOLLED),
    "dedicate tight": lambda: roadopt.dedicate_model(TOWN, 0.5),
    "dedicate paper": lambda: roadopt.dedicate_model(TOWN, 0.5, formulation="paper"),
    "dedicate planner": lambda: dedication.build_planner(TOWN, Stage(0.5)),
    "expand user": lambda: roadopt.expand_model(EXPANDABLE),
    "expand system": lambda: roadopt.expand_model(EXPANDABLE, follower="system"),
    "expand piecewise": lambda: roadopt.expand_model(EXPANDABLE, follower="system", curve="piecewise"),
    "expand planner": lambda: expansion.build_planner(Sites.of(EXPANDABLE)),
    "stage": lambda: roadopt.stage_model(EXPANDABLE, budgets=[5, 15]),
    "reliability": lambda: roadopt.reliability_model("hou-7"),
    "select": lambda: roadopt.select_model(TOLLED),
    "select planner": lambda: selection.build_planner(TOLLED),
}

# For each builder that a command takes: the command, an instance and options.
BUILDER_CALLS = {
    "assignment.build": ("assign", PLAIN, {}),
    "logit.build": ("assign", "hou-7", {"theta": 1.0, "paths": 2}),
    "geographic.build": ("assign", PLAIN, {"regions": 2}),
    "pricing.build": ("price", TOLLED, {"lines": 3, "levels": 2}),
    "pricing.build_paper": ("price", TOLLED, {"lines": 3, "levels": 2, "formulation": "paper"}),
    "dedication.build": ("dedicate", TOWN, {"rate": 0.5}),
    "dedication.build_paper": ("dedicate", TOWN, {"rate": 0.5, "formulation": "paper"}),
    "expansion.build_bilevel": ("expand", EXPANDABLE, {}),
    "expansion.build_system": ("expand", EXPANDABLE, {"follower": "system"}),
    "expansion.build_staging": ("stage", EXPANDABLE, {"budgets": [5, 15], "method": "weighted"}),
    "reliability.build": ("reliability", "hou-7", {"paths": 2, "starts": 1}),
    "selection.build": ("select", TOLLED, {"lines": 3}),
}


def parameters(path):
    """Each parameter's kind and default, in order."""
    found = inspect.signature(pkgutil.resolve_name(path)).parameters.values()
    return {one.name: [one.kind.name, "required" if one.default is one.empty else repr(one.default)] for one in found}


def flags(command):
    """Each argument's and flag's keyword, and how it is written."""
    context = main.make_context("roadopt", [], resilient_parsing=True)
    return {
        " ".join([*one.opts, *one.secondary_opts]): [one.name, one.type.name, one.nargs, one.multiple, one.required]
        for one in main.get_command(context, command).params
    }


def components(model):
    """What can be done with each component, and its first and last index. The first block stands for all."""
    described = {}
    for part in model.component_objects(descend_into=False):
        keys = list(part.keys()) if part.is_indexed() else []
        abilities = [name for name in ("fix", "deactivate") if hasattr(part, name)]
        described[part.local_name] = {"can": abilities, "indices": [repr(key) for key in keys[:1] + keys[-1:]]}
        if part.ctype is pyo.Block and keys:
            described[part.local_name]["holds"] = components(part[keys[0]])
    return described


def result_with_copy(folder, name):
    """A command's result with a builder from a copy of its module, as a user would keep one."""
    module, builder = name.split(".")
    command, instance, options = BUILDER_CALLS[name]
    copy = runpy.run_path(str(folder / "builders" / f"{module}.py"))[builder]
    return getattr(roadopt, command)(instance, builder=copy, threads=1, progress=False, **options)


def _promised(folder):
    yield from (f"roadopt:{name}" for name in roadopt.__all__ if not name.endswith("Error"))
    yield from TAKEN_BY_BUILDERS
    yield from (f"{owner}.{name}" for owner, names in METHODS.items() for name in names)
    for file in sorted((folder / "builders").glob("*.py")):
        for node in ast.parse(file.read_text("utf-8")).body:
            if isinstance(node, ast.FunctionDef) and node.name.startswith("build"):
                yield f"roadopt.models.{file.stem}:{node.name}"
            elif isinstance(node, ast.ImportFrom) and node.module.startswith("roadopt.formulations"):
                yield from (f"{node.module}:{alias.name}" for alias in node.names)


def _interface(folder):
    return {
        "names": list(roadopt.__all__),
        "signatures": {path: parameters(path) for path in _promised(folder)},
        "fields": {
            path: [field.name for field in dataclasses.fields(pkgutil.resolve_name(path))]
            for path in (*TAKEN_BY_BUILDERS, "roadopt:Instance", "roadopt:VehicleClass", "roadopt:Result")
        },
        "flags": {command: flags(command) for command in main.commands},
        "components": {name: components(build()) for name, build in MODELS.items()},
        "objectives": {name: result_with_copy(folder, name).objective for name in BUILDER_CALLS},
    }


def _as_text(interface):
    """One entry a line."""

    def section(entries):
        if isinstance(entries, list):
            return json.dumps(entries)
        return "{\n" + ",\n".join(f"  {json.dumps(key)}: {json.dumps(item)}" for key, item in entries.items()) + "\n}"

    return "{\n" + ",\n".join(f'"{name}": {section(entries)}' for name, entries in interface.items()) + "\n}\n"


if __name__ == "__main__":
    stored = Path(sys.argv[1])
    (stored / "interface.json").write_text(_as_text(_interface(stored)), "utf-8")
