"""The spectral method for a Weyl point source on the infinite lattice.

There is no forward transform, and W(k)^t splits into eight real functions, one for each combination of
even and odd in k_x, k_y and k_z. So an octant of the modes gives an octant of the sites, by cosine and sine
transforms. These are matrix products, which take any length and yield just the rows that a window needs.
This is equation (9) of docs/theory.md.
"""

import math
from collections.abc import Sequence

import numpy as np

from weylwalk.model.coins import PAULI
from weylwalk.model.lattice import Bounds, Cells
from weylwalk_worker.backends.arrays import Array
from weylwalk_worker.methods.base import DeviceBlock, along
from weylwalk_worker.methods.evolver import Evolver
from weylwalk_worker.methods.spectral import SLAB_BYTES, SMALL_BYTES, slab_axis

_MATRICES = np.array(
    [[np.eye(2), *(1j * PAULI)][n] * 1j ** p.bit_count() for p, n in enumerate((0, 3, 2, 1, 1, 2, 3, 0))]
)
"""What each part multiplies: 1 or iσ, times i for each of its sine transforms."""


class PointSource(Evolver):
    def _octant(self, distances: Sequence[np.ndarray]) -> Array:
        """(p, x, y, z): the parts F_p of equation (9), at the given distances from the source."""
        setting, t = self._setting, self._t
        xp, n = setting.backend.xp, t // 2 + 1
        odd = 2 * np.arange(n) + 1
        k = np.pi * odd / (4 * n)
        angles = [np.pi * (np.outer(x, odd) % (8 * n)) / (4 * n) for x in distances]
        waves = [xp.asarray(np.stack([np.cos(a), np.sin(a)]) / n) for a in angles]
        extents = [len(x) for x in distances]
        axis = slab_axis(extents, (n, n, n))

        def transform(parts: Array, on: int, matrices: Array) -> Array:
            """Along the axis `on`: matrices[0] (site, mode) for the parts that are even in it, else [1]."""
            shape = parts.shape[1:]
            out = xp.empty((8, *(matrices.shape[1] if a == on else shape[a] for a in range(3))))

            def multiply(chosen: range) -> None:
                for p in chosen:
                    matrix, lead = matrices[p >> (2 - on) & 1], math.prod(shape[:on])
                    if on == 2:
                        xp.matmul(parts[p].reshape(lead, -1), matrix.T, out=out[p].reshape(lead, -1))
                    else:
                        target = out[p].reshape(lead, len(matrix), -1)
                        xp.matmul(matrix, parts[p].reshape(lead, shape[on], -1), out=target)

            # BLAS's own threads spin after each product, and would slow the kernels that follow.
            count = min(setting.backend.width, 8, 1 + out.size // 2**17)
            setting.backend.each(multiply, [range(i, 8, count) for i in range(count)])
            return out

        thickness = max(1, SLAB_BYTES // (64 * n * n))
        batch = max(thickness, SMALL_BYTES * extents[axis] // (64 * math.prod(extents)))
        result = None
        for first in range(0, n, batch):
            last = min(n, first + batch)
            held = xp.empty((8, *(last - first if a == axis else extents[a] for a in range(3))))
            for start in range(first, last, thickness):
                setting.pulse()
                stop = min(last, start + thickness)
                parts = setting.backend.spectra.octant_modes(
                    [k[c] for c in along(slice(start, stop), axis)], t, setting.spec.weyl_sign
                )
                for other in sorted((2, 1 - axis), key=extents.__getitem__):
                    parts = transform(parts, other, waves[other])
                held[:, *along(slice(start - first, stop - first), axis)] = parts
            if batch >= n:
                return transform(held, axis, waves[axis])
            result = xp.zeros((8, *extents)) if result is None else result
            for i in range(0, extents[axis], batch):
                result[:, *along(slice(i, i + batch), axis)] += transform(
                    held, axis, waves[axis][:, i : i + batch, first:last]
                )
        return result

    def blocks(self, window: Bounds | None) -> list[DeviceBlock]:
        setting = self._setting
        grid = setting.layout.grids(self._family, self._t)[0].crop(window)
        if not grid.size or setting.point is None:
            return []
        site, spinor = setting.point
        offsets = [grid.coordinates(axis) - site[axis] for axis in range(3)]
        distances = [np.arange(np.abs(x).min(), np.abs(x).max() + 1, 2) for x in offsets]
        indices = [(np.abs(x) - near[0]) // 2 for x, near in zip(offsets, distances, strict=True)]
        parts = self._octant(distances)

        def view(cells: Cells) -> Array:
            out = setting.backend.xp.empty((2, *(c.stop - c.start for c in cells)), setting.spec.dtype)
            signs = [np.sign(x[c]).astype(float) for x, c in zip(offsets, cells, strict=True)]
            setting.backend.spectra.unfold(
                out, parts, _MATRICES @ spinor, [i[c] for i, c in zip(indices, cells, strict=True)], signs
            )
            return out

        return [DeviceBlock(grid, view)]
