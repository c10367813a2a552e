"""Recognising an adjacency matrix in a text table, with or without the labels of its vertices."""

import re
from collections.abc import Sequence

import numpy as np

from weylwalk.errors import InputError, warn
from weylwalk.files.graphs.fields import parse_labels
from weylwalk.files.graphs.rows import HEAD_ROWS, NUMBER, Row
from weylwalk.model.graphs.columns import names_an_end, names_the_weight
from weylwalk.model.graphs.edges import from_adjacency, is_small_adjacency, may_be_adjacency
from weylwalk.model.graphs.network import Network
from weylwalk.model.messages import brief

_NUMBERED_NAME = re.compile(r"[A-Za-z_ ]*[0-9]+")
_TRUTH_VALUES = {"true": "1", "false": "0"}


def _entry(field: str) -> float:
    return float(_TRUTH_VALUES.get(field.lower(), field).replace(",", "."))


def _square(rows: Sequence[Sequence[str]]) -> np.ndarray | None:
    """The numbers of some rows, or None unless they form a square of numbers."""
    if any(len(fields) != len(rows) for fields in rows):
        return None
    matrix = np.empty((len(rows), len(rows)))
    try:
        for n, fields in enumerate(rows):
            matrix[n] = [_entry(field) for field in fields]
    except ValueError:
        return None
    return matrix


def _is_title(fields: Sequence[str]) -> bool:
    return len(fields) == 1 or not all(map(NUMBER.fullmatch, fields))


def _names_edge_columns(header: Sequence[str]) -> bool:
    """Whether a header is that of a list of edges. Single letters may as well be vertices."""
    if all(_NUMBERED_NAME.fullmatch(name) for name in header if name):
        return False
    ends = [name for name in header if names_an_end(name)]
    if len(ends) == 2 and (len(header) <= 4 or min(map(len, ends)) > 1):
        return True
    return any(len(name) > 1 and names_the_weight(name) for name in header)


def _with_row_labels(rows: Sequence[list[str]]) -> Network | None:
    """A matrix with labels above it and down its left side, as pandas and R write it."""
    size = len(rows[-1]) - 1
    if size < 3 or len(rows) <= size or not all(map(_is_title, rows[: -size - 1])):
        return None
    header = rows[-size - 1]
    matrix = _square([fields[1:] for fields in rows[-size:]])
    if matrix is None or len(header) not in (size, size + 1):
        return None
    above = header[-size:]
    beside = [fields[0] for fields in rows[-size:]]
    if len(set(above)) < size or len(set(beside)) < size:
        return None
    if set(above) == set(beside):
        column_of = {name: n for n, name in enumerate(above)}
        matrix = matrix[:, [column_of[name] for name in beside]]
    elif header[0] or _names_edge_columns(header) or (size == 3 and not is_small_adjacency(matrix)):
        return None
    elif beside == [str(n) for n in range(size)]:
        beside = above  # The rows have only pandas's index.
    if not may_be_adjacency(matrix):
        return None
    return from_adjacency(matrix, parse_labels(beside, lambda _: "the labels"))


def _without_row_labels(rows: Sequence[list[str]]) -> Network | None:
    """A bare matrix, which may have the labels of its columns above it."""
    size = len(rows[-1])
    if size < 3 or len(rows) < size or (matrix := _square(rows[-size:])) is None:
        return None
    titles = list(rows[:-size])
    header = titles.pop() if titles and len(titles[-1]) == size else None
    if not all(map(_is_title, titles)):
        return None
    if header and (_names_edge_columns(header) or len(set(header)) < size):
        return None
    if not may_be_adjacency(matrix):
        return None
    if size == 3 and not is_small_adjacency(matrix):
        if not header:
            warn(
                "the file is read as three weighted edges; "
                "if it is an adjacency matrix, put the labels above it and down its left side"
            )
        return None
    return from_adjacency(matrix, parse_labels(header, lambda _: "the labels") if header else None)


def _refuse_faulty_matrix(rows: Sequence[Row]) -> None:
    """Say what is wrong with a square table that is too wide to be edges and has no header of edges."""
    width = len(rows[-1][1])
    wide = [(number, fields) for number, fields in rows if len(fields) > 4]
    if width <= 4 or len(wide) not in (width, width + 1):
        return
    if any(sum(map(names_an_end, fields)) >= 2 for _, fields in wide[:2]):
        return
    for number, fields in wide[1:]:
        for field in fields[1:]:
            try:
                _entry(field)
            except ValueError:
                raise InputError(
                    f"line {number}: {brief(field)} is not a number, as in an adjacency matrix it must be; "
                    "if each row is an edge, name two columns source and target"
                ) from None
    raise InputError(
        "the table is square, but is no adjacency matrix: "
        "that is symmetric, and has the same labels above it as beside it"
    )


def find_matrix(rows: Sequence[Row]) -> Network | None:
    """Read a table as an adjacency matrix, or give None if it is not one."""
    if len(rows) > len(rows[-1][1]) + HEAD_ROWS:
        return None
    fields = [own for _, own in rows]
    network = _with_row_labels(fields) or _without_row_labels(fields)
    if network is None:
        _refuse_faulty_matrix(rows)
    return network
