"""TOML as people paste it, and with a bound on the time that it takes to read."""

import re
import tomllib

from weylwalk.model.sweep import MAX_DEPTH
from weylwalk.support.tables import Keys

_STRING_OR_COMMENT = re.compile(r"""("(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#.*)""")
_LONG_KEY = re.compile(rf"\.(?:[\w \t-]*+\.){{{MAX_DEPTH}}}")


def untypeset(text: str) -> str:
    """Typeset minus signs and spaces come with text pasted from papers. Strings stay as they are."""
    pieces = _STRING_OR_COMMENT.split(text)
    pieces[::2] = [piece.replace("−", "-").replace("\xa0", " ") for piece in pieces[::2]]
    return "".join(pieces)


def parse_toml(text: str) -> Keys:
    """Raises `ValueError`. A key of very many parts is refused first: it would take `tomllib` minutes."""
    if _LONG_KEY.search(_STRING_OR_COMMENT.sub("", text)):
        raise ValueError(f"a dotted key has more than {MAX_DEPTH} parts")
    try:
        return tomllib.loads(untypeset(text))
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
