"""The sizes past which roadopt refuses to spend memory. An environment variable raises each."""

import math
import os
from dataclasses import dataclass

from roadopt.instances.errors import InputError


@dataclass(frozen=True)
class Limit:
    variable: str
    default: int
    unit: str

    @property
    def value(self) -> float:
        text = os.environ.get(self.variable) or str(self.default)
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not value > 0:
            raise InputError(f"{self.variable} must be a number above 0, not {text!r}")
        return value

    def check(self, size: float, subject: str, instead: str = "") -> None:
        """`subject` leads up to the size, as in "the file has", and `instead` is another way out."""
        if size > self.value:
            raise InputError(
                f"{subject} {math.ceil(size):,} {self.unit}, above the limit of {self.value:,.10g}; "
                f"raise it with the environment variable {self.variable}{instead and f', or {instead}'}"
            )


FILE_SIZE = Limit("ROADOPT_MAX_FILE_MB", 500, "MB")
PAIRS = Limit("ROADOPT_MAX_PAIRS", 20_000_000, "cells with trips")
PATHS = Limit("ROADOPT_MAX_PATHS", 5_000_000, "paths")
SIMPLE_PATHS = Limit("ROADOPT_MAX_SIMPLE_PATHS", 20_000, "paths")
MODEL_SIZE = Limit("ROADOPT_MAX_VARIABLES", 5_000_000, "flow variables")
