"""Lattices, windows on them, and the regular grids of sites that blocks occupy."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Annotated, NamedTuple, Self, TypeVar

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from weylwalk.model.fields import AXES, Frozen, Site, Whole, listed

Bounds = tuple[tuple[int, int] | None, ...]
"""Per axis, the first and last coordinate, or None for no limit."""
Place = TypeVar("Place", float, np.ndarray)
Cells = tuple[slice, ...]
Period = tuple[int, ...] | None


def _positive(period: tuple[int, ...]) -> tuple[int, ...]:
    if not period or min(period) < 1:
        raise ValueError(f"periods must be positive, found {list(period)}")
    return period


class Lattice(Frozen):
    """The infinite lattice, or a torus whose coordinates run over [−period/2, period/2)."""

    period: Annotated[Site, AfterValidator(_positive)] | None = None


def _interval(value: object) -> object:
    value = listed(value)
    if isinstance(value, int | float | str):
        return (value, value)
    if isinstance(value, list | tuple) and len(value) != 2:
        raise ValueError(f"must be [first, last], found {len(value)} entries")
    return value


def _ordered(interval: tuple[int, int]) -> tuple[int, int]:
    if interval[0] > interval[1]:
        raise ValueError(f"must be [first, last] with first ≤ last, found {list(interval)}")
    return interval


Interval = Annotated[tuple[Whole, Whole], BeforeValidator(_interval), AfterValidator(_ordered)]


class Box(Frozen):
    """Limits on some axes, bounds included."""

    x: Interval | None = None
    y: Interval | None = None
    z: Interval | None = None

    def bounds(self, dimension: int) -> Bounds:
        return (self.x, self.y, self.z)[:dimension]


def bounds_text(bounds: Bounds) -> str:
    return ", ".join(f"{AXES[a]} = {b[0]}..{b[1]}" for a, b in enumerate(bounds) if b is not None)


def wrap(coordinates: Place, period: int | np.ndarray) -> Place:
    """The same places on a torus, as coordinates in [−period/2, period/2)."""
    return (coordinates + period // 2) % period - period // 2


def lattice_spacing(dimension: int, period: Period) -> tuple[int, ...]:
    """2 on every axis where parity has a meaning; around an odd period it has none."""
    return tuple(1 if period and period[axis] % 2 else 2 for axis in range(dimension))


def torus_bounds(period: tuple[int, ...]) -> tuple[tuple[int, int], ...]:
    return tuple((-(p // 2), (p - 1) // 2) for p in period)


class Reach(NamedTuple):
    """Along one axis of a torus: the middle of the source, and the light cone that spreads from it.

    The coordinates are not wrapped. No amplitude would lie outside first..last on the infinite lattice.
    """

    center: float
    first: int
    last: int

    @classmethod
    def unbounded(cls, center: float, period: int) -> "Reach":
        return cls(center, round(center) - period, round(center) + period)


@dataclass(frozen=True)
class Grid:
    """The sites origin + spacing·index, for each index below shape."""

    origin: tuple[int, ...]
    spacing: tuple[int, ...]
    shape: tuple[Annotated[int, Field(ge=0)], ...]

    @classmethod
    def within(cls, parity: Sequence[int], spacing: Sequence[int], bounds: Sequence[tuple[int, int]]) -> Self:
        """The sites inside `bounds` that equal `parity` modulo `spacing`."""
        origin = tuple(lo + (p - lo) % s for p, s, (lo, _) in zip(parity, spacing, bounds, strict=True))
        shape = tuple(
            max(0, (hi - o) // s + 1) for o, s, (_, hi) in zip(origin, spacing, bounds, strict=True)
        )
        return cls(origin, tuple(spacing), shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def parity(self) -> tuple[int, ...]:
        return tuple(o % s for o, s in zip(self.origin, self.spacing, strict=True))

    @property
    def bounds(self) -> tuple[tuple[int, int], ...]:
        return tuple(
            (o, o + s * (n - 1)) for o, s, n in zip(self.origin, self.spacing, self.shape, strict=True)
        )

    def coordinates(self, axis: int) -> np.ndarray:
        return self.origin[axis] + self.spacing[axis] * np.arange(self.shape[axis], dtype=np.int64)

    def crop(self, bounds: Bounds | None) -> "Grid":
        if bounds is None:
            return self
        limits = [
            own if other is None else (max(own[0], other[0]), min(own[1], other[1]))
            for own, other in zip(self.bounds, bounds, strict=True)
        ]
        return Grid.within(self.origin, self.spacing, limits)

    def cells_of(self, part: "Grid") -> Cells:
        """Where `part`, a grid of the same spacing and parity, lies in this one."""
        starts = [(p - o) // s for p, o, s in zip(part.origin, self.origin, self.spacing, strict=True)]
        return tuple(slice(start, start + n) for start, n in zip(starts, part.shape, strict=True))

    def part(self, cells: Cells) -> "Grid":
        origin = tuple(o + s * c.start for o, s, c in zip(self.origin, self.spacing, cells, strict=True))
        return Grid(origin, self.spacing, shape_of(cells))


def hull(grids: Sequence[Grid]) -> tuple[tuple[int, int], ...]:
    """The smallest bounds that hold all the grids."""
    axes = zip(*(grid.bounds for grid in grids), strict=True)
    return tuple((min(lo for lo, _ in axis), max(hi for _, hi in axis)) for axis in axes)


def tile_shape(shape: Sequence[int], sites: int = 2**18) -> tuple[int, ...]:
    """A near-cubic tile of at most `sites` cells that covers `shape` with little overhang."""
    counts = [1] * len(shape)
    tile = [max(1, n) for n in shape]
    while math.prod(tile) > sites:
        axis = tile.index(max(tile))
        counts[axis] += max(1, counts[axis] // 8)
        tile[axis] = -(-shape[axis] // counts[axis])
    return tuple(tile)


def slab_shape(shape: Sequence[int], cells: int) -> tuple[int, ...]:
    """A tile of at most `cells` cells that are consecutive in C order, with little overhang."""
    tile = []
    for n in reversed(shape):
        pieces = -(-n // max(1, cells)) or 1
        tile.append(-(-n // pieces) or 1)
        cells = cells // tile[-1] if pieces == 1 else 1
    return tuple(reversed(tile))


def shape_of(cells: Cells) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in cells)


def tiles(shape: Sequence[int], tile: Sequence[int] | None = None) -> Iterator[Cells]:
    """The cells of each tile, the first axis slowest."""
    edges = tile or tile_shape(shape)
    return product(
        *([slice(i, min(i + e, n)) for i in range(0, n, e)] for n, e in zip(shape, edges, strict=True))
    )
