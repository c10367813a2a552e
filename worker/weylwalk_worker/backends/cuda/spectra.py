"""The spectral method on a GPU: cuFFT, and the arguments of weyl_modes.cu and walk_modes.cu."""

from collections.abc import Sequence

import numpy as np

from weylwalk.model.dynamics.stencil import Stencil
from weylwalk_worker.backends import tables
from weylwalk_worker.backends.arrays import Array
from weylwalk_worker.backends.cuda.launcher import THREADS, Launcher, pieces, pitches
from weylwalk_worker.backends.cuda.sources import source

_SCRATCH_BYTES = 2**27
"""It is part of the working memory that every plan counts."""
_NULL = np.uint64(0)


def _double(array: Array) -> bool:
    return bool(array.dtype == np.complex128)


class CudaSpectra:
    def __init__(self, launcher: Launcher) -> None:
        self._launcher, self.xp = launcher, launcher.xp

    def fft(self, array: Array, axis: int, *, inverse: bool = False) -> None:
        """In pieces, since cuFFT's output and work area would otherwise triple the memory."""
        if array.shape[axis] > 1:
            transform, norm = (
                (self._launcher.runtime.fft.ifft, "forward")
                if inverse
                else (self._launcher.runtime.fft.fft, "backward")
            )
            other = max((a for a in range(array.ndim) if a != axis), key=lambda a: array.shape[a])
            for piece in pieces(array, other):
                array[piece] = transform(array[piece], axis=axis, norm=norm)
            self._launcher.runtime.trim_fft_plans()

    def weyl_modes(
        self,
        out: Array,
        source_array: Array,
        k: Sequence[np.ndarray],
        phases: Sequence[np.ndarray],
        t: int,
        sign: int,
    ) -> None:
        arrays = (out, *pitches(out), source_array, *pitches(source_array), *out.shape[1:])
        small = self._launcher.up(*map(tables.trigonometry, k), *phases)
        self._launcher.launch(
            source("weyl_modes", _double(out)), "weyl_modes", out.size // 2, *arrays, *small, t, float(sign)
        )

    def walk_modes(self, array: Array, stencil: Stencil, k: Sequence[np.ndarray], t: int) -> None:
        matrices, *waves = self._launcher.up(stencil.matrices, *tables.waves(stencil, k))
        size, count, scratch = len(array), array[0].size, _NULL
        if size > 4:
            each = 2 * size**2 + size
            count = min(count, _SCRATCH_BYTES // (16 * each))
            scratch = self.xp.empty((each, self._launcher.blocks(count) * THREADS), complex)
        arguments = (array, *pitches(array), *array.shape[1:], matrices, len(matrices), *waves, t, scratch)
        self._launcher.launch(source("walk_modes", _double(array), size), "walk_modes", count, *arguments)

    def octant_modes(self, k: Sequence[np.ndarray], t: int, sign: int) -> Array:
        out = self.xp.empty((8, *map(len, k)))
        angles = self._launcher.up(*map(tables.trigonometry, k))
        self._launcher.launch(
            source("weyl_modes"), "octant_modes", out.size // 8, out, *out.shape[1:], *angles, t, float(sign)
        )
        return out

    def unfold(
        self,
        out: Array,
        parts: Array,
        spinors: np.ndarray,
        cells: Sequence[np.ndarray],
        signs: Sequence[np.ndarray],
    ) -> None:
        arguments = (out, *out.shape[1:], parts, *pitches(parts), *self._launcher.up(spinors, *cells, *signs))
        self._launcher.launch(source("weyl_modes", _double(out)), "unfold", out.size // 2, *arguments)
