"""All commands and public names, described without importing them, so that the command line's help is instant."""

from importlib import import_module
from pkgutil import iter_modules

from roadopt.registry import problems
from roadopt.registry.entries import ProblemEntry
from roadopt.registry.tools import OTHER_NAMES, TOOLS

_ENTRIES = (import_module(f"{problems.__name__}.{module.name}").ENTRY for module in iter_modules(problems.__path__))
PROBLEMS: dict[str, ProblemEntry] = {entry.name: entry for entry in _ENTRIES}

# The module of each name in `roadopt`.
HOMES = {
    **{name: entry.module for entry in PROBLEMS.values() for name in entry.public_names},
    **{tool.function: tool.module for tool in TOOLS.values()},
    **{name: module for module, names in OTHER_NAMES.items() for name in names},
}

# The features of an instance that each problem, and each variant of one, has no place for.
REFUSALS = {
    name: features
    for entry in PROBLEMS.values()
    for name, features in {entry.name: entry.refuses, **entry.variants_refuse}.items()
}

# Arguments with which each command of the command line runs quickly.
EXAMPLES = {
    **{tool.name: tool.example for tool in TOOLS.values()},
    **{entry.name: entry.example for entry in PROBLEMS.values() if entry.example is not None},
}
