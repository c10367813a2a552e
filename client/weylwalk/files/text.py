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


def read_text(path: Path, limit: int) -> tuple[str, bool]:
    """The text, with "\\n" between lines, and whether its code page had to be guessed.

    Legacy code pages agree on digits and ASCII names, so which of them a file uses changes no number.
    """
    require_file(path, limit)
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > limit:
        raise InputError(f"{path} is longer than the limit of {size_text(limit)}")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:200]:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text, guessed = data.decode(encoding), False
    except UnicodeDecodeError:
        text, guessed = data.decode("cp1252", errors="replace") if encoding == "utf-8" else "\0", True
    if "\0" in text:
        raise NotText(f"{path} is not a text file")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n"), guessed


def inert(cell: object) -> object:
    """For a CSV: text that a spreadsheet would take for a formula is marked as text."""
    return f"'{cell}" if isinstance(cell, str) and len(cell) > 1 and cell[0] in "=+-@\t\r" else cell
