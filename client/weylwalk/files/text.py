"""Reading users' text files, however they were saved."""

import codecs
from pathlib import Path

from weylwalk.errors import InputError
from weylwalk.support.units import size_text

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class NotText(InputError):
    """A file holds bytes that no text does."""


def require_file(path: Path, limit: int) -> None:
    try:
        size = path.stat().st_size
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if path.is_dir():
        raise InputError(f"cannot read {path}: it is a directory")
    if size > limit:
        raise InputError(f"{path} is {size_text(size)}; the limit for such a file is {size_text(limit)}")


def read_bytes(path: Path, limit: int) -> bytes:
    """Read a whole file of at most `limit` bytes."""
    require_file(path, limit)
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > limit:
        raise InputError(f"{path} is longer than the limit of {size_text(limit)}")
    return data


def _encoding(data: bytes) -> str:
    """The Unicode encoding that the first bytes suggest.

    UTF-16 with no mark has a NUL in every digit, separator and line break. Stray NULs do not make it so.
    """
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    head = data[:200]
    if head.count(0) < 2:
        return "utf-8"
    encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    sample = head.decode(encoding, errors="replace")
    often_ascii = 4 * sum(map(str.isascii, sample)) >= len(sample)
    same_lines = 0 < sample.count("\n") == head.count(b"\n")
    return encoding if "\0" not in sample and (often_ascii or same_lines) else "utf-8"


def decode(data: bytes, name: str) -> tuple[str, bool]:
    """Give the text of the file `name`, with "\\n" between lines, and whether its code page was guessed.

    Legacy code pages agree on digits and ASCII names, so which of them a file uses changes no number.
    """
    encoding = _encoding(data)
    guessed = False
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise NotText(
                f"{name} is not a text file, or is damaged: "
                f"it begins as {encoding.upper()}, but byte {error.start} is not"
            ) from None
        text = data.decode("cp1252", errors="replace")
        guessed = True
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise NotText(f"{name} is not a text file, or is damaged: line {line} has a NUL byte")
    return text, guessed


def read_text(path: Path, limit: int) -> tuple[str, bool]:
    """Read a text file in any usual encoding, and say whether its code page had to be guessed."""
    return decode(read_bytes(path, limit), str(path))


def inert(cell: object) -> object:
    """For a CSV: text that a spreadsheet would take for a formula is marked as text."""
    return f"'{cell}" if isinstance(cell, str) and len(cell) > 1 and cell[0] in "=+-@\t\r" else cell
