"""Adjacency matrices and arrays of edges in the files of Matrix Market, NumPy, SciPy and MATLAB."""

import io
import math
import re
import zlib
from collections.abc import Collection
from typing import IO, Any, Literal

import numpy as np

from weylwalk.errors import InputError
from weylwalk.files.graphs import archives
from weylwalk.files.graphs.archives import open_zip, parsing, require_small
from weylwalk.files.graphs.numbered import require_plausible_size
from weylwalk.files.npz_rows import Header
from weylwalk.model.graphs.columns import names_an_end, names_the_weight
from weylwalk.model.graphs.edges import as_network, from_adjacency
from weylwalk.model.graphs.network import Network
from weylwalk.model.messages import brief

_USUAL_NAMES = ("edges", "edge_list", "edgelist", "adjacency", "adj", "a", "problem")
_NO_ENTRY = re.compile(
    r"^(?![ \t]*+(?:[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?(?:[ \t]++|$)){0,4}$).*", re.M | re.ASCII
)
_MAT_HEADER_BYTES = 128
_MAT_COMPRESSED = 15


def read_matrix_market(text: str) -> Network:
    """Read a Matrix Market file, whose vertices count from 1. Its banner may have one `%` or two."""
    import scipy.io

    banner, _, body = text.lstrip().partition("\n")
    # SciPy would cut a fraction short in a file of integers.
    words = banner.lower().replace("integer", "real").lstrip("% ").split()[1:]
    body = re.sub(r"^[ \t]*%.*", "", body, flags=re.M)
    # SciPy ignores what follows a number, so it would read 0,5 as 0.
    if wrong := _NO_ENTRY.search(body):
        line = text.count("\n") - body.count("\n", wrong.start()) + 1
        raise InputError(f"line {line}: {brief(wrong[0])} is not an entry of a Matrix Market file")
    data = f"%%MatrixMarket {' '.join(words)}\n{body}\n".encode()
    with parsing("Matrix Market"):
        rows, columns, entries, *_ = scipy.io.mminfo(io.BytesIO(data))
        if entries > len(data):
            raise InputError(f"its size line declares {entries} entries, far more than it has")
        require_plausible_size(max(rows, columns), entries)
        matrix = scipy.io.mmread(io.BytesIO(data))
    return from_adjacency(matrix, np.arange(1, rows + 1))


def _array(file: IO[bytes]) -> np.ndarray:
    header = Header.of(file)
    if header.dtype.hasobject:
        raise InputError("it holds pickled objects, which are never loaded: save an array of numbers or text")
    require_small(max(header.nbytes, math.prod(header.shape)))
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def read_npy(data: bytes) -> Network:
    """Read an NPY file of edges, or of an adjacency matrix."""
    with parsing("NPY"):
        array = _array(io.BytesIO(data))
    return as_network(array)


def _chosen(names: Collection[str]) -> str:
    """Which of a file's arrays holds the graph."""
    candidates = [name for name in names if len(names) == 1 or name.lower() in _USUAL_NAMES]
    if len(candidates) != 1:
        raise InputError(
            f"it must hold one array, or one named 'edges' or 'adjacency'; found {brief(list(names))}"
        )
    return candidates[0]


def _checked_sparse(matrix: Any) -> Any:
    """SciPy trusts the indices of a stored matrix, and would read past the end of a damaged one."""
    require_plausible_size(max(matrix.shape), matrix.data.size)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def read_npz(data: bytes) -> Network:
    """Read what `scipy.sparse.save_npz` wrote, or an NPZ file with an array or the columns of the edges."""
    import scipy.sparse

    with parsing("NPZ"), open_zip(data) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist()]

        def member(name: str) -> np.ndarray:
            with archive.open(f"{name}.npy") as file:
                return _array(file)

        if {"format", "shape", "data"} <= set(names):
            for name in names:
                member(name)  # Each is checked before SciPy reads it.
            graph = _checked_sparse(scipy.sparse.load_npz(io.BytesIO(data)))
        elif sum(map(names_an_end, names)) == 2:
            columns = [name for name in names if names_an_end(name) or names_the_weight(name)]
            arrays = {name: member(name) for name in columns}
            fields = [(name, array.dtype) for name, array in arrays.items()]
            graph = np.rec.fromarrays(list(arrays.values()), dtype=fields)
        else:
            graph = member(_chosen(names))
    return as_network(graph)


def _require_small_mat(data: bytes) -> None:
    """Measure the compressed variables of a MAT file. SciPy would expand them without a bound."""
    order: Literal["little", "big"] = "little" if data[126:128] == b"IM" else "big"
    place = _MAT_HEADER_BYTES
    total = 0
    while place < len(data):
        kind = int.from_bytes(data[place : place + 4], order)
        end = place + 8 + int.from_bytes(data[place + 4 : place + 8], order)
        if kind == _MAT_COMPRESSED:
            room = archives.MAX_BYTES - total
            total += len(zlib.decompressobj().decompress(data[place + 8 : end], room + 1))
            require_small(total)
        place = end


def read_mat(data: bytes) -> Network:
    """Read a MAT file of edges or of an adjacency matrix, which may be SuiteSparse's `Problem.A`."""
    import scipy.io
    import scipy.sparse

    with parsing("MAT"):
        version = scipy.io.matlab.matfile_version(io.BytesIO(data))[0]
        if version == 2:
            raise InputError("it is in MATLAB's format 7.3, which is not read: save it with -v7")
        if version == 1:
            _require_small_mat(data)
        classes = {name: kind for name, _, kind in scipy.io.whosmat(io.BytesIO(data))}
        name = _chosen(classes)
        if classes[name] in ("cell", "char", "struct", "object", "opaque", "function") and name != "Problem":
            raise InputError(f"{brief(name)} is not a matrix of numbers: save adjacency(G) of a MATLAB graph")
        graph = scipy.io.loadmat(io.BytesIO(data), variable_names=[name])[name]
        if classes[name] == "struct":
            graph = graph["A"].item()
        if scipy.sparse.issparse(graph):
            graph = _checked_sparse(graph)
    return as_network(graph)
