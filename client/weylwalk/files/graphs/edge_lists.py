"""Lists of edges as people really save them. What could be read in two ways is refused, with its line."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice
from pathlib import Path

import numpy as np

from weylwalk.errors import InputError, warn
from weylwalk.files.lines import INDEX_COLUMN, split
from weylwalk.files.text import read_text
from weylwalk.model.formulas.scope import blaming
from weylwalk.model.graphs.edges import from_ends, label_of, labels_of
from weylwalk.model.graphs.network import Label, Network
from weylwalk.model.messages import brief

MAX_BYTES = 500 * 10**6
_HEAD_ROWS = 50
_END = r"(from|to|source|target|src|dst|dest|destination|tail|head|start|end)"
_END_COLUMN = re.compile(rf"{_END}(node|vertex)?(id)?|(node|vertex|id|[vn])([12ab]|{_END})|[uvij]")
_WEIGHT_COLUMN = re.compile(r"weights?|w")
_COMMENT = re.compile(r'"?[#%](?!N/A|[A-Z/0]{3,8}[!?])')
_AFTER_EDGE = re.compile(r"\s+#\s.*|[\s,;]+\{(?:.*'weight': (?:np\.\w+\()?([^,)}]+))?.*\}$")
"""A comment, or the attributes that NetworkX writes."""
_NUMERAL = re.compile(r"[-+]?[0-9]+")
_NO_LABEL = re.compile(r"|NA|NaN|nan|NULL|null|None|n/a|#?N/A|#[A-Z/0]{3,8}[!?]")
_SPOILT = re.compile(r"[-+]?[0-9][0-9.,' ]*([eE][-+]?[0-9]+)?")
_POWER = re.compile(r"[-+]?[0-9](\.[0-9]{1,30})?[eE]\+?[0-9]{1,2}")
_ADD_HEADER = "put the header source,target above the edges"

Row = tuple[int, list[str]]


def _lines(text: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip(' \t,;|"') and not _COMMENT.match(line.lstrip()) and not line.startswith("sep="):
            yield number, line


def _delimiter(lines: Sequence[str]) -> str:
    """The first that half the lines have. A title, or a label, may hold any of the others."""
    bare = [re.sub(r'"[^"]*"|\{.*\}', "x", line.strip()) for line in lines]
    return next((mark for mark in "\t;|," if 2 * sum(mark in line for line in bare) >= len(bare)), " ")


def _rows(text: str) -> list[Row]:
    lines = list(_lines(text))
    delimiter, rows = _delimiter([line for _, line in lines[-_HEAD_ROWS:]]), []
    for number, line in lines:
        if "#" in line or "{" in line:
            line = _AFTER_EDGE.sub(lambda after: delimiter + after[1] if after[1] else "", line)
        fields = split(line, delimiter)
        while fields and not fields[-1]:
            fields.pop()
        rows.append((number, fields))
    return rows


@dataclass(frozen=True)
class _Columns:
    """Where the two ends and the weight are, in the rows from `start` on."""

    start: int
    width: int
    ends: tuple[int, int] = (0, 1)
    weight: int | None = 2
    direction: int | None = None


def _named_columns(rows: Sequence[Row], place: int) -> _Columns:
    number, fields = rows[place]
    names = [re.sub(r"[\s_.-]", "", name.lower()) for name in fields]
    following = [len(own) for _, own in rows[place + 1 : place + _HEAD_ROWS]]
    if following and {*following} == {len(names) + 1}:
        raise InputError(
            f"line {number} names {len(names)} columns, and the rows have one more: "
            "name it, as `index` or `weight`"
        )
    ends = [n for n, name in enumerate(names) if _END_COLUMN.fullmatch(name)]
    weight = next((n for n, name in enumerate(names) if _WEIGHT_COLUMN.fullmatch(name)), None)
    others = [n for n, name in enumerate(names) if n != weight and not INDEX_COLUMN.fullmatch(name)]
    if len(ends := ends if len(ends) == 2 else others) != 2:
        raise InputError(
            f"line {number}: name the two columns of {brief(fields)} that hold vertices source and target"
        )
    direction = names.index("type") if "type" in names else None
    if unused := [fields[n] for n in others if n not in (*ends, direction)]:
        warn(f"ignoring the columns {brief(unused)} of the edges")
    return _Columns(place + 1, len(names), (ends[0], ends[1]), weight, direction)


def _columns(rows: Sequence[Row]) -> _Columns:
    """A header has the usual names, or stands above numbers, or has no name for the column of an index."""
    for place, (_, fields) in enumerate(rows[:_HEAD_ROWS]):
        usual = [name for name in fields if _END_COLUMN.fullmatch(re.sub(r"[\s_.-]", "", name.lower()))]
        others = (own for _, own in islice(rows, place + 1, None) if own != fields)
        if len(usual) >= 2 and not any(name in own for own in others for name in usual):
            return _named_columns(rows, place)
        if fields and all(map(_NUMERAL.fullmatch, fields)):
            break
    place = next((n for n, (_, fields) in enumerate(rows) if len(fields) > 1), 0)
    (number, fields), later = rows[place], {end for _, own in rows[place + 1 :] for end in own[:2]}
    numbered = later and all(map(_SPOILT.fullmatch, later))
    if not fields[0] or (numbered and not any(map(_SPOILT.fullmatch, fields))):
        return _named_columns(rows, place)
    if not later & {*fields[:2]} and not any(map(_SPOILT.fullmatch, fields[:2])):
        raise InputError(f"line {number}: {brief(fields)} may be a header or an edge: {_ADD_HEADER}")
    if len(fields) == 3 and [own[0] for _, own in rows] in (
        [str(n + k) for n in range(len(rows))] for k in (0, 1)
    ):
        raise InputError(
            f"the first of three columns may count the rows, or the last hold weights: {_ADD_HEADER}"
        )
    return _Columns(place, 3)


def _weight(field: str) -> float:
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", field):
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


def _labels(texts: Sequence[str], line_of: Callable[[str], str]) -> np.ndarray:
    """Text among numbers, or two spellings of a name, are more often a slip than what is meant."""
    labels: dict[str, Label] = {}
    for text in texts:
        try:
            labels[text] = _label(text)
        except InputError as error:
            raise InputError(f"{line_of(text)}: {error}") from None
    names = [text for text, label in labels.items() if isinstance(label, str)]
    grouped = [text for text in texts if text.endswith(".000")] if any(map(str.isdecimal, texts)) else []
    for text in (*grouped, *names) if len(names) < len(texts) else ():
        if _SPOILT.fullmatch(text) and not text.isdecimal():
            raise InputError(
                f"{line_of(text)}: the vertex {text!r} is not a plain whole number, as others are"
            )
    if 0 < 2 * len(names) < len(texts):
        warn(f"{line_of(names[0])} of the edges has the vertex {names[0]!r} among numbers")
    spellings: dict[str, str] = {}
    for text in names:
        other = spellings.setdefault(unicodedata.normalize("NFKC", text).casefold().strip(". "), text)
        if labels[other] != labels[text]:
            warn(f"{line_of(text)} of the edges has {text!r}, which is another vertex than {other!r}")
            break
    return labels_of(labels.values())


def _network(rows: Sequence[Row], columns: _Columns) -> Network:
    (u, v), weight, direction = columns.ends, columns.weight, columns.direction
    ends, weights, least = list[str](), np.ones(len(rows)), max(u, v) + 1
    for n, (number, fields) in enumerate(rows):
        if not least <= len(fields) <= columns.width:
            raise InputError(
                f"line {number}: {brief(fields)} is not an edge, which has two vertices and perhaps a weight"
            )
        ends += fields[u], fields[v]
        if weight is not None and weight < len(fields):
            with blaming(f"line {number}"):
                weights[n] = _weight(fields[weight])
        if direction is not None and direction < len(fields) and fields[direction].lower() == "directed":
            raise InputError(
                f"line {number}: the edge is directed, but a walk needs both directions: drop that column"
            )
    places = {text: n for n, text in enumerate(dict.fromkeys(ends))}
    labels = _labels(list(places), lambda text: f"line {rows[ends.index(text) // 2][0]}")
    return from_ends(labels[np.fromiter(map(places.get, ends), int, len(ends))], weights)


def read_edges(path: Path) -> Network:
    text, guessed = read_text(path, MAX_BYTES)
    with blaming(str(path)):
        if text.startswith("%%MatrixMarket"):
            raise InputError("it is a Matrix Market file: read it with scipy.io.mmread, and pass the matrix")
        if guessed:
            warn(f"{path} is not Unicode, so it is read as Windows-1252: UTF-8 is safer for labels")
        try:
            rows = _rows(text.replace("−", "-").replace("\xa0", " ").replace("\u200b", ""))
        except csv.Error as error:
            raise InputError(f"it is not a table: {error}") from None
        if not rows:
            raise InputError("it has no edges")
        columns = _columns(rows)
        header = rows[columns.start - 1][1] if columns.start else None
        return _network([row for row in rows[columns.start :] if row[1] != header], columns)
