"""Splitting a text table of edges into rows, and telling its comments from labels that contain `#` or `%`."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from weylwalk.errors import warn
from weylwalk.files.lines import split
from weylwalk.model.graphs.columns import names_an_end, names_the_weight
from weylwalk.model.messages import brief

HEAD_ROWS = 50
"""So many rows are enough to find a table's delimiter, its width and its header."""
NUMBER = re.compile(r"[-+]?[0-9][0-9.,' ]*([eE][-+]?[0-9]+)?")
"""A number, however a spreadsheet may have formatted it."""

# A spreadsheet's error values, such as #N/A, begin no comment.
_COMMENT = re.compile(r'\s*"?[#%](?!N/A|[A-Z/0]{3,8}[!?])')
_TAG = re.compile(r"[#%]\w")
_QUOTED_OR_HASH = re.compile(r'(?<![^\s,;|])"(?:[^"]|"")*+"|(?<=\s)(#)(?=\s)')
_ATTRIBUTES = re.compile(r"""(?<=[\s,;|])\{(?:['"].*)?\}$""")
_WEIGHT_ATTRIBUTE = re.compile(r"""['"]weight['"]: (?:np\.\w+\()?([^,)}]+)""")
_TUPLE = re.compile(r"\(-?\d+(?:, -?\d+)+\)")
_PAIR_OF_TUPLES = re.compile(rf"^({_TUPLE.pattern})([ \t,;|])({_TUPLE.pattern})", re.MULTILINE)

Row = tuple[int, list[str]]
"""The number of a line and its fields. It is a bare tuple because a file may have millions."""


@dataclass(frozen=True)
class Table:
    """The rows of a text table, and the comments near its top, each with the number of its line."""

    rows: list[Row]
    delimiter: str
    comments: list[tuple[int, str]]


def _delimiter(lines: Sequence[str]) -> str:
    """The first that half the lines have. A title, or a label, may hold any of the others."""
    bare = [re.sub(r'"[^"]*"|\{.*\}', "x", line.strip()) for line in lines]
    return next((mark for mark in "\t;|," if 2 * sum(mark in line for line in bare) >= len(bare)), " ")


def _fields(line: str, delimiter: str) -> list[str]:
    """The fields of a line, with the weight in place of the attributes that NetworkX writes."""
    if "{" in line and (attributes := _ATTRIBUTES.search(line.rstrip())):
        weight = _WEIGHT_ATTRIBUTE.search(attributes[0])
        line = line[: attributes.start()].rstrip(" \t,;|")
        if weight:
            line += delimiter + weight[1]
    fields = split(line, delimiter)
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _hashes(line: str) -> list[int]:
    """The places where a comment may begin: each `#` between spaces that is not in quotes."""
    return [match.start() for match in _QUOTED_OR_HASH.finditer(line) if match[1]]


def _without_comment(line: str, delimiter: str, width: int) -> list[str]:
    """The fields of a line up to the first `#` that can end a row of a table of this width."""
    for place in _hashes(line):
        before = _fields(line[:place], delimiter)
        ends_the_row = len(before) >= width or delimiter not in line[place:]
        if delimiter == " " or ends_the_row or all(map(NUMBER.fullmatch, before)):
            return before
    return _fields(line, delimiter)


