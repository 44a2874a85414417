"""From delimited text to rows, and which of them is the header."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import islice

from roadopt.instances.errors import InputError

# A row's number in its file, and its cells. The garbage collector skips tuples of text, but not lists.
Row = tuple[int, tuple[str, ...]]

_DELIMITERS = ",;\t|"
_TOP_ROWS, _TOP_CHARACTERS = 50, 1_000_000


def plain(header: object) -> str:
    """A header without letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", str(header).casefold())


def split(text: str, delimiter: str, name: str = "") -> Iterator[Row]:
    """The rows that are not empty."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        yield from ((reader.line_num, tuple(cells)) for cells in reader if "".join(cells).strip())
    except csv.Error as error:
        raise InputError(f"{name}, row {reader.line_num}: {error}") from error


def find_delimiter(text: str, expected: Collection[str]) -> str:
    """The one that brings out the expected headers, or else the one that splits most rows alike."""

    def merit(delimiter: str) -> tuple[int, int, int]:
        top: list[Row] = []
        with suppress(InputError):
            top.extend(islice(split(text[:_TOP_CHARACTERS], delimiter), _TOP_ROWS))
        widths = Counter(len(cells) for _, cells in top if len(cells) > 1)
        width, count = max(widths.items(), key=lambda item: item[::-1], default=(0, 0))
        return max(matches(top, expected), default=0), count, width

    return max(_DELIMITERS, key=merit)


def matches(rows: Sequence[Row], expected: Collection[str]) -> list[int]:
    """How many of the expected headers each of the top rows has. One alone, of several, may be chance."""
    names = {plain(name) for name in expected}
    counts = (len(names.intersection(map(plain, cells))) for _, cells in rows[:_TOP_ROWS])
    return [count if count >= min(2, len(names)) else 0 for count in counts]


def find_header(rows: Sequence[Row], expected: Collection[str]) -> int:
    """Of the rows with the most expected headers, the first that is full but for a corner."""
    counts = matches(rows, expected)
    filled = [sum(bool(cell.strip()) for cell in cells) for _, cells in rows[:_TOP_ROWS]]
    usual = Counter(len(cells) for _, cells in rows[:_TOP_ROWS]).most_common(1)[0][0]
    least = min(max(min(max(filled), usual) - 1, 2), usual)
    return max(range(len(counts)), key=lambda at: (counts[at], filled[at] >= least))
