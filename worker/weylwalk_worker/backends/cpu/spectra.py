"""The spectral method's kernels on the CPU, shared between threads."""

from collections.abc import Sequence

import numpy as np

from weylwalk.model.dynamics.stencil import Stencil
from weylwalk_worker.backends import tables
from weylwalk_worker.backends.cpu import fourier, modes, walk_modes
from weylwalk_worker.backends.cpu.strided import Strided
from weylwalk_worker.backends.cpu.threads import Threads


def _power(k: Sequence[np.ndarray], t: int, sign: int) -> modes.Power:
    x, y, z = (tables.trigonometry(axis, 8) for axis in k)
    return modes.Power(x, y, z, t, sign)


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
        padded = (*phases[:2], np.pad(phases[2], (0, 8)))
        arguments = (Strided.of(out), Strided.of(source), _power(k, t, sign), padded)
        self.threads.over(out.shape[1] * out.shape[2], out.size, modes.weyl_modes, *arguments)

    def walk_modes(self, array: np.ndarray, stencil: Stencil, k: Sequence[np.ndarray], t: int) -> None:
        along_x, along_y, along_z = tables.waves(stencil, k)
        along_z = np.pad(along_z, ((0, 0), (0, -len(k[2]) % walk_modes.MODES)))
        terms, entries = np.argwhere(stencil.matrices).copy(), stencil.matrices[stencil.matrices != 0]
        symbol = walk_modes.Symbol(terms, entries, along_x, along_y, along_z)
        batches = len(k[0]) * len(k[1]) * along_z.shape[1] // walk_modes.MODES
        self.threads.over(batches, 16 * array.size, walk_modes.walk_modes, Strided.of(array), symbol, t)

    def octant_modes(self, k: Sequence[np.ndarray], t: int, sign: int) -> np.ndarray:
        out = np.empty((8, *map(len, k)))
        self.threads.over(len(k[0]) * len(k[1]), out.size, modes.octant_modes, out, _power(k, t, sign))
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
            out.shape[1] * out.shape[2],
            out.size,
            modes.unfold,
            out,
            parts,
            spinors,
            tuple(cells),
            tuple(signs),
        )
