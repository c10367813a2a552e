"""Tables of sites as people really save them. What could be read in two ways is refused, with its line."""

import cmath
import csv
import re
from array import array
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from weylwalk.errors import InputError, warn
from weylwalk.files.lines import INDEX_COLUMN, Header, delimiter_of, find_header, is_known, rows, split
from weylwalk.files.sites import FORMATS, Sites, Torus, from_columns, is_normalised
from weylwalk.files.text import NotText, read_text
from weylwalk.model.messages import brief
from weylwalk.model.numerals import parse_complex

MAX_BYTES = 500 * 10**6
WINDOW_MARK = "# window only:"
_TORUS_MARK = re.compile(r'"?# torus of period:((?: \d{1,15})+)(?: opened at:((?: -?\d{1,15})+))?')
_PLAIN_NUMBER = re.compile(r"[+-]?(\d++\.?\d*+|\.\d++)([eE][+-]?\d++)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SEMICOLONS = "; with decimal commas, separate columns by semicolons"


def torus_mark(period: Sequence[int], first: Sequence[int]) -> str:
    return f"# torus of period: {' '.join(map(str, period))} opened at: {' '.join(map(str, first))}"


def _marked_torus(lines: Iterable[str]) -> Torus | None:
    for mark in filter(None, map(_TORUS_MARK.match, lines)):
        period, first = (tuple(map(int, (text or "").split())) for text in mark.groups())
        return Torus(period, first if len(first) == len(period) else None)
    return None


class _Cells:
    """Reads the numbers of one table, which must keep to one decimal mark."""

    def __init__(self, path: Path, delimiter: str) -> None:
        self._path, self._delimiter = path, delimiter
        self._marks: dict[str, int] = {}

    def number(self, field: str, name: str, line: int) -> complex:
        plain, problem = field.replace(",", "."), None
        value = float(plain) if _PLAIN_NUMBER.fullmatch(plain) else parse_complex(plain)
        if not field:
            problem = "is missing"
        elif value is None or not cmath.isfinite(value):
            problem = f"is {field[:40]!r}, which is not a finite number"
        elif value.imag and not name.startswith("psi"):
            problem = f"is {field[:40]!r}, which is not real; columns of complex numbers are psi0, psi1, …"
        elif len(name) == 1 and _GROUPED.fullmatch(field) and (self._delimiter == ";" or "," in field):
            problem = f"is {field!r}, which may have a thousands separator: write the plain number"
        elif "." in plain:
            self._marks.setdefault("," if "," in field else ".", line)
            if len(self._marks) > 1:
                problem = (
                    f"is {field[:40]!r}, but line {min(self._marks.values())} uses the other decimal mark"
                )
        if problem or value is None:
            raise InputError(f"{self._path}, line {line}: {name} {problem}")
        return value


class _Table:
    def __init__(self, path: Path, lines: list[str], header: Header, potential: bool) -> None:
        self._path, self._lines, self._header, self._potential = path, lines, header, potential
        self._first = next(rows(lines, header.number), None) or (0, "")
        if not self._first[0]:
            raise InputError(f"{path} has a header and no sites")
        self._delimiter = delimiter_of(self._first[1])

    def _read(self, names: list[str]) -> Sites:
        used = [(i, name) for i, name in enumerate(names) if is_known(name)]
        cells, reals, imaginaries, numbers = (
            _Cells(self._path, self._delimiter),
            array("d"),
            array("d"),
            array("q"),
        )
        for number, line in rows(self._lines, self._header.number):
            fields = split(line, self._delimiter)
            if len(fields) < len(names) or any(fields[len(names) :]):
                hint = _SEMICOLONS * (self._delimiter == "," and len(fields) > len(names))
                raise InputError(
                    f"{self._path}, line {number}: {len(fields)} values for {len(names)} columns{hint}"
                )
            for i, name in used:
                value = cells.number(fields[i], name, number)
                reals.append(value.real)
                if name.startswith("psi"):
                    imaginaries.append(value.imag)
            numbers.append(number)
        real, imaginary = (iter(np.array(part).reshape(len(numbers), -1).T) for part in (reals, imaginaries))
        columns = {name: next(real) for _, name in used}
        columns |= {name: columns[name] + 1j * next(imaginary) for name in columns if name.startswith("psi")}
        positions, values = from_columns(self._path, columns, self._potential)
        return Sites(positions, values, lambda row: f"line {numbers[row]}")

    def _fits(self, names: list[str]) -> bool:
        try:
            return not self._potential and is_normalised(self._read(names).values)
        except InputError:
            return False

    def _rows_are_named(self) -> bool:
        """Whether a column with no header is surely the first, as pandas and R write it."""
        names, line = self._header.names, self._first[1]
        if line.startswith('"') and line.count('"') == 2:
            return True
        if self._header.text.startswith(" ") and not line.startswith(" ") and self._delimiter == " ":
            return True
        labels = [
            split(row, self._delimiter)[0] for _, row in islice(rows(self._lines, self._header.number), 99)
        ]
        counted = any(labels == [str(start + i) for i in range(len(labels))] for start in (0, 1))
        return counted and self._fits(["", *names]) and not self._fits([*names, ""])

    def sites(self) -> Sites:
        names, (number, line) = self._header.names, self._first
        where = f"{self._path}, line {self._header.number}"
        if others := [name for name in names if not is_known(name) and not INDEX_COLUMN.fullmatch(name)]:
            warn(f"{where}: ignoring the columns {brief(others)}")
        if repeated := [name for name in names if is_known(name) and names.count(name) > 1]:
            raise InputError(f"{where}: the column {repeated[0]!r} is given twice")
        fields = split(line, self._delimiter)
        if len(fields) != len(names) + 1 or not fields[-1]:
            return self._read(names)
        if self._rows_are_named():
            return self._read(["", *names])
        raise InputError(
            f"{self._path}, line {number}: {len(fields)} values for {len(names)} columns, and either the "
            f"first or the last may be the extra one: name it in the header, as `index` if it counts the rows"
            + _SEMICOLONS
            * (self._delimiter == ",")
        )


def read_table(path: Path, potential: bool) -> Sites:
    try:
        text = read_text(path, MAX_BYTES)[0]
    except NotText as error:
        raise InputError(f"{error}; {FORMATS}") from None
    lines = text.replace("−", "-").replace("\xa0", " ").replace("\u200b", "").split("\n")
    try:
        header = find_header(path, lines, potential)
        sites = _Table(path, lines, header, potential).sites()
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}") from None
    head = lines[: header.number + 20]
    windowed = any(line.lstrip('"').startswith(WINDOW_MARK) for line in head)
    return Sites(sites.positions, sites.values, sites.name_row, windowed, _marked_torus(head))
