"""The lines of a text table: comments, delimiters, and which line is the header."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from weylwalk.errors import InputError
from weylwalk.files.sites import FORMATS
from weylwalk.model.messages import brief
from weylwalk.model.numerals import parse_complex

VALUE_COLUMN = re.compile(r"(re|im|psi)\d{1,2}|phi")
INDEX_COLUMN = re.compile(r"|index|unnamed:\d+(\.\d+)?")
_HEAD_LINES = 1000
# A spreadsheet's error values, such as #N/A, begin no comment; nor does a # inside quotes.
_BEFORE_COMMENT = re.compile(r"""(?:[^"#]++|"[^"]*+"?|#(?=N/A|[A-ZÄÖÜ/0]{3,8}[!?](?:[,;\t|]|$)))*+""")
_PAIR = re.compile(r"\( *+([-+.\d][-+.\w]*+) *+, *+([-+]?)([.\d][-+.\w]*+) *+\)")
_SPACED_SIGN = re.compile(r"(?<=[\d.]) ([+-]) (?=[\d.Iij])")


@dataclass(frozen=True)
class Header:
    """The names of the columns, and the number of their line: 0 if they are assumed."""

    names: list[str]
    number: int
    text: str = ""


def split(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        text = line.strip() if delimiter == " " else line
        fields = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    else:
        fields = line.split(None if delimiter == " " else delimiter)
    return [field.strip() for field in fields]


def delimiter_of(line: str) -> str:
    """Found from the rows, since `numpy.savetxt` takes its header as typed."""
    if mark := next((mark for mark in ";\t|" if mark in line.strip()), None):
        return mark
    return "," if "," in line and not re.search(r"\d +[-+\d]", line) else " "


def rows(lines: list[str], start: int) -> Iterator[tuple[int, str]]:
    """The numbered lines after line `start` that hold something, with each complex number as one word."""
    for number, line in enumerate(lines[start:], start + 1):
        if "#" in line and (kept := _BEFORE_COMMENT.match(line)):
            line = kept[0]
        if "(" in line:
            line = _PAIR.sub(lambda pair: f"{pair[1]}{pair[2] or '+'}{pair[3]}j", line)
        if " + " in line or " - " in line:
            line = _SPACED_SIGN.sub(r"\1", line)
        if (content := line.strip(' \t,;|"')) and not content.startswith(("%", "# ")):
            yield number, line


def _names(line: str) -> list[str] | None:
    for delimiter in ",;\t| ":
        fields = split(line.strip(" ").lstrip("#%"), delimiter)
        names = [re.sub(r"[\s_]", "", name.lower()) for name in fields]
        if "x" in names and any(map(VALUE_COLUMN.fullmatch, names)):
            while not names[-1]:
                names.pop()
            return names
    return None


def is_known(name: str) -> bool:
    return name in ("x", "y", "z") or bool(VALUE_COLUMN.fullmatch(name))


def _lack_of_header(path: Path, lines: list[str], potential: bool) -> InputError:
    """The error for a table with no header that can be used. It names the column that is missing."""
    example = "x,y,z,phi" if potential else "x,y,z,re0,im0,re1,im1"
    for number, line in enumerate(lines[:_HEAD_LINES], 1):
        fields = [field for field in re.split(r'[\s,;|"#%]+', line[:2000]) if field]
        names = [field.lower() for field in fields]
        if names and ("x" in names[:2] or VALUE_COLUMN.fullmatch(names[-1])):
            values = "'phi'" if potential else "'re0' or 'psi0'"
            missing = values if "x" in names else "'x'"
            return InputError(
                f"{path} has no column {missing}: line {number} names {brief(fields)}, "
                f"and a header such as {example} is needed"
            )
    return InputError(f"{path} has no header such as {example} in its first {_HEAD_LINES} lines; {FORMATS}")


def _assumed_header(path: Path, lines: list[str], potential: bool) -> Header:
    """With no header, only the seven columns of a Weyl state have a single reading."""
    for _, line in () if potential else rows(lines, 0):
        fields = split(line, delimiter_of(line))
        if len(fields) == 7 and all(parse_complex(field.replace(",", ".")) is not None for field in fields):
            return Header(["x", "y", "z", "re0", "im0", "re1", "im1"], 0)
        break
    raise _lack_of_header(path, lines, potential)


def find_header(path: Path, lines: list[str], potential: bool) -> Header:
    """Of the lines above the numbers that name columns, the most likely. A comment may name some too."""
    found, width = [], 0
    for number, line in enumerate(lines[:_HEAD_LINES], 1):
        if names := _names(line[:2000]):
            found.append(Header(names, number, line))
        elif found and re.match(r'[\s"(]*[-+.\d]', line):
            row = next(rows([line], 0), (0, ""))[1]
            width = len(split(row.rstrip(" \t,;|"), delimiter_of(row)))
            break
    if not found:
        return _assumed_header(path, lines, potential)

    def likelihood(header: Header) -> tuple[bool, ...]:
        known = [is_known(name) or bool(INDEX_COLUMN.fullmatch(name)) for name in header.names]
        commented = header.text.lstrip().startswith(("#", "%"))
        return width - len(known) in (0, 1), 2 * sum(known) > len(known), not commented, all(known)

    best = max(reversed(found), key=likelihood)
    for rival in found:
        if likelihood(rival) == likelihood(best) and rival.names != best.names:
            raise InputError(
                f"{path}: lines {rival.number} and {best.number} both name the columns: remove one"
            )
    return best
