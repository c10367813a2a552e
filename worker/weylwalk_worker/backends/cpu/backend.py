"""The CPU back end: it shares work between threads, and leaves small work on the calling one."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from weylwalk.model.walks import Stencil
from weylwalk_worker.backends import StencilData, WeylStepper, tables
from weylwalk_worker.backends.cpu import modes, reduce, residues, stencil_source
from weylwalk_worker.backends.cpu.threads import SITES_PER_THREAD, Threads, like
from weylwalk_worker.backends.cpu.weyl_step import CpuWeylStepper
from weylwalk_worker.machine import allowed_threads

_libraries = cache(ThreadpoolController)


class CpuBackend:
    name = "cpu"
    xp = np

    def __init__(self, threads: int | None = None) -> None:
        self.threads = Threads(threads or allowed_threads())
        self.width = self.threads.count

    def to_host(self, array: np.ndarray) -> np.ndarray:
        return array

    def fill(self, target: np.ndarray, write: Callable[[np.ndarray], None]) -> None:
        write(target)

    def synchronize(self) -> None:
        """Kernels on the CPU return when they are done."""

    def each(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        with _libraries().limit(limits=1, user_api="blas"):
            return self.threads.run(function, [(item,) for item in items])

    def fft(self, array: np.ndarray, axis: int, *, inverse: bool = False) -> None:
        import scipy.fft

        if array.shape[axis] > 1:
            transform, norm = (scipy.fft.ifft, "forward") if inverse else (scipy.fft.fft, "backward")
            workers = self.threads.count if array.size > SITES_PER_THREAD else 1
            result = transform(array, axis=axis, norm=norm, overwrite_x=True, workers=workers)
            if result.ctypes.data != array.ctypes.data:
                array[...] = result

    def weyl_stepper(
        self, shape: Sequence[int], capacity: Sequence[int], dtype: np.dtype, sign: int, periodic: bool
    ) -> WeylStepper:
        return CpuWeylStepper(self.threads, shape, capacity, dtype, sign, periodic)

    def stencil_steps(self, data: StencilData, t: int, boxes: np.ndarray) -> np.ndarray:
        dtype, optional = data.buffers[0].dtype, (data.factors, data.survival, data.field)
        flags = (*(table is not None for table in optional), bool(data.nonlinearity))
        steps = stencil_source.compiled(tables.terms(data.pattern), data.pattern.shape[1], *flags)
        fixed = (*data.buffers, data.coefficients, data.sources, *optional, data.nonlinearity)

        def run(t: int, boxes: np.ndarray) -> np.ndarray:
            lost = np.zeros(len(boxes))
            steps(*fixed, t, boxes, data.shape, data.ghost, data.periodic, lost, like(dtype))
            return lost

        # Each step's split depends on that step alone, so the absorbed sums survive a resume bit for bit.
        extents = boxes[..., 1].max(axis=1) - boxes[..., 0].min(axis=1)
        work = extents.prod(axis=1) * boxes.shape[1] * data.pattern.sum() / 16
        small = int((work < 2 * SITES_PER_THREAD).sum()) if self.threads.count > 1 else len(boxes)
        lost = [*run(t, boxes[:small])]
        for step in range(small, len(boxes)):
            axis = next((a for a in range(2) if extents[step, a] >= 2 * self.threads.count), 2)
            first, parts = boxes[step, :, axis, 0].min(), []
            for start, stop in self.threads.split(int(extents[step, axis]), work[step]):
                part = boxes[step : step + 1].copy()
                part[:, :, axis] = part[:, :, axis].clip(first + start, first + stop)
                parts.append((t + step, part))
            lost.append(sum(self.threads.run(run, parts))[0])
        return np.array(lost)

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
        rows = out.shape[1] * out.shape[2]
        self.threads.over(rows, out.size, modes.weyl_modes, out, source, *angles, *phases, t, sign)

    def walk_modes(self, array: np.ndarray, stencil: Stencil, k: Sequence[np.ndarray], t: int) -> None:
        waves = tables.waves(stencil, k)
        self.threads.over(
            array[0].size, 32 * array.size, modes.walk_modes, array, stencil.matrices, *waves, t
        )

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
        yz, upper = (sum(part[i] for part in parts) for i in range(2))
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
