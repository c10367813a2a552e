"""Evolution by the paper's closed form: ψ_x(t) = Σ_x′ P(x − x′) ψ_x′(0), with P from the exact table."""

import math

import numpy as np

from weylwalk.model.exact import cone
from weylwalk.model.lattice import Bounds, Grid
from weylwalk.model.layout import Family
from weylwalk_worker.backends.arrays import Array
from weylwalk_worker.exact.table import Planes
from weylwalk_worker.methods.base import DeviceBlock, Setting, whole
from weylwalk_worker.methods.evolver import Evolver
from weylwalk_worker.methods.spectral import fast_length

FEW_SITES = 27
"""Up to this many sites are summed directly, which keeps the relative accuracy of the table's tails."""


class PathSum(Evolver):
    def __init__(self, setting: Setting, family: Family) -> None:
        super().__init__(setting, family)
        (self._grid,) = setting.layout.grids(family, 0)
        self._state = setting.backend.xp.zeros((2, *self._grid.shape), complex)
        setting.fill(self._state, self._grid)

    def blocks(self, window: Bounds | None) -> list[DeviceBlock]:
        setting, t = self._setting, self._t
        (grid,) = setting.layout.grids(self._family, t)
        table = cone(t)
        if not setting.spec.period:
            grid = grid.crop(window)
            table = table.crop(
                tuple((a - d, b - c) for (a, b), (c, d) in zip(grid.bounds, self._grid.bounds, strict=True))
            )
        if not grid.size:
            return []
        planes = Planes(setting.backend, t, table, cache=setting.planes, pulse=setting.pulse)
        direct = not setting.spec.period and int(self._state.any(axis=0).sum()) <= FEW_SITES
        result = self._summed(planes, grid) if direct else self._transformed(planes, grid)
        return [DeviceBlock.of(grid, result.astype(setting.spec.dtype, copy=False))]

    def _summed(self, planes: Planes, grid: Grid) -> Array:
        """(2, x, y, z) on `grid`: the sum over the few sites of the source, term by term."""
        backend, table = self._setting.backend, planes.grid
        xp = backend.xp
        result = xp.zeros((2, *grid.shape), complex)
        sources = backend.to_host(xp.argwhere(self._state.any(axis=0)))
        for z, values in planes.propagators(self._setting.spec.weyl_sign):
            plane = xp.asarray(values)[..., None]
            for cell in sources:
                corner = np.add((*table.origin[:2], z), self._grid.origin) + 2 * cell
                reached = Grid(tuple(corner.tolist()), grid.spacing, (*table.shape[:2], 1))
                if (part := reached.crop(grid.bounds)).size:
                    u, v = self._state[:, *cell.tolist()]
                    matrix = plane[:, :, *reached.cells_of(part)]
                    result[:, *grid.cells_of(part)] += matrix[:, 0] * u + matrix[:, 1] * v
        return result

    def _transformed(self, planes: Planes, grid: Grid) -> Array:
        """A circular convolution: around the torus, or padded so that nothing wraps."""
        setting, backend, table = self._setting, self._setting.backend, planes.grid
        xp, shape = backend.xp, grid.shape
        if not setting.spec.period:
            shape = tuple(fast_length(a + b - 1) for a, b in zip(table.shape, self._grid.shape, strict=True))
        cells = [
            (table.coordinates(a) + self._grid.origin[a] - grid.origin[a]) // 2 % shape[a] for a in range(3)
        ]
        kernel, state = xp.zeros((2, 2, *shape), complex), xp.zeros((2, *shape), complex)
        state[:, *whole(self._grid.shape)] = self._state
        for z, values in planes.propagators(setting.spec.weyl_sign):
            for axis in range(2):
                laps = -(-values.shape[2 + axis] // shape[axis])
                padding = [
                    (0, laps * shape[axis] - n if a == 2 + axis else 0) for a, n in enumerate(values.shape)
                ]
                folded = sum(np.split(np.pad(values, padding), laps, axis=2 + axis))
                values = np.roll(folded, cells[axis][0], axis=2 + axis)
            kernel[..., int(cells[2][(z - table.origin[2]) // 2])] += xp.asarray(values)
        for array in (kernel, state):
            for axis in (-3, -2, -1):
                setting.pulse()
                backend.spectra.fft(array, array.ndim + axis)
        kernel *= state
        xp.add(kernel[:, 0], kernel[:, 1], out=state)
        del kernel
        for axis in (1, 2, 3):
            backend.spectra.fft(state, axis, inverse=True)
        state /= math.prod(shape)
        return state[:, *whole(grid.shape)]
