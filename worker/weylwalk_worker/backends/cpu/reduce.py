"""One pass over a state for all its position and spin observables."""

from typing import Any

import numpy as np

from weylwalk_worker.backends.cpu import simd
from weylwalk_worker.backends.cpu.simd import first, fma, kernel, load, load_wide, store, swap, total


@kernel
def _cells(array: Any, at: int, left: int, like: Any) -> Any:
    """Four cells as doubles. Near the end of a row the load starts earlier, and the repeats are zeroed."""
    if left >= 4:
        return load_wide(at, like)
    value = load_wide(at - (4 - left) * array.itemsize, like)
    return first(simd.splat(0, 0.0), 2 * (4 - left), value)


@kernel
def reduce(array: Any, xy: Any, xz: Any, like: Any, start: int, stop: int) -> Any:
    """Fill `xy` and `xz` for some planes, and return their yz and Σψψ†. Rows need four cells or more.

    The z axes of xz and yz hold re² and im² side by side.
    """
    mode = simd.exchange_mode(simd.FLUSH_TO_ZERO)
    size, _, ny, nz = array.shape
    yz, rho = np.zeros((ny, 2 * nz)), np.zeros((size, size), np.complex128)
    zero, gap = simd.splat(0, 0.0), array.strides[0]
    for i in range(start, stop):
        for j in range(ny):
            row = np.int64(array.ctypes.data) + i * array.strides[1] + j * array.strides[2]
            to_xz, to_yz = (
                np.int64(xz.ctypes.data) + i * xz.strides[0],
                np.int64(yz.ctypes.data) + j * yz.strides[0],
            )
            for a in range(0, size, 2):
                paired = a + 1 < size
                b = a + 1 if paired else a
                uu = vv = re = im = zero
                for k in range(0, nz, 4):
                    at = row + k * array.itemsize
                    simd.prefetch(at + a * gap + array.strides[2])
                    simd.prefetch(at + b * gap + array.strides[2])
                    u = _cells(array, at + a * gap, nz - k, like)
                    v = _cells(array, at + b * gap, nz - k, like) if paired else zero
                    uu, vv, re, im = fma(u, u, uu), fma(v, v, vv), fma(u, v, re), fma(swap(u), v, im)
                    square, place = fma(u, u, v * v), 16 * min(k, nz - 4)
                    store(to_xz + place, load(to_xz + place, 0.0) + square)
                    store(to_yz + place, load(to_yz + place, 0.0) + square)
                first_sum, second_sum = total(uu, 0) + total(uu, 1), total(vv, 0) + total(vv, 1)
                rho[a, a] += first_sum
                rho[b, b] += second_sum
                rho[a, b] += complex(total(re, 0) + total(re, 1), total(im, 0) - total(im, 1))
                xy[i, j] += first_sum + second_sum
            for a in range(size):
                for b in range(a + 2 - a % 2, size):
                    re = im = zero
                    for k in range(0, nz, 4):
                        u = _cells(array, row + k * array.itemsize + a * gap, nz - k, like)
                        v = _cells(array, row + k * array.itemsize + b * gap, nz - k, like)
                        re, im = fma(u, v, re), fma(swap(u), v, im)
                    rho[a, b] += complex(total(re, 0) + total(re, 1), total(im, 0) - total(im, 1))
    simd.exchange_mode(mode)
    return yz, rho
