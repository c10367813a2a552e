"""Lists of edges as people really save them. What could be read in two ways gets an error or a warning."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from weylwalk.errors import InputError, warn
from weylwalk.files.graphs.fields import parse_labels, parse_weight
from weylwalk.files.graphs.numbered import MAX_ISOLATED
from weylwalk.files.graphs.rows import HEAD_ROWS, NUMBER, Row, Table
from weylwalk.model.graphs.columns import Columns, columns_by_name, names_an_end, names_the_weight
from weylwalk.model.graphs.edges import from_ends
from weylwalk.model.graphs.network import Network
from weylwalk.model.messages import brief

_NUMERAL = re.compile(r"[-+]?[0-9]+")
_COUNT = re.compile(r"[0-9]{1,12}")
_KONECT_BANNER = re.compile(r"% ?(?P<kind>sym|asym|bip) \w+")
_KONECT_SIZES = re.compile(r"% ?\d+ (?P<left>\d{1,12}) \d+")
_ADD_HEADER = "put the header source,target above the edges"


@dataclass(frozen=True)
class _Edges:
    """The labels u, v of each edge in turn, and the weight of each edge."""

    ends: np.ndarray
    weights: np.ndarray

    def network(self, vertices: np.ndarray | None = None) -> Network:
        """Build the graph. It has all of `vertices`, even those that no edge reaches."""
        if vertices is None:
            return from_ends(self.ends, self.weights)
        return from_ends(np.concatenate([self.ends, vertices]), self.weights, isolated=len(vertices))


def _parse(rows: Sequence[Row], columns: Columns) -> _Edges:
    u, v = columns.ends
    weight = columns.weight
    direction = columns.direction
    least = max(u, v) + 1
    ends: list[str] = []
    weights = np.ones(len(rows))
    for n, (number, fields) in enumerate(rows):
        if not least <= len(fields) <= columns.width:
            advice = "; name the file .adjlist if it lists neighbours" if len(fields) > columns.width else ""
            raise InputError(
                f"line {number}: {brief(fields)} is not an edge, "
                f"which has two vertices and perhaps a weight{advice}"
            )
        ends += fields[u], fields[v]
        if weight is not None and weight < len(fields):
            try:
                weights[n] = parse_weight(fields[weight])
            except InputError as error:
                raise InputError(f"line {number}: {error}") from None
        if direction is not None and direction < len(fields) and fields[direction].lower() == "directed":
            raise InputError(
                f"line {number}: the edge is directed, but a walk needs both directions: drop that column"
            )
    places = {text: n for n, text in enumerate(dict.fromkeys(ends))}
    labels = parse_labels(list(places), lambda text: f"line {rows[ends.index(text) // 2][0]}")
    return _Edges(labels[np.fromiter(map(places.get, ends), int, len(ends))], weights)


def _header_place(rows: Sequence[Row]) -> int | None:
    """The index of the row that is a header, if there is one.

    A header has the usual names, as `source,target` has; or it stands above numbers, as `a,b` above `1,2`;
    or it has no name for the column of an index, as pandas's `,0,1`.
    """
    for place, (_, fields) in enumerate(rows[:HEAD_ROWS]):
        usual = [name for name in fields if names_an_end(name)]
        others = (row for _, row in islice(rows, place + 1, None) if row != fields)
        if len(usual) >= 2 and not any(name in row for row in others for name in usual):
            return place
        if fields and all(map(_NUMERAL.fullmatch, fields)):
            break
    place = _first_wide_row(rows)
    number, fields = rows[place]
    if not fields or not fields[0]:
        # Other numbers than pandas's default names are an edge that lacks a vertex.
        names = fields[1:]
        is_default = names == [str(n) for n in range(len(names))]
        return place if is_default or not all(map(NUMBER.fullmatch, names)) else None
    if any(map(NUMBER.fullmatch, fields[:2])):
        return None
    later = {end for _, row in rows[place + 1 :] for end in row[:2]}
    if later and all(map(NUMBER.fullmatch, later)) and not any(map(NUMBER.fullmatch, fields)):
        return place
    if not later & {*fields[:2]}:
        raise InputError(f"line {number}: {brief(fields)} may be a header or an edge: {_ADD_HEADER}")
    return None


def _first_wide_row(rows: Sequence[Row]) -> int:
    """The index of the first row that is more than a title."""
    return next((n for n, (_, fields) in enumerate(rows) if len(fields) > 1), 0)


def _warn_of_edges_above(rows: Sequence[Row], place: int) -> None:
    """What stands above a header is taken for titles, so say if one of them shares a label with the edges."""
    for number, fields in rows[:place]:
        if len(fields) == len(rows[place][1]) and any(
            end in row for other, row in rows if other != number for end in fields[:2] if end
        ):
            warn(
                f"line {number} of the edges fits the table, but is skipped, because line {rows[place][0]} "
                f"is taken for the header: if both are edges, {_ADD_HEADER}"
            )
            return


def _parse_below_header(rows: Sequence[Row], place: int) -> _Edges:
    number, header = rows[place]
    following = {len(row) for _, row in rows[place + 1 : place + HEAD_ROWS]}
    if following == {len(header) + 1}:
        raise InputError(
            f"line {number} names {len(header)} columns, and the rows have one more: "
            "name it, as `index` or `weight`"
        )
    columns = columns_by_name(header)
    if columns is None:
        raise InputError(
            f"line {number}: name the two columns of {brief(header)} that hold vertices source and target"
        )
    _warn_of_edges_above(rows, place)
    return _parse([row for row in rows[place + 1 :] if row[1] != header], columns)


def _commented_header(table: Table, first: Row) -> Columns | None:
    """The columns as the comment just above them names them, which is how `numpy.savetxt` writes a header."""
    first_line, fields = first
    above = [line for number, line in table.comments if number < first_line]
    names = re.findall(r'[^\s,;|"#%]+', above[-1]) if above else []
    ends = [n for n, name in enumerate(names) if names_an_end(name)]
    unknown = [name for name in names if not names_an_end(name) and not names_the_weight(name)]
    if len(names) != len(fields) or len(ends) != 2 or len(unknown) > 1:
        return None
    if ends == [0, 1] and unknown == names[2:3]:
        return Columns() if len(names) == 3 else None
    return columns_by_name(names)


def _may_begin_with_index(rows: Sequence[Row]) -> bool:
    """Whether the first of three or four columns counts the rows, and the third may hold vertices."""
    fields = rows[0][1]
    if len(fields) not in (3, 4) or ("." in fields[2] and fields[1].isdecimal()):
        return False
    first = 0 if fields[0] == "0" else 1
    return all(row[:1] == [str(n)] for n, (_, row) in enumerate(rows, first))


def _unnamed_columns(rows: Sequence[Row]) -> Columns:
    """The layout of a table with no header: two vertices, a weight, and a fourth column such as a time."""
    width = len(rows[0][1])
    if width == 4 and all(field in ("0", "1", "") for _, row in rows for field in row):
        return Columns()  # This is a matrix that is not whole, and will be refused.
    if width != 4 or any(len(row) != 4 for _, row in rows):
        return Columns()
    warn("ignoring the fourth column of the edges, and taking the third for weights: a header can name them")
    return Columns(width=4)


def _first_comment(table: Table, pattern: re.Pattern[str]) -> re.Match[str] | None:
    """The first comment of this form, even if a spreadsheet has split it into cells."""
    texts = (" ".join(re.findall(r'[^\s,;"]+', line)) for _, line in table.comments)
    return next(filter(None, map(pattern.fullmatch, texts)), None)


def _apply_konect_banner(table: Table, kind: str, edges: _Edges) -> _Edges:
    """Believe the banner of the KONECT collection. In a bipartite list, each side counts from 1."""
    if kind == "asym":
        warn("the banner of the edges says that they are directed, but each is taken in both directions")
    if kind != "bip" or not len(edges.ends):
        return edges
    if edges.ends.dtype.kind != "i" or edges.ends.min() < 1:
        raise InputError("its banner says that it is bipartite, so each side's vertices must count from 1")
    sizes = _first_comment(table, _KONECT_SIZES)
    ends = edges.ends.copy()
    ends[1::2] += max(ends[::2].max(), int(sizes["left"]) if sizes else 0)
    return _Edges(ends, edges.weights)


def _declared_vertices(count: int, ends: np.ndarray) -> np.ndarray | None:
    """The vertices from 1, or else from 0, that a line of sizes declares. None if an edge has others."""
    if ends.dtype.kind != "i" or not len(ends) or ends.min() < 0:
        return None
    first = min(1, ends.min())
    if not ends.max() < first + count <= len(ends) + MAX_ISOLATED:
        return None
    return np.arange(first, first + count)


def _read_below_sizes(rows: Sequence[Row], *, expected: bool) -> Network | None:
    """Read the edges below a line `vertices edges`, or `rows columns entries`. None if there is no such line.

    That line is known by its counts, and by being `expected` or by lacking the weight that all edges have.
    If it could as well be an edge, it is one, with a warning.
    """
    number, sizes = rows[0]
    if len(rows) < 2 or len(sizes) not in (2, 3) or not all(map(_COUNT.fullmatch, sizes)):
        return None
    if len(sizes) == 3 and sizes[0] != sizes[1]:
        return None
    listed = len(rows) - 1
    counted = int(sizes[-1]) == listed
    stands_out = len(sizes) == 2 and all(len(row) == 3 for _, row in islice(rows, 1, None))
    if not counted and not expected and not (stands_out and listed > 2):
        return None
    edges = _parse(rows[1:], Columns())
    only_loops = np.array_equal(edges.ends[::2], edges.ends[1::2])
    if counted and (expected or (stands_out and not only_loops)):
        vertices = _declared_vertices(int(sizes[0]), edges.ends)
        if vertices is not None:
            return edges.network(vertices)
    within = edges.ends.dtype.kind == "i" and edges.ends.max() <= int(sizes[0])
    if within and not only_loops:
        warn(
            f"line {number} of the edges, {' '.join(sizes)}, is read as an edge, but may count the vertices "
            f"and the edges, of which {listed} follow: remove it, or {_ADD_HEADER}"
        )
    return None


def _warn_of_default_header(table: Table) -> None:
    """pandas names columns 0, 1, … by default, and writes that on the first line.

    Many lists begin with the edge 0,1, so that passes if other edges reach both of its vertices.
    """
    number, fields = table.rows[0]
    if number > 1 or table.delimiter == " " or fields != [str(n) for n in range(len(fields))]:
        return
    reached = all(any(end in row[:2] for _, row in islice(table.rows, 1, None)) for end in "01")
    if len(table.rows) > 1 and (len(fields) > 2 or not reached):
        warn(
            f"line 1 of the edges, {','.join(fields)}, is read as an edge, but may be the header that pandas "
            f"writes by default: remove it, or {_ADD_HEADER}"
        )


def _parse_without_header(table: Table, rows: Sequence[Row]) -> _Edges:
    """Parse the `rows` of a table that are below its titles."""
    if columns := _commented_header(table, rows[0]):
        return _parse(rows, columns)
    edges = _parse(rows, _unnamed_columns(rows))
    if _may_begin_with_index(rows):
        doubt = f"the first column of the edges may count the rows, or hold vertices: {_ADD_HEADER}"
        if len(rows) == len(table.rows):
            raise InputError(doubt)
        warn(doubt)
    _warn_of_default_header(table)
    return edges


def read_edge_list(table: Table, *, has_size_line: bool = False) -> Network:
    """Read a table that has one edge in each row. `has_size_line` says that its name promises one."""
    banner = _first_comment(table, _KONECT_BANNER)
    place = _header_place(table.rows)
    rows = table.rows[_first_wide_row(table.rows) :]
    if place is not None:
        edges = _parse_below_header(table.rows, place)
    elif banner:
        edges = _parse(rows, _unnamed_columns(rows))
    elif network := _read_below_sizes(rows, expected=has_size_line):
        return network
    else:
        edges = _parse_without_header(table, rows)
    if banner:
        edges = _apply_konect_banner(table, banner["kind"], edges)
    return edges.network()
