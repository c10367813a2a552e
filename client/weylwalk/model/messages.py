"""Pieces of error messages."""

import difflib
import reprlib
import unicodedata
from collections.abc import Iterable


def brief(value: object) -> str:
    """A value for an error message, however large it is."""
    huge = isinstance(value, int) and value.bit_length() > 1000
    text = "a huge integer" if huge else " ".join(reprlib.repr(value).splitlines())
    return text if len(text) <= 100 else f"{text[:97]}..."


def suggestion(word: str, valid: Iterable[str]) -> str:
    choices = list(valid)
    close = difflib.get_close_matches(word[:100], choices, n=1, cutoff=0.5)
    return f"did you mean {close[0]!r}?" if close else f"the choices are {', '.join(choices)}"


def is_one_line(text: str) -> bool:
    """Of printable text."""
    return not any(unicodedata.category(letter) in ("Cc", "Cs", "Zl", "Zp") for letter in text)
