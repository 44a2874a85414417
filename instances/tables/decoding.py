"""From bytes to text."""

import codecs
import os
import re

from roadopt.instances.errors import InputError
from roadopt.instances.remarks import remark

_VARIABLE = "ROADOPT_ENCODING"
# UTF-32 comes first, since its little-endian mark starts like that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_DOS_END = "\x1a"


def decode(data: bytes, name: str) -> str:
    """Unicode is recognised. A code page cannot be, so it is the user's choice, or a guess with a warning."""
    marked = next((encoding for mark, encoding in _MARKS.items() if data.startswith(mark)), None) or _wide(data)
    try:
        text = data.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if marked or b"\0" in data:
            raise InputError(f"{name}, row {line}: not text; save the file as UTF-8 or .xlsx") from error
        text = _in_code_page(data, f"{name}, row {line}", line)
    if "\0" in text:
        raise InputError(f"{name}: not text; save the file as UTF-8 or .xlsx")
    return text.lstrip("\ufeff").removesuffix(_DOS_END)


def _wide(data: bytes) -> str | None:
    """UTF-16 without a mark shows in the zero byte of each digit and separator."""
    even, odd = (data[start:1000:2].count(0) for start in (0, 1))
    if abs(odd - even) <= len(data[:1000]) / 4:
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _in_code_page(data: bytes, place: str, line: int) -> str:
    chosen = os.environ.get(_VARIABLE)
    remedy = f"save the file as UTF-8, or name its encoding in the environment variable {_VARIABLE}"
    if not chosen and not data.decode(errors="ignore").isascii():
        raise InputError(f"{place}: only part of the file is UTF-8; {remedy}")
    try:
        text = data.decode(chosen or "cp1252")
    except (UnicodeError, LookupError) as error:
        raise InputError(f"{place}: neither UTF-8 nor {chosen or 'Windows-1252'} text; {remedy}") from error
    if not chosen:
        word = next(word for word in re.split(r"[,;\t\r]", text.split("\n")[line - 1]) if not word.isascii())
        remark(f"{place}: not UTF-8, so read as Windows-1252: {word[:40]!r}; if wrong, {remedy}", "assumed")
    return text
