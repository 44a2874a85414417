"""Reading `NAME_trips.tntp`."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from roadopt.instances.errors import InputError, fault
from roadopt.instances.files import Source, Table
from roadopt.instances.formats.tntp.file import read_file
from roadopt.instances.matrices import with_trips

_ENTRY = re.compile(r"(?<![^\s:;])([^\s:;]+)\s*:\s*([^\s:;]+)")


def read_trips(path: Path) -> Table:
    file = read_file(path)
    origin = None
    origins: list[str] = []
    entries: list[tuple[str, str]] = []
    lines: list[int] = []
    for line, text in file.rows:
        if text.lower().startswith("origin") and (words := text[len("origin") :].split(maxsplit=1)):
            origin, text = words[0], "".join(words[1:])
        if origin is None:
            raise InputError(f"{path}, row {line}: expected 'Origin N', found {text[:60]!r}")
        if _ENTRY.sub("", text).replace(";", "").strip():
            fault(InputError(f"{path}, row {line}: expected entries such as '2 : 100.0;', found {text[:60]!r}"))
        found = _ENTRY.findall(text)
        entries += found
        origins += [origin] * len(found)
        lines += [line] * len(found)
    raw = pd.DataFrame(entries, columns=["destination", "trips"], dtype=object)
    raw.insert(0, "origin", pd.Series(origins, dtype=object))
    demand, source = with_trips(raw, Source(str(path), np.array(lines, dtype=int)))
    file.name_other_tags(["TOTAL OD FLOW"])
    stated, total = file.number("TOTAL OD FLOW"), demand["trips"].sum()
    if stated and abs(total - stated) > 1e-3 * stated:
        source.warn(f"has {total:g} trips, but <TOTAL OD FLOW> says {stated:g}")
    return demand, source
