"""Evolution by a closed form: ψ_x(t) = Σ_x′ P(x − x′) ψ_x′(0), with P from the exact table.

Grids here have three axes, with leading ones of a single site for a walk in fewer dimensions.
"""

import math
from collections.abc import Iterator

import numpy as np

from weylwalk.model.lattice import Bounds, Grid
from weylwalk.model.layout import Family
from weylwalk_worker.backends.arrays import Array
from weylwalk_worker.exact.family_tables import Tabulation
from weylwalk_worker.exact.table import Planes
from weylwalk_worker.methods.base import DeviceBlock, Setting, in3, whole
from weylwalk_worker.methods.evolver import Evolver
from weylwalk_worker.methods.spectral import fast_length

FEW_SITES = 27
"""Up to this many sites are summed directly, which keeps the relative accuracy of the table's tails."""


def _in3(grid: Grid) -> Grid:
    return Grid(in3(grid.origin, 0), in3(grid.spacing, 2), in3(grid.shape, 1))


def _wrapped(values: np.ndarray, axis: int, first: int, length: int) -> np.ndarray:
    """Along an axis, onto a circle of `length` cells, on which they start at `first`."""
    laps = -(-values.shape[axis] // length)
    padding = [(0, laps * length - n if a == axis else 0) for a, n in enumerate(values.shape)]
    return np.roll(sum(np.split(np.pad(values, padding), laps, axis=axis)), first, axis=axis)


class PathSum(Evolver):
    def __init__(self, setting: Setting, family: Family) -> None:
        super().__init__(setting, family)
        self._sources: dict[Grid, Array] = {}
        for grid in (grid for grid in setting.layout.grids(family, 0) if grid.size):
            self._sources[grid] = setting.backend.xp.zeros((2, *in3(grid.shape, 1)), complex)
            setting.fill(self._sources[grid], grid)

    def blocks(self, window: Bounds | None) -> list[DeviceBlock]:
        spec, blocks = self._setting.spec, []
        few = sum(int(state.any(axis=0).sum()) for state in self._sources.values()) <= FEW_SITES
        convolve = self._summed if few and not spec.period else self._transformed
        for grid in self._setting.layout.grids(self._family, self._t):
            if (grid := grid.crop(None if spec.period else window)).size:
                tables = {source: self._table(source, grid) for source in self._sources}
                first, *others = [
                    convolve(_in3(source), self._sources[source], table, _in3(grid))
                    for source, table in tables.items()
                    if table.size
                ] or [self._setting.backend.xp.zeros((2, *in3(grid.shape, 1)), complex)]
                blocks.append(DeviceBlock.of(grid, sum(others, first).astype(spec.dtype, copy=False)))
        return blocks

    def _table(self, source: Grid, grid: Grid) -> Grid:
        """The displacements that lead from the one to the other."""
        table = Grid.within(
            np.subtract(grid.origin, source.origin).tolist(),
            grid.spacing,
            [(-self._t, self._t)] * len(grid.shape),
        )
        apart = tuple((a - d, b - c) for (a, b), (c, d) in zip(grid.bounds, source.bounds, strict=True))
        return table.crop(None if self._setting.spec.period else apart)

    def _pieces(self, table: Grid) -> Iterator[tuple[Grid, np.ndarray]]:
        """Parts of the table that are whole along x and y, each with P (row, column, x, y, z)."""
        setting, t = self._setting, self._t
        if walk := setting.spec.closed_walk:
            stored = walk.cone(t).crop(table.bounds)
            values = Tabulation(setting.backend, walk, t, stored, lambda done: setting.pulse()).compute(
                exact=False
            )[0]
            every = (
                slice(None, None, s // own) for s, own in zip(table.spacing, stored.spacing, strict=True)
            )
            yield _in3(table), values[:, :, *every].reshape(2, 2, *in3(table.shape, 1))
            return
        planes = Planes(setting.backend, t, table, cache=setting.planes, pulse=setting.pulse)
        for z, values in planes.propagators(setting.spec.weyl_sign):
            yield table.crop((None, None, (z, z))), values[..., None]

    def _summed(self, source: Grid, state: Array, table: Grid, grid: Grid) -> Array:
        """(2, x, y, z) on `grid`: the sum over the few sites of the source, term by term."""
        backend, xp = self._setting.backend, self._setting.backend.xp
        result = xp.zeros((2, *grid.shape), complex)
        cells = backend.to_host(xp.argwhere(state.any(axis=0)))
        for piece, values in self._pieces(table) if len(cells) else ():
            matrices = xp.asarray(values)
            for cell in cells:
                corner = np.add(piece.origin, source.origin) + source.spacing * cell
                reached = Grid(tuple(corner.tolist()), grid.spacing, piece.shape)
                if (part := reached.crop(grid.bounds)).size:
                    u, v = state[:, *cell.tolist()]
                    matrix = matrices[:, :, *reached.cells_of(part)]
                    result[:, *grid.cells_of(part)] += matrix[:, 0] * u + matrix[:, 1] * v
        return result

    def _transformed(self, source: Grid, state: Array, table: Grid, grid: Grid) -> Array:
        """A circular convolution: around the torus, or padded so that nothing wraps."""
        setting, backend = self._setting, self._setting.backend
        xp, shape = backend.xp, grid.shape
        if not setting.spec.period:
            lengths = zip(in3(table.shape, 1), source.shape, grid.shape, strict=True)
            shape = tuple(fast_length(max(a + b - 1, n)) for a, b, n in lengths)
        kernel, padded = xp.zeros((2, 2, *shape), complex), xp.zeros((2, *shape), complex)
        padded[:, *whole(source.shape)] = state
        for piece, values in self._pieces(table):
            first = ((np.add(piece.origin, source.origin) - grid.origin) // grid.spacing % shape).tolist()
            thin = piece.shape[2] == 1
            for axis in range(2 if thin else 3):
                values = _wrapped(values, 2 + axis, first[axis], shape[axis])
            kernel[..., slice(first[2], first[2] + 1) if thin else slice(None)] += xp.asarray(values)
        for array in (kernel, padded):
            for axis in (-3, -2, -1):
                setting.pulse()
                backend.spectra.fft(array, array.ndim + axis)
        kernel *= padded
        xp.add(kernel[:, 0], kernel[:, 1], out=padded)
        del kernel
        for axis in (1, 2, 3):
            backend.spectra.fft(padded, axis, inverse=True)
        padded /= math.prod(shape)
        return padded[:, *whole(grid.shape)]
