"""States from lists of sites. A list is gone through piece by piece, so it need not fit in memory."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from weylwalk.errors import InputError
from weylwalk.model.building import as_amplitudes, as_numbers
from weylwalk.model.fields import MAX_COORDINATE
from weylwalk.model.lattice import Grid, Period, bounds_text, wrap
from weylwalk.model.state import Block, State
from weylwalk.support.units import size_text

MAX_SPARSE_BYTES = 2**31
"""Scattered sites may fill this much with zeros; beyond it, they must be at least 1/64 of their block."""

Pieces = Callable[[], Iterable[tuple[ArrayLike, ArrayLike]]]
"""Gives, as often as it is called, positions (site, axis) and amplitudes (site, component) in turn."""


class Room(Protocol):
    """An array (component, x, y, z) that is zero at first."""

    def view(self) -> np.ndarray:
        """To be dropped after each use."""

    def block(self, grid: Grid) -> Block: ...


class InMemory:
    def __init__(self, shape: tuple[int, ...], dtype: type) -> None:
        self._array: np.ndarray = np.zeros(shape, dtype)

    def view(self) -> np.ndarray:
        return self._array

    def block(self, grid: Grid) -> Block:
        return Block.of(grid, self._array)


class _Piece(NamedTuple):
    """Consecutive rows of the list, from the row `first`. The `sites` are those `given`, wrapped."""

    first: int
    given: np.ndarray
    sites: np.ndarray
    values: np.ndarray
    parities: np.ndarray

    def sublattices(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each parity, with its rows in this piece."""
        for parity in np.flatnonzero(np.bincount(self.parities)).tolist():
            yield parity, np.flatnonzero(self.parities == parity)


@dataclass
class _Sublattice:
    """What has been seen of one parity so far."""

    corners: list[np.ndarray] = field(default_factory=list)
    count: int = 0

    def note(self, sites: np.ndarray) -> None:
        self.corners += [sites.min(axis=0), sites.max(axis=0)]
        self.count += len(sites)

    def grid(self, components: int) -> Grid:
        low, high = np.min(self.corners, axis=0), np.max(self.corners, axis=0)
        grid = Grid(tuple(low.tolist()), (2,) * len(low), tuple(((high - low) // 2 + 1).tolist()))
        if (size := grid.size * components * 16) > MAX_SPARSE_BYTES and grid.size > 64 * self.count:
            raise InputError(
                f"the sites are too far apart: {bounds_text(grid.bounds)} makes a block of "
                f"{size_text(size)}, and the limit is {size_text(MAX_SPARSE_BYTES)}; "
                "submit distant parts as separate jobs"
            )
        return grid


@dataclass(frozen=True)
class Gathering:
    """Sorts sites into blocks by parity. Errors name the row at fault through `name_row`."""

    name_row: Callable[[int], str] = "row {}".format
    period: Period = None
    body_centred: bool = False
    room: Callable[[tuple[int, ...], type], Room] = InMemory

    def _error(self, row: int, site: np.ndarray, problem: str) -> InputError:
        return InputError(f"{self.name_row(row)}: the site {tuple(site.tolist())} {problem}")

    def _piece(self, first: int, positions: ArrayLike, amplitudes: ArrayLike) -> _Piece:
        values, given = as_amplitudes(amplitudes, first), as_numbers("positions", positions)
        values, given = (a[:, None] if a.ndim == 1 else a for a in (values, given))
        if given.ndim != 2 or values.ndim != 2 or len(given) != len(values) or not 1 <= given.shape[1] <= 3:
            raise InputError(
                "positions must have shape (N, dimension) and amplitudes (N, components), "
                f"found {given.shape} and {values.shape}"
            )
        if given.dtype.kind not in "iuf":
            raise InputError(f"positions must be whole numbers, found an array of {given.dtype}")

        def refuse(wrong: np.ndarray, problem: str) -> None:
            if wrong.any():
                raise self._error(first + (row := int(wrong.argmax())), given[row], problem)

        whole = (np.abs(given.astype(float)) <= MAX_COORDINATE) & (given == np.round(given))
        refuse(~whole.all(axis=1), f"must have whole coordinates of size at most {MAX_COORDINATE:.0e}")
        given, dimension = given.astype(np.int64), given.shape[1]
        sites = wrap(given, np.array(self.period)) if self.period and len(self.period) == dimension else given
        parities = (sites & 1) @ (1 << np.arange(dimension))
        if self.body_centred:
            off = (parities != 0) & (parities != 2**dimension - 1) & values.any(axis=1)
            refuse(off, "is not on the lattice: coordinates must be all even or all odd")
        return _Piece(first, given, sites, values, parities)

    def _checked(self, pieces: Pieces) -> Iterator[_Piece]:
        first = 0
        for positions, amplitudes in pieces():
            yield (piece := self._piece(first, positions, amplitudes))
            first += len(piece.sites)

    def _claim(self, owners: np.ndarray, cells: np.ndarray, piece: _Piece, rows: np.ndarray) -> None:
        """`owners` has for each cell the row that first named it, counted from 1."""
        numbers, earlier = piece.first + rows + 1, owners[cells]
        owners[cells[::-1]] = numbers[::-1]
        owner = np.where(earlier, earlier, owners[cells])
        if (again := owner != numbers).any():
            n = int(again.argmax())
            problem = f"repeats the site of {self.name_row(int(owner[n]) - 1)}"
            raise self._error(int(numbers[n]) - 1, piece.given[rows[n]], problem)

    def _filled(self, grids: dict[int, Grid], pieces: Iterable[_Piece]) -> tuple[Block, ...]:
        """A sublattice that holds only zeros gets no block."""
        owners = {parity: self.room((1, *grid.shape), np.int64) for parity, grid in grids.items()}
        rooms: dict[int, Room] = {}
        for piece in pieces:
            for parity, rows in piece.sublattices():
                grid, values = grids[parity], piece.values[rows].T
                cells = np.ravel_multi_index(tuple(((piece.sites[rows] - grid.origin) // 2).T), grid.shape)
                self._claim(owners[parity].view().reshape(-1), cells, piece, rows)
                if values.any():
                    if parity not in rooms:
                        rooms[parity] = self.room((len(values), *grid.shape), np.complex128)
                    rooms[parity].view().reshape(len(values), -1)[:, cells] = values
        return tuple(rooms[parity].block(grids[parity]) for parity in sorted(rooms))

    def state(self, pieces: Pieces) -> State:
        """One pass finds the grids, and a second fills them. There is at least one piece."""
        seen = defaultdict[int, _Sublattice](_Sublattice)
        for piece in self._checked(pieces):
            for parity, rows in piece.sublattices():
                seen[parity].note(piece.sites[rows])
        dimension, components = piece.sites.shape[1], piece.values.shape[1]
        grids = {parity: seen[parity].grid(components) for parity in sorted(seen)}
        again = self._checked(pieces) if piece.first else [piece]
        return State(self._filled(grids, again), dimension, components)


def from_sites(positions: ArrayLike, amplitudes: ArrayLike) -> State:
    """A state from whole coordinates (N, d) and their amplitudes (N, components)."""
    return Gathering().state(lambda: [(positions, amplitudes)])
