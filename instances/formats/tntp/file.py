"""What all TNTP files are made of: tags in angle brackets, comments after a tilde, and rows."""

import math
import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from roadopt.instances.errors import InputError, fault, listing
from roadopt.instances.files import Source, read_text
from roadopt.instances.remarks import remark

_TAG = re.compile(r"<([^>]*)>([^~]*)")
_FOR_READERS = ("NUMBER OF ZONES", "NUMBER OF NODES", "END OF METADATA", "ORIGINAL HEADER")


class File(NamedTuple):
    path: Path
    tags: dict[str, str]
    rows: list[tuple[int, str]]
    comments: list[str]

    def number(self, tag: str) -> float | None:
        if tag not in self.tags:
            return None
        with suppress(ValueError):
            if math.isfinite(number := float(self.tags[tag])):
                return number
        fault(InputError(f"{self.path}: <{tag}> is not a number: {self.tags[tag]!r}"))
        return None

    def source(self, rows: list[tuple[int, str]]) -> Source:
        return Source(str(self.path), np.array([line for line, _ in rows], dtype=int))

    def name_other_tags(self, used: Collection[str]) -> None:
        if others := [f"<{tag}>" for tag in self.tags if tag not in (*used, *_FOR_READERS)]:
            remark(f"{self.path}: these tags are not used: {listing(others, 12)}", "unused")


def read_file(path: Path) -> File:
    file = File(path, {}, [], [])
    for line, whole in enumerate(read_text(path).splitlines(), start=1):
        text, _, comment = whole.partition("~")
        text, comment = text.strip(), comment.strip()
        if tag := _TAG.match(text):
            file.tags[" ".join(tag[1].upper().split())] = tag[2].strip() or comment
        elif text:
            file.rows.append((line, text))
        elif comment and not file.rows:
            file.comments.append(comment)
    return file
