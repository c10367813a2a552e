"""States from users' arrays."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from weylwalk.errors import InputError
from weylwalk.model.arguments import as_site, as_whole
from weylwalk.model.fields import listed
from weylwalk.model.lattice import Cells, Grid
from weylwalk.model.messages import brief
from weylwalk.model.state import Block, State


def as_numbers(name: str, values: ArrayLike) -> np.ndarray:
    try:
        array = np.asarray(listed(values) if isinstance(values, range) else values)
    except ValueError:
        raise InputError(f"{name} must form a rectangular array of numbers") from None
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} must be numbers, found {brief(values)}")
    return array


def as_amplitudes(values: ArrayLike, first: int = 0) -> np.ndarray:
    """They may be the rows of a longer array, from its row `first` on."""
    array = as_numbers("amplitudes", values)
    array = array.astype(np.complex128, copy=False)
    with np.errstate(all="ignore"):
        plainly_finite = np.isfinite(array.sum())
    if not plainly_finite and not np.isfinite(array).all():
        where = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        index = (*(first + row for row in where[:1]), *where[1:])
        raise InputError(f"amplitudes must be finite, found {array[where]} at index {index}")
    return array


def _sublattices(
    shape: tuple[int, ...], origin: Sequence[int] | None, spacing: int | None
) -> Iterator[tuple[Grid, Cells]]:
    """Those of an array (component, x, y, z), each with its cells in the array."""
    if not 1 <= (dimension := len(shape) - 1) <= 3 or not all(shape):
        raise InputError(f"the array must have the axes (component, x, y, z), found shape {shape}")
    corner = np.array([0] * dimension if origin is None else as_site("origin", origin, dimension))
    if (spacing := 2 if spacing is None else as_whole("spacing", spacing)) not in (1, 2):
        raise InputError(f"spacing must be 1 or 2, found {spacing}")
    for shift in product(range(2 // spacing), repeat=dimension):
        cells = tuple(slice(s, None, 2 // spacing) for s in shift)
        lengths = tuple(len(range(n)[c]) for n, c in zip(shape[1:], cells, strict=True))
        yield Grid(tuple((corner + shift).tolist()), (2,) * dimension, lengths), cells


def _of_array(blocks: list[Block], shape: tuple[int, ...], spacing: int | None) -> State:
    assumed = spacing is None and math.prod(shape[1:]) > 1
    return State(tuple(blocks), len(shape) - 1, shape[0], spacing_assumed=assumed)


def from_array(array: ArrayLike, origin: Sequence[int] | None = None, spacing: int | None = None) -> State:
    """A state from an array (component, x, y, z), whose first cell is the site `origin`.

    With spacing 2, the default, the array is one sublattice. With spacing 1 it covers every coordinate.
    """
    data, blocks = as_amplitudes(array), []
    for grid, cells in _sublattices(data.shape, origin, spacing):
        part = data[:, *cells]
        # A plane through the middle nearly always settles it.
        if part[:, part.shape[1] // 2 :][:, :1].any() or part.any():
            blocks.append(Block.of(grid, part))
    return _of_array(blocks, data.shape, spacing)


def from_reader(
    read: Callable[[Cells], np.ndarray],
    shape: tuple[int, ...],
    origin: Sequence[int] | None,
    spacing: int | None,
) -> State:
    """The same, for an array that stays where it is. `read` gives all the components of some cells."""

    def values(own: Cells, cells: Cells) -> np.ndarray:
        pairs = zip(own, cells, strict=True)
        return read(
            tuple(slice(o.start + o.step * c.start, o.start + o.step * c.stop, o.step) for o, c in pairs)
        )

    blocks = [Block(grid, partial(values, own)) for grid, own in _sublattices(shape, origin, spacing)]
    return _of_array([b for b in blocks if any(b.read(cells).any() for cells in b.pieces())], shape, spacing)
