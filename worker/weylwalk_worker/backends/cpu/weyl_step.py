"""The free Weyl step in 3+1: in place, and several steps per sweep through memory.

In a frame that moves with the upper component u, each of the step's three factors delays the lower
component v by one cell along an axis, and mixes the two. So a step is a filter with three delay lines: a
register for z, a row for y and a plane for x. Rows stream through a chain of such filters, in tiles of y
whose planes stay in the cache. On a torus, and where threads meet, the filters first run over the cells
before the start, and that output is dropped.

Of ζ* = (1 − s·i)/4, the kernel applies 1/4 and 1/2 in turn; the rest is `factor`. So the rounding does not
depend on how steps are grouped into sweeps, tiles or threads.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from weylwalk.model.coefficients import phase
from weylwalk_worker.backends.cpu import simd
from weylwalk_worker.backends.cpu.simd import delay, fma, kernel, load, load_complex, prefetch, store, swap
from weylwalk_worker.backends.cpu.threads import SITES_PER_THREAD, Threads, aligned_zeros, like

MAX_DEPTH = 12
MANY_STEPS = 200
TILE_BYTES = 480_000


@kernel
def _step(u: Any, v: Any, row: int, plane: int, turn: Any, scale: Any, like: Any) -> Any:
    """The three butterflies. `v` is already delayed along z, and turn·swap(v) is s·i·v."""
    w = swap(v)
    u, v = fma(w, turn, u), u - w * turn
    held = load(row, like)
    store(row, v)
    u, v = fma(swap(held), turn, u), fma(swap(u), turn, held)
    held = load(plane, like)
    store(plane, v)
    return (u + held) * scale, (u - held) * scale


@kernel
def _filter(
    u_in: int, v_in: int, u_out: int, v_out: int, row: int, plane: int, ahead: int, pitch: int, size: int,
    last: int, both: bool, sign: int, scale: float, like: Any,
) -> None:  # fmt: skip
    """One step of a row of `size` bytes, or two. `last` is its last cell's offset on a torus, else −1."""
    turn = simd.pair(-sign, sign, like)
    scale_a, scale_b = simd.splat(scale, like), simd.splat(0.125 / scale, like)
    before_a = before_b = simd.splat(0, like)
    if last >= 0:
        cell = simd.BYTES // _cells(like)
        before_a = load_complex(v_in + last, like)
        # The second step needs the last cell as the first step will leave it.
        u = load_complex(u_in + last, like)
        u = fma(swap(load_complex(v_in + max(last - cell, 0), like)), turn, u)
        u = fma(swap(load_complex(row + last, like)), turn, u)
        before_b = (u - load_complex(plane + last, like)) * scale_a
    for k in range(0, size, simd.BYTES):
        prefetch(ahead + k)
        u, v = load(u_in + k, like), load(v_in + k, like)
        u, w = _step(u, delay(before_a, v), row + k, plane + k, turn, scale_a, like)
        before_a = v
        if both:
            v = w
            u, w = _step(u, delay(before_b, v), row + pitch + k, plane + pitch + k, turn, scale_b, like)
            before_b = v
        store(u_out + k, u)
        store(v_out + k, w)


@kernel
def _cells(like: Any) -> int:
    return 4 if isinstance(like, np.float64) else 8


