"""W(k)^t for any walk, by squaring in double precision. An entry is four vectors: sixteen modes of a row."""

from typing import NamedTuple

import numpy as np

from weylwalk_worker.backends.cpu import simd
from weylwalk_worker.backends.cpu.simd import BYTES, Lanes, fma, kernel, load, reals, store, swap
from weylwalk_worker.backends.cpu.strided import Strided

MODES = 16
_ENTRY = 4 * BYTES


class Symbol(NamedTuple):
    """W(k) of equation (2) in docs/theory.md. `terms` has the (hop, row, column) of each of `entries`.

    along_x[h, i] is e^{i·k_x·h_x}, and so on. The rows of `along_z` are padded to whole batches.
    """

    terms: np.ndarray
    entries: np.ndarray
    along_x: np.ndarray
    along_y: np.ndarray
    along_z: np.ndarray


@kernel
def _add(re: Lanes, im: Lanes, a: int, b: int) -> tuple[Lanes, Lanes]:
    """Add a·Re(b) to `re` and a·Im(b) to `im`, for the vectors at those addresses."""
    value = load(a, 0.0)
    return fma(value, reals(load(b, 0.0)), re), fma(value, simd.imaginaries(load(b, 0.0)), im)


@kernel
def _product(out: int, a: int, b: int, size: int, columns: int) -> None:
    """out = a·b, where a is size × size and b is size × columns."""
    zero, signs = simd.splat(0, 0.0), simd.pair(-1, 1, 0.0)
    for r in range(size):
        for c in range(columns):
            re0 = im0 = re1 = im1 = re2 = im2 = re3 = im3 = zero
            for n in range(size):
                left, right = a + (r * size + n) * _ENTRY, b + (n * columns + c) * _ENTRY
                re0, im0 = _add(re0, im0, left, right)
                re1, im1 = _add(re1, im1, left + BYTES, right + BYTES)
                re2, im2 = _add(re2, im2, left + 2 * BYTES, right + 2 * BYTES)
                re3, im3 = _add(re3, im3, left + 3 * BYTES, right + 3 * BYTES)
            at = out + (r * columns + c) * _ENTRY
            store(at, fma(swap(im0), signs, re0))
            store(at + BYTES, fma(swap(im1), signs, re1))
            store(at + 2 * BYTES, fma(swap(im2), signs, re2))
            store(at + 3 * BYTES, fma(swap(im3), signs, re3))


@kernel
def walk_modes(array: Strided, symbol: Symbol, t: int, start: int, stop: int) -> None:
    """array ← W(k)^t · array, for the batches start..stop of its modes."""
    size, ny, nz, like = array.components, array.ny, array.nz, array.like
    terms, entries, ex, ey, ez = symbol
    memory = np.zeros(2 * (size + 1) * size * _ENTRY + BYTES, np.uint8)
    w = (simd.address(memory) + BYTES - 1) // BYTES * BYTES
    w_next, v = w + size * size * _ENTRY, w + 2 * size * size * _ENTRY
    v_next, per_row = v + size * _ENTRY, -(-nz // MODES)
    zero, signs = simd.splat(0, 0.0), simd.pair(-1, 1, 0.0)
    for batch in range(start, stop):
        row, k = batch // per_row, batch % per_row * MODES
        i, j = row // ny, row % ny
        first = array.address + i * array.x_step + j * array.y_step + k * array.z_step
        for q in range(4 * size):
            at, left = first + q // 4 * array.component_step + q % 4 * 4 * array.z_step, nz - k - q % 4 * 4
            store(v + q * BYTES, simd.load_first_wide(at, 2 * left, like))
        for q in range(4 * size * size):
            store(w + q * BYTES, zero)
        for n in range(len(entries)):
            h, at = terms[n, 0], w + (terms[n, 1] * size + terms[n, 2]) * _ENTRY
            factor = entries[n] * ex[h, i] * ey[h, j]
            across, along = simd.pair(factor.real, factor.imag, 0.0), simd.address(ez)
            along += h * ez.strides[0] + k * 16
            for q in range(0, _ENTRY, BYTES):
                store(at + q, load(at + q, 0.0) + simd.times(load(along + q, 0.0), across, signs))
        power = t
        while power:
            if power & 1:
                _product(v_next, w, v, size, 1)
                v, v_next = v_next, v
            power >>= 1
            if power:
                _product(w_next, w, w, size, size)
                w, w_next = w_next, w
        for q in range(4 * size):
            at, left = first + q // 4 * array.component_step + q % 4 * 4 * array.z_step, nz - k - q % 4 * 4
            simd.store_first_narrow(at, load(v + q * BYTES, 0.0), 2 * left, like)
    memory[0] = 0  # Numba frees an array after its last mention, and the loop knows only its address.
