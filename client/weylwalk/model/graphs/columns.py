"""Which columns of a table of edges hold the two vertices and the weight, judged by their names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from weylwalk.errors import warn
from weylwalk.model.messages import brief

_END = r"(from|to|source|target|src|dst|dest|destination|tail|head|start|end)"
_END_COLUMN = re.compile(rf"{_END}(node|vertex)?(id)?|(node|vertex|id|[vn])([12ab]|{_END})|[uvij]")
_WEIGHT_COLUMN = re.compile(r"weights?|w")
_INDEX_COLUMN = re.compile(r"|index|unnamed:\d+")


@dataclass(frozen=True)
class Columns:
    """The layout of a table of edges: how many columns it has, and which of them holds what."""

    width: int = 3
    ends: tuple[int, int] = (0, 1)
    weight: int | None = 2
    direction: int | None = None


def _plain(name: str) -> str:
    return re.sub(r"[\s_.-]", "", name.lower())


def names_an_end(name: str) -> bool:
    """Whether this is a usual name for a column of vertices, such as `source` or `node_2`."""
    return bool(_END_COLUMN.fullmatch(_plain(name)))


def names_the_weight(name: str) -> bool:
    """Whether this is a usual name for the column of weights."""
    return bool(_WEIGHT_COLUMN.fullmatch(_plain(name)))


def columns_by_name(header: Sequence[str]) -> Columns | None:
    """Find the layout that a header gives, or None if it does not single out two columns of vertices.

    Columns that are not used are named in a warning.
    """
    names = [_plain(name) for name in header]
    # Beside a column `weight`, one that is called `w` holds something else.
    weights = [n for n, name in enumerate(names) if names_the_weight(name)]
    weight = max(weights, key=lambda n: len(names[n]), default=None)
    others = [n for n, name in enumerate(names) if n != weight and not _INDEX_COLUMN.fullmatch(name)]
    ends = [n for n in others if names_an_end(names[n])]
    if len(ends) != 2:
        ends = others
    if len(ends) != 2:
        return None
    direction = names.index("type") if "type" in names else None
    if unused := [header[n] for n in others if n not in (*ends, direction)]:
        warn(f"ignoring the columns {brief(unused)} of the edges")
    return Columns(len(names), (ends[0], ends[1]), weight, direction)
