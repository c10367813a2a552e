"""States: a few dense blocks of amplitudes, each on one sublattice."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Literal, Protocol

import numpy as np

from weylwalk.errors import InputError
from weylwalk.model.arguments import as_bounds, as_flag, as_site, as_whole
from weylwalk.model.fields import AXES
from weylwalk.model.lattice import Bounds, Cells, Grid, Period, Reach, bounds_text, hull, tiles, wrap
from weylwalk.model.messages import brief
from weylwalk.model.thumbnail import MOST_BYTES, thumbnail
from weylwalk.support.cards import card
from weylwalk.support.units import size_text

if TYPE_CHECKING:
    import xarray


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
    job: Mapping[str, object] | None = None
    """The keys of the job of whose result this is a snapshot, if they are known."""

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

    def coordinates(self, axis: int) -> np.ndarray:
        """Those that any block has along an axis: 0, 1 or 2."""
        if not 0 <= (axis := as_whole("axis", axis)) < self.dimension:
            raise InputError(f"axis must be from 0 to {self.dimension - 1}, found {axis}")
        return np.unique(
            np.concatenate([np.zeros(0, int), *(block.grid.coordinates(axis) for block in self.blocks)])
        )

    def _read(self, axes: Sequence[np.ndarray], cells: Cells) -> np.ndarray:
        if len(self.blocks) == 1:
            return np.array(self.blocks[0].read(cells[1:])[cells[0]])
        wanted = [x[c] for x, c in zip(axes, cells[1:], strict=True)]
        values = np.zeros((self.components, *map(len, wanted)), self.dtype)
        for block in self.crop(tuple((int(x[0]), int(x[-1])) for x in wanted)).blocks:
            index = np.ix_(*(np.searchsorted(x, block.grid.coordinates(a)) for a, x in enumerate(wanted)))
            values[np.s_[:,] + index] = block.load()
        return values[cells[0]]

    def to_xarray(self) -> "xarray.DataArray":
        """ψ(component, x, y, z) on true coordinates, read only where it is indexed.

        Where blocks interleave, the coordinates are their union, and what is not a site holds 0.
        """
        from weylwalk.model.lazy import lazy_array

        axes = list(map(self.coordinates, range(self.dimension)))
        coordinates = {"component": np.arange(self.components), **dict(zip(AXES, axes, strict=False))}
        attributes = attributes_of(self.t, self.window, self.period)
        return lazy_array("psi", coordinates, self.dtype, partial(self._read, axes), attributes)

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

    def _repr_html_(self) -> str:
        rows = {
            "sites": " + ".join(" × ".join(map(str, block.grid.shape)) for block in self.blocks) or "none",
            "components": f"{self.components}, {self.dtype}",
            "lattice": f"torus {list(self.period)}" if self.period else "infinite",
            "window": bounds_text(self.window) if self.window else "",
            "size": size_text(self.nbytes),
        }
        png = None
        if self.blocks and self.nbytes <= MOST_BYTES[self.blocks[0].home]:
            png, shown = thumbnail([block.grid for block in self.blocks], self.tiles())
            rows["picture"] = f"probability over {' and '.join(AXES[axis] for axis in shown)}"
        elif self.blocks:
            rows["picture"] = "too large to read in passing: use ww.plot"
        return card(f"State at t = {self.t}", rows, png=png)


def attributes_of(t: int, window: Bounds | None, period: Period) -> dict[str, object]:
    """For a labelled array over the sites."""
    attributes: dict[str, object] = {"t": t}
    attributes |= {"window": bounds_text(window)} if window else {}
    return attributes | ({"period": list(period)} if period else {})


class Snapshots(Protocol):
    """A result. Where a state is wanted, it stands for its last snapshot."""

    def snapshot(self) -> State: ...


def as_state(value: object) -> State:
    if isinstance(value, State):
        return value
    if hasattr(value, "snapshot") and not isinstance(value, type):
        if isinstance(state := value.snapshot(), State):
            return state
        raise InputError("a state on a lattice is needed, and this walk is on a group or a graph")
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
            values = block.read(cells)[:, *outer_index(taken)]
            if folds:
                np.add.at(target, np.ix_(np.arange(len(target)), *placed), values)
            else:
                target[:, *outer_index(placed)] = values


def outer_index(axes: list[np.ndarray]) -> tuple[slice | np.ndarray, ...]:
    """Slices where the cells are evenly spaced, since those copy far faster."""
    gaps = [int(index[1] - index[0]) if len(index) > 1 else 1 for index in axes]
    if all(gap > 0 and (np.diff(index) == gap).all() for index, gap in zip(axes, gaps, strict=True)):
        return tuple(slice(index[0], index[-1] + 1, gap) for index, gap in zip(axes, gaps, strict=True))
    return np.ix_(*axes)
