"""The CPU back end: it shares work between threads, and leaves small work on the calling one."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from weylwalk.model.walks import Stencil
from weylwalk_worker.backends import StencilData, WeylStepper, tables
from weylwalk_worker.backends.cpu import fourier, modes, reduce, residues, stencil_step, walk_modes
from weylwalk_worker.backends.cpu.threads import Threads, like
from weylwalk_worker.backends.cpu.weyl_step import CpuWeylStepper
from weylwalk_worker.machine import allowed_threads

_libraries = cache(ThreadpoolController)


class CpuBackend:
    name = "cpu"
    xp: Any = np

    def __init__(self, threads: int | None = None) -> None:
        self.threads = Threads(threads or allowed_threads())
        self.width = self.threads.count

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array

    def upload(self, array: np.ndarray) -> np.ndarray:
        return array

    def fill(self, target: np.ndarray, write: Callable[[np.ndarray], None]) -> None:
        write(target)

    def synchronize(self) -> None:
        """Kernels on the CPU return when they are done."""

    def each(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        with _libraries().limit(limits=1, user_api="blas"):
            return self.threads.run(function, [(item,) for item in items])

    def fft(self, array: np.ndarray, axis: int, *, inverse: bool = False) -> None:
        if array.shape[axis] > 1:
            fourier.transform(self.threads, array, axis, inverse)

    def weyl_stepper(
        self, shape: Sequence[int], capacity: Sequence[int], dtype: np.dtype, sign: int, periodic: bool
    ) -> WeylStepper:
        return CpuWeylStepper(self.threads, shape, capacity, dtype, sign, periodic)

    def stencil_buffer(self, shape: Sequence[int], dtype: np.dtype, ghost: int) -> np.ndarray:
        return stencil_step.buffer(shape, dtype, ghost)

    def stencil_steps(self, data: StencilData, t: int, boxes: np.ndarray) -> np.ndarray:
        return stencil_step.Steps(self.threads, data).advance(t, boxes)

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
        arrays = ((array.ctypes.data, *tables.strides(array)) for array in (out, source))
        small = (*angles, *phases[:2], np.pad(phases[2], (0, 8)), t, sign, like(out.dtype))
        self.threads.over(out.shape[1] * out.shape[2], out.size, modes.weyl_modes, *arrays, out.shape, *small)

    def walk_modes(self, array: np.ndarray, stencil: Stencil, k: Sequence[np.ndarray], t: int) -> None:
        ex, ey, ez = tables.waves(stencil, k)
        walk = (np.argwhere(stencil.pattern).copy(), stencil.matrices[stencil.pattern], ex, ey)
        padded = np.pad(ez, ((0, 0), (0, -len(k[2]) % walk_modes.MODES)))
        batches = len(k[0]) * len(k[1]) * padded.shape[1] // walk_modes.MODES
        arguments = (
            array.ctypes.data,
            array.shape,
            tables.strides(array),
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

    def reduce(self, array: np.ndarray) -> tuple[np.ndarray, ...]:
        _, nx, ny, nz = array.shape
        if nz < 4:
            array = np.pad(array, ((0, 0), (0, 0), (0, 0), (0, 4 - nz)))
        xy, xz = np.zeros((nx, ny)), np.zeros((nx, 2 * array.shape[3]))
        parts = self.threads.over(nx, array.size, reduce.reduce, array, xy, xz, like(array.dtype))
        yz, upper = (np.sum([part[i] for part in parts], axis=0) for i in range(2))
        xz, yz = (m[:, 0 : 2 * nz : 2] + m[:, 1 : 2 * nz : 2] for m in (xz, yz))
        return xy, xz, yz, upper + np.triu(upper, 1).conj().T

    def krawtchouk(
        self, n: int, rows: int, columns: range, primes: np.ndarray, first: np.ndarray
    ) -> np.ndarray:
        out = np.empty((len(primes), rows, len(columns)))
        out[:, 0] = first
        residues.krawtchouk(out, n, columns.start, primes)
        return out

    def centre(self, array: np.ndarray, primes: np.ndarray) -> None:
        residues.centre(array.reshape(len(primes), -1), primes)

    def site_sums(
        self, sizes: Sequence[int], primes: np.ndarray, starts: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        out = np.empty((len(primes), 4, starts.shape[2]))
        work = out.size * weights.shape[1] / 8
        self.threads.over(len(primes), work, residues.site_sums, out, *sizes, primes, starts, weights)
        return out

    def rebuild(self, sums: np.ndarray, modulus: np.ndarray, exponent: int) -> tuple[np.ndarray, np.ndarray]:
        limbs, rounded = np.empty((4, sums.shape[1], len(modulus)), np.uint16), np.empty(sums.shape[:2])
        residues.rebuild(limbs, rounded, sums, modulus, exponent, 0, sums.shape[1])
        return limbs, rounded
