"""From edges, however they are held, to a `Network`. docs/graphs.md states the treatment of each oddity."""

import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from weylwalk.errors import InputError, warn
from weylwalk.model.graphs.columns import columns_by_name, names_an_end
from weylwalk.model.graphs.network import Label, Network
from weylwalk.model.messages import brief, is_one_line

MAX_LABEL = 100
MAX_WEIGHT = 1e12
_WHOLE = re.compile(r"([-+]?(?:0|[1-9][0-9]{0,17}))(?:\.0+)?")
_DIRECTED = "a walk needs each edge in both directions"
_FORMS = "a file, a list of pairs, a DataFrame, a NetworkX graph or an adjacency matrix"


def label_of(value: object) -> Label:
    """A whole number or text. A tuple, as NetworkX has for grids, stands for its text: "(0, 1)"."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, str):
        if whole := _WHOLE.fullmatch(value):
            return int(whole[1])
        if 0 < len(value) <= MAX_LABEL and is_one_line(value):
            return unicodedata.normalize("NFC", value)
    elif isinstance(value, list | tuple) and 0 < len(value) <= MAX_LABEL:
        if all(isinstance(part, str | numbers.Real) for part in value):
            return label_of(str(tuple(map(label_of, value))))
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        with suppress(ValueError, OverflowError):
            if (number := int(value)) == value and abs(number) < 10**18:  # type: ignore[call-overload]
                return number
    raise InputError(
        f"a vertex is a whole number, or one line of at most {MAX_LABEL} letters; found {brief(value)}"
    )


def labels_of(values: Iterable[object]) -> np.ndarray:
    """Integers if all of them are, and otherwise text."""
    labels = [v if type(v) is int and abs(v) < 10**18 else label_of(v) for v in values]
    return np.array(
        list(map(str, labels)) if any(isinstance(v, str) for v in labels) else labels or np.zeros(0, int)
    )


def _loop_weights(labels: np.ndarray, at: np.ndarray, weights: np.ndarray) -> np.ndarray:
    if len(wrong := np.flatnonzero(~((weights >= 0) & (weights <= MAX_WEIGHT)))):
        raise InputError(
            f"the loop at {brief(labels[at[wrong[0]]].item())} has the weight {weights[wrong[0]]:g}; "
            f"it must be from 0 to {MAX_WEIGHT:.0e}"
        )
    loops = np.zeros(len(labels))
    loops[at] = weights
    if len(wrong := np.flatnonzero(loops[at] != weights)):
        raise InputError(f"the loop at {brief(labels[at[wrong[0]]].item())} is given with two weights")
    return loops


def _joined(labels: np.ndarray, tails: np.ndarray, heads: np.ndarray, weights: np.ndarray | None) -> Network:
    """The ends of each edge are indices of `labels`."""
    from scipy.sparse import coo_array

    if not len(tails):
        raise InputError("the graph has no edges")
    looped, count = tails == heads, len(labels)
    own = np.ones(looped.sum()) if weights is None else weights[looped]
    loops = _loop_weights(labels, tails[looped], own)
    if weights is not None and (weights[~looped] != 1).any():
        warn("only loops have weights: those of the other edges are ignored")
    ends = tails[~looped].astype(np.int32), heads[~looped].astype(np.int32)
    given = coo_array((np.ones(len(ends[0]), bool), ends), (count, count)).tocsr()
    both = given + given.T
    both.sort_indices()
    # A list of every edge in both directions is a way to write a graph, and no slip.
    repeats = len(ends[0]) - (both.nnz if given.nnz == both.nnz else both.nnz // 2)
    if repeats := repeats + len(own) - len(np.unique(tails[looped])):
        warn(f"each edge counts once, in both directions: {repeats} of those given repeat an earlier one")
    plain = labels.dtype.kind == "i" and (labels[0], labels[-1]) == (0, count - 1)
    network = Network(both.indptr.astype(np.int32), both.indices.astype(np.int32), None if plain else labels)
    return network.with_loops(loops)


def from_ends(ends: np.ndarray, weights: np.ndarray | None = None, isolated: int = 0) -> Network:
    """`ends` has the labels u, v of each edge in turn, and then those of some `isolated` vertices."""
    if ends.dtype.kind == "i" and len(ends) and ends.min() >= 0 and ends.max() < 2 * len(ends):
        used = np.zeros(ends.max() + 1, bool)
        used[ends] = True
        labels, places = np.flatnonzero(used), (used.cumsum(dtype=np.int32) - 1)[ends]
    else:
        labels, places = np.unique(ends, return_inverse=True)
    edges = places[: len(ends) - isolated]
    return _joined(labels, edges[::2], edges[1::2], weights)


def _weights(values: Sequence[object]) -> np.ndarray:
    for value in values:
        if not isinstance(value, numbers.Real) or not -1e300 < value < 1e300:  # type: ignore[operator]
            raise InputError(f"a weight must be a finite number, found {brief(value)}")
    return np.array(values, float)


def is_small_adjacency(table: np.ndarray) -> bool:
    """Whether a 3 × 3 table of numbers is an adjacency matrix, and not three weighted edges.

    A symmetric table with a diagonal of zeros makes no sense as edges: its second row would repeat
    the first, and its third would have the weight 0. Nor can a vertex be a fraction.
    """
    if not np.array_equal(table, table.T):
        return False
    ends = table[:, :2]
    return not table.diagonal().any() or not np.array_equal(ends, ends.round())


def may_be_adjacency(table: np.ndarray) -> bool:
    """Whether a square table of numbers looks like an adjacency matrix: symmetric, or all 0 and 1."""
    symmetric = np.allclose(table, table.T, rtol=1e-6, atol=0, equal_nan=True)
    return symmetric or bool(np.isin(table, (0, 1)).all())


def _from_square(table: np.ndarray) -> Network:
    """From a dense square that is too wide for rows of edges."""
    if not may_be_adjacency(table):
        raise InputError(
            f"the {len(table)} × {len(table)} table is not symmetric, so it is no adjacency matrix: "
            "give A + A.T, or if its rows are edges, only [u, v] or [u, v, weight] of each"
        )
    return from_adjacency(table)


def _square_table(rows: Sequence[Any]) -> np.ndarray | None:
    """The rows as an array, if they form a square of numbers with a side of at least 3."""
    if len(rows) < 3 or not all(isinstance(row, list | tuple) and len(row) == len(rows) for row in rows):
        return None
    if not all(isinstance(entry, numbers.Real) for row in rows for entry in row):
        return None
    with suppress(OverflowError):
        return np.array(rows, float)
    return None


def _from_edge_rows(rows: Sequence[Any]) -> Network:
    """From rows [u, v], [u, v, weight], or [u, v, attributes] as `graph.edges(data=True)` gives them."""
    for n, row in enumerate(rows):
        if not isinstance(row, list | tuple) or len(row) not in (2, 3):
            advice = "; if each column is an edge, give the transpose" if len(rows) == 2 else ""
            raise InputError(
                f"entry {n} is {brief(row)}, and not [u, v], [u, v, weight] "
                f"or a row of a square adjacency matrix{advice}"
            )
    ends = labels_of(end for row in rows for end in row[:2])
    thirds = (row[2] if len(row) == 3 else 1 for row in rows)
    weights = _weights([third.get("weight", 1) if isinstance(third, dict) else third for third in thirds])
    return from_ends(ends, weights)


def _from_rows(rows: Sequence[Any]) -> Network:
    """From rows that are edges, or that form an adjacency matrix."""
    table = _square_table(rows)
    if table is None:
        return _from_edge_rows(rows)
    if len(table) > 3 or is_small_adjacency(table):
        return _from_square(table)
    if np.isin(table, (0, 1)).all():
        raise InputError("this may be an adjacency matrix or three weighted edges: give a SciPy sparse array")
    if may_be_adjacency(table):
        warn("the rows are read as three weighted edges; if they are a matrix, give a SciPy sparse array")
    return _from_edge_rows(rows)


def from_adjacency(matrix: Any, labels: np.ndarray | None = None) -> Network:
    """Make the graph of a dense or sparse adjacency matrix. Without `labels`, its rows count from 0."""
    from scipy.sparse import csr_array

    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind not in "biuf":
        raise InputError(f"an adjacency matrix must be square and real, found {matrix.dtype} {matrix.shape}")
    if isinstance(matrix, np.ndarray) and matrix.dtype.kind == "f":
        matrix = matrix.astype(float, copy=False)  # SciPy has no sparse arrays in half precision.
    matrix = csr_array(matrix, copy=True)
    matrix.sum_duplicates()
    if not np.isfinite(matrix.data).all():
        raise InputError(
            "the adjacency matrix has an entry that is not finite: write 0 where there is no edge"
        )
    names = np.arange(matrix.shape[0]) if labels is None else labels
    pattern = matrix != 0
    if (alone := (pattern > pattern.T).tocoo()).nnz:
        u = brief(names[alone.row[0]].item())
        v = brief(names[alone.col[0]].item())
        raise InputError(f"the matrix has ({u}, {v}) and not ({v}, {u}), but {_DIRECTED}: give A + A.T")
    entries = matrix.tocoo()
    once = (entries.row <= entries.col) & (entries.data != 0)
    tails = entries.row[once]
    heads = entries.col[once]
    weights = entries.data[once] * 1.0
    if labels is None:
        return _joined(names, tails, heads, weights)
    ordered, places = np.unique(labels, return_inverse=True)
    if len(ordered) < len(labels):
        raise InputError("two rows of the adjacency matrix have the same label: rename one")
    return _joined(ordered, places[tails], places[heads], weights)


def from_networkx(graph: Any) -> Network:
    """Make the graph of a NetworkX graph, with its isolated nodes and the weights of its loops."""
    edges = list(graph.edges(data="weight", default=1))
    for u, v, _ in edges if graph.is_directed() else ():
        if not graph.has_edge(v, u):
            raise InputError(
                f"the graph has an arc from {brief(u)} to {brief(v)} and none back, but {_DIRECTED}: "
                "make it undirected, as graph.to_undirected() of NetworkX does"
            )
    labels, places = labels_of(graph), {node: n for n, node in enumerate(graph)}
    if len(np.unique(labels)) < len(labels):
        raise InputError("two of the graph's nodes have the same label, such as 1 and '1': relabel them")
    ends = [*(places[end] for edge in edges for end in edge[:2]), *places.values()]
    return from_ends(labels[np.array(ends, int)], _weights([edge[2] for edge in edges]), len(labels))


def _from_named_columns(names: Sequence[object], rows: Sequence[Any]) -> Network:
    """From a table with a header. If the names do not say where the vertices are, they come first."""
    header = [str(name) for name in names]
    in_order = len(header) == 3 and all(map(names_an_end, header[:2]))
    if in_order and all(isinstance(row[2], numbers.Real) for row in rows):
        return _from_edge_rows(rows)
    columns = columns_by_name(header)
    if columns is None:
        if len(names) > 3 and len(names) != len(rows):
            raise InputError(f"name the two columns of {brief(names)} that hold vertices source and target")
        return _from_rows(rows)
    if columns.direction is not None and any(
        str(row[columns.direction]).lower() == "directed" for row in rows
    ):
        warn("the column 'type' says that edges are directed, but each is taken in both directions")
    used = columns.ends if columns.weight is None else (*columns.ends, columns.weight)
    return _from_edge_rows([[row[column] for column in used] for row in rows])


def _from_data_frame(frame: Any) -> Network:
    """From a pandas table of edges, or an adjacency matrix whose rows and columns have the same labels."""
    names = list(frame.columns)
    values = np.asarray(frame)
    square = len(names) == len(values) and hasattr(frame, "index")
    if square and [str(name) for name in names] == [str(name) for name in frame.index]:
        # A small table of edges with pandas's default names has the same labels on both sides too.
        unnamed = len(names) <= 3 and names == list(range(len(names)))
        return _from_array(values) if unnamed else from_adjacency(values, labels_of(names))
    if len(names) == 2 and values.dtype.kind == "i":
        return _from_array(values)
    # Column by column, large whole numbers are not rounded to the type of the weights.
    columns = [np.asarray(frame[name]).tolist() for name in names]
    return _from_named_columns(names, list(zip(*columns, strict=True)))


def _from_array(array: np.ndarray) -> Network:
    if array.dtype.names and array.ndim == 1:
        return _from_named_columns(array.dtype.names, array.tolist())
    if array.ndim == 0:
        raise InputError(f"must be {_FORMS}; found {brief(array.tolist())}")
    if array.dtype.kind == "i" and array.shape[1:] == (2,):
        return from_ends(array.astype(np.int64, copy=False).ravel())
    square = array.shape == (len(array), len(array))
    if square and (array.dtype.kind == "b" or (len(array) > 3 and array.dtype.kind in "iufc")):
        return _from_square(array)
    return _from_rows([row.tolist() if isinstance(row, np.ndarray) else row for row in array.tolist()])


def has_named_columns(value: object) -> bool:
    """Whether this is a DataFrame or a structured array, whose meaning may rest on its columns' names."""
    names = getattr(getattr(value, "dtype", None), "names", None)
    return hasattr(value, "__array__") and bool(names or hasattr(value, "columns"))


