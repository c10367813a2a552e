"""The spectrum of the initial state, as (block, component, k_x, k_y, k_z), one slab of modes at a time."""

from collections.abc import Sequence

import numpy as np

from weylwalk.model.lattice import Cells, Grid
from weylwalk_worker.backends.arrays import Array
from weylwalk_worker.methods.base import Setting, in3, whole


def mode_buffer(setting: Setting, blocks: int, shape: Sequence[int]) -> Array:
    """Zeros, with rows padded where their length would put them all into the same cache sets."""
    spec, backend = setting.spec, setting.backend
    pad = 4 if shape[2] % 32 == 0 and backend.name == "cpu" else 0
    size = (blocks, spec.walk.size, *shape[:2], shape[2] + pad)
    return backend.xp.zeros(size, spec.dtype)[..., : shape[2]]


class ProductSpectrum:
    """Of a spinor times one function per axis. Its spectrum is such a product too, so none is held."""

    array = None

    def __init__(self, setting: Setting, grids: Sequence[Grid], shape: Sequence[int]) -> None:
        self._xp, self._factors = setting.backend.xp, []
        for grid in grids:
            spinor, *profiles = setting.factors(grid)
            self._factors.append((spinor, *map(np.fft.fft, in3(profiles, np.ones(1)), shape)))

    def slab(self, modes: Cells, work: Array) -> Array:
        for block, (spinor, x, y, z) in zip(work, self._factors, strict=True):
            plane = np.multiply.outer(spinor, np.outer(x[modes[0]], y[modes[1]]))[..., None]
            pair = (self._xp.asarray(factor.astype(work.dtype)) for factor in (plane, z[modes[2]]))
            self._xp.multiply(*pair, out=block)
        return work


class HeldSpectrum:
    """Of any state. With `only_axis`, just that axis is padded and transformed ahead of the slabs."""

    def __init__(
        self, setting: Setting, grids: Sequence[Grid], shape: Sequence[int], only_axis: int | None
    ) -> None:
        self._backend, self._only_axis = setting.backend, only_axis
        filled = in3(np.max([grid.shape for grid in grids], axis=0).tolist(), 1)
        axes = range(3) if only_axis is None else [only_axis]
        size = [shape[a] if a in axes else filled[a] for a in range(3)]
        self.array = mode_buffer(setting, len(grids), size)
        for block, grid in zip(self.array, grids, strict=True):
            setting.fill(block[:, *whole(grid.shape)], grid)
        for axis in axes:
            setting.pulse()
            # Axes that are still to be transformed hold only zeros beyond the initial block.
            occupied = whole([size[a] if a <= axis else filled[a] for a in range(3)])
            self._backend.spectra.fft(self.array[..., *occupied], 2 + axis)

    def slab(self, modes: Cells, work: Array) -> Array:
        """Either `work`, filled, or a view of what is held."""
        source = self.array[..., *modes]
        if self._only_axis is None:
            return source
        work[...] = 0
        work[..., *whole(source.shape[2:])] = source
        self._backend.spectra.fft(work[..., : source.shape[4]], 3 - self._only_axis)
        self._backend.spectra.fft(work, 4)
        return work
