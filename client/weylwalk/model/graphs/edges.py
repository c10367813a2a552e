"""From edges, however they are held, to a `Network`. docs/graphs.md states the treatment of each oddity."""

import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from weylwalk.errors import InputError, warn
from weylwalk.model.graphs.network import Label, Network
from weylwalk.model.messages import brief, is_one_line

MAX_LABEL = 100
MAX_WEIGHT = 1e12
_WHOLE = re.compile(r"([-+]?(?:0|[1-9][0-9]{0,17}))(?:\.0+)?")
_DIRECTED = "a walk needs each edge in both directions"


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


def _from_rows(rows: Sequence[Any]) -> Network:
    for n, row in enumerate(rows):
        if not isinstance(row, list | tuple) or len(row) not in (2, 3):
            raise InputError(
                f"entry {n} is {brief(row)}, and not [u, v] or [u, v, weight]; "
                "give an adjacency matrix as a SciPy sparse array"
            )
    ends = labels_of(end for row in rows for end in row[:2])
    weights = _weights([row[2] if len(row) == 3 else 1 for row in rows])
    if len(rows) == 3 and all(len(row) == 3 for row in rows) and {*ends.tolist(), *weights} <= {0, 1}:
        raise InputError("this may be an adjacency matrix or three weighted edges: give a SciPy sparse array")
    return from_ends(ends, weights)


def _from_sparse(matrix: Any) -> Network:
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind not in "biuf":
        raise InputError(f"an adjacency matrix must be square and real, found {matrix.dtype} {matrix.shape}")
    matrix = matrix.tocsr(copy=True)
    matrix.sum_duplicates()
    pattern = matrix != 0
    if (alone := (pattern > pattern.T).tocoo()).nnz:
        u, v = alone.row[0], alone.col[0]
        raise InputError(f"the matrix has ({u}, {v}) and not ({v}, {u}), but {_DIRECTED}: give A + A.T")
    entries = matrix.tocoo()
    once = (entries.row <= entries.col) & (entries.data != 0)
    return _joined(np.arange(matrix.shape[0]), entries.row[once], entries.col[once], entries.data[once] * 1.0)


def _from_networkx(graph: Any) -> Network:
    edges = list(graph.edges(data="weight", default=1))
    for u, v, _ in edges if graph.is_directed() else ():
        if not graph.has_edge(v, u):
            raise InputError(
                f"the graph has an arc from {brief(u)} to {brief(v)} and none back, but {_DIRECTED}: "
                "give graph.to_undirected()"
            )
    labels, places = labels_of(graph), {node: n for n, node in enumerate(graph)}
    if len(np.unique(labels)) < len(labels):
        raise InputError("two of the graph's nodes have the same label, such as 1 and '1': relabel them")
    ends = [*(places[end] for edge in edges for end in edge[:2]), *places.values()]
    return from_ends(labels[np.array(ends, int)], _weights([edge[2] for edge in edges]), len(labels))


def as_network(value: Any) -> Network:
    """From rows [u, v] or [u, v, weight], a NetworkX graph, or a SciPy sparse adjacency matrix."""
    if not isinstance(value, type):
        if hasattr(value, "is_directed") and hasattr(value, "edges"):
            return _from_networkx(value)
        if hasattr(value, "tocsr"):
            return _from_sparse(value)
        if hasattr(value, "__array__"):
            value = np.asarray(value)
            if value.dtype.kind == "i" and value.shape[1:] == (2,):
                return from_ends(value.astype(np.int64, copy=False).ravel())
            value = value.tolist()
        if isinstance(value, Iterable) and not isinstance(value, str | bytes | range | dict):
            return _from_rows([row.tolist() if isinstance(row, np.ndarray) else row for row in value])
    raise InputError(
        f"must be a file, a list of pairs, a NetworkX graph or a SciPy sparse matrix; found {brief(value)}"
    )
