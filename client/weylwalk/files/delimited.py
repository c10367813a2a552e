"""Tables of sites as people really save them. What could be read in two ways is refused, with its line."""

import csv
import math
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from weylwalk.errors import InputError, warn
from weylwalk.files.text import read_text
from weylwalk.model.fields import brief

MAX_BYTES = 500 * 10**6
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_VALUE_COLUMN = re.compile(r"(re|im)\d{1,2}|phi")
_INDEX_COLUMN = re.compile(r"|index|unnamed:\d+(\.\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
WINDOW_MARK = "# window only:"


@dataclass(frozen=True)
class Columns:
    values: dict[str, np.ndarray]
    lines: np.ndarray
    windowed: bool


def _split(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        fields = next(
            csv.reader(
                [line.strip() if delimiter == " " else line], delimiter=delimiter, skipinitialspace=True
            )
        )
    else:
        fields = line.split(None if delimiter == " " else delimiter)
    return [field.strip() for field in fields]


def _header(line: str) -> list[str] | None:
    for delimiter in ",;\t| ":
        names = [
            re.sub(r"[\s_]", "", name.lower()) for name in _split(line.strip(" ").lstrip("#%"), delimiter)
        ]
        if "x" in names and any(map(_VALUE_COLUMN.fullmatch, names)):
            return names
    return None


def _delimiter(line: str) -> str:
    """Found from the rows, since `numpy.savetxt` takes its header as typed."""
    if mark := next((mark for mark in ";\t|" if mark in line.strip()), None):
        return mark
    return "," if "," in line and not re.search(r"\d +[-+\d]", line) else " "


def _rows(lines: list[str], start: int) -> Iterator[tuple[int, str]]:
    for number in range(start, len(lines)):
        line = lines[number].split("#", 1)[0]
        if line.strip(' \t,;|"'):
            yield number + 1, line


def _assumed_header(path: Path, lines: list[str]) -> tuple[list[str], int]:
    """With no header, only the seven columns of a Weyl state have a single reading."""
    for number, line in _rows(lines, 0):
        fields = _split(line, _delimiter(line))
        if len(fields) == 7 and all(_NUMBER.fullmatch(field.replace(",", ".")) for field in fields):
            return ["x", "y", "z", "re0", "im0", "re1", "im1"], number - 1
        break
    raise InputError(f"{path} has no header such as x,y,z,re0,im0,re1,im1 in its first 1000 lines")


def read_columns(path: Path) -> Columns:
    text = read_text(path, MAX_BYTES)[0].replace("−", "-").replace("\xa0", " ").replace("\u200b", "")
    lines = text.split("\n")
    try:
        # The last candidate before the numbers: a comment above may name the columns too.
        names, start = None, 0
        for number, line in enumerate(lines[:1000], 1):
            if candidate := _header(line[:2000]):
                names, start = candidate, number
            elif names and re.match(r'[\s"]*[-+.\d]', line):
                break
        if names is None:
            names, start = _assumed_header(path, lines)
        values, numbers = _parse(path, names, start, _rows(lines, start))
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}") from None
    return Columns(values, numbers, any(line.startswith(WINDOW_MARK) for line in lines[:start]))


def _parse(
    path: Path, names: list[str], start: int, rows: Iterator[tuple[int, str]]
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    while not names[-1]:
        names.pop()
    used = [(i, n) for i, n in enumerate(names) if n in ("x", "y", "z") or _VALUE_COLUMN.fullmatch(n)]
    others = [n for i, n in enumerate(names) if (i, n) not in used and not _INDEX_COLUMN.fullmatch(n)]
    if others:
        warn(f"{path}, line {start}: ignoring the columns {brief(others)}")
    for i, name in used:
        if names.index(name) != i:
            raise InputError(f"{path}, line {start}: the column {name!r} is given twice")
    flat, numbers, delimiter = array("d"), array("q"), None
    marks: dict[str, int] = {}
    for number, line in rows:
        if delimiter is None:
            delimiter = _delimiter(line)
            # Space-separated output has no header cell above its index column.
            if (
                delimiter == " "
                and len(fields := _split(line, " ")) == len(names) + 1
                and fields[0] in ("0", "1")
            ):
                names, used = ["", *names], [(i + 1, name) for i, name in used]
        fields = _split(line, delimiter)
        if len(fields) < len(names) or any(fields[len(names) :]):
            hint = (
                "; with decimal commas, separate columns by semicolons"
                if delimiter == "," and len(fields) > len(names)
                else ""
            )
            raise InputError(f"{path}, line {number}: {len(fields)} values for {len(names)} columns{hint}")
        for i, name in used:
            field, problem = fields[i], None
            if not field:
                problem = "is missing"
            elif not _NUMBER.fullmatch(plain := field.replace(",", ".")) or not math.isfinite(
                value := float(plain)
            ):
                problem = f"is {field[:40]!r}, which is not a finite number"
            elif len(name) == 1 and _GROUPED.fullmatch(field) and (delimiter == ";" or "," in field):
                problem = f"is {field!r}, which may have a thousands separator: write the plain number"
            elif "." in plain:
                marks.setdefault("," if "," in field else ".", number)
                if len(marks) > 1:
                    problem = f"is {field!r}, but line {min(marks.values())} uses the other decimal mark"
            if problem:
                raise InputError(f"{path}, line {number}: {name} {problem}")
            flat.append(value)
        numbers.append(number)
    if not numbers:
        raise InputError(f"{path} has a header and no sites")
    table = np.array(flat).reshape(len(numbers), len(used))
    return {name: table[:, i] for i, (_, name) in enumerate(used)}, np.array(numbers)
