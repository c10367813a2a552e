"""The named groups, by their generators."""

from typing import Literal

import numpy as np

from weylwalk.errors import InputError
from weylwalk.model.graphs.groups import MAX_POINTS, Generator, Group

GroupName = Literal["cyclic", "dihedral", "symmetric", "free", "heisenberg"]
MAX_MODULUS = 10**9
"""Eight products of two residues then fit in 63 bits."""

_SIZES = {
    "cyclic": (2, MAX_MODULUS),
    "dihedral": (3, MAX_MODULUS),
    "heisenberg": (2, MAX_MODULUS),
    "symmetric": (2, MAX_POINTS),
    "free": (1, 8),
}
_SHEAR = ((1, 1), (0, 1))
_MATRICES: dict[str, dict[str, Generator]] = {
    "cyclic": {"a": _SHEAR},
    "dihedral": {"r": _SHEAR, "s": ((-1, 0), (0, 1))},
    "heisenberg": {
        "a": ((1, 1, 0), (0, 1, 0), (0, 0, 1)),
        "b": ((1, 0, 0), (0, 1, 1), (0, 0, 1)),
        "c": ((1, 0, 1), (0, 1, 0), (0, 0, 1)),
    },
}


def _symmetric(n: int) -> dict[str, Generator]:
    swaps = {f"s{i}": (*range(i - 1), i, i - 1, *range(i + 1, n)) for i in range(1, n)}
    return {**swaps, "c": tuple(np.roll(range(n), -1).tolist())}


def _free(rank: int) -> dict[str, Generator]:
    """Sanov's A = [[1, 2], [0, 1]] and B, its transpose, are free, and so are all the A^k·B·A^−k."""
    if rank <= 2:
        return dict(zip("ab"[:rank], [((1, 2), (0, 1)), ((1, 0), (2, 1))], strict=False))
    shifts = range(-(rank // 2), rank - rank // 2)
    return {
        name: ((1 + 4 * k, -8 * k * k), (2, 1 - 4 * k)) for name, k in zip("abcdfghi", shifts, strict=False)
    }


def named_group(name: GroupName, size: int | None) -> Group:
    """With no size, the groups of matrices are infinite, and the free group has the rank 2."""
    least, most = _SIZES[name]
    if size is None and name == "symmetric":
        raise InputError("the symmetric group needs a size: the number of points that it permutes")
    if size is not None and not least <= size <= most:
        raise InputError(f"the size of the {name} group must be from {least} to {most}, found {size}")
    if name in _MATRICES:
        return Group.of(_MATRICES[name], size)
    return Group.of((_free if name == "free" else _symmetric)(size or 2), None)