@kernel
def _sweep(
    state: Any, halo: Any, rows: Any, planes: Any, start: int, stop: int, ny: int, nz: int, depth: int,
    periodic: bool, sign: int, scale: float, like: Any,
) -> None:  # fmt: skip
    """Advance the planes start..stop by `depth` steps. `halo` holds the planes before them."""
    mode = simd.exchange_mode(simd.FLUSH_TO_ZERO)
    pitch, lead, tile = state.strides[2], halo.shape[1], planes.shape[0] - 1
    size = -(-nz * state.itemsize // simd.BYTES) * simd.BYTES
    last = (nz - 1) * state.itemsize if periodic else -1
    spare = np.int64(planes.ctypes.data) + tile * planes.strides[0]
    for j0 in range(-depth if periodic else 0, ny, tile):
        planes[:, : depth + 1, : size // state.itemsize] = 0
        for i in range(start - lead, stop):
            source, index = (halo, i - start + lead) if i < start else (state, i)
            base = np.int64(source.ctypes.data) + index * source.strides[1]
            row = np.int64(rows.ctypes.data) + (i - start + lead) * rows.strides[0]
            if j0 <= 0 and (j0 == -depth or not periodic):
                rows[i - start + lead, :depth, : size // state.itemsize] = 0
            j1 = min(j0 + tile, ny)
            for j in range(j0, j1):
                u = base + j % ny * pitch
                v = u + source.strides[0]
                u_out, v_out = (spare, spare + pitch) if j < 0 else (u, v)
                plane = np.int64(planes.ctypes.data) + (j - j0) * planes.strides[0]
                ahead = u + pitch if j + 1 < j1 else base + source.strides[1] + j0 % ny * pitch
                for s in range(0, depth, 2):
                    fetch = ahead + source.strides[0] if s == 2 else ahead
                    _filter(
                        u, v, u_out, v_out, row + s * pitch, plane + s * pitch, fetch, pitch, size,
                        last, s + 1 < depth, sign, scale, like,
                    )  # fmt: skip
                    u, v = u_out, v_out
    simd.exchange_mode(mode)


@kernel
def _sweeps(
    count: int, state: Any, halo: Any, rows: Any, planes: Any, start: int, stop: int, ny: int, nz: int,
    depth: int, periodic: bool, sign: int, scale: float, like: Any,
) -> None:  # fmt: skip
    """Many sweeps of a whole torus so small that a return to Python would cost more than one of them."""
    for _ in range(count):
        for c in range(2):
            for i in range(depth):
                source = np.int64(state.ctypes.data) + c * state.strides[0]
                source += (i - depth) % stop * state.strides[1]
                target = np.int64(halo.ctypes.data) + c * halo.strides[0] + i * halo.strides[1]
                for k in range(0, halo.strides[1], simd.BYTES):
                    store(target + k, load(source + k, like))
        _sweep(state, halo, rows, planes, start, stop, ny, nz, depth, periodic, sign, scale, like)


class CpuWeylStepper:
    def __init__(
        self,
        threads: Threads,
        shape: Sequence[int],
        capacity: Sequence[int],
        dtype: np.dtype,
        sign: int,
        periodic: bool,
    ) -> None:
        self._threads, self._shape, self._sign, self._periodic = threads, np.array(shape), sign, periodic
        lanes = simd.BYTES // dtype.itemsize
        # An odd number of cache lines per row keeps neighbouring rows out of each other's cache sets.
        pitch = (-(-capacity[2] // lanes) | 1) * lanes
        self.array = aligned_zeros((2, capacity[0], capacity[1], pitch), dtype)
        self.factor, self._steps = 1 + 0j, 0
        self._buffers: dict[tuple[int, str], np.ndarray] = {}
        # Halos and delay rows must stay a small share of the state, however thin it is.
        self._spare = 0.12 * self.array.nbytes + 1.2e8
        self._depth = MAX_DEPTH
        while self._depth > 1 and (
            self._overhead(self._depth) > self._spare
            or (periodic and self._depth > max(2, min(shape[:2]) // 4))
        ):
            self._depth -= 2 if self._depth > 2 else 1

    def _overhead(self, depth: int) -> float:
        _, nx, ny, _ = self.array.shape
        return self.array.nbytes * (depth / nx + depth / (2 * ny))

    def _buffer(self, part: int, name: str, *shape: int) -> np.ndarray:
        size = int(np.prod(shape)) * self.array.shape[3]
        if len(self._buffers.get((part, name), ())) < size or (part, name) not in self._buffers:
            self._buffers[part, name] = aligned_zeros((size + size // 4,), self.array.dtype)
        return self._buffers[part, name][:size].reshape(*shape, self.array.shape[3])

    def advance(self, steps: int) -> None:
        small = self._periodic and self._shape.prod() * self._depth < 4 * SITES_PER_THREAD
        if small and self._depth % 2 == 0 and steps >= MANY_STEPS:
            self._sweep(self._depth, steps // self._depth)
            steps %= self._depth
        while steps:
            sweeps = -(-steps // self._depth)
            depth = min(steps, self._depth, (-(-steps // sweeps) + 1) // 2 * 2)
            self._sweep(depth)
            steps -= depth
        self.factor = complex(phase(self._steps, self._sign, 0))

    def _sweep(self, depth: int, count: int = 1) -> None:
        if not self._periodic:
            self._shape += depth
        nx, ny, nz = self._shape.tolist()
        most = min(nx // (2 * depth), int(self._spare * self.array.shape[1] / (self.array.nbytes * depth)))
        spans = self._threads.split(nx, nx * ny * nz * depth / 4, most if count == 1 else 1)
        tile = max(2, min(ny + depth, TILE_BYTES // (depth * nz * self.array.itemsize)))

        def copy_halo(part: int, start: int) -> np.ndarray:
            lead = depth if self._periodic else min(depth, start)
            halo = self._buffer(part, "halo", 2, lead, ny)
            for i in range(lead):
                halo[:, i] = self.array[:, (start - lead + i) % nx, :ny]
            return halo

        halos = self._threads.run(copy_halo, [(part, start) for part, (start, _) in enumerate(spans)])
        scale = 0.5 if self._steps % 2 else 0.25
        common = (ny, nz, depth, self._periodic, self._sign, scale, like(self.array.dtype))
        parts = []
        for part, (start, stop) in enumerate(spans):
            rows = self._buffer(part, "rows", stop - start + depth, depth)
            planes = self._buffer(part, "planes", tile + 1, depth + 1)
            parts.append((self.array, halos[part], rows, planes, start, stop, *common))
        self._threads.run(_sweep if count == 1 else partial(_sweeps, count), parts)
        self._steps += depth * count
