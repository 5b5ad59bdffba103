"""The one place where the bytes of a user's file become text."""

from __future__ import annotations

import codecs
import os
import re
from pathlib import Path

from ermea.runtime.errors import TooLargeError

FilePath = str | os.PathLike[str]

MEGABYTE = 2**20
UNDECODED = "\ufffd"

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = re.compile("[\ufeff\u200b\u2060]")
_SPACES = re.compile("[\u00a0\u2007\u2009\u202f\u3000]")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 of mostly ASCII text shows as every other byte being zero.
    start = data[:4096]
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if start[offset::2].count(0) > len(start) / 3:
            return encoding
    return "utf-8"


def read_text(path: FilePath, *, max_bytes: int) -> str:
    """The text of a file, with plain line ends, spaces and minus signs.

    A byte of a legacy code page becomes `UNDECODED`: harmless in a comment, and left for the
    reader to refuse anywhere else.
    """
    with Path(path).open("rb") as file:
        # A pipe has no size, so the read is bounded as well.
        too_large = os.fstat(file.fileno()).st_size > max_bytes
        data = b"" if too_large else file.read(max_bytes + 1)
    if too_large or len(data) > max_bytes:
        raise TooLargeError(
            f"{path} is larger than {max_bytes / MEGABYTE:g} MB, the limit for this kind of file"
        )
    text = data.decode(_encoding(data), errors="replace")
    if "\0" in text or data.startswith((b"\x1f\x8b", b"PK\x03\x04")):
        raise ValueError(f"{path} is binary or compressed; unpack it, or save it as plain text")
    if not text.isascii():
        text = _SPACES.sub(" ", _INVISIBLE.sub("", text)).replace("\u2212", "-")
    return text.removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def quoted(text: str) -> str:
    """A piece of a file, short enough for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def line_error(path: FilePath, line: int, problem: str) -> ValueError:
    return ValueError(f"{path}, line {line}: {problem}")


_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(?:[dD]|(?=[+-]\d{3}$))")


def parse_number(text: str) -> float | complex | None:
    """A number as Python, NumPy or Fortran writes it, or None."""
    if "_" in text:
        return None
    try:
        return float(text)
    except ValueError:
        pass
    try:
        return float(_FORTRAN_EXPONENT.sub("e", text))
    except ValueError:
        pass
    # Without its unit, complex() would take a spreadsheet's negative "(1.5)" for 1.5.
    text, imaginary = re.subn(r"(?<=[\d.])[ij](?=\)?$)", "j", text)
    try:
        return complex(text) if imaginary else None
    except ValueError:
        return None
