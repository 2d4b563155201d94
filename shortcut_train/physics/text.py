"""Users' text files: reading them as editors and spreadsheets save them, and keeping text from becoming a formula."""

import codecs
import os
from collections.abc import Collection
from pathlib import Path
from unicodedata import normalize

from shortcut_train.errors import InputError

PathLike = str | os.PathLike[str]

_MAX_BYTES = 50_000_000
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# How these files begin: zip (and so .xlsx), .xls, gzip, Parquet and .npy.
_BINARY_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1", b"\x93NUMPY")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
UNDECODED = "\ufffd"


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if len(data) > _MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of {_MAX_BYTES // 10**6} MB.")
    return data


def read_text(path: Path) -> str:
    """The file's text with plain line ends and spaces.

    A byte of an unknown code page becomes UNDECODED: harmless in a comment, and never guessed at in a name.
    """
    data = read_bytes(path)
    if data.startswith(_BINARY_STARTS):
        raise InputError(f"{path} is a workbook, an archive or another binary file. Save it as text.")
    text = data.decode(_encoding_of(data), errors="replace").replace("\ufeff", "").rstrip("\x1a\0")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")


def _encoding_of(data: bytes) -> str:
    """The encoding that the byte order mark names. Without one it is UTF-8, unless many zero bytes betray UTF-16."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    opening = data[:200]
    if opening.count(0) > len(opening) / 4:
        return "utf-16-le" if opening[1::2].count(0) > opening[::2].count(0) else "utf-16-be"
    return "utf-8"


def as_cell(text: str) -> str:
    """Text for a CSV cell, with the apostrophe that stops a spreadsheet from running it."""
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def as_defined(name: str, defined: Collection[str]) -> str:
    """The one of the `defined` names that is `name` in another form, such as Unicode's two µ or two ε; else `name`."""
    if name in defined or name.isascii():
        return name
    normalised = normalize("NFKC", name)
    matches = [candidate for candidate in defined if normalize("NFKC", candidate) == normalised]
    return matches[0] if len(matches) == 1 else name
