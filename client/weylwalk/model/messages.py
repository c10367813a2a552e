"""Pieces of error messages."""

import reprlib
import unicodedata
from collections.abc import Iterable


def brief(value: object) -> str:
    """A value for an error message, however large it is."""
    huge = isinstance(value, int) and value.bit_length() > 1000
    text = "a huge integer" if huge else " ".join(reprlib.repr(value).splitlines())
    return text if len(text) <= 100 else f"{text[:97]}..."


def _mistyped(typed: str, word: str) -> bool:
    """Whether `typed` is `word` with a letter left out, added or doubled, or with two letters exchanged.

    Another letter, another digit, a prefix or a suffix often makes another thing: cot and cos, theta2 and
    theta1, sinc and sin. So none of these counts, and nor does a slip in a very short word.
    """
    if min(len(typed), len(word)) < 3:
        return False
    if typed == f"{word}s" or word == f"{typed}s":
        return True
    slips = set()
    for n, letter in enumerate(word):
        if letter.isdigit():
            continue
        slips.add(word[:n] + letter + word[n:])
        if 0 < n < len(word) - 1 or (n > 0 and len(word) > 6):
            slips.add(word[:n] + word[n + 1 :])
        if len(word) > 3 and word[n + 1 : n + 2].isalpha():
            slips.add(word[:n] + word[n + 1] + letter + word[n + 2 :])
        if len(word) > 3 and n > 0 and typed[n : n + 1].isalpha():
            slips.add(word[:n] + typed[n] + word[n:])
    return typed in slips


def _folded(word: str, any_case: bool) -> str:
    """With one separator between words, and the British ending of such as "realisation"."""
    word = word.replace("-", "_").replace(" ", "_").replace("iza", "isa")
    return word.lower() if any_case and len(word) > 1 else word


def misspelt(word: str, valid: Iterable[str], *, any_case: bool = True) -> str | None:
    """The one valid word of which `word` is a slip of the fingers, if there is just one.

    A word that merely looks alike is never offered: following such a hint would run other physics.
    """
    typed = _folded(word[:100], any_case)
    folded = {choice: _folded(choice, any_case) for choice in valid}
    same = [choice for choice, own in folded.items() if own.replace("_", "") == typed.replace("_", "")]
    near = same or [choice for choice, own in folded.items() if _mistyped(typed, own)]
    return near[0] if len(near) == 1 else None


def suggestion(word: str, valid: Iterable[str]) -> str:
    """The end of an error about an unknown word: the word that was mistyped, or else all the choices."""
    choices = list(valid)
    meant = misspelt(word, choices)
    return f"did you mean {meant!r}?" if meant else f"the choices are {', '.join(choices)}"


def is_one_line(text: str) -> bool:
    """Of printable text."""
    return not any(unicodedata.category(letter) in ("Cc", "Cs", "Zl", "Zp") for letter in text)
