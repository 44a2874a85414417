"""Reading and writing text and CSV files. All file access goes through here."""

import codecs
import csv
import io
import re
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from roadopt.instances.errors import InputError

# A spreadsheet runs text that starts like this as a formula. A leading apostrophe keeps it text.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


@dataclass(frozen=True, eq=False)
class Source:
    """Where a table came from, so that a message can point at a row."""

    name: str
    lines: np.ndarray | None = None

    def row(self, position: int) -> str:
        if self.lines is None or position >= len(self.lines):
            return f"{self.name}, position {position}"
        return f"{self.name}, row {self.lines[position]}"

    def only(self, kept: np.ndarray) -> "Source":
        """The source of the rows that a mask keeps."""
        return Source(self.name, self.lines[kept] if self.lines is not None and len(self.lines) == len(kept) else None)


def read_text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    encoding = "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, row {line}: not UTF-8 text; save the file as UTF-8") from error


def read_table(path: Path) -> tuple[pd.DataFrame, Source]:
    """A CSV file as a table of text, without its empty rows."""
    reader = csv.reader(io.StringIO(read_text(path), newline=""), strict=True)
    try:
        numbered = [(reader.line_num, row) for row in reader if "".join(row).strip()]
    except csv.Error as error:
        raise InputError(f"{path}, row {reader.line_num}: {error}") from error
    if not numbered:
        raise InputError(f"{path}: the file is empty")
    (_, header), *body = numbered
    for line, row in body:
        if len(row) != len(header):
            raise InputError(f"{path}, row {line}: {len(row)} cells, but the header has {len(header)}")
    cells = [[_unescape(cell) for cell in row] for _, row in body]
    table = pd.DataFrame(cells, columns=[_unescape(cell) for cell in header], dtype=object)
    return table, Source(str(path), np.array([line for line, _ in body], dtype=int))


def csv_bytes(table: pd.DataFrame) -> bytes:
    """A table as CSV, with yes and no as 1 and 0, and text that a spreadsheet leaves as text."""
    safe = table.copy()
    for name, column in table.items():
        if pd.api.types.is_bool_dtype(column):
            safe[name] = column.astype(int)
        elif not pd.api.types.is_numeric_dtype(column):
            safe[name] = column.map(_escape)
    return safe.rename(columns=_escape).to_csv(index=False, lineterminator="\n").encode()


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write every file under a temporary name first, so that a failure leaves none half written."""
    drafts = {folder / f".{name}.{uuid.uuid4().hex}": folder / name for name in files}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for draft, content in zip(drafts, files.values(), strict=True):
            draft.write_bytes(content)
        for draft, path in drafts.items():
            draft.replace(path)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from error
    finally:
        for draft in filter(Path.exists, drafts):
            draft.unlink()


def check_format_version(found: object, supported: int, path: Path) -> None:
    if not isinstance(found, int) or not 1 <= found <= supported:
        raise InputError(f"{path}: format_version is {found!r}, but this roadopt reads up to {supported}")


def _escape(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _unescape(cell: str) -> str:
    cell = cell.strip()
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