def _rows_with_hashes(lines: Sequence[tuple[int, str]], others: Sequence[Row], delimiter: str) -> list[Row]:
    """Split lines that have ` # ` in them, which may begin a comment or be part of a label.

    In `a,Issue # 1` it is part of a label if other labels are of that form, or if cutting there would
    merge two labels. `others` are the rows of the table that have no such mark.
    """
    whole = [_fields(line, delimiter) for _, line in lines]
    sample = [fields for _, fields in others[-HEAD_ROWS:]] or whole
    width = max(2, Counter(map(len, sample)).most_common(1)[0][0])
    cut = [_without_comment(line, delimiter, width) for _, line in lines]

    known = {field for _, fields in others for field in fields}
    known |= {field for fields in cut for field in fields[:-1]}
    labels_have_hashes = any(" # " in field for field in known)
    spellings: dict[str, set[str]] = {}
    for short, long in zip(cut, whole, strict=True):
        if short and len(short) == len(long):
            spellings.setdefault(short[-1], set()).add(long[-1])

    rows = []
    doubt = None
    for (number, _), short, long in zip(lines, cut, whole, strict=True):
        fields = short
        if short != long and 2 <= len(short) == len(long) and not NUMBER.fullmatch(stem := short[-1]):
            if long[-1] in known or (labels_have_hashes and stem not in known):
                fields = long
            elif stem not in known and not names_an_end(stem) and not names_the_weight(stem):
                fields = long if len(spellings[stem]) > 1 else short
                doubt = (
                    doubt or f"line {number} of the edges: {brief(long[-1])} is read as {brief(fields[-1])}"
                )
        rows.append((number, fields))
    if doubt:
        warn(f"{doubt}; put a label that has ' # ' in quotes, or a comment on a line of its own")
    return rows


def _rows_among_comments(
    comments: Sequence[tuple[int, str]], rows: Sequence[Row], delimiter: str
) -> list[Row]:
    """Find the lines that begin as comments do, but are edges from a vertex such as `#python`.

    A line that fits the table, and is left as a comment for lack of such evidence, gets a warning.
    """
    sample = [fields for _, fields in rows[-HEAD_ROWS:]]
    if sample and all(map(NUMBER.fullmatch, sample[-1])):
        return []
    widths = {len(fields) for fields in sample} - {0, 1} or {2, 3}
    split_comments = ((number, line, _fields(line, delimiter)) for number, line in comments)
    fitting = [(number, line, fields) for number, line, fields in split_comments if len(fields) in widths]
    if not fitting:
        return []
    labels = {field for _, fields in rows for field in fields}
    labels |= {fields[1] for _, _, fields in fitting if _TAG.match(fields[0])}
    first_row = rows[0][0] if rows else 0

    found = []
    dropped = []
    for number, line, fields in fitting:
        tagged = _TAG.match(fields[0])
        if len(fields[0]) == 1 or (number < first_row and names_an_end(fields[0][1:])):
            continue
        if fields[0] in labels or (tagged and (line.startswith('"') or _TAG.match(fields[1]))):
            found.append((number, fields))
        elif tagged and (number > first_row or any(fields[1] in own for _, own in rows)):
            dropped.append((number, fields))
    if dropped:
        number, fields = dropped[0]
        warn(
            f"line {number} of the edges is taken for a comment, though it fits the table: "
            f"if {brief(fields[0])} is a vertex, put it in quotes, and if not, put a space after the mark"
        )
    return found


def split_table(text: str) -> Table:
    """Split a text into rows of fields, leaving out empty lines and comments."""
    text = text.replace("−", "-").replace("\xa0", " ").replace("\u200b", "")
    if "(" in text:
        # NetworkX does not quote the labels of a grid.
        text = _PAIR_OF_TUPLES.sub(r'"\1"\2"\3"', text)
    lines = []
    comments = []
    for number, line in enumerate(text.split("\n"), 1):
        if ("#" in line or "%" in line) and _COMMENT.match(line):
            comments.append((number, line.strip(" ")))
        elif line.strip(' \t,;|"') and not line.startswith("sep="):
            lines.append((number, line))
    delimiter = _delimiter([line for _, line in (lines or comments)[-HEAD_ROWS:]])

    rows = []
    hashed = []
    for number, line in lines:
        if "#" in line and _hashes(line):
            hashed.append((number, line))
        else:
            rows.append((number, _fields(line, delimiter)))
    if hashed:
        rows = sorted(rows + _rows_with_hashes(hashed, rows, delimiter))
    if comments and (found := _rows_among_comments(comments, rows, delimiter)):
        rows = sorted(rows + found)
    last_of_head = rows[:HEAD_ROWS][-1][0] if rows else 0
    return Table(rows, delimiter, [comment for comment in comments if comment[0] < last_of_head])
