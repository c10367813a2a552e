"""The CUDA back end: launch geometry and argument packing for the kernels in `kernels/`."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from weylwalk.model.walks import Stencil
from weylwalk_worker.backends import Array, StencilData, WeylStepper, tables
from weylwalk_worker.backends.cuda.runtime import Runtime
from weylwalk_worker.backends.cuda.sources import THREADS, source

MAX_BLOCKS = 4096
"""Enough to fill any device; the kernels' grid-stride loops do the rest."""
_PIECE_BYTES = 2**26
_SCRATCH_BYTES = 2**27
"""It is part of the working memory that every plan counts."""
_NULL = np.uint64(0)


def _strides(array: Array) -> tuple[int, ...]:
    """The steps of all axes but the last, in elements. The kernels take the last one to be 1."""
    return tuple(stride // array.itemsize for stride in tables.strides(array)[:-1])


def _covering(count: int) -> int:
    """The blocks that give each item a thread."""
    return max(1, -(-count // THREADS))


def _double(array: Array) -> bool:
    return bool(array.dtype == np.complex128)


class CudaBackend:
    name = "gpu"
    width = 1

    def __init__(self, runtime: Runtime, max_blocks: int = MAX_BLOCKS) -> None:
        self._runtime, self._max_blocks, self.xp = runtime, max_blocks, runtime.xp
        self.to_host, self.synchronize = runtime.to_host, runtime.synchronize

    def _blocks(self, count: int) -> int:
        return min(self._max_blocks, _covering(count))

    def launch(
        self, text: str, name: str, count: int, *arguments: Any, layers: int = 1, loops: bool = True
    ) -> None:
        """Run over `count` items. A kernel that `loops` may be given fewer threads than that.

        Python integers go as 64 bits and floats as doubles; other widths must be NumPy scalars.
        """
        packed = (
            np.int64(a) if type(a) is int else np.float64(a) if type(a) is float else a for a in arguments
        )
        blocks = self._blocks(count) if loops else _covering(count)
        self._runtime.kernel(text, name)((blocks, layers), (THREADS,), tuple(packed))

    def _up(self, *arrays: np.ndarray) -> list[Array]:
        return [self.xp.asarray(np.ascontiguousarray(array)) for array in arrays]

    def each(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return list(map(function, items))

    @staticmethod
    def _pieces(array: Array, axis: int) -> list[tuple[slice, ...]]:
        step = max(1, _PIECE_BYTES * array.shape[axis] // max(1, array.nbytes))
        return [(*[slice(None)] * axis, slice(i, i + step)) for i in range(0, array.shape[axis], step)]

    def upload(self, array: np.ndarray) -> Array:
        """In pieces, since CuPy stages each copy in pinned memory of the same size."""
        flat, target = array.reshape(-1), self.xp.empty(array.size, array.dtype)
        for piece in self._pieces(flat, 0):
            target[piece] = self._up(flat[piece])[0]
        return target.reshape(array.shape)

    def fill(self, target: Array, write: Callable[[np.ndarray], None]) -> None:
        host = np.zeros(target.shape, target.dtype)
        write(host)
        for piece in self._pieces(host, 1):
            target[piece] = self._up(host[piece])[0]

    def fft(self, array: Array, axis: int, *, inverse: bool = False) -> None:
        """In pieces, since cuFFT's output and work area would otherwise triple the memory."""
        if array.shape[axis] > 1:
            transform, norm = (
                (self._runtime.fft.ifft, "forward") if inverse else (self._runtime.fft.fft, "backward")
            )
            other = max((a for a in range(array.ndim) if a != axis), key=lambda a: array.shape[a])
            for piece in self._pieces(array, other):
                array[piece] = transform(array[piece], axis=axis, norm=norm)

    def weyl_stepper(
        self, shape: Sequence[int], capacity: Sequence[int], dtype: np.dtype, sign: int, periodic: bool
    ) -> WeylStepper:
        return _WeylStepper(self, shape, capacity, dtype, sign, periodic)

    def stencil_buffer(self, shape: Sequence[int], dtype: np.dtype, ghost: int) -> Array:
        return self.xp.zeros(shape, dtype)

    def stencil_steps(self, data: StencilData, t: int, boxes: np.ndarray) -> np.ndarray:
        state = data.buffers[0]
        text = source("stencil_step", _double(state), state.shape[1], tables.terms(data.pattern))
        counts = (boxes[..., 1] - boxes[..., 0]).prod(axis=2).max(axis=1).tolist()
        (on_device,), slots = self._up(boxes), len(state)
        optional = (data.factors, data.survival, data.field)
        pitches = [0 if table is None else table.shape[-1] for table in (data.factors, data.field)]
        sizes = (len(data.pattern), *data.shape, state.shape[4], data.ghost, *pitches)
        with np.errstate(over="ignore"):
            strength = np.finfo(state.dtype).dtype.type(data.nonlinearity)
        shares, lost = self.xp.zeros(slots * _covering(max(counts))), self.xp.zeros(len(boxes))
        for step, count in enumerate(counts):
            p = (t + step + 1) % 2
            arrays = (
                data.buffers[p],
                data.buffers[1 - p],
                data.coefficients,
                data.sources[p],
                on_device[step],
            )
            chosen = [_NULL if table is None else table[p] for table in optional]
            arguments = (*arrays, *chosen, shares, strength, *sizes)
            self.launch(text, "stencil_step", count, *arguments, layers=slots, loops=False)
            if data.survival is not None:
                lost[step] = shares[: slots * _covering(count)].sum()
        return np.zeros(len(boxes)) if data.survival is None else self.to_host(lost)

    def weyl_modes(
        self,
        out: Array,
        source_array: Array,
        k: Sequence[np.ndarray],
        phases: Sequence[np.ndarray],
        t: int,
        sign: int,
    ) -> None:
        arrays = (out, *_strides(out), source_array, *_strides(source_array), *out.shape[1:])
        small = self._up(*map(tables.trigonometry, k), *phases)
        self.launch(
            source("weyl_modes", _double(out)), "weyl_modes", out.size // 2, *arrays, *small, t, float(sign)
        )

    def walk_modes(self, array: Array, stencil: Stencil, k: Sequence[np.ndarray], t: int) -> None:
        matrices, *waves = self._up(stencil.matrices, *tables.waves(stencil, k))
        size, count, scratch = len(array), array[0].size, _NULL
        if size > 4:
            each = 2 * size**2 + size
            count = min(count, _SCRATCH_BYTES // (16 * each))
            scratch = self.xp.empty((each, self._blocks(count) * THREADS), complex)
        arguments = (array, *_strides(array), *array.shape[1:], matrices, len(matrices), *waves, t, scratch)
        self.launch(source("walk_modes", _double(array), size), "walk_modes", count, *arguments)

    def octant_modes(self, k: Sequence[np.ndarray], t: int, sign: int) -> Array:
        out = self.xp.empty((8, *map(len, k)))
        angles = self._up(*map(tables.trigonometry, k))
        self.launch(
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
        arguments = (out, *out.shape[1:], parts, *_strides(parts), *self._up(spinors, *cells, *signs))
        self.launch(source("weyl_modes", _double(out)), "unfold", out.size // 2, *arguments)

    def reduce(self, array: Array) -> tuple[np.ndarray, ...]:
        size, squares = len(array), self.xp.empty(array.shape[1:])
        count = min(squares.size, 2**22 // size**2)
        shares = self.xp.empty((size, size, self._blocks(count) * THREADS), complex)
        layers = 1 if size <= 4 else -(-size // (16 // size))
        arguments = (squares, shares, array, *_strides(array), *squares.shape)
        self.launch(source("reduce", _double(array), size), "densities", count, *arguments, layers=layers)
        return tuple(
            map(
                self.to_host,
                (squares.sum(axis=2), squares.sum(axis=1), squares.sum(axis=0), shares.sum(axis=2)),
            )
        )

    def krawtchouk(self, n: int, rows: int, columns: range, primes: Array, first: Array) -> Array:
        out = self.xp.empty((len(primes), rows, len(columns)))
        out[:, 0] = first
        self.launch(
            source("residues"), "krawtchouk", out[:, 0].size, out, primes, *out.shape, int(n), columns.start
        )
        return out

    def centre(self, array: Array, primes: Array) -> None:
        self.launch(
            source("residues"), "centre", array.size, array, primes, len(primes), array.size // len(primes)
        )

    def site_sums(self, sizes: Sequence[int], primes: Array, starts: Array, weights: Array) -> Array:
        out = self.xp.empty((len(primes), 4, starts.shape[2]))
        shape = (len(primes), starts.shape[2], weights.shape[1])
        self.launch(
            source("residues"), "site_sums", out.size // 4, out, primes, starts, weights, *shape, *sizes
        )
        return out

    def rebuild(self, sums: Array, modulus: Array, exponent: int) -> tuple[Array, Array]:
        sites, count = sums.shape[1], len(modulus)
        limbs, rounded = self.xp.empty((4, sites, count), np.uint16), self.xp.empty((4, sites))
        self.launch(
            source("residues"), "rebuild", 4 * sites, limbs, rounded, sums, modulus, sites, count, exponent
        )
        return limbs, rounded


class _WeylStepper:
    """Two buffers stay on the device, and each step is one launch from one into the other."""

    factor = 1 + 0j

    def __init__(
        self,
        backend: CudaBackend,
        shape: Sequence[int],
        capacity: Sequence[int],
        dtype: np.dtype,
        sign: int,
        periodic: bool,
    ) -> None:
        self._backend, self._shape, self._periodic = backend, list(shape), periodic
        self.array, self._other = (backend.xp.zeros((2, *capacity), dtype) for _ in range(2))
        self._fixed = (*_strides(self.array), np.int32(periodic), np.finfo(dtype).dtype.type(sign))

    def advance(self, steps: int) -> None:
        text = source("weyl_step", _double(self.array))
        for _ in range(steps):
            self._shape = shape = [n + (not self._periodic) for n in self._shape]
            self._backend.launch(
                text, "weyl_step", math.prod(shape), self._other, self.array, *shape, *self._fixed
            )
            self.array, self._other = self._other, self.array