def edge_rows(network: Network) -> list[list[Label | float]]:
    """List a graph as rows that `as_network` reads back. An isolated vertex gets a loop of weight 0."""
    names = network.names
    tails = np.arange(network.vertices).repeat(network.degrees)
    once = tails < network.heads
    rows = np.column_stack([names[tails[once]], names[network.heads[once]]]).tolist()
    loops = np.zeros(network.vertices) if network.loops is None else network.loops
    for vertex in np.flatnonzero((loops > 0) | (network.degrees == 0)):
        rows.append([names[vertex].item(), names[vertex].item(), loops[vertex].item()])
    return rows


def as_network(value: Any) -> Network:
    """Make a graph from rows of edges, a DataFrame, a NetworkX graph or an adjacency matrix."""
    if not isinstance(value, type):
        # A DataFrame comes first, because each of its columns is an attribute.
        if hasattr(value, "columns") and hasattr(value, "__array__"):
            return _from_data_frame(value)
        if hasattr(value, "is_directed") and hasattr(value, "edges"):
            return from_networkx(value)
        if hasattr(value, "tocsr"):
            return from_adjacency(value)
        if hasattr(value, "__array__"):
            return _from_array(np.asarray(value))
        if isinstance(value, Iterable) and not isinstance(value, str | bytes | range | dict):
            return _from_rows([row.tolist() if isinstance(row, np.ndarray) else row for row in value])
    raise InputError(f"must be {_FORMS}; found {brief(value)}")
