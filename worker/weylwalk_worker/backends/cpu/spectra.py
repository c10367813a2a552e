"""The spectral method's kernels on the CPU, shared between threads."""

from collections.abc import Sequence

import numpy as np

from weylwalk.model.dynamics.stencil import Stencil
from weylwalk_worker.backends import tables
from weylwalk_worker.backends.arrays import strides
from weylwalk_worker.backends.cpu import fourier, modes, walk_modes
from weylwalk_worker.backends.cpu.threads import Threads, like


class CpuSpectra:
    def __init__(self, threads: Threads) -> None:
        self.threads = threads

    def fft(self, array: np.ndarray, axis: int, *, inverse: bool = False) -> None:
        if array.shape[axis] > 1:
            fourier.transform(self.threads, array, axis, inverse)

    def weyl_modes(
        self,
        out: np.ndarray,
        source: np.ndarray,
        k: Sequence[np.ndarray],
        phases: Sequence[np.ndarray],
        t: int,
        sign: int,
    ) -> None:
        angles = [tables.trigonometry(axis, 8) for axis in k]
        arrays = ((array.ctypes.data, *strides(array)) for array in (out, source))
        small = (*angles, *phases[:2], np.pad(phases[2], (0, 8)), t, sign, like(out.dtype))
        self.threads.over(out.shape[1] * out.shape[2], out.size, modes.weyl_modes, *arrays, out.shape, *small)

    def walk_modes(self, array: np.ndarray, stencil: Stencil, k: Sequence[np.ndarray], t: int) -> None:
        ex, ey, ez = tables.waves(stencil, k)
        walk = (np.argwhere(stencil.matrices).copy(), stencil.matrices[stencil.matrices != 0], ex, ey)
        padded = np.pad(ez, ((0, 0), (0, -len(k[2]) % walk_modes.MODES)))
        batches = len(k[0]) * len(k[1]) * padded.shape[1] // walk_modes.MODES
        arguments = (
            array.ctypes.data,
            array.shape,
            strides(array),
            *walk,
            padded,
            t,
            like(array.dtype),
        )
        self.threads.over(batches, 16 * array.size, walk_modes.walk_modes, *arguments)

    def octant_modes(self, k: Sequence[np.ndarray], t: int, sign: int) -> np.ndarray:
        out = np.empty((8, *map(len, k)))
        angles = [tables.trigonometry(axis, 8) for axis in k]
        self.threads.over(len(k[0]) * len(k[1]), out.size, modes.octant_modes, out, *angles, t, sign)
        return out

    def unfold(
        self,
        out: np.ndarray,
        parts: np.ndarray,
        spinors: np.ndarray,
        cells: Sequence[np.ndarray],
        signs: Sequence[np.ndarray],
    ) -> None:
        self.threads.over(
            out.shape[1] * out.shape[2], out.size, modes.unfold, out, parts, spinors, *cells, *signs
        )
