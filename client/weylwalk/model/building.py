"""States from users' arrays and lists of sites."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from weylwalk.errors import InputError
from weylwalk.model.arguments import as_site, as_whole
from weylwalk.model.fields import MAX_COORDINATE, listed
from weylwalk.model.lattice import Cells, Grid, Period, bounds_text, wrap
from weylwalk.model.messages import brief
from weylwalk.model.state import Block, State
from weylwalk.support.units import size_text

MAX_SPARSE_BYTES = 2**31
"""Scattered sites may fill this much with zeros; beyond it, they must be at least 1/64 of their block."""


def _numbers(name: str, values: ArrayLike) -> np.ndarray:
    try:
        array = np.asarray(listed(values) if isinstance(values, range) else values)
    except ValueError:
        raise InputError(f"{name} must form a rectangular array of numbers") from None
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} must be numbers, found {brief(values)}")
    return array


def _amplitudes(values: ArrayLike) -> np.ndarray:
    array = _numbers("amplitudes", values)
    array = array.astype(np.complex128, copy=False)
    with np.errstate(all="ignore"):
        plainly_finite = np.isfinite(array.sum())
    if not plainly_finite and not np.isfinite(array).all():
        where = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        raise InputError(f"amplitudes must be finite, found {array[where]} at index {where}")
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
    data, blocks = _amplitudes(array), []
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


def from_sites(positions: ArrayLike, amplitudes: ArrayLike) -> State:
    """A state from whole coordinates (N, d) and their amplitudes (N, components)."""
    return gather(positions, amplitudes, lambda row: f"row {row}")


def gather(
    positions: ArrayLike,
    amplitudes: ArrayLike,
    name_row: Callable[[int], str],
    period: Period = None,
    body_centred: bool = False,
) -> State:
    """Sort sites into blocks by parity. Errors name the row at fault through `name_row`."""
    values, sites = _amplitudes(amplitudes), _numbers("positions", positions)
    values, sites = (a[:, None] if a.ndim == 1 else a for a in (values, sites))
    if sites.ndim != 2 or values.ndim != 2 or len(sites) != len(values) or not 1 <= sites.shape[1] <= 3:
        raise InputError(
            "positions must have shape (N, dimension) and amplitudes (N, components), "
            f"found {sites.shape} and {values.shape}"
        )
    if sites.dtype.kind not in "iuf":
        raise InputError(f"positions must be whole numbers, found an array of {sites.dtype}")

    def refuse(rows: np.ndarray, problem: str) -> None:
        if rows.any():
            row = int(rows.argmax())
            raise InputError(f"{name_row(row)}: the site {tuple(given[row].tolist())} {problem}")

    given, dimension = sites, sites.shape[1]
    whole = (np.abs(sites.astype(float)) <= MAX_COORDINATE) & (sites == np.round(sites))
    refuse(~whole.all(axis=1), f"must have whole coordinates of size at most {MAX_COORDINATE:.0e}")
    given = sites = sites.astype(np.int64)
    if period is not None and len(period) == dimension:
        sites = wrap(sites, np.array(period))
    classes = (sites % 2) @ (1 << np.arange(dimension))
    if body_centred:
        off = (classes != 0) & (classes != 2**dimension - 1) & values.any(axis=1)
        refuse(off, "is not on the lattice: coordinates must be all even or all odd")
    blocks = []
    for parity in np.unique(classes):
        rows = np.flatnonzero(classes == parity)
        origin = sites[rows].min(axis=0)
        cells = (sites[rows] - origin) // 2
        grid = Grid(tuple(origin.tolist()), (2,) * dimension, tuple((cells.max(axis=0) + 1).tolist()))
        size = grid.size * values.shape[1] * 16
        if size > MAX_SPARSE_BYTES and grid.size > 64 * len(rows):
            raise InputError(
                f"the sites are too far apart: {bounds_text(grid.bounds)} makes a block of "
                f"{size_text(size)}, and the limit is {size_text(MAX_SPARSE_BYTES)}; "
                "submit distant parts as separate jobs"
            )
        flat = np.ravel_multi_index(tuple(cells.T), grid.shape)
        order = np.argsort(flat, kind="stable")
        if len(again := np.flatnonzero(np.diff(flat[order]) == 0)):
            first, second = (int(rows[order[again[0] + i]]) for i in (0, 1))
            refuse(np.arange(len(sites)) == second, f"repeats the site of {name_row(first)}")
        if values[rows].any():
            data = np.zeros((values.shape[1], grid.size), np.complex128)
            data[:, flat] = values[rows].T
            blocks.append(Block.of(grid, data.reshape(-1, *grid.shape)))
    return State(tuple(blocks), dimension, values.shape[1])
