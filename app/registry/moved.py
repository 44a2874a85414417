"""Modules that have moved. A pickle names the module in which a function or class was defined when it was made."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "roadopt.assignment": "roadopt.commands.assign",
    "roadopt.checking": "roadopt.commands.check",
    "roadopt.converting": "roadopt.commands.convert",
    "roadopt.dedication": "roadopt.commands.dedicate",
    "roadopt.expansion": "roadopt.commands.expand",
    "roadopt.focusing": "roadopt.commands.focus",
    "roadopt.pricing": "roadopt.commands.price",
    "roadopt.reliability_design": "roadopt.commands.reliability",
    "roadopt.selection": "roadopt.commands.select",
    "roadopt.solving": "roadopt.commands.solve",
    "roadopt.staging": "roadopt.commands.stage",
}


class MovedModules(MetaPathFinder, Loader):
    """Answers the import of a former name with the module itself."""

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
