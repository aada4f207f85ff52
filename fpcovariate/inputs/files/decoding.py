"""Bytes to text. A code page is never guessed: no file says which one it is in."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterable
from contextlib import suppress

from fpcovariate.errors import FPCAError
from fpcovariate.inputs.files.formats import READABLE
from fpcovariate.inputs.files.request import Request

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")
_SAMPLE_BYTES = 200_000
_CODE_PAGES = (*range(1250, 1259), 850, 866, 874, 932, 936, 949, 950)


def check_encoding(encoding: str | None) -> None:
    try:
        "a".encode(encoding or "utf-8")
    except (LookupError, TypeError, ValueError):
        raise FPCAError(
            f"--encoding {encoding} is unknown. Use a name such as utf-8, cp1252 or shift_jis."
        ) from None


def as_utf8(data: bytes, encoding: str | None) -> bytes:
    """The file's text in UTF-8, with line feeds.

    A byte-order mark overrides `encoding`. With neither, bytes that are not UTF-8 are left as
    they are, and do no harm unless they are in a cell that is used.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    encoding = encoding or _unmarked_utf16(data[:2000])
    try:
        data = data.decode(encoding).lstrip("\ufeff").encode() if encoding else data
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise FPCAError(
            f"Line {line} is not valid {encoding}. Give the right --encoding, or save the file "
            "again as CSV UTF-8."
        ) from None
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(0)) + 1
        raise FPCAError(
            f"Line {line} has a NUL character, so this is not a plain text table. Remove it, or "
            f"save the file as {READABLE}."
        )
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def decode(data: bytes, encodings: Iterable[str | None] = ()) -> str:
    """In the first of `encodings` that fits, or in UTF-8 with lone surrogates for other bytes."""
    for name in encodings:
        with suppress(UnicodeError, LookupError):
            return data.decode(name or "utf-8")
    return data.decode("utf-8", "surrogateescape")


def column_text(data: bytes, encodings: Iterable[str | None], name: str) -> str:
    """A value or label of the column `name`, in a format that keeps its text apart."""
    if not is_decoded(text := decode(data, encodings)):
        raise FPCAError(
            f"`{name}` has text that is not UTF-8. Name its code page with --encoding "
            f"({_readings(data, data)}), or save the file again in UTF-8."
        )
    return text


def is_decoded(text: str) -> bool:
    """Whether `decode` understood every byte of this piece of its result."""
    return text.isascii() or not _UNDECODED.search(text)


def recognised(heading: str, request: Request) -> str:
    """A heading that is not UTF-8, in a code page that makes it one of the wanted names.

    This settles the heading only: many code pages agree on it and differ on the cells below.
    """
    if is_decoded(heading):
        return heading
    raw = heading.encode("utf-8", "surrogateescape")
    readings = (raw.decode(f"cp{page}", "replace") for page in _CODE_PAGES)
    return next((name for name in readings if request.matches([name])), heading)


def unknown_encoding(data: bytes, cell: str, line: int) -> FPCAError:
    """The error for a cell that is not UTF-8, showing it in the likeliest code pages."""
    shown = _readings(cell.encode("utf-8", "surrogateescape"), data)
    return FPCAError(
        f"Line {line} is not UTF-8. If the whole file is in a code page, name it with --encoding "
        f"({shown}). Otherwise type that value again and save the file as CSV UTF-8."
    )


def _readings(raw: bytes, data: bytes) -> str:
    from charset_normalizer import from_bytes

    readings: dict[str, str] = {}
    for name in ("cp1252", *(match.encoding for match in from_bytes(data[:_SAMPLE_BYTES]))):
        readings.setdefault(raw.decode(name, "replace")[:40], name)
    return ", ".join(f"{name} gives {text!r}" for text, name in list(readings.items())[:4])


def _unmarked_utf16(head: bytes) -> str | None:
    """Digits and separators in UTF-16 leave every other byte zero."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
