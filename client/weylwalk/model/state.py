"""States: a few dense blocks of amplitudes, each on one sublattice."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from itertools import product
from typing import TYPE_CHECKING, Any, Literal, Protocol

import numpy as np

from weylwalk.errors import InputError
from weylwalk.model.arguments import as_bounds, as_flag, as_site, as_whole
from weylwalk.model.fields import MAX_COORDINATE, listed
from weylwalk.model.lattice import Bounds, Cells, Grid, Period, Reach, bounds_text, hull, tiles, wrap
from weylwalk.model.messages import brief
from weylwalk.units import size_text

if TYPE_CHECKING:
    import xarray

MAX_SPARSE_BYTES = 2**31
"""Scattered sites may fill this much with zeros; beyond it, they must be at least 1/64 of their block."""


@dataclass(frozen=True)
class Block:
    """Amplitudes on a grid. `read(cells)` gives an array (component, x, y, z) that must not be changed.

    The amplitudes may be in memory, in a store or on a GPU, or be computed on demand.
    """

    grid: Grid
    read: Callable[[Cells], np.ndarray]
    home: Literal["memory", "store", "elsewhere"] = "elsewhere"

    @classmethod
    def of(cls, grid: Grid, array: np.ndarray) -> "Block":
        return cls(grid, lambda cells: array[:, *cells], "memory")

    def pieces(self) -> Iterator[Cells]:
        """Cells that are quick to read in turn: whole planes from memory, and chunks from anywhere else."""
        shape = self.grid.shape
        planes = max(1, 2**18 * shape[0] // max(1, self.grid.size))
        return tiles(shape, (planes, *shape[1:]) if self.home == "memory" and self.grid.size else None)

    def load(self) -> np.ndarray:
        return self.read(tuple(slice(0, n) for n in self.grid.shape))

    def crop(self, bounds: Bounds | None) -> "Block":
        part = self.grid.crop(bounds)
        corner = self.grid.cells_of(part)

        def read(cells: Cells) -> np.ndarray:
            moved = (slice(c.start + o.start, c.stop + o.start) for c, o in zip(cells, corner, strict=True))
            return self.read(tuple(moved))

        return Block(part, read)


@dataclass(frozen=True, repr=False, eq=False)
class State:
    """ψ at time `t`. Sites outside the blocks hold zero, unless they are also outside `window`.

    `window` is None for a whole state. `start` is where the walker began, if it began at a known place.
    On a torus, `reach` says where it came from, which decides where the torus is opened to take moments.
    """

    blocks: tuple[Block, ...]
    dimension: int
    components: int
    dtype: np.dtype = field(default_factory=lambda: np.dtype(np.complex128))
    t: int = 0
    period: Period = None
    window: Bounds | None = None
    start: tuple[int, ...] | None = None
    reach: tuple[Reach, ...] | None = None
    spacing_assumed: bool = False
    """Whether this is an array whose cells were put 2 apart only because nothing else was said."""

    @property
    def size(self) -> int:
        """The number of sites held."""
        return sum(block.grid.size for block in self.blocks)

    @property
    def nbytes(self) -> int:
        return self.size * self.components * self.dtype.itemsize

    def tiles(self) -> Iterator[tuple[Grid, np.ndarray]]:
        """The amplitudes in pieces of a few megabytes."""
        for block in self.blocks:
            cells = list(tiles(block.grid.shape))
            arrays = (_ahead if block.home == "store" and len(cells) > 1 else map)(block.read, cells)
            yield from zip(map(block.grid.part, cells), arrays, strict=True)

    def norm(self) -> float:
        """Σ|ψ|² over the sites held: the total probability."""
        pieces = [(block, cells) for block in self.blocks for cells in block.pieces()]
        return math.fsum(squared_norm(block.read(cells)) for block, cells in pieces)

    def crop(self, bounds: Bounds | Mapping[str, tuple[int, int]]) -> "State":
        """The window inside `bounds`: per axis (first, last) or None, or by name, as in {"x": (0, 2)}."""
        bounds = as_bounds(bounds, self.dimension)
        blocks = tuple(part for block in self.blocks if (part := block.crop(bounds)).grid.size)
        window = tuple(
            (max(old[0], new[0]), min(old[1], new[1])) if old and new else old or new
            for old, new in zip(self.window or [None] * self.dimension, bounds, strict=True)
        )
        return replace(self, blocks=blocks, window=window)

    def at(self, site: Sequence[int]) -> np.ndarray:
        """The spinor at one site."""
        place = np.array(as_site("the site", site, self.dimension))
        if self.period is not None:
            place = wrap(place, np.array(self.period))
        limits = zip(place, self.window or [None] * self.dimension, strict=True)
        if any(limit and not limit[0] <= x <= limit[1] for x, limit in limits):
            raise InputError(f"the site {site} is outside the stored window {bounds_text(self.window or ())}")
        found = self.crop(tuple((int(x), int(x)) for x in place)).blocks
        return found[0].load().ravel().copy() if found else np.zeros(self.components, self.dtype)

    def sites(self) -> tuple[np.ndarray, np.ndarray]:
        """All sites held, as positions (N, d) and amplitudes (N, components)."""
        positions = np.empty((self.size, self.dimension), np.int64)
        amplitudes = np.empty((self.size, self.components), self.dtype)
        done = 0
        for grid, tile in self.tiles():
            positions[done : done + grid.size] = positions_of(grid)
            amplitudes[done : done + grid.size] = tile.reshape(self.components, -1).T
            done += grid.size
        return positions, amplitudes

    def load(self, *, copy: bool = False) -> "State":
        """The same state, held in memory. With `copy`, it shares none with this one."""
        copy = as_flag("copy", copy)
        arrays = (block.load() for block in self.blocks)
        owned = (array.copy() if copy and not array.flags.owndata else array for array in arrays)
        return replace(self, blocks=tuple(map(Block.of, (block.grid for block in self.blocks), owned)))

    def to_xarray(self) -> "xarray.DataArray":
        """ψ(component, x, y, z) on true coordinates, read only where it is indexed."""
        from weylwalk.analysis.labelled import state_array

        return state_array(self)

    def require_whole(self, purpose: str) -> None:
        if self.window is not None:
            raise InputError(
                f"{purpose} needs a whole state, but this one holds only the window "
                f"{bounds_text(self.window)}; run the job without [region]"
            )

    def require_sites(self) -> None:
        if not self.blocks:
            problem = f"holds no site in its window {bounds_text(self.window)}" if self.window else "is zero"
            raise InputError(f"the state at t = {self.t} {problem}")

    def __repr__(self) -> str:
        shapes = " + ".join("×".join(map(str, block.grid.shape)) for block in self.blocks) or "no"
        lattice = f"torus {list(self.period)}" if self.period else "infinite lattice"
        window = f", WINDOW {bounds_text(self.window)}" if self.window else ""
        return (
            f"<State t={self.t}: {shapes} sites, {self.components} components, {self.dtype}, "
            f"{lattice}, {size_text(self.nbytes)}{window}>"
        )


class Snapshots(Protocol):
    """A result. Where a state is wanted, it stands for its last snapshot."""

    def snapshot(self) -> State: ...


def as_state(value: object) -> State:
    if isinstance(value, State):
        return value
    if hasattr(value, "snapshot") and not isinstance(value, type):
        return value.snapshot()
    hint = "; pick one job of the batch, such as batch[0]" if hasattr(value, "parameters") else ""
    raise InputError(f"a state or a result is needed, found {brief(value)}{hint}")


def _ahead(read: Callable[[Cells], np.ndarray], cells: Sequence[Cells]) -> Iterator[np.ndarray]:
    """Like `map`, but the next two are read and checked while the caller works on this one."""
    with ThreadPoolExecutor(2) as pool:
        pending = deque(pool.submit(read, part) for part in cells[:2])
        for part in cells[2:]:
            pending.append(pool.submit(read, part))
            yield pending.popleft().result()
        yield from (future.result() for future in pending)


def squared_norm(array: np.ndarray) -> float:
    if array.dtype != np.complex128 or array.strides[-1] != array.itemsize:
        array = np.ascontiguousarray(array, np.complex128)
    parts = array.view(np.float64)
    if parts.shape[-1] > 2048:
        # One long running sum would lose the last digits, so it is taken in short runs.
        cut = parts.shape[-1] // 1024 * 1024
        runs = parts[..., :cut].reshape(*parts.shape[:-1], -1, 1024)
        return float(np.einsum("...i,...i", runs, runs).sum() + np.square(parts[..., cut:]).sum())
    return float(np.einsum("...i,...i", parts, parts).sum())


def positions_of(grid: Grid) -> np.ndarray:
    axes = np.meshgrid(*map(grid.coordinates, range(len(grid.shape))), indexing="ij", copy=False)
    return np.stack(axes, axis=-1).reshape(grid.size, len(axes))


def paste(state: State, target: np.ndarray, grid: Grid, period: Period = None) -> None:
    """Put the amplitudes that `state` has on `grid` into the zeros of `target`.

    With `period`, they are wrapped onto that torus, and those that land on one site add up.
    """
    extents = hull([block.grid for block in state.blocks])
    folds = period and any(hi - lo >= length for (lo, hi), length in zip(extents, period, strict=False))

    def overlap(source: Grid) -> tuple[list[np.ndarray], list[np.ndarray]]:
        taken, placed = [], []
        for axis, (origin, spacing, n) in enumerate(zip(grid.origin, grid.spacing, grid.shape, strict=True)):
            offsets = source.coordinates(axis) - origin
            index, rest = np.divmod(offsets % period[axis] if period else offsets, spacing)
            taken.append(np.flatnonzero((rest == 0) & (index >= 0) & (index < n)))
            placed.append(index[taken[-1]])
        return taken, placed

    for block in state.blocks:
        for cells in block.pieces():
            taken, placed = overlap(block.grid.part(cells))
            if not all(len(index) for index in taken):
                continue
            values = block.read(cells)[:, *_index(taken)]
            if folds:
                np.add.at(target, np.ix_(np.arange(len(target)), *placed), values)
            else:
                target[:, *_index(placed)] = values


def _index(axes: list[np.ndarray]) -> tuple[Any, ...]:
    """An outer index; slices where the cells are consecutive, since those copy far faster."""
    if all((np.diff(index) == 1).all() for index in axes):
        return tuple(slice(index[0], index[-1] + 1) for index in axes)
    return np.ix_(*axes)


def _numbers(name: str, values: Any) -> np.ndarray:
    try:
        array = np.asarray(listed(values) if isinstance(values, range) else values)
    except ValueError:
        raise InputError(f"{name} must form a rectangular array of numbers") from None
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} must be numbers, found {brief(values)}")
    return array


def _amplitudes(values: Any) -> np.ndarray:
    array = _numbers("amplitudes", values)
    array = array.astype(np.complex128, copy=False)
    with np.errstate(all="ignore"):
        plainly_finite = np.isfinite(array.sum())
    if not plainly_finite and not np.isfinite(array).all():
        where = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        raise InputError(f"amplitudes must be finite, found {array[where]} at index {where}")
    return array


def from_array(array: Any, origin: Sequence[int] | None = None, spacing: int | None = None) -> State:
    """A state from an array (component, x, y, z), whose first cell is the site `origin`.

    With spacing 2, the default, the array is one sublattice. With spacing 1 it covers every coordinate.
    """
    data = _amplitudes(array)
    dimension = data.ndim - 1
    if not 1 <= dimension <= 3 or not data.size:
        raise InputError(f"the array must have the axes (component, x, y, z), found shape {data.shape}")
    corner = np.array([0] * dimension if origin is None else as_site("origin", origin, dimension))
    assumed = spacing is None and data[0].size > 1
    if (spacing := 2 if spacing is None else as_whole("spacing", spacing)) not in (1, 2):
        raise InputError(f"spacing must be 1 or 2, found {spacing}")
    blocks = []
    for shift in product(range(2 // spacing), repeat=dimension):
        part = data[:, *(slice(s, None, 2 // spacing) for s in shift)]
        # A plane through the middle nearly always settles it.
        if part[:, part.shape[1] // 2 :][:, :1].any() or part.any():
            blocks.append(
                Block.of(Grid(tuple((corner + shift).tolist()), (2,) * dimension, part.shape[1:]), part)
            )
    return State(tuple(blocks), dimension, data.shape[0], spacing_assumed=assumed)


def from_sites(positions: Any, amplitudes: Any) -> State:
    """A state from whole coordinates (N, d) and their amplitudes (N, components)."""
    return gather(positions, amplitudes, lambda row: f"row {row}")


def gather(
    positions: Any,
    amplitudes: Any,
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
