"""The labels and weights in the fields of a text table, with checks for what spreadsheets do to them."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from decimal import Decimal

import numpy as np

from weylwalk.errors import InputError, warn
from weylwalk.files.graphs.rows import NUMBER
from weylwalk.model.graphs.edges import label_of, labels_of
from weylwalk.model.graphs.network import Label
from weylwalk.model.messages import brief

_NO_LABEL = re.compile(r"|NA|NaN|nan|NULL|null|None|n/a|#?N/A|#[A-Z/0]{3,8}[!?]")
_POWER = re.compile(r"[-+]?[0-9](\.[0-9]{1,30})?[eE]\+?[0-9]{1,2}")
_PUNCTUATION = re.compile(r"<?-+>?|[(\[{]+['\"]?\w+['\"]?")
"""What is left as a label of a line such as `1 -> 2` or `(1, 2)`."""


def parse_weight(field: str) -> float:
    """Parse a weight, which may have a decimal comma. An empty field is 1."""
    if "," in field and re.fullmatch(r"[1-9]\d{0,2},\d{3}", field):
        raise InputError(f"the weight {field!r} may have a thousands separator: write the plain number")
    try:
        return float(field.replace(",", ".") or 1)
    except ValueError:
        raise InputError(f"the weight {brief(field)} is not a number") from None


def _label(text: str) -> Label:
    """A number in powers of ten, as `numpy.savetxt` writes it, must have all its digits."""
    if _NO_LABEL.fullmatch(text):
        raise InputError(f"a vertex is missing, found {text!r}")
    if (
        _POWER.fullmatch(text)
        and (number := Decimal(text)) == int(number)
        and int(number.as_tuple().exponent) <= 0
    ):
        return label_of(int(number))
    return label_of(text)


def parse_labels(texts: Sequence[str], line_of: Callable[[str], str]) -> np.ndarray:
    """Parse the distinct labels of a table. `line_of` says where one first occurs.

    Text among numbers, or two spellings of a name, are more often a slip than what is meant.
    """
    labels: dict[str, Label] = {}
    for text in texts:
        try:
            labels[text] = _label(text)
        except InputError as error:
            raise InputError(f"{line_of(text)}: {error}") from None
    names = [text for text, label in labels.items() if isinstance(label, str)]
    grouped = [text for text in texts if text.endswith(".000")] if any(map(str.isdecimal, texts)) else []
    for text in (*grouped, *names) if len(names) < len(texts) else ():
        if NUMBER.fullmatch(text) and not text.isdecimal():
            raise InputError(
                f"{line_of(text)}: the vertex {text!r} is not a plain whole number, as others are"
            )
    if 0 < 2 * len(names) < len(texts):
        warn(f"{line_of(names[0])} of the edges has the vertex {names[0]!r} among numbers")
    if stray := next((text for text in names if _PUNCTUATION.fullmatch(text)), None):
        warn(
            f"{line_of(stray)} of the edges has the vertex {stray!r}: write edges with no brackets or arrows"
        )
    spellings: dict[str, str] = {}
    for text in names:
        other = spellings.setdefault(unicodedata.normalize("NFKC", text).casefold().strip(". "), text)
        if labels[other] != labels[text]:
            warn(f"{line_of(text)} of the edges has {text!r}, which is another vertex than {other!r}")
            break
    return labels_of(labels.values())
