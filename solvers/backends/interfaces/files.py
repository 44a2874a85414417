"""A model as the file that a solver reads. Its names are numbered, so no text of the user's gets into it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.label import NumericLabeler
from pyomo.repn.plugins.lp_writer import LPWriter
from pyomo.repn.plugins.nl_writer import NLWriter

from roadopt.solvers.backends.interfaces.interface import ModelFile
from roadopt.solvers.backends.matrix import Matrix, NonlinearError
from roadopt.solvers.interruption import interruptible


@interruptible()
def write_mps(matrix: Matrix, folder: Path, start: np.ndarray | None) -> ModelFile:
    """It always minimises, and the objective's constant is the cost of a last, fixed column. Readers differ on both."""
    columns, rows = [f"x{j}" for j in range(len(matrix.cost))], [f"r{i}" for i in range(len(matrix.row_lower))]
    path = folder / "model.mps"
    with path.open("w") as file:
        file.writelines(f"{line}\n" for line in _mps_lines(matrix))
    return ModelFile(path, columns, rows, bool(matrix.integer.any()), start)


def _mps_lines(matrix: Matrix) -> Iterator[str]:
    row_bounds = list(enumerate(zip(matrix.row_lower.tolist(), matrix.row_upper.tolist(), strict=True)))
    yield from ("NAME model FREE", "ROWS", " N cost")
    yield from (f" {'E' if low == high else 'L' if low == -np.inf else 'G'} r{i}" for i, (low, high) in row_bounds)
    yield "COLUMNS"
    by_column = matrix.rows.tocsc()
    first, row, entry = by_column.indptr.tolist(), by_column.indices.tolist(), by_column.data.tolist()
    for j, (cost, integer) in enumerate(zip(matrix.cost.tolist(), matrix.integer.tolist(), strict=True)):
        yield from [" marker 'MARKER' 'INTORG'"] * integer
        yield f" x{j} cost {cost!r}"
        yield from (f" x{j} r{row[at]} {entry[at]!r}" for at in range(first[j], first[j + 1]) if entry[at])
        yield from [" marker 'MARKER' 'INTEND'"] * integer
    yield from (f" one cost {float(matrix.offset)!r}", "RHS")
    yield from (f" rhs r{i} {high if low == -np.inf else low!r}" for i, (low, high) in row_bounds)
    yield "RANGES"
    yield from (f" range r{i} {high - low!r}" for i, (low, high) in row_bounds if 0 < high - low < np.inf)
    yield "BOUNDS"
    for j, (low, high) in enumerate(zip(matrix.lower.tolist(), matrix.upper.tolist(), strict=True)):
        if low == -np.inf and high == np.inf:
            yield f" FR bound x{j}"
        else:
            yield f" MI bound x{j}" if low == -np.inf else f" LO bound x{j} {low!r}"
            yield f" PL bound x{j}" if high == np.inf else f" UP bound x{j} {high!r}"
    yield from (" FX bound one 1", "ENDATA")


@interruptible()
def write_curved(model: pyo.Block, folder: Path, form: str, solver: str) -> tuple[ModelFile, list[Any]]:
    """A model that is not linear, and its variables. LP has squares and SOS, and NL any function."""
    path = folder / f"model.{form}"
    try:
        named = (_write_lp if form == "lp" else _write_nl)(model, path)
    except ValueError as error:
        raise NonlinearError(f"{solver} does not take this model: {error}") from error
    variables = list(named.values())
    return ModelFile(path, list(named), [], any(variable.is_integer() for variable in variables)), variables


def _write_lp(model: pyo.Block, path: Path) -> dict[str, Any]:
    with path.open("w") as file:
        names = LPWriter().write(model, file, labeler=NumericLabeler("x")).symbol_map.bySymbol
    return {name: part for name, part in names.items() if part.ctype is pyo.Var and part.model() is not None}


def _write_nl(model: pyo.Block, path: Path) -> dict[str, Any]:
    with path.open("w") as file:
        variables = NLWriter().write(model, file, linear_presolve=False, scale_model=False).variables
    named = {f"x{j}": variable for j, variable in enumerate(variables)}
    path.with_suffix(".col").write_text("".join(f"{name}\n" for name in named))
    return named
