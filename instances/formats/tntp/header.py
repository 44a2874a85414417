"""The names of a TNTP network's columns, from the comment above them."""

import re

from roadopt.instances import columns
from roadopt.instances.errors import listing
from roadopt.instances.files import Source
from roadopt.instances.formats.tntp.file import File
from roadopt.instances.tables.headers import split_unit
from roadopt.instances.tables.rows import plain

LINK_COLUMNS = ("from", "to", "capacity", "length", "free_flow_time", "b", "power", "speed", "toll", "type")
_CURVE_ENDS = LINK_COLUMNS.index("power") + 1
_NAMES = {
    plain(header): name
    for header, name in {
        **{name: name for name in LINK_COLUMNS}, **columns.aliases_of(columns.LINKS), "tail": "from", "head": "to",
        "init": "from", "term": "to", "time": "free_flow_time", "alpha": "b", "beta": "power", "speed_limit": "speed",
        "ff_speed": "speed", "link_type": "type",
    }.items()
}  # fmt: skip
# One name in a header that has only spaces between them.
_NAME = re.compile(
    r"(?:\w+ node|free flow time|speed limit|link type|(?:critical|ff) speed|total capacity|[^\s(]+)(?: ?\([^)]*\))?",
    re.IGNORECASE,
)


def column_names(file: File, width: int, source: Source) -> list[str]:
    """A header decides what it names. Where it is silent, or has an unknown word for the curve, the position does."""
    usual = [*LINK_COLUMNS, *(f"column_{at + 1}" for at in range(len(LINK_COLUMNS), width))][:width]
    header = next(filter(_is_header, map(_split, [*file.comments[::-1], file.tags.get("ORIGINAL HEADER", "")])), [])
    if len(header) > width and [_known(word) for word in header[:width]] != usual:
        source.warn(f"the header has {len(header)} names for {width} columns, which are read as {', '.join(usual)}")
        return usual
    names = [_known(word) or re.sub(r"\W+", "_", split_unit(word)[0].lower()) for word in header[:width]]
    for at, name in enumerate(names[:_CURVE_ENDS]):
        if name not in LINK_COLUMNS and name not in columns.LINKS and usual[at] not in names:
            source.assumed(f"the column {header[at]!r} is read as {usual[at]}, which stands there in TNTP")
            names[at] = usual[at]
    names += [name if name not in names else f"column_{at + 1}" for at, name in enumerate(usual) if at >= len(names)]
    if names[: len(LINK_COLUMNS)] != usual[: len(LINK_COLUMNS)]:
        moved = names[:_CURVE_ENDS] != usual[:_CURVE_ENDS]
        source.assumed(f"the columns are {listing(names, 20)}, as the header says, and not the usual ones", aloud=moved)
    return names


def stated_units(file: File) -> dict[str, str]:
    """The collection has made its headers alike, and keeps those with the units in a tag."""
    words = [word for text in (file.tags.get("ORIGINAL HEADER", ""), *file.comments[-1:]) for word in _split(text)]
    return {_known(word): unit for word in words if (unit := split_unit(word)[1])}


def _split(comment: str) -> list[str]:
    cells = [cell.strip() for cell in comment.strip("~; \t").split("\t") if cell.strip()]
    if len(cells) < 3:
        return _NAME.findall(" ".join(cells))
    return [word for cell in cells for word in re.split(r" {2,}", cell)]


def _known(word: str) -> str:
    return _NAMES.get(plain(split_unit(word)[0]), "")


def _is_header(words: list[str]) -> bool:
    """Unlike a sentence, most of its words name columns."""
    known = list(map(_known, words))
    return sum(map(bool, known)) >= max(3, len(words) / 2)
