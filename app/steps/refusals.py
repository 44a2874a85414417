"""Refuse what the registry says that a problem has no place for."""

from roadopt.instances import Instance
from roadopt.instances.support import refuse_unsupported
from roadopt.registry import REFUSALS


def refuse_features(instance: Instance, problem: str) -> None:
    """`problem` is a command's name, or that of a variant in its entry."""
    refuse_unsupported(instance, problem, *REFUSALS[problem])
