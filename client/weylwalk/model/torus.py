"""Where to cut a torus open, so that a state on it has a mean and a width.

The cut lies on the far side from the source, so moments are those of the infinite lattice until something
gets there. A packet that does get there pushes the cut ahead of it, and keeps its true width.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from weylwalk.errors import warn
from weylwalk.model.lattice import Cells, Grid, Period, Reach, lattice_spacing, torus_bounds, wrap
from weylwalk.model.state import Block, State, paste

Line = tuple[np.ndarray, np.ndarray]
"""The sorted coordinates along one axis, and the probability at each, summed over the other axes.

The probabilities may have a row for each of several times.
"""

_EMPTY = 0.02
"""A cut may pass where the probability is below this share of its peak."""
_RIDGE = 4
"""In search of an emptier place, the cut does not climb to more than this many times its level."""


def merged(parts: list[Line]) -> Line:
    """The sum of lines. A coordinate may be repeated within one only if it has a single row."""
    sites, index = np.unique(np.concatenate([x for x, _ in parts]), return_inverse=True)
    if parts[0][1].ndim == 1:
        return sites, np.bincount(index, np.concatenate([p for _, p in parts]))
    total = np.zeros((len(parts[0][1]), len(sites)))
    for (x, p), cells in zip(parts, np.split(index, np.cumsum([len(x) for x, _ in parts])), strict=False):
        even = len(x) > 1 and cells[0] < cells[1] and (np.diff(cells) == cells[1] - cells[0]).all()
        total[:, slice(cells[0], cells[-1] + 1, cells[1] - cells[0]) if even else cells] += p
    return sites, total


def lines_of(state: State) -> list[Line]:
    """The marginal along each axis, from one pass over a state that holds at least one site."""
    parts: list[list[Line]] = [[] for _ in range(state.dimension)]
    for block in state.blocks:
        for cells in block.pieces():
            tile, grid = block.read(cells), block.grid.part(cells)
            if tile.dtype != np.complex128 or tile.strides[-1] != tile.itemsize:
                tile = np.ascontiguousarray(tile, np.complex128)
            real, every = tile.view(float), list(range(tile.ndim))
            across = np.einsum(real, every, real, every, every[1:-1])
            along = np.einsum(real, every, real, every, every[-1:]).reshape(-1, 2).sum(axis=1)
            sums = [across.sum(axis=1), across.sum(axis=0)] if across.ndim == 2 else [across] * across.ndim
            for axis, p in enumerate([*sums, along]):
                parts[axis].append((grid.coordinates(axis), p))
    return list(map(merged, parts))


def _with_gaps(line: Line, period: int) -> Line:
    """The line, with zeros at the ends of each stretch of the circle that it leaves out."""
    x, p = wrap(line[0], period), line[1]
    ordered = np.sort(x)
    following = np.append(ordered[1:], ordered[0] + period)
    wide = following - ordered > 2
    if not wide.any() and np.array_equal(x, line[0]):
        return line
    zeros = np.concatenate([ordered[wide] + 1, ordered[wide] + 2, following[wide] - 2, following[wide] - 1])
    zeros = np.unique(wrap(zeros, period))
    return merged([(x, p), (zeros, np.zeros((*p.shape[:-1], len(zeros))))])


def _narrowest(x: np.ndarray, p: np.ndarray, period: int, allowed: np.ndarray) -> int:
    """Of the allowed cuts, the one that gives the least variance."""
    moved, moved_x = np.cumsum(p) - p, np.cumsum(p * x) - p * x
    variance = 2 * period * moved_x + float(period) ** 2 * moved - (p @ x + period * moved) ** 2
    variance[~allowed] = np.inf
    return int(np.argmax(variance <= variance.min() + 1e-9 * period**2))


def _level(p: np.ndarray) -> np.ndarray:
    """The probability on both sides of a cut before each site.

    Two sites each way even out the sublattices.
    """
    pairs = p + np.roll(p, -1, axis=-1)
    return pairs + np.roll(pairs, 2, axis=-1)


def _valleys(level: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """For each row of `level`, which runs around a circle, the bottom of its nearest valley."""
    rows, n, nearest_first = np.arange(len(level)), level.shape[1], np.argsort(distance, kind="stable")

    def nearest(mask: np.ndarray) -> np.ndarray:
        return nearest_first[mask[:, nearest_first].argmax(axis=1)]

    peak = level.max(axis=1, keepdims=True)
    start = nearest(level <= np.maximum(_EMPTY * peak, level.min(axis=1, keepdims=True) * 1.001))
    # Twice round the circle, so that the first ridge on either side of the start is a plain search.
    ridges = np.tile(level > _RIDGE * level[rows, start, None] + 1e-12 * peak, 2)
    cells, start = np.arange(2 * n, dtype=np.int32 if n < 2**29 else np.int64), start[:, None]
    ahead = (ridges & (cells > start)).argmax(axis=1)[:, None]
    behind = 2 * n - 1 - (ridges & (cells < start + n))[:, ::-1].argmax(axis=1)[:, None]
    beyond = (cells >= ahead) & (cells <= behind) & ridges.any(axis=1, keepdims=True)
    valley = ~(beyond[:, :n] | beyond[:, n:])
    lowest = level.min(axis=1, keepdims=True, where=valley, initial=np.inf)
    return nearest(valley & (level <= lowest * 1.001 + 1e-28 * peak))


def cuts(line: Line, period: int, center: float, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """For each row of a line, the coordinate that comes first once the circle is opened.

    The source is at `center`, and at each time its light cone is first..last.
    """
    found = first - (period - 1 - (last - first)) // 2
    if (wrapped := last - first >= period).any():
        x, p = _with_gaps((line[0], line[1] if wrapped.all() else line[1][wrapped]), period)
        from_far_side = np.abs((x - 0.25 - center) % period - period / 2)
        found[wrapped] = x[_valleys(_level(p), from_far_side)]
    return found


def cut(line: Line, period: int, reach: Reach | None) -> int:
    """The same for one time.

    With no known source, it is where the circle is emptiest. A circular mean would not do: a walk's two
    fronts put that on the wrong side.
    """
    if reach:
        x, p = _with_gaps(line, period) if reach.last - reach.first >= period else line
        return int(cuts((x, p[None]), period, reach.center, *np.array([reach[1:]]).T)[0])
    x, p = _with_gaps(line, period)
    level = _level(p)
    return int(x[_narrowest(x, p / (p.sum() or 1), period, level <= level.min() + 1e-9 * level.max())])


def reach_of(state: State, lines: list[Line], period: tuple[int, ...]) -> tuple[Reach, ...]:
    """The extent of `state`, whose marginals are `lines`, as the source of a job on this torus."""
    found = []
    for axis, ((x, p), length) in enumerate(zip(lines, period, strict=True)):
        held = x[p > 0]
        first, last = int(held[0]), int(held[-1])
        if state.period:
            before = state.reach[axis] if state.reach else None
        elif last - first + (1 if (np.diff(held) % 2).any() else 2) < length:
            before = Reach(0, first, last)
        else:
            # The state's two ends meet, so it may be one packet that the edge of an array has split.
            before = Reach.unbounded((first + last) / 2, length)
        start = cut((x, p), length, before)
        opened = start + (x - start) % length
        bulk, held = opened[p > 1e-12 * p.max()], opened[p > 0]
        found.append(Reach(float(bulk.min() + bulk.max()) / 2, int(held.min()), int(held.max())))
    return tuple(found)


class Opening:
    """A state on a torus, cut open. `first` holds the coordinate that comes first along each axis.

    The state `straddles` the edge if its wrapped coordinates, taken by themselves, would misplace it.
    """

    def __init__(self, state: State, period: tuple[int, ...]) -> None:
        self._state, self._moved = state, False
        self.first, self.straddles = [lo for lo, _ in torus_bounds(period)], False
        self._bounds = []
        for axis, (x, p) in enumerate(lines_of(state) if state.blocks else ()):
            if not p.any():
                return
            length, edge = period[axis], self.first[axis]
            start = cut((x, p), length, state.reach[axis] if state.reach else None)
            mean = start + p @ ((x - start) % length) / p.sum()
            self.first[axis] = start = start - length * math.floor((mean + 1e-9) / length + 0.5)
            opened = start + (x - start) % length
            self._bounds.append((int(opened.min()), int(opened.max())))
            self._moved |= bool(p[opened != x].sum() > 1e-9 * p.sum())
            both_ends = min(p[x < edge + 2].sum(), p[x >= edge + length - 2].sum()) > 1e-6 * p.max()
            self.straddles |= self._moved or bool(both_ends)

    def state(self) -> State:
        """The same amplitudes in one piece, on the infinite lattice."""
        state = self._state
        if not self._moved:
            return replace(state, period=None, reach=None)

        def read(grid: Grid, cells: Cells) -> np.ndarray:
            part = grid.part(cells)
            values = np.zeros((state.components, *part.shape), state.dtype)
            paste(state, values, part, state.period)
            return values

        spacing = lattice_spacing(state.dimension, state.period)
        grids = dict.fromkeys(Grid.within(block.grid.origin, spacing, self._bounds) for block in state.blocks)
        blocks = tuple(Block(grid, partial(read, grid)) for grid in grids if grid.size)
        return replace(state, blocks=blocks, period=None, reach=None)


def off_its_torus(state: State, period: Period, source: str) -> State:
    """The state, fit to be put on the lattice `period`. Leaving its own torus opens it, with a warning."""
    if state.period is None or state.period == period:
        return state
    other = f"a torus of period {list(period)}" if period else "the infinite lattice"
    warn(
        f"{source} lies on a torus of period {list(state.period)}, and is cut open to be put on {other}; "
        f"to stay on it, set lattice.period = {list(state.period)}"
    )
    return Opening(state, state.period).state()
